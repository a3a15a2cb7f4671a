"""The plant at each stage, and what its noise does to second moments and to quadratic forms.

    (1, x⁺) = F z + Σ_j w_j G_j z,    E[w w'] = W

`Dense` holds the G_j. `Channels` holds them as sums of terms u_k v_k', with the u_k as the columns
of U and the v_k' as the rows of V. With W as the channels' own covariance, the noise then adds

    U (W ∘ V Z V') U'  to a covariance,        V' (W ∘ U'P U) V  to a form,

which is cubic in the size of the plant, where the dense sums are quartic. Both have the same
methods.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from ..backend import flow
from ..backend.engine import xp
from ..backend.linalg import diagonal, mm, mv, outer, padded, sandwich, symmetric, vm
from ..model.channels import ChannelSystem
from ..model.system import System

# Up to this many noises, a product with W is written as a sum, which a kernel can hold.
_FEW_NOISES = 4


class Dense(NamedTuple):
    """`GW` holds Σ_k W_jk G_k, which needs no square root of W.

    Where the noise is the same at every stage, `G` and `GW` have one entry on their time axis. On a
    large plant, copies of them would take longer to read than to multiply.
    """

    F: Float[Array, "*T p z"]
    G: Float[Array, "*#T p q z"]
    GW: Float[Array, "*#T p q z"]

    @property
    def q(self) -> int:
        return self.G.shape[-2]

    def under(self, W: Float[Array, "... q q"]) -> "Dense":
        """The same plant with the noise covariance `W`, or one for each stage."""
        W = xp.expand_dims(symmetric(W), tuple(range(self.F.ndim - W.ndim)))
        if W.shape[-1] > _FEW_NOISES:
            return self._replace(GW=W[..., None, :, :] @ self.G)
        return self._replace(GW=vm(W[..., None, :, :], self.G[..., None, :, :]))

    def reading(self, change: Callable[[Array], Array]) -> "Dense":
        """The plant in another z. `change` rewrites coefficients of z, on the last axis."""
        return Dense(*map(change, self))

    def within(self, F: Array, before: int, after: int) -> "Dense":
        """The plant `F`, whose state has this one's between further entries that have no noise."""
        G, GW = (padded(part, (before, after), (0, 0), (0, 0)) for part in self[1:])
        return Dense(F, G, GW)

    def noise_cov(self, second: Float[Array, "z z"]) -> Float[Array, "p p"]:
        """What the noise adds to the covariance of (1, x⁺), where z has this second moment."""
        p = len(self.F)
        return mm(mm(self.G, second).reshape(p, -1), self.GW.reshape(p, -1).T)

    def noise_cov_at(self, z: Float[Array, " z"]) -> Float[Array, "p p"]:
        """The same where z is known."""
        return symmetric(mm(mv(self.G, z[None]), mv(self.GW, z[None]).T))

    def noise_cost(self, P: Float[Array, "*k p p"]) -> Float[Array, "*k z z"]:
        """The form in z whose expectation is what the noise adds to the form `P` in (1, x⁺)."""
        p, q, z = self.G.shape
        noise = mm(P, self.GW.reshape(p, q * z)).reshape(*P.shape[:-2], p * q, z)
        return mm(noise.mT, self.G.reshape(p * q, z))

    def noise_cost_of_one(self, P: Float[Array, "p p"]) -> Float[Array, " z"]:
        """That form's first column, for less work."""
        return (mm(P, self.GW[:, :, 0])[:, :, None] * self.G).sum(axis=(0, 1))

    def noise_terms(self, size: Float[Array, " s"]) -> Float[Array, " m"]:
        """The size of the terms on that form's diagonal, for the inputs, if P's has size²."""
        terms = abs(self.G * self.GW)[1:, :, len(self.F) :]
        return (terms * size[:, None, None] ** 2).sum(axis=(0, 1))

    def slope_in_W(
        self, P: Float[Array, "p p"], second: Float[Array, "z z"]
    ) -> Float[Array, "q q"]:
        """The gradient of <P, noise_cov(second)>: its entries are tr(P G_j second G_k')."""
        p, q, z = self.G.shape
        priced = mm(P, self.G.reshape(p, -1)).reshape(p, q, z)
        left, right = (part.swapaxes(0, 1).reshape(q, -1) for part in (priced, mm(self.G, second)))
        return symmetric(mm(left, right.T))

    @property
    def data(self) -> tuple[Array, ...]:
        """Arrays that are finite only if all of the plant is."""
        return self.F, self.GW


