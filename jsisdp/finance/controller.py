"""One period of a tracking controller: plan from the weights held, and make the first trade."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..backend.engine import foreseeing
from ..solvers.arguments import checked_start
from ..solvers.methods import checked_options
from ..solvers.pipeline import plan_from
from ..solvers.plan import Warm
from .estimates import CovarianceSet
from .tracking import tracking_problem

# Each size of problem is compiled afresh. Up to this one, that takes longer than all the solves.
_ALWAYS_WHOLE = 40

_problem = jax.jit(tracking_problem, static_argnames="horizon")


class Trade(NamedTuple):
    weights: Float[np.ndarray, " n"] | None  # after it; `None` if the solve failed
    multipliers: Float[np.ndarray, "T n"]  # of "long only", from which the next solve starts


def first_trade(
    noise: CovarianceSet,
    penalty: float,
    held: Float[np.ndarray, " n"],
    multipliers: Float[np.ndarray, "T n"],
    most_stocks: int,
) -> Trade:
    """Plan for as many periods as `multipliers` has rows after its first.

    As stocks list and delist, the problem keeps one of a few sizes, by places that hold nothing.
    """
    n, size = len(held), most_stocks
    while size > _ALWAYS_WHOLE and n <= size // 2:
        size //= 2
    places = [*range(n), size]  # the index's return is the last noise
    cov = np.zeros((size + 1, size + 1))
    cov[np.ix_(places, places)] = noise.cov
    problem = _problem(
        CovarianceSet(cov, noise.gamma),
        penalty,
        np.pad(held, (0, size - n)),
        horizon=len(multipliers) - 1,
        in_use=np.arange(size) < n,
    )
    warm = Warm(jax.device_put(np.pad(multipliers, ((0, 0), (0, size + 1 - n)))), None)
    # A back-test repeats this solve, and its past must not depend on when the engine changed.
    with foreseeing(math.inf):
        plan = plan_from(problem, *checked_start(problem, None), warm, checked_options(problem, {}))
    if not plan.ok:
        return Trade(None, np.zeros_like(multipliers))
    # The solver keeps the constraints to its tolerance, and the weights must keep them exactly.
    amounts = np.maximum(held + np.asarray(plan.u0)[:n], 0)
    return Trade(amounts / amounts.sum(), np.asarray(plan.multipliers)[:, :n])
