"""The dual solver: its phases in turn."""

from collections.abc import Callable

from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.kernel import kernel
from ...forms.forms import Forms
from ...forms.riccati import Sweep
from ..solution import Solution
from ..stopping import Stopping
from . import active_set, interior
from .point import point_at, shared_sweep
from .verdict import Found, solution_of

# A quick search, from the sweep that all points share and the multipliers to start from.
Phase = Callable[[Forms, Sweep | None, Float[Array, " R"], Stopping], Found]


def both_phases(
    first_phase: Phase, forms: Forms, warm: Float[Array, " R"], stopping: Stopping
) -> Solution:
    """The optimal policy. The interior-point phase takes what the first leaves unsolved."""
    shared = shared_sweep(forms)
    if warm.size == 0:
        point, steps = point_at(forms, warm, shared), xp.zeros((), xp.int32)
        found = Found(point, xp.zeros(()), warm, steps, infeasible=xp.array(False))
        return kernel(solution_of)(forms, found, stopping)
    first = first_phase(forms, shared, warm, stopping)
    # If the data leave nothing to search for, the first phase stops at the unconstrained optimum.
    hopeless = first.point.law.indefinite.any() & (first.steps == 0)
    found = flow.cond(
        (first.error > stopping.tol) & ~hopeless & (first.steps < stopping.budget),
        lambda: stopping.as_kernel(interior.search)(forms, shared, first.steps, stopping),
        lambda: first,
    )
    return kernel(solution_of)(forms, found, stopping)


def by_active_set(forms: Forms, shared: Sweep | None, warm: Array, stopping: Stopping) -> Found:
    return stopping.as_kernel(active_set.search)(forms, shared, warm, stopping)