class Channels(NamedTuple):
    F: Float[Array, "*T p z"]
    U: Float[Array, "*T p k"]
    V: Float[Array, "*T k z"]
    mix: Float[Array, "*T k q"] | None  # the channels' noises are mix w, or else w itself
    W: Float[Array, "*T q q"]
    coupling: Float[Array, "*T k k"]  # the covariance of the channels' noises

    @property
    def q(self) -> int:
        return self.W.shape[-1]

    @property
    def G(self) -> Float[Array, "*T p q z"]:
        """Multiplied out, for the methods whose own work is larger than that."""
        terms = self.U[..., None] * self.V[..., None, :, :]
        return terms if self.mix is None else xp.einsum("...kj,...pkz->...pjz", self.mix, terms)

    @property
    def GW(self) -> Float[Array, "*T p q z"]:
        return Dense(self.F, self.G, self.G).under(self.W).GW

    def under(self, W: Float[Array, "... q q"]) -> "Channels":
        stages, mix = self.F.shape[:-2], self.mix
        coupling = W = symmetric(W)
        if mix is not None:
            mix = mix[0] if stages else mix  # it is the same at every stage
            coupling = symmetric(mm(mm(W, mix.T).mT, mix.T))
        W, coupling = (xp.broadcast_to(each, stages + each.shape[-2:]) for each in (W, coupling))
        return self._replace(W=W, coupling=coupling)

    def reading(self, change: Callable[[Array], Array]) -> "Channels":
        return self._replace(F=change(self.F), V=change(self.V))

    def within(self, F: Array, before: int, after: int) -> "Channels":
        return self._replace(F=F, U=padded(self.U, (before, after), (0, 0)))

    def noise_cov(self, second: Float[Array, "z z"]) -> Float[Array, "p p"]:
        return sandwich(self.U, self.coupling * sandwich(self.V, second))

    def noise_cov_at(self, z: Float[Array, " z"]) -> Float[Array, "p p"]:
        signals = mv(self.V, z)
        return symmetric(sandwich(self.U, self.coupling * outer(signals, signals)))

    def noise_cost(self, P: Float[Array, "*k p p"]) -> Float[Array, "*k z z"]:
        priced = mm(mm(P, self.U).mT, self.U)
        return mm(mm(xp.broadcast_to(self.coupling, priced.shape) * priced, self.V).mT, self.V)

    def noise_cost_of_one(self, P: Float[Array, "p p"]) -> Float[Array, " z"]:
        return vm(mv(self.coupling * sandwich(self.U.T, P), self.V[:, 0]), self.V)

    def noise_terms(self, size: Float[Array, " s"]) -> Float[Array, " m"]:
        weights = abs(diagonal(self.coupling)) * vm(size**2, self.U[1:] ** 2)
        return vm(weights, self.V[:, len(self.F) :] ** 2)

    def slope_in_W(
        self, P: Float[Array, "p p"], second: Float[Array, "z z"]
    ) -> Float[Array, "q q"]:
        slope = sandwich(self.U.T, P) * sandwich(self.V, second)
        return symmetric(slope if self.mix is None else sandwich(self.mix.T, slope))

    @property
    def data(self) -> tuple[Array, ...]:
        return self.F, self.U, self.V, self.coupling


Dynamics = Dense | Channels


def dynamics_of(system: System, times: Int[Any, "*T"]) -> Dynamics:
    """From (1, x, u) to the next x. It has no covariance until `under` gives it one."""
    if not isinstance(system, ChannelSystem):
        F, G = system.matrices(times)
        return Dense(F, G.swapaxes(-3, -2), G.swapaxes(-3, -2))
    (U, V), stages = system.factors(times), xp.shape(times)
    mix = None if system.mix is None else xp.broadcast_to(system.mix, stages + system.mix.shape)
    W, coupling = (xp.zeros((*stages, size, size)) for size in (system.q, U.shape[-1]))
    return Channels(system.mean_matrix(times), U, V, mix, W, coupling)


def as_dense(plant: Dynamics) -> Dense:
    """With an entry for every stage."""
    G, GW = (xp.broadcast_to(x, plant.F.shape[:-2] + x.shape[-3:]) for x in (plant.G, plant.GW))
    return Dense(plant.F, G, GW)


def closed_by(plant: Dynamics, change: Float[Array, "T z y"]) -> Dynamics:
    """The plant in another y, with z = change y at each stage."""
    return plant.reading(
        lambda part: flow.vmap(mm)(xp.broadcast_to(part, (len(change), *part.shape[1:])), change)
    )


def without_noise(plant: Dynamics) -> Dense:
    none = xp.zeros((*plant.F.shape[:-1], 0, plant.F.shape[-1]))
    return Dense(plant.F, none, none)


def first_stage(plant: Dynamics) -> Dynamics:
    return jax.tree.map(lambda part: part[0], plant)
