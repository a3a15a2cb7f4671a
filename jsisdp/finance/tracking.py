"""Index tracking with a few stocks. The state is the holdings h, and the lead g over the index:

    h⁺ = (1 + r_index + a) ∘ (h + u),        g⁺ = (1 + r_index) g + a'(h + u).

The index level is 1'h - g. The cost is E[g_N²] + Σ_t penalty ‖u_t‖². With zero-mean noise g is a
martingale, so E[g_N²] adds up the periods' squared misses, and no policy gains by betting to win
back an old one.

A budget in expectation would let the policy close the gap with outside cash. Instead the plant
ignores an input's average, which still costs. So trades sum to zero on every path.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..checks import count, is_traced, require_memory, scalar
from ..model.ambiguity import Scaled
from ..model.arrays import shaped
from ..model.constraints import Box
from ..model.cost import Cost
from ..model.problem import MAX_HORIZON, Problem
from ..model.system import System
from ..status import InputError
from .estimates import Belief, estimate, noises
from .history import Column, simple_returns, stock_columns

COST = 0.0005
INERTIA = 5.0
HORIZON = 2


def index_tracking(
    returns: Any,
    index: Column,
    *,
    stocks: Iterable[Column] | None = None,
    holdings: Any = None,
    confidence: float | None = None,
    cost: float = COST,
    inertia: float = INERTIA,
    horizon: int = HORIZON,
) -> Problem:
    """The problem whose state is the holdings and their lead, and whose inputs are the trades.

    The holdings after the first trade are long-only; later ones are so in expectation.

    Args:
        returns: simple returns, one period a row, of the stocks and of the column `index`.
        stocks: the columns that may be held. By default, all but the index.
        holdings: the money now in each of them. By default, equal parts of 1.
        confidence: guard against every covariance that `returns` allow at this confidence.
        cost: the charge for each unit of money bought or sold.
        inertia: a trade of 1/n of wealth weighs as much as this many periods of the tracking
            variance that least squares leaves.
    """
    table = simple_returns(returns)
    picked = stock_columns(table, index, stocks)
    n = len(picked)
    cost, inertia, horizon = checked_settings(n, cost, inertia, horizon)
    if len(table.values) < 2:
        raise InputError("returns: too few. Give at least two periods.")
    holdings = np.full(n, 1 / n) if holdings is None else holdings
    holdings = shaped("holdings", holdings, (n,), timed=False)
    if not is_traced(holdings) and holdings.sum() <= 0:
        raise InputError(f"holdings sum to {holdings.sum():g}. Give a portfolio worth more than 0.")
    past = estimate(noises(table.values, table.index(index), picked))
    return tracking_problem(past.belief(confidence), past.penalty(cost, inertia), holdings, horizon)


def checked_settings(n: int, cost: Any, inertia: Any, horizon: Any) -> tuple[float, float, int]:
    """The cost, inertia and horizon for `n` stocks, if the plan would fit in memory."""
    horizon = count("horizon", horizon, most=MAX_HORIZON)
    require_memory(
        "stocks and horizon",
        8 * (horizon + 1) * (3 * n + 20) * (2 * n + 2) ** 2,
        "Pick fewer stocks with --stocks (stocks=[...]), or shorten the horizon.",
    )
    cost = scalar("cost", cost, least=0, below=0.5)
    return float(cost), float(scalar("inertia", inertia, least=0, below=1e12)), horizon


def tracking_problem(
    noise: Belief, penalty: Any, holdings: Float[Any, " n"], horizon: int
) -> Problem:
    """The problem from a level start. It can be traced in all but the horizon."""
    n = len(holdings)
    each = np.arange(n)
    C = np.zeros((n + 1,) * 3)
    C[each, each, each] = C[each, n, each] = 1
    C[n] = np.eye(n + 1)
    B = np.eye(n + 1, n) @ (np.eye(n) - 1 / n)
    lead = np.diag(np.eye(n + 1)[n])
    return Problem(
        System(np.eye(n + 1), B, C, C @ B),
        Cost(np.zeros_like(lead), penalty * np.eye(n), lead),
        Scaled(*noise),
        Box("state", lower=np.append(np.zeros(n), -np.inf), name="long only"),
        horizon=horizon,
        x0=jnp.append(holdings, 0.0),
    )
