"""Synthetic markets. The index is the last column."""

import numpy as np

MIX = np.array([0.6, 0.3, 0.1, 0.0])


def market(periods=80, residual=0.004, seed=0):
    """Returns of four stocks with a common factor, and of an index that is `MIX` plus noise."""
    rng = np.random.default_rng(seed)
    stocks = 0.001 + rng.normal(0, 0.02, (periods, 1)) + rng.normal(0, 0.03, (periods, 4))
    return np.column_stack([stocks, stocks @ MIX + rng.normal(0, residual, periods)])
