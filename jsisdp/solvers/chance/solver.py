"""The chance solver: its phases in turn."""

from jaxtyping import Array, Bool, Int

from ...backend import flow
from ...backend.engine import xp
from ...forms.forms import Forms
from ..dual import verdict
from ..solution import Solution
from ..stopping import Stopping
from . import active_set, interior
from .active_set import Best
from .bound import dual_residual
from .context import Context, context_of
from .point import Multipliers, Rows


def both_phases(forms: Forms, warm: Rows, stopping: Stopping) -> tuple[Solution, Multipliers]:
    """The optimal policy, searched from the multipliers `warm`, and what its derivative needs."""
    context = context_of(forms, stopping.tol)
    best, steps = active_set.search(context, warm, stopping)
    # If it stopped at the unconstrained optimum, the data leave nothing to search for.
    unfinished = (best.error > stopping.tol) & (steps > 0) & (steps < stopping.budget)
    best, steps, infeasible = flow.cond(
        unfinished,
        lambda: interior.search(context, steps, stopping),
        lambda: (best, steps, xp.array(False)),
    )
    return _solution(context, best, steps, infeasible, stopping), best.point.multipliers


def _solution(
    context: Context,
    best: Best,
    steps: Int[Array, ""],
    infeasible: Bool[Array, ""],
    stopping: Stopping,
) -> Solution:
    """The status by the dual solver's rules, with the bound that the point proves."""
    whole = best.point.whole
    found = verdict.Found(whole, best.error, context.scale.displacement(whole), steps, infeasible)
    solution = verdict.solution_of(context.forms, found, stopping)
    # The Lagrangian is linear in a costless input, so it has a minimum only if it is flat there.
    bounded = ~context.indefinite & ~xp.any(whole.law.costless & (whole.law.slope != 0))
    value = xp.where(bounded & xp.isfinite(best.dual_value), best.dual_value, -xp.inf)
    certificate = solution.certificate._replace(
        dual_value=value, dual_residual=dual_residual(best.point)
    )
    return solution._replace(lower_bound=value, certificate=certificate)
