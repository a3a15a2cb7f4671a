"""From tables of returns to control problems: mean-variance, index tracking and its back-test."""

from .record import Backtest
from .tracking import index_tracking
from .walk_forward import backtest
from .wealth import Frontier, efficient_frontier, mean_variance

__all__ = [
    "Backtest",
    "Frontier",
    "backtest",
    "efficient_frontier",
    "index_tracking",
    "mean_variance",
]
