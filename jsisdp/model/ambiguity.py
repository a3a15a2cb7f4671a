"""Ambiguity sets: the covariances W that the zero-mean noise may have.

Cost and constraints grow with W in the semidefinite order, so a solver needs only the members
that no other member exceeds. There are three kinds of set, by how many of those there are:

    DominatedAmbiguity   one, the greatest member      every method
    FiniteAmbiguity      a few, the vertices           all but "riccati"
    Ambiguity            any number, known by `worst`  "saddle", "exchange" and "targeted"
"""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..backend import flow
from ..backend.engine import in_jax, xp
from ..backend.linalg import outer, ratio
from ..backend.part import Part, replaced
from ..checks import is_traced, on_device, real, scalar, semidefinite
from ..status import InputError
from .arrays import side, weight

Covariance = Float[Array, "q q"]

_PROBES = 8  # directions in which a user's own set is tried
_ROUNDING = 1e-6  # A cap that is written to six figures may be this far below its estimate.
_WRITTEN_BY_USERS = "q nominal worst has_greatest greatest vertices ceiling curvature_axes"


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


class Ambiguity(Part):
    """A compact convex set of noise covariances, known by its support.

    To add one, subclass this with your arrays as fields, and write `nominal` and `worst` in JAX.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """A user's methods are written in JAX, and get its arrays even if a solve is on NumPy."""
        super().__init_subclass__(**options)
        for name in _WRITTEN_BY_USERS.split():
            owner = next((base for base in cls.__mro__ if name in vars(base)), Ambiguity)
            if _is_built_in(owner):
                continue
            if isinstance(method := vars(owner)[name], property) and method.fget:
                setattr(cls, name, property(in_jax(method.fget)))
            elif callable(method) and not isinstance(method, staticmethod):
                setattr(cls, name, in_jax(method))

    @property
    @abc.abstractmethod
    def nominal(self) -> Covariance:
        """The best guess, which simulations use by default. It must be a member."""

    @abc.abstractmethod
    def worst(self, M: Covariance) -> Covariance:
        """A member W with the largest <W, M>, for a positive semidefinite M."""

    @property
    def q(self) -> int:
        """The number of noises."""
        return self.nominal.shape[-1]

    @property
    def has_greatest(self) -> bool:
        """Whether one member exceeds all others. With a single noise, one always does."""
        return self.q == 1

    @property
    def greatest(self) -> Covariance | None:
        """That member, or None."""
        return largest_member(self) if self.has_greatest else None

    def ceiling(self, M: Covariance) -> Covariance:
        """A matrix above every member, though not itself one. It should keep <ceiling, M> small."""
        if self.has_greatest:
            return largest_member(self)
        # With each noise's largest variance on the diagonal of V, W ⪯ tr(V⁻¹W) V.
        axes = xp.eye(self.q)
        variances = flow.vmap(lambda axis: axis @ self.worst(outer(axis, axis)) @ axis)(axes)
        inverse = xp.diag(ratio(1.0, variances))
        return (self.worst(inverse) * inverse).sum() * xp.diag(variances)

    def curvature_axes(self, M: Covariance) -> Float[Array, "k q q"] | None:
        """How fast <W, M> falls as a member W leaves the worst one, which lets a proof close.

        It gives one or more U with <δ, M> ≤ -‖U⁻¹ δ U⁻ᵀ‖² for every δ = W - worst(M), or `None`.
        """
        return None


class DominatedAmbiguity(Ambiguity):
    """A set with a greatest member, which is then always the worst case.

    To add one, subclass this and write `nominal` and `greatest`.
    """

    @property
    @abc.abstractmethod
    def greatest(self) -> Covariance:
        """The member that exceeds every other in the semidefinite order."""

    @property
    def has_greatest(self) -> bool:
        return True

    def worst(self, M: Covariance) -> Covariance:
        return self.greatest


class FiniteAmbiguity(Ambiguity):
    """The mixtures of a few covariances. To add one, subclass this and write `vertices`."""

    @property
    @abc.abstractmethod
    def vertices(self) -> Float[Array, "k q q"]:
        """The covariances that are mixed."""

    @property
    def nominal(self) -> Covariance:
        return self.vertices.mean(axis=-3)

    @property
    def q(self) -> int:
        return self.vertices.shape[-1]

    @property
    def has_greatest(self) -> bool:
        return self.q == 1 or self.vertices.shape[-3] == 1

    def worst(self, M: Covariance) -> Covariance:
        vertices = xp.asarray(self.vertices)
        return vertices[xp.argmax((vertices * M[None]).sum(axis=(1, 2)))]

    def ceiling(self, M: Covariance) -> Covariance:
        """The mean, raised to cover each vertex in turn."""

        def cover(ceiling: Array, vertex: Array) -> tuple[Array, None]:
            values, vectors = xp.linalg.eigh(vertex - ceiling)
            return ceiling + (vectors * xp.maximum(values, 0)[None]) @ vectors.T, None

        vertices = xp.asarray(self.vertices)
        return flow.scan(cover, vertices.mean(axis=0), vertices)[0]


