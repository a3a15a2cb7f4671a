"""Index sets: the compact sets that a "for all" ranges over.

Every set is the image of a standard one, such as the unit cube, ball or simplex. Searches move in
its flat coordinates z, so that a step has the same meaning whatever the index's shape and units.
"""

import abc
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import checks
from ..status import InputError

MAX_COORDINATES = 4096
MAX_VERTICES = 2**16

Coordinates = Float[Array, " dim"]
Index = PyTree[Float[ArrayLike, "..."]]


class IndexSet(eqx.Module):
    """A compact set of arrays, or of tuples of arrays."""

    def __check_init__(self) -> None:
        if not 0 < self.dim <= MAX_COORDINATES:
            raise InputError(
                f"{type(self).__name__} has {self.dim:,} coordinates. "
                f"Give a set with 1 to {MAX_COORDINATES:,}."
            )

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @property
    def draws(self) -> int:
        """How many uniform numbers make one sample."""
        return self.dim

    @property
    def factors(self) -> tuple["IndexSet", ...]:
        """The sets of which this is the product, in the order of the index's arrays."""
        return (self,)

    @property
    def member(self) -> PyTree[jax.ShapeDtypeStruct]:
        """The shape of one index."""
        return jax.eval_shape(lambda: self.embed(jnp.zeros(self.dim)))

    @property
    def finite(self) -> bool:
        """Whether the vertices are the whole set."""
        vertices = self.vertices()
        return vertices is not None and len(vertices) == 1

    @abc.abstractmethod
    def embed(self, z: Coordinates) -> Index:
        """The index at these coordinates."""

    @abc.abstractmethod
    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        """Coordinates of one concrete member."""

    @abc.abstractmethod
    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        """Coordinates whose hull holds the set, unless there are too many."""

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        """Map the open unit cube onto the set, with some weight on the boundary."""
        return self.project(1.04 * uniform - 0.02)

    def project(self, z: Coordinates) -> Coordinates:
        """The nearest coordinates that belong to the set."""
        return jnp.clip(z, 0.0, 1.0)

    def lowest(self, slope: Coordinates) -> Coordinates:
        """The coordinates that minimise `slope @ z`."""
        return jnp.where(slope < 0, 1.0, 0.0)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "*shape dim"]:
        """Random coordinates."""
        uniform = jax.random.uniform(key, (math.prod(shape), self.draws), minval=1e-12)
        return jax.vmap(self.spread)(uniform).reshape(*shape, self.dim)

    def feasible_part(self, z: Coordinates, direction: Coordinates) -> Coordinates:
        """`direction`, less the part of it that points out of the set at z."""
        length = 1e-7 / jnp.maximum(jnp.abs(direction).max(), 1e-300)
        return (self.project(z + length * direction) - z) / length


