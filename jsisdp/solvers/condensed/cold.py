"""One solve by pivots, from no multipliers."""

from ...backend.engine import xp
from ...backend.linalg import vm
from ...forms.forms import Forms
from ...forms.riccati import sweep
from ...model.problem import Problem
from ..accept import row_units
from ..dual.point import optimality, point_at
from ..dual.scale import displacement
from ..dual.verdict import Found
from ..stopping import Stopping
from .pivots import QP, Outcome, WorkingSet, pivot, step_limit
from .qp import condense, on_all_rows, row_count, scaled_bounds

# Forming the Hessian takes rows² · inputs operations, and the pivots about as many. Beyond this,
# the Kalman factorisation of `dual` is quicker, since its work is linear in the horizon.
_MOST_OPERATIONS = 4e6


def suits(problem: Problem) -> bool:
    """Whether the problem has only linear rows with no risk, and few enough."""
    kinds = [(getattr(each, "H", None), each.risk) for each in problem.constraints]
    if any(H is not None or risk is not None for H, risk in kinds):
        return False
    return 0 < row_count(problem) ** 2 * problem.horizon * problem.system.m <= _MOST_OPERATIONS


def by_pivots(forms: Forms, stopping: Stopping) -> Found:
    """Pivot, and then judge the multipliers by the Riccati recursion's own forward pass."""
    shared = sweep(forms, xp.zeros(0))
    matrices, at_origin = condense(forms, shared.law)
    (T, m, _), norms = shared.law.K.shape, matrices.norms
    free = at_origin + vm(forms.start.mean, matrices.from_state)
    qp = QP(matrices, free, shared.least(forms), scaled_bounds(forms, norms))

    def solve(qp: QP, stopping: Stopping) -> tuple:
        empty = WorkingSet.empty(len(norms), (T - 1) * m)
        end = pivot(qp, empty, step_limit(empty), stopping)
        return end.working.multipliers, end.outputs, end.outcome, end.steps

    multipliers, outputs, outcome, steps = stopping.as_kernel(solve)(qp, stopping)
    if stopping.log:
        stopping.log.remark(outcome == Outcome.CONFLICT, "the constraints seem to conflict")
    point = point_at(forms, on_all_rows(forms.layout, multipliers / norms), shared)
    scaled = displacement((outputs - free)[:-m], ~matrices.unmovable, point.response.added_cost)
    moved = on_all_rows(forms.layout, scaled * norms)
    error = optimality(forms.bounds, point, row_units(forms, point.sizes, moved)).error
    return Found(point, error, moved, steps, xp.array(False))
