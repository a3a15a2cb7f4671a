"""What every method returns, in the coordinates of the forms."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..backend.codes import code
from ..backend.engine import xp
from ..forms import chance
from ..forms.forms import Forms
from ..forms.moments import Gains, Moments
from ..status import Status


class Certificate(NamedTuple):
    """A method's evidence that no feasible policy costs much less than its own."""

    dual_value: Float[Array, ""]  # the minimum of the Lagrangian, or -inf
    dual_residual: Float[Array, ""]  # how far that minimum may be off, as a cost
    gross_cost: Float[Array, ""]  # the cost's terms before any cancel, which set its round-off
    displacement: Float[Array, " R"]  # how far the constraints have moved each row


class WorstCase(NamedTuple):
    """How a policy fares against a set with no greatest member."""

    covariances: Float[Array, "N q q"]  # the worst found for the cost
    cost: Float[Array, ""]  # with what the soft rows charge, each at its own worst
    excess: Float[Array, " R"]
    upper_bound: Float[Array, ""]  # on the cost, proved
    proved: Bool[Array, ""]  # that no sequence from the set is worse, for the cost or a hard row


class Solution(NamedTuple):
    """A policy and its moments. When infeasible, it is the least-violating policy.

    Until it has been through `accept`, the status and the lower bound are only the method's claims.
    """

    status: Int[Array, ""]
    K: Gains
    moments: Moments  # under the worst covariance, or bounds on them for every covariance
    multipliers: Float[Array, " R"]  # positive at an upper bound, negative at a lower
    lower_bound: Float[Array, ""]
    iterations: Int[Array, ""]
    certificate: Certificate
    worst_case: WorstCase | None = None  # None if the moments themselves are the worst

    def cost_and_excess(self, forms: Forms) -> tuple[Float[Array, ""], Float[Array, " R"]]:
        if self.worst_case is not None:
            return self.worst_case.cost, self.worst_case.excess
        return chance.objective(forms, self.moments), chance.excess(forms, self.moments)


def blank(forms: Forms) -> Solution:
    """Stands where there is no solution."""
    (T, z, _), p = forms.M.shape, 1 + forms.s
    rows, no_bound = xp.zeros_like(forms.bounds.upper), xp.full((), -xp.inf, float)
    return Solution(
        status=code(Status.NUMERICAL_FAILURE),
        K=xp.zeros((T, z - p, p)),
        moments=Moments(xp.zeros((T, z)), xp.zeros((T, z, z))),
        multipliers=rows,
        lower_bound=no_bound,
        iterations=xp.zeros((), xp.int32),
        certificate=Certificate(no_bound, xp.zeros(()), xp.zeros(()), rows),
    )