def largest_member(ambiguity: Ambiguity) -> Covariance:
    """A member with the largest trace: the greatest one, if there is one."""
    if isinstance(ambiguity, FiniteAmbiguity) and ambiguity.has_greatest:
        return xp.max(ambiguity.vertices, axis=0)  # `backend.kernel` cannot compile an argmax
    return xp.asarray(ambiguity.worst(xp.eye(ambiguity.q)))


def above_all(ambiguity: Ambiguity) -> Covariance:
    """The greatest member, or else a ceiling: whatever holds for it holds for the whole set."""
    if ambiguity.has_greatest:
        return largest_member(ambiguity)
    return ambiguity.ceiling(xp.eye(ambiguity.q))


class Below(DominatedAmbiguity):
    """Every covariance below `top`. Unlike `Scaled`, it takes any numbers without a check."""

    top: Covariance

    @property
    def nominal(self) -> Covariance:
        return self.top

    @property
    def greatest(self) -> Covariance:
        return self.top


def checked_set(ambiguity: Ambiguity) -> Ambiguity:
    """A user's own set with arrays for its numbers, if a few probes find nothing wrong with it."""
    name = type(ambiguity).__name__
    if _is_built_in(type(ambiguity)) or is_traced(ambiguity):
        return ambiguity
    numbers = {
        field.name: on_device(real(f"{name}.{field.name}", value))
        for field in dataclasses.fields(ambiguity)
        if not field.metadata.get("static")
        if isinstance(value := getattr(ambiguity, field.name), float | int | list | np.ndarray)
        if not isinstance(value, bool)
    }
    ambiguity = replaced(ambiguity, **numbers)
    with jax.ensure_compile_time_eval():
        nominal = np.asarray(weight(f"{name}.nominal", ambiguity.nominal, ambiguity.q, timed=False))
        directions = np.random.default_rng(0).normal(size=(_PROBES, ambiguity.q))
        for M in directions[:, :, None] * directions[:, None]:
            worst = np.asarray(
                weight(
                    f"{name}'s worst member", ambiguity.worst(xp.asarray(M)), len(M), timed=False
                )
            )
            if (1 + _ROUNDING) * (worst * M).sum() < (nominal * M).sum():
                raise InputError(
                    f"{name}: its nominal member is worse than its worst. Make it a member."
                )
    return ambiguity


def has_vertices(ambiguity: Ambiguity) -> bool:
    """Whether finitely many members stand for the set, so that its worst case is found exactly."""
    return ambiguity.has_greatest or isinstance(ambiguity, FiniteAmbiguity)


def vertices_of(ambiguity: Ambiguity) -> Float[Array, "k q q"]:
    """Those members, for a set that `has_vertices`."""
    if isinstance(ambiguity, FiniteAmbiguity) and not ambiguity.has_greatest:
        return xp.asarray(ambiguity.vertices)
    return largest_member(ambiguity)[None]


class Centred(Ambiguity):
    """A set around an estimate `cov`, which is its nominal member."""

    cov: Covariance

    def __init__(self, cov: Any):
        self.cov = weight("ambiguity.cov", cov, side("ambiguity.cov", cov), timed=False)

    @property
    def nominal(self) -> Covariance:
        return self.cov


class Scaled(Centred, DominatedAmbiguity):
    """Every W ⪯ gamma · cov: the paper's set."""

    gamma: Float[Array, ""]

    def __init__(self, cov: Any, gamma: Any = 1.0):
        super().__init__(cov)
        self.gamma = on_device(scalar("ambiguity.gamma", gamma, above=0))

    @property
    def greatest(self) -> Covariance:
        # A traced gamma escapes the constructor's check; NaN turns it into a status.
        return xp.where(self.gamma > 0, self.gamma, xp.nan) * self.cov


class Capped(Centred, DominatedAmbiguity):
    """Every W ⪯ cap, with an estimate `cov` below it. It allows for noise that `cov` lacks."""

    cap: Covariance

    def __init__(self, cov: Any, cap: Any):
        super().__init__(cov)
        self.cap = weight("ambiguity.cap", cap, len(self.cov), timed=False)
        if not is_traced(cov, cap):
            lower, upper = real("ambiguity.cov", self.cov), real("ambiguity.cap", self.cap)
            semidefinite("ambiguity.cap - ambiguity.cov", (1 + _ROUNDING) * upper - lower)

    @property
    def greatest(self) -> Covariance:
        return self.cap


class Regimes(FiniteAmbiguity):
    """Every mixture of the covariances `covs`. The nominal one is their average."""

    covs: Float[Array, "k q q"]

    def __init__(self, covs: Any):
        self.covs = weight("ambiguity.covs", covs, side("ambiguity.covs", covs))
        if real("ambiguity.covs", covs).ndim != 3:
            raise InputError("ambiguity.covs: give a list of covariances, of shape (k, q, q).")

    @property
    def vertices(self) -> Float[Array, "k q q"]:
        return self.covs