class Box(IndexSet):
    """The arrays between `lower` and `upper`, entry by entry. The bounds broadcast."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]

    def __init__(self, lower: Any, upper: Any):
        lower, upper = _numbers("Box lower", lower), _numbers("Box upper", upper)
        try:
            lower, upper = np.broadcast_arrays(lower, upper)
        except ValueError as error:
            raise InputError(
                f"Box lower has shape {lower.shape} and upper {upper.shape}. Give the same shape."
            ) from error
        if (lower > upper).any():
            raise InputError("Box lower exceeds upper, so the set is empty. Swap or widen them.")
        self.lower, self.upper = checks.on_device(lower), checks.on_device(upper)

    @property
    def dim(self) -> int:
        return self.lower.size

    def embed(self, z: Coordinates) -> Index:
        z = z.reshape(self.lower.shape)
        width = self.upper - self.lower
        # Measuring from the nearer end keeps round-off from leaving the box.
        return jnp.where(z < 0.5, self.lower + z * width, self.upper - (1 - z) * width)

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        lower, upper = np.ravel(self.lower), np.ravel(self.upper)
        return np.clip((np.ravel(index) - lower) / np.where(upper > lower, upper - lower, 1), 0, 1)

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        wide = np.ravel(self.lower) < np.ravel(self.upper)
        if 2 ** int(wide.sum()) > MAX_VERTICES:
            return None
        return grid([np.array([[0.0], [1.0]][: 1 + int(free)]) for free in wide])


class _Round(IndexSet):
    """What a ball and its surface share."""

    center: Float[Array, "*shape"]
    radius: Float[Array, ""]

    def __init__(self, center: Any, radius: Any):
        name = type(self).__name__
        self.center = checks.on_device(_numbers(f"{name} center", center))
        radius = checks.scalar(f"{name} radius", _numbers(f"{name} radius", radius), least=0)
        self.radius = checks.on_device(radius)

    @property
    def dim(self) -> int:
        return self.center.size

    def embed(self, z: Coordinates) -> Index:
        return self.center + self.radius * z.reshape(self.center.shape)

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        offset = np.ravel(index) - np.ravel(self.center)
        return np.asarray(self.project(jnp.asarray(offset / (float(self.radius) or 1.0))))

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        if float(self.radius) == 0:
            return np.eye(1, self.dim)
        return np.array([[-1.0], [1.0]]) if self.dim == 1 else None

    def lowest(self, slope: Coordinates) -> Coordinates:
        return _unit(-slope)


class Ball(_Round):
    """The arrays within `radius` of `center`, in the Euclidean (Frobenius) norm."""

    @property
    def draws(self) -> int:
        return self.dim + 1

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        # In many dimensions, a uniform sample would never visit the middle.
        radius = jnp.minimum(1.25 * uniform[-1], 1.0) ** (1 / min(self.dim, 3))
        return radius * _unit(jax.scipy.special.ndtri(uniform[:-1]))

    def project(self, z: Coordinates) -> Coordinates:
        return jnp.where(z @ z < _RIM**2, z, _unit(z))


class Sphere(_Round):
    """The arrays at distance `radius` from `center`, in the Euclidean (Frobenius) norm."""

    @property
    def finite(self) -> bool:
        return self.vertices() is not None

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        return _unit(jax.scipy.special.ndtri(uniform))

    def project(self, z: Coordinates) -> Coordinates:
        return _unit(z)


class Hull(IndexSet):
    """The convex hull of `vertices`, which are stacked along the first axis."""

    corners: Float[Array, "count *shape"]

    def __init__(self, vertices: Any):
        self.corners = _stack("Hull vertices", vertices)

    @property
    def dim(self) -> int:
        return len(self.corners)

    @property
    def draws(self) -> int:
        return self.dim + 1

    def embed(self, z: Coordinates) -> Index:
        return jnp.tensordot(z, self.corners, 1)

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        offsets = np.reshape(np.asarray(self.corners), (self.dim, -1)) - np.ravel(index)
        system = np.vstack([offsets.T / (np.abs(offsets).max() or 1.0), np.ones(self.dim)])
        weights, _ = scipy.optimize.nnls(system, np.eye(len(system))[-1])
        return weights / weights.sum()

    def vertices(self) -> Float[np.ndarray, "count dim"]:
        return np.eye(self.dim)

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        # Even weights crowd the middle of a hull of many vertices; a random power thins them.
        power = self.dim ** (uniform[-1] ** 2)
        return jax.nn.softmax(power * jnp.log(-jnp.log(uniform[:-1])))

    def project(self, z: Coordinates) -> Coordinates:
        excess = (jnp.cumsum(jnp.sort(z, descending=True)) - 1) / jnp.arange(1, self.dim + 1)
        weights = jnp.maximum(z - excess.max(), 0.0)
        return weights / weights.sum()

    def lowest(self, slope: Coordinates) -> Coordinates:
        return jax.nn.one_hot(jnp.argmin(slope), self.dim)


class Points(IndexSet):
    """Finitely many `points`, which are stacked along the first axis."""

    points: Float[Array, "count *shape"]

    def __init__(self, points: Any):
        self.points = _stack("Points points", points)

    @property
    def dim(self) -> int:
        return 1  # the unit interval, cut into one cell for each point

    @property
    def finite(self) -> bool:
        return True

    def embed(self, z: Coordinates) -> Index:
        count = len(self.points)
        return self.points[jnp.minimum((z[0] * count).astype(int), count - 1)]

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        offsets = np.reshape(np.asarray(self.points), (len(self.points), -1)) - np.ravel(index)
        return self.vertices()[np.abs(offsets).sum(axis=1).argmin()]

    def vertices(self) -> Float[np.ndarray, "count dim"]:
        return (np.arange(len(self.points))[:, None] + 0.5) / len(self.points)


class Product(IndexSet):
    """The tuples with one member from each of `sets`."""

    sets: tuple[IndexSet, ...]

    def __init__(self, *sets: IndexSet):
        self.sets = tuple(index_set("Product sets", member) for member in sets)

    @property
    def dim(self) -> int:
        return sum(member.dim for member in self.sets)

    @property
    def draws(self) -> int:
        return sum(member.draws for member in self.sets)

    @property
    def factors(self) -> tuple[IndexSet, ...]:
        return tuple(factor for member in self.sets for factor in member.factors)

    def _split(self, flat: Array, length: str = "dim") -> list[tuple[IndexSet, Array]]:
        ends = list(itertools.accumulate(getattr(member, length) for member in self.sets))
        return list(zip(self.sets, jnp.split(flat, ends[:-1]), strict=True))

    def embed(self, z: Coordinates) -> Index:
        return tuple(member.embed(part) for member, part in self._split(z))

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        return np.concatenate([s.locate(part) for s, part in zip(self.sets, index, strict=True)])

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        parts = [part for member in self.sets if (part := member.vertices()) is not None]
        listed = len(parts) == len(self.sets) and math.prod(map(len, parts)) <= MAX_VERTICES
        return grid(parts) if listed else None

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        return jnp.concatenate([s.spread(part) for s, part in self._split(uniform, "draws")])

    def project(self, z: Coordinates) -> Coordinates:
        return jnp.concatenate([member.project(part) for member, part in self._split(z)])

    def lowest(self, slope: Coordinates) -> Coordinates:
        return jnp.concatenate([member.lowest(part) for member, part in self._split(slope)])


def index_set(field: str, value: Any) -> IndexSet:
    """`value`, if it is an index set."""
    if not isinstance(value, IndexSet):
        raise InputError(f"{field}: give a Box, Ball, Sphere, Hull, Points or Product.")
    return value


def grid(parts: list[np.ndarray]) -> Float[np.ndarray, "count dim"]:
    """Every way to take one row of each part, side by side."""
    counts, columns = [len(part) for part in parts], []
    for i, part in enumerate(parts):
        runs = np.repeat(part, math.prod(counts[i + 1 :]), axis=0)
        columns.append(np.tile(runs, (math.prod(counts[:i]), 1)))
    return np.hstack(columns)


# Just inside the unit sphere, so that round-off does not turn sqrt(1 - z @ z) into a NaN.
_RIM = 1 - 1e-15


def _unit(z: Coordinates) -> Coordinates:
    largest = jnp.abs(z).max()
    z = jnp.where(largest > 0, z / largest, 1.0)
    return z / jnp.linalg.norm(z) * (_RIM if len(z) > 1 else 1.0)


def _numbers(field: str, value: Any) -> np.ndarray:
    if checks.is_traced(value):
        raise InputError(f"{field} is traced. Build index sets outside jit, vmap and grad.")
    return checks.real(field, value)


def _stack(field: str, value: Any) -> Float[Array, "count *shape"]:
    stack = _numbers(field, value)
    if stack.ndim == 0 or stack.size == 0:
        raise InputError(f"{field} has shape {stack.shape}. Give a list of one or more points.")
    return checks.on_device(stack)
