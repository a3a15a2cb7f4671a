"""The covariance in a set that most breaks a bound on the next state's covariance.

With N_jk = G_j Z G_k', the bound leaves the room Σ⁺ - F cov F' - Σ_jk W_jk N_jk. In a direction v,
the worst W maximises <W, M> with M_jk = v'N_jk v, which the set does exactly. For a W, the worst v
is the lowest eigenvector. Alternating the two from many starts is a heuristic, not a proof.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.linalg import sandwich, symmetric
from ...forms.dynamics import Dynamics
from ...forms.moments import Moments
from ...model.ambiguity import Ambiguity

# Random directions to start from, besides the axes of the room, and alternations from each.
_STARTS, _SWEEPS = 24, 15


class Room(NamedTuple):
    """What a bound leaves after the noise-free step, and each pair of noises' claim on it."""

    left: Float[Array, "s s"]
    claims: Float[Array, "q q s s"]

    @staticmethod
    def at(plant: Dynamics, z: Moments, bound: Float[Array, "s s"]) -> "Room":
        G = plant.G[1:]
        claims = xp.einsum("ajy,yz,bkz->jkab", G, z.second, G)
        return Room(bound - sandwich(plant.F[1:], z.cov), claims)

    def under(self, W: Float[Array, "q q"]) -> Float[Array, "s s"]:
        return symmetric(self.left - xp.tensordot(W, self.claims))


def random_starts(key: Array, number: int, *shape: int) -> Float[np.ndarray, "..."]:
    """Directions for the searches of round `number`. The last length is that of a direction."""
    generator = np.random.default_rng([*np.asarray(jax.random.key_data(key)), number])
    return generator.normal(size=(*shape[:-1], _STARTS, shape[-1]))


def worst_members(
    ambiguity: Ambiguity, room: Room, starts: Float[Array, "random s"]
) -> tuple[Float[Array, "starts q q"], Float[Array, " starts"]]:
    """Locally worst members, worst first, and the lowest eigenvalue that each leaves."""

    def respond(v: Array) -> tuple[Array, Array, Array]:
        W = ambiguity.worst(symmetric(xp.einsum("a,jkab,b->jk", v, room.claims, v)))
        values, vectors = xp.linalg.eigh(room.under(W))
        return vectors[:, 0], W, values[0]

    def descend(v: Array) -> tuple[Array, Array]:
        start = v, ambiguity.nominal, xp.zeros(())
        return flow.fori_loop(0, _SWEEPS, lambda _, state: respond(state[0]), start)[1:]

    own = xp.linalg.eigh(room.under(ambiguity.nominal))[1].T
    members, lowest = flow.vmap(descend)(xp.concatenate([own, starts]))
    order = xp.argsort(lowest)
    return members[order], lowest[order]
