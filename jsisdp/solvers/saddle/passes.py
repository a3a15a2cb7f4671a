"""A fixed policy under a sequence W of noise covariances.

For forms Q_t in (1, x), call Σ_t <Q_t, cov_t> the *spread*: the part of E[Σ_t x'Q_t x] that the
noise causes. It is affine in each W_t, and its gradient there is positive semidefinite:

    M_t,jk = tr(P_t+1 G_j X_t G_k'),    X_t = E[(1, x)(1, x)'],    P_t = Q_t + pull-back of P_t+1.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import program, xp
from ...backend.kernel import kernel
from ...backend.linalg import outer, sandwich
from ...forms.dynamics import Dynamics, closed_by
from ...forms.forms import Forms
from ...forms.moments import Gains, closing, first_state
from ...forms.riccati import pull_back

Sequence = Float[Array, "T q q"]  # the last entry acts after the horizon, and so changes nothing
StateForms = Float[Array, "T p p"]


class ClosedLoop(NamedTuple):
    """The plant with the policy in it, so that it has no input."""

    plant: Dynamics
    mean_square: StateForms  # the outer product of the mean of (1, x), which no W changes
    first_cov: Float[Array, "p p"]


class Evaluation(NamedTuple):
    spread: Float[Array, "*terms"]
    gradient: Float[Array, "*terms T q q"]  # M
    second: Float[Array, "*terms T p p"]  # X_t
    to_go: Float[Array, "*terms T p p"]  # P_t+1


def closed_loop(forms: Forms, K: Gains, mean: Float[Array, "T z"]) -> ClosedLoop:
    """For the policy `K`, whose means are known."""
    close = flow.vmap(closing)(K)
    plant = closed_by(forms.dynamics, close)
    state = mean[:, : 1 + forms.s]
    return ClosedLoop(plant, outer(state, state), first_state(forms).cov)


@program()
@kernel
def evaluate(loop: ClosedLoop, Q: StateForms, W: Sequence) -> Evaluation:
    def forward(cov: Array, stage: tuple[Dynamics, Array, Array]) -> tuple[Array, Array]:
        plant, W, mean_square = stage
        return sandwich(plant.F, cov) + plant.under(W).noise_cov(cov + mean_square), cov

    def backward(P: Array, stage: tuple[Dynamics, Array, Array, Array]) -> tuple[Array, tuple]:
        plant, W, Q, second = stage
        return Q + pull_back(plant.under(W), P), (plant.slope_in_W(P, second), P)

    _, cov = flow.scan(forward, loop.first_cov, (loop.plant, W, loop.mean_square))
    second, end = cov + loop.mean_square, xp.zeros_like(loop.first_cov)
    _, (gradient, to_go) = flow.scan(backward, end, (loop.plant, W, Q, second), reverse=True)
    return Evaluation((Q * cov).sum(axis=(1, 2)).sum(), gradient, second, to_go)


@kernel
def coupling(loop: ClosedLoop, at: Evaluation, W: Sequence, change: Sequence) -> Sequence:
    """Half of how a `change` in the sequence moves the gradient of `at`, if carried under `W`.

    It moves later steps' moments and earlier steps' cost-to-go. This map is symmetric, it keeps
    semidefinite changes semidefinite, and it grows with W.
    """

    def forward(cov: Array, stage: tuple) -> tuple[Array, Array]:
        plant, W, change, second, to_go = stage
        carried = sandwich(plant.F, cov) + plant.under(W).noise_cov(cov)
        return carried + plant.under(change).noise_cov(second), plant.slope_in_W(to_go, cov)

    def backward(P: Array, stage: tuple) -> tuple[Array, Array]:
        plant, W, change, second, to_go = stage
        carried = pull_back(plant.under(W), P)
        return carried + plant.under(change).noise_cost(to_go), plant.slope_in_W(P, second)

    zero, stages = xp.zeros_like(loop.first_cov), (loop.plant, W, change, at.second, at.to_go)
    _, later = flow.scan(forward, zero, stages)
    _, earlier = flow.scan(backward, zero, stages, reverse=True)
    return (later + earlier) / 2
