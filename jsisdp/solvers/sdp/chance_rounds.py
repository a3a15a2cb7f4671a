"""Chance constraints around a conic solver: solve with their surrogates, refit those, and repeat.

This is majorisation-minimisation. Every round's plan is safe, and a plain refit never raises the
cost. It converges only linearly, so a fit that keeps moving one way is over-relaxed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from ...backend.engine import xp
from ...forms.chance import objective
from ...forms.forms import Forms
from ...forms.moments import Moments, row_values
from ...status import Status
from ..solution import Solution
from .scaled_task import marked
from .surrogate import NARROWEST, ChanceSides, Fit

_MOST_ROUNDS = 200
# The rounds give up after this many conic solves in a row that end with no verdict.
_MOST_FAILURES = 5
# A side starts in use if it would break with its deviation this many times larger.
_NEARLY_BINDING = 1.01
# The fit has converged once a refit would save less than this share of `tol` of the cost...
_LEAST_SAVING = 0.1
# ...or, while the problem is infeasible, this share of what its excess is worth.
_LEAST_RELIEF = 1e-4
# A width below this share of its row saves little in one round, however hard it is pulled. It has
# converged only once its relative change is below the same share.
_NARROW = 1e-3
# The factor by which the over-relaxation grows in each round that keeps its direction...
_ACCELERATION = 1.6
# ...and the most that it may add to the logarithm of a width.
_MOST_EXTRA_LOG_WIDTH = 1.0

Changes = Float[Array, "2 sides"]  # of each fit's excess, in widths, and of its width's logarithm


class _Refit(NamedTuple):
    """What a round's plan says of the fit that it was solved with."""

    fit: Fit  # the plain refit
    changes: Changes  # from the old fit to it
    cost: Float[Array, ""]
    converged: Bool[Array, ""]


def by_rounds(
    forms: Forms, solve: Callable[[Forms], Solution], guide: Moments, tol: Any
) -> Solution:
    """The optimum with chance constraints. The first fit is to the moments of a `guide` policy."""
    fit, failures, iterations = _first_fit(forms, guide, tol), 0, 0
    relaxation, last_changes = xp.ones((2, len(fit.width))), xp.zeros((2, len(fit.width)))
    last_cost = xp.inf
    for _ in range(_MOST_ROUNDS):
        solution = solve(ChanceSides(forms).restated(fit))
        iterations += int(solution.iterations)
        status = Status(int(solution.status))
        solved, infeasible = status == Status.SOLVED, status == Status.INFEASIBLE
        failures = 0 if solved or infeasible else failures + 1
        refit = _refit(forms, fit, solution, tol)

        # An over-relaxed fit may be infeasible where a plain one is not.
        decided = solved or (infeasible and bool((relaxation == 1).all()))
        # With no surrogate in use the round was a relaxation, so its failure is final.
        relaxation_failed = not solved and not refit.fit.in_use.any()
        broke_down = failures >= _MOST_FAILURES or not xp.isfinite(refit.cost)
        if (decided and refit.converged) or relaxation_failed or broke_down:
            break
        if status == Status.INTERRUPTED:
            break

        cost = float(refit.cost) if solved else xp.inf
        accelerate = (cost <= last_cost) & ~refit.converged & (refit.changes * last_changes > 0)
        relaxation = xp.where(accelerate, _ACCELERATION * relaxation, 1.0)
        fit = _over_relaxed(forms, fit, refit, relaxation, solution.moments)
        last_cost, last_changes = cost, refit.changes
    else:
        status = Status.ITERATION_LIMIT
    return marked(ChanceSides(forms).folded(solution), status, iterations)


def _first_fit(forms: Forms, guide: Moments, tol: Any) -> Fit:
    sides = ChanceSides(forms)
    mean, deviation = sides.overshoot(guide)
    binding = sides.finite & (deviation > 0) & (mean + _NEARLY_BINDING * sides.k * deviation > 0)
    return sides.refitted(Fit(binding, deviation, deviation), guide, tol)


def _refit(forms: Forms, fit: Fit, solution: Solution, tol: Any) -> _Refit:
    sides, moments, solved = ChanceSides(forms), solution.moments, solution.status == Status.SOLVED
    new, sizes = sides.refitted(fit, moments, tol), sides.sizes(moments)
    changes = [sides.k * (new.excess - fit.excess) / fit.width, xp.log(new.width / fit.width)]
    moved = xp.where(fit.in_use[None], xp.stack(changes), 0)

    of_rows, of_surrogates = xp.split(solution.multipliers, [len(forms.offsets)])
    values, cost = sides.surrogate_values(fit, moments), objective(forms, moments)
    saving = of_surrogates @ (values - sides.surrogate_values(new, moments))
    excess_worth = abs(of_rows) @ forms.bounds.excess(row_values(forms, moments))
    excess_worth = excess_worth + of_surrogates @ xp.maximum(values, 0)
    negligible = xp.where(solved, _LEAST_SAVING * tol * abs(cost), _LEAST_RELIEF * excess_worth)

    narrow = solved & (fit.width < _NARROW * sizes) & (of_surrogates * sizes > negligible)
    still_moving = narrow & (xp.maximum(abs(moved[0]), moved[1]) > _NARROW)
    joined = new.in_use & ~fit.in_use
    return _Refit(new, moved, cost, (saving <= negligible) & ~xp.any(still_moving | joined))


def _over_relaxed(
    forms: Forms, old: Fit, refit: _Refit, relaxation: Changes, moments: Moments
) -> Fit:
    """The fit that goes `relaxation` times as far from `old` as the plain refit does."""
    plain, (on_excess, on_width) = refit.fit, relaxation - 1
    excess = xp.maximum(plain.excess + on_excess * (plain.excess - old.excess), 0)
    extra = xp.clip(on_width * refit.changes[1], -_MOST_EXTRA_LOG_WIDTH, _MOST_EXTRA_LOG_WIDTH)
    narrowest = NARROWEST * ChanceSides(forms).sizes(moments)
    return Fit(plain.in_use, excess, xp.maximum(plain.width * xp.exp(extra), narrowest))
