"""What a search found, and the status and certificate that this earns."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend.codes import code, first_of
from ...backend.engine import xp
from ...backend.linalg import diagonal
from ...forms.forms import Forms
from ...forms.moments import Moments, expectation
from ...status import Status
from ..solution import Certificate, Solution
from ..stopping import Stopping
from .point import Point, slackness, whole_moments, within_penalties
from .thresholds import NEARLY_SOLVED


class Found(NamedTuple):
    """The best point of a search."""

    point: Point
    error: Float[Array, ""]  # its `Optimality.error`
    displacement: Float[Array, " R"]  # how far the constraints have moved each row
    steps: Int[Array, ""]
    infeasible: Bool[Array, ""]  # it is the least-violating point, and breaks a hard row


def solution_of(forms: Forms, found: Found, stopping: Stopping) -> Solution:
    point, law = found.point, found.point.law
    moments = whole_moments(forms, point)
    converged = ~found.infeasible & (found.error <= stopping.tol)
    certificate = certificate_of(forms, point, moments, found.displacement)
    # If the Lagrangian has a slope in an input but no curvature, it has no minimum.
    has_slope = law.slope + point.response.slope != 0
    status = first_of(
        (law.indefinite.any() & (found.steps == 0), Status.UNBOUNDED),
        (~xp.isfinite(point.cost + moments.cov.sum()), Status.NUMERICAL_FAILURE),
        (xp.any(law.costless & (has_slope | ~converged)), Status.SINGULAR),
        (found.infeasible, Status.INFEASIBLE),
        (converged, Status.SOLVED),
        (found.steps >= stopping.budget, Status.ITERATION_LIMIT),
        (law.singular.any(), Status.SINGULAR),
        (found.error < NEARLY_SOLVED, Status.INACCURATE),
        otherwise=code(Status.NUMERICAL_FAILURE),
    )
    return Solution(
        status=status,
        K=point.K,
        moments=moments,
        multipliers=point.multipliers,
        lower_bound=certificate.dual_value,
        iterations=found.steps,
        certificate=certificate,
    )


def certificate_of(
    forms: Forms,
    point: Point,
    moments: Moments,
    displacement: Float[Array, " R"],
    inputs: Float[Array, " m"] | None = None,
) -> Certificate:
    """The dual value at `point`, whose whole `moments` are given.

    Its residual is by how much the forward pass misses the minimum that the backward pass promised.
    The Lagrangian is linear in a costless input, so any slope there counts too: over the size that
    each input has in `inputs`, or else without limit.
    """
    bounds, multipliers = forms.bounds, point.multipliers
    cost = expectation(forms.M, moments).sum()
    quadratic_terms = forms.split(multipliers * point.values)[1].sum()
    mismatch = cost + quadratic_terms - point.least - point.response.added_cost
    slope = xp.where(point.law.costless, 2 * abs(point.law.slope + point.response.slope), 0)
    unbalanced = xp.where(slope > 0, slope * (xp.inf if inputs is None else inputs[None]), 0)

    value = cost + bounds.charge(point.values) - slackness(bounds, multipliers, point.values).sum()
    bounded = within_penalties(bounds, multipliers) & ~point.law.indefinite.any()
    return Certificate(
        dual_value=xp.where(bounded & xp.isfinite(value), value, -xp.inf),
        dual_residual=abs(mismatch) + unbalanced.sum(),
        gross_cost=abs(point.law.curvature * diagonal(moments.second)).sum(),
        displacement=displacement,
    )
