"""Ambiguity sets: the covariances W that the zero-mean noise may have.

Cost and constraints grow with W in the semidefinite order. So a set with a greatest member needs
only that member, and any other set is known to the solvers by its support: `worst(M)` maximises
<W, M> over the set, for a positive semidefinite M.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..checks import on_device, real, scalar
from ..status import InputError
from .arrays import side, weight

Covariance = Float[Array, "q q"]


class Ambiguity(eqx.Module):
    """A compact convex set of noise covariances."""

    @property
    @abc.abstractmethod
    def nominal(self) -> Covariance:
        """The best guess, which simulations use by default."""

    @abc.abstractmethod
    def worst(self, M: Covariance) -> Covariance:
        """A member W with the largest <W, M>."""

    @property
    @abc.abstractmethod
    def q(self) -> int:
        """The number of noises."""

    @property
    def vertex_count(self) -> int:
        """How many members it takes to dominate the set by their mixtures; 0 if infinitely many."""
        return int(self.q == 1)

    @property
    def vertices(self) -> Float[Array, "k q q"]:
        """Those members, if `vertex_count` is not 0."""
        return self.worst(jnp.eye(self.q))[None]

    @property
    def greatest(self) -> Covariance | None:
        """The member that dominates all others, if the kind and size of the set ensure one."""
        return self.worst(jnp.eye(self.q)) if self.vertex_count == 1 else None


class _Centred(Ambiguity):
    cov: Covariance

    def __init__(self, cov: Any):
        self.cov = weight("ambiguity.cov", cov, side("ambiguity.cov", cov), timed=False)

    @property
    def nominal(self) -> Covariance:
        return self.cov

    @property
    def q(self) -> int:
        return self.cov.shape[-1]


class Scaled(_Centred):
    """Every W ⪯ gamma · cov: the paper's set."""

    gamma: Float[Array, ""]

    def __init__(self, cov: Any, gamma: Any = 1.0):
        super().__init__(cov)
        self.gamma = on_device(scalar("ambiguity.gamma", gamma, above=0))

    def worst(self, M: Covariance) -> Covariance:
        # A traced gamma escapes the constructor's check; NaN turns it into a status.
        return jnp.where(self.gamma > 0, self.gamma, jnp.nan) * self.cov

    @property
    def vertex_count(self) -> int:
        return 1


class Regimes(Ambiguity):
    """Every mixture of the covariances `covs`. The nominal one is their average."""

    covs: Float[Array, "k q q"]

    def __init__(self, covs: Any):
        self.covs = weight("ambiguity.covs", covs, side("ambiguity.covs", covs))
        if real("ambiguity.covs", covs).ndim != 3:
            raise InputError("ambiguity.covs: give a list of covariances, of shape (k, q, q).")

    @property
    def nominal(self) -> Covariance:
        return self.covs.mean(axis=-3)

    def worst(self, M: Covariance) -> Covariance:
        return self.covs[jnp.argmax((self.covs * M[None]).sum(axis=(1, 2)))]

    @property
    def q(self) -> int:
        return self.covs.shape[-1]

    @property
    def vertex_count(self) -> int:
        return 1 if self.q == 1 else self.covs.shape[-3]

    @property
    def vertices(self) -> Float[Array, "k q q"]:
        return self.covs.max(axis=0, keepdims=True) if self.q == 1 else self.covs


class _Ball(_Centred):
    radius: Float[Array, ""]

    def __init__(self, cov: Any, radius: Any):
        super().__init__(cov)
        self.radius = on_device(scalar("ambiguity.radius", radius, least=0))


class Frobenius(_Ball):
    """Every covariance with ‖W - cov‖_F ≤ radius."""

    def worst(self, M: Covariance) -> Covariance:
        norm = jnp.sqrt((M * M).sum())
        return self.cov + self.radius * M / jnp.where(norm > 0, norm, 1.0)


class Gelbrich(_Ball):
    """Every covariance with tr(W + cov - 2 (cov^½ W cov^½)^½) ≤ radius².

    These are the covariances of all zero-mean laws within that Wasserstein distance of one that
    has `cov`.
    """

    def worst(self, M: Covariance) -> Covariance:
        if self.q == 1:
            return (jnp.sqrt(self.cov) + self.radius) ** 2
        # The maximiser is T cov T with T = g (g I - M)⁻¹, where g > λ_max spends the radius.
        values, vectors = jnp.linalg.eigh(M)
        values = jnp.maximum(values, 0) / jnp.where(values[-1] > 0, values[-1], 1.0)
        cov = vectors.T @ self.cov @ vectors

        def stretch(log_margin: Array) -> Array:
            return values / (jnp.exp(log_margin) + (1 - values))

        def spent(log_margin: Array) -> Array:
            return jnp.sum(stretch(log_margin) ** 2 * jnp.diag(cov))

        def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            inside = spent(middle) <= self.radius**2
            return jnp.where(inside, ends[0], middle), jnp.where(inside, middle, ends[1])

        _, log_margin = jax.lax.fori_loop(0, 60, bisect, (jnp.array(-16.0), jnp.array(60.0)))
        T = 1 + stretch(log_margin)
        # Where cov has no variance along the top eigenvector, the radius left over goes there.
        left = jnp.maximum(self.radius**2 - spent(log_margin), 0)
        return vectors @ (jnp.outer(T, T) * cov).at[-1, -1].add(left) @ vectors.T
