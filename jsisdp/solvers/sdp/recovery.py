"""From a conic solver's second moments to a policy, and to what that policy really guarantees."""

import jax
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.codes import code
from ...backend.engine import program, xp
from ...backend.linalg import mv, padded
from ...forms.dynamics import Dynamics
from ...forms.forms import Forms
from ...forms.moments import (
    Gains,
    Moments,
    expectation,
    first_state,
    means,
    propagate,
    row_sizes,
    row_values,
    with_input,
)
from ...forms.riccati import sweep
from ...model.ambiguity import Ambiguity, has_vertices, vertices_of
from ...status import Status
from ..solution import Solution, blank
from .worst import Room, worst_members

# Below this variance, in scaled coordinates, the solver's covariances say nothing about a gain.
_FAINT = 1e-7
# A policy whose error is below this is as good as any other.
_EXACT = 1e-8
# Rounds of searching and widening for a ball. The last one only judges the others.
WIDENINGS = 3


def _policy(moments: Moments, guide: Float[Array, "T m s"]) -> Gains:
    """K = Σ_ux Σ_xx⁻¹ where the state varies, and the guide's gain where it does not."""
    p = 1 + guide.shape[2]
    mean, xx, ux = moments.mean, moments.cov[:, 1:p, 1:p], moments.cov[:, p:, 1:p]
    variances, directions = xp.linalg.eigh(xx)
    inverse = xp.maximum(variances, 0) / (variances**2 + _FAINT**2)
    gains = guide + (ux - guide @ xx) @ (directions * inverse[:, None, :]) @ directions.mT
    return _through(mean, gains)


def _through(mean: Float[Array, "T z"], gains: Float[Array, "T m s"]) -> Gains:
    """The policy with these gains that keeps to these means."""
    p = 1 + gains.shape[2]
    K = xp.concatenate([(mean[:, p:] - mv(gains, mean[:, 1:p]))[..., None], gains], axis=2)
    return padded(K[:-1], (0, 1), (0, 0), (0, 0))


def _widened(room: Room, members: Float[Array, "k q q"]) -> Room:
    """With the bound raised just enough for each member in turn."""

    def cover(room: Room, W: Array) -> tuple[Room, None]:
        values, vectors = xp.linalg.eigh(room.under(W))
        lack = (vectors * xp.minimum(values, 0)[None]) @ vectors.T
        return room._replace(left=room.left - lack), None

    return flow.scan(cover, room, members)[0]


def _bounds(
    forms: Forms, ambiguity: Ambiguity, K: Gains, claimed: Moments, starts: Array
) -> Moments:
    """Covariances that no sequence of members exceeds: the solver's, widened where they fail."""
    p, mean = 1 + forms.s, means(forms, K)

    def step(cov: Array, stage: tuple[Dynamics, Array, Array, Array, Array]) -> tuple[Array, Array]:
        plant, gain, mean, bound, starts = stage
        z = Moments(mean, with_input(gain, cov))
        room = Room.at(plant, z, bound)
        if has_vertices(ambiguity):
            wide = _widened(room, vertices_of(ambiguity)).left
        else:
            # A fresh search judges the widening, and whatever it still finds is added all round.
            def widen(state: tuple[Room, Array], starts: Array) -> tuple[tuple[Room, Array], None]:
                members, lowest = worst_members(ambiguity, state[0], starts)
                return (_widened(state[0], members), lowest[0]), None

            (covered, lowest), _ = flow.scan(widen, (room, xp.zeros(())), starts)
            wide = covered.left - xp.minimum(lowest, 0) * xp.eye(p - 1)
        return padded(bound + wide - room.left, (1, 0), (1, 0)), z.cov

    claims = xp.roll(claimed.cov[:, 1:p, 1:p], -1, axis=0)
    stages = forms.dynamics, K, mean, claims, starts
    return Moments(mean, flow.scan(step, first_state(forms).cov, stages)[1])


@program()
def policy_of(
    forms: Forms,
    ambiguity: Ambiguity,
    claimed: Moments,
    multipliers: Array,
    relaxed_value: Array,
    guide: Array,
    starts: Float[Array, "T widenings starts s"],
) -> tuple[Solution, Float[Array, " 3"]]:
    """The policy with its own moments, and its cost, excess and gap.

    Those are in scaled units, and only steer the method. The acceptance check comes after.
    """
    bounds = forms.bounds

    def judged(K: Gains) -> tuple[Gains, Moments, Array]:
        if ambiguity.has_greatest:
            moments = propagate(forms, K)
        else:
            moments = _bounds(forms, ambiguity, K, claimed, starts)
        values, sizes = row_values(forms, moments), xp.maximum(row_sizes(forms, moments), 1)
        cost = expectation(forms.M, moments).sum() + bounds.charge(values)
        excess = bounds.violation(bounds.excess(values) / sizes)
        return (
            K,
            moments,
            xp.stack([cost, excess, abs(cost - relaxed_value) / xp.maximum(abs(cost), 1)]),
        )

    if ambiguity.has_greatest:
        # The multipliers give the gains too, often to more digits than the moments do.
        gains = sweep(forms, xp.maximum(forms.split(multipliers)[1], 0)).law.K[:, :, 1:]
        both = xp.stack([_through(claimed.mean, gains), _policy(claimed, gains)])
        found = flow.each(judged, both)
        errors = found[2][:, 1:].max(axis=1)
        pick = xp.where(errors[0] <= xp.maximum(errors[1], _EXACT), 0, 1)
        K, moments, figures = jax.tree.map(lambda x: x[pick], found)
    else:
        K, moments, figures = judged(_policy(claimed, guide))
    solution = blank(forms)._replace(
        status=code(Status.SOLVED),
        K=K,
        moments=moments,
        multipliers=multipliers,
        lower_bound=relaxed_value,
        iterations=xp.ones((), xp.int32),
    )
    return solution, figures
