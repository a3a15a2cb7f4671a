"""The certificate of a conic method's answer, in the user's units, by Riccati recursions."""

from typing import Any

from ...backend.engine import program, xp
from ...forms.forms import Forms, over_time
from ...forms.moments import row_sizes, row_values
from ..dual.hessian import hessian_at
from ..dual.point import admissible, point_at, whole_moments
from ..dual.scale import measure
from ..dual.verdict import certificate_of
from ..solution import Solution

# An interior-point solver leaves a trace of a multiplier on every row, which a far bound would
# multiply. A row that is this far from its bound, relative to its size, gets none.
_CLEARLY_SLACK = 1e-2


@program(static=1)
def with_certificate(exact: bool, forms: Forms, solution: Solution, tol: Any) -> Solution:
    """With the evidence that the acceptance check needs.

    If the forms' covariance is the `exact` worst case, the dual value is found afresh from the
    multipliers, so that nothing rests on the conic solver's word. Otherwise the policy is held to
    the solver's dual objective, whose residual the gateway has checked.
    """
    bounds, moments = forms.bounds, solution.moments
    values, sizes = row_values(forms, moments), over_time(forms, row_sizes(forms, moments))
    pushes_down = solution.multipliers > 0
    slack = xp.where(pushes_down, bounds.upper - values, values - bounds.lower)
    # A row at a bound of zero has no size to compare with, and its bound multiplies nothing.
    is_slack = (slack > _CLEARLY_SLACK * sizes) & (
        xp.where(pushes_down, bounds.upper, bounds.lower) != 0
    )
    multipliers = admissible(bounds, xp.where(is_slack, 0, solution.multipliers))

    free, point = point_at(forms, 0 * multipliers), point_at(forms, multipliers)
    moved = (
        measure(forms, free, hessian_at(forms, free), tol).displacement(point)
        if values.size
        else values
    )
    inputs = abs(moments.mean[:, 1 + forms.s :]).max(axis=0)
    certificate = certificate_of(forms, point, whole_moments(forms, point), moved, inputs)
    if not exact:
        certificate = certificate._replace(
            dual_value=solution.lower_bound, dual_residual=xp.zeros(())
        )
    return solution._replace(lower_bound=certificate.dual_value, certificate=certificate)
