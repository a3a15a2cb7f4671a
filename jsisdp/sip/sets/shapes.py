"""The index sets, each with the standard set that supplies its coordinates.

Box             a unit cube, shifted so that its origin is the member nearest to zero
Ball, Sphere    the unit ball, or its surface
Hull            the simplex of weights on the vertices
Points          the unit interval, cut into one cell for each point
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.spatial
from jaxtyping import Array, Float, Int

from ... import checks
from ...backend.part import replaced
from ...status import InputError
from .base import MAX_VERTICES, Coordinates, Index, IndexSet, Stacked, concrete, overshoot
from .charts import Chart, cube, grid

# Just inside the unit sphere, so that round-off does not turn sqrt(1 - z @ z) into a NaN.
_RIM = 1 - 1e-15
# How far along an unbounded direction indices are sampled: the first of these at which the
# constraint does not overflow. Beyond it, only the proof looks.
REACHES = 1e30, 1e20, 1e15, 1e10, 1e6, 1e4, 1e3, 300.0, 100.0, 30.0, 10.0
_FACE_ROOM = 1e-13  # By this share of a hull's width, its computed faces are moved out.
_MOST_FACE_DIMENSIONS = 6  # Past this, a hull has too many faces to list.


class Box(IndexSet):
    """The arrays between `lower` and `upper`, entry by entry. Those may be infinite."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    sampled: Float[Array, "2 ..."]  # those bounds, with a far number for an infinite one
    # The coordinates of those. Floats are densest near zero, so with this origin the coordinates
    # resolve all that the index itself can, even on Box(-1e30, 0).
    ends: Float[Array, "2 dim"]

    def __init__(self, lower: Any, upper: Any):
        lower = concrete("Box lower", lower, finite=False)
        upper = concrete("Box upper", upper, finite=False)
        try:
            lower, upper = np.broadcast_arrays(lower, upper)
        except ValueError as error:
            raise InputError(
                f"Box lower has shape {lower.shape} and upper {upper.shape}. Give the same shape."
            ) from error
        if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise InputError("Box lower exceeds upper, so the set is empty. Swap or widen them.")
        self.lower, self.upper = checks.on_device(lower), checks.on_device(upper)
        self.sampled, self.ends = _within_reach(lower, upper, REACHES[0])

    @property
    def is_unbounded(self) -> bool:
        return bool(np.isinf(np.asarray(self.upper) - np.asarray(self.lower)).any())

    def within(self, reach: float) -> "Box":
        sampled, ends = _within_reach(np.asarray(self.lower), np.asarray(self.upper), reach)
        return replaced(self, sampled=sampled, ends=ends)

    def chart(self) -> Chart:
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        # A half-line is measured from its end.
        end = np.where(
            np.isinf(lower) == np.isinf(upper), 0, np.where(np.isinf(lower), upper, lower)
        )

        def index(p: Array) -> Array:
            return p.reshape(end.shape) + end if end.any() else p.reshape(end.shape)

        return Chart((lower - end).reshape(1, -1), (upper - end).reshape(1, -1), index)

    @property
    def dim(self) -> int:
        return self.lower.size

    @property
    def extent(self) -> Float[np.ndarray, " dim"]:
        return np.ptp(np.asarray(self.sampled), axis=0).ravel()

    @property
    def coordinate_groups(self) -> Int[np.ndarray, " dim"]:
        return np.arange(self.dim)

    def embed(self, z: Coordinates) -> Index:
        z, first, last = (part.reshape(self.lower.shape) for part in (z, *self.ends))
        lower, upper = self.sampled
        width = upper - lower
        # Measuring from the nearest landmark keeps round-off from leaving the box.
        index = jnp.clip(0.0, lower, upper) + z * width
        index = jnp.where(z < first / 2, lower + (z - first) * width, index)
        return jnp.where(z > last / 2, upper - (last - z) * width, index)

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        return _in_box(index, *np.asarray(self.sampled))

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        if 2 ** int((self.extent > 0).sum()) > MAX_VERTICES:
            return None
        return grid([np.unique(pair)[:, None] for pair in np.asarray(self.ends).T])

    def nearest_landmark(self, z: Stacked) -> Stacked:
        first, last = np.asarray(self.ends)
        return np.select([z < first / 2, z > last / 2], [first, last], 0.0)

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        return self.project(self.ends[0] + overshoot(uniform))

    def project(self, z: Coordinates) -> Coordinates:
        return jnp.clip(z, *self.ends)

    def lowest(self, slopes: Stacked) -> Stacked:
        return np.select([slopes > 0, slopes < 0], [*np.asarray(self.ends)], 0.0)

    def feasible_part(self, z: Coordinates, direction: Coordinates) -> Coordinates:
        blocked = jnp.where(direction < 0, z <= self.ends[0], z >= self.ends[1])
        return jnp.where(blocked, 0.0, direction)


def _within_reach(lower: np.ndarray, upper: np.ndarray, reach: float) -> tuple[Array, Array]:
    """A box's `sampled` and `ends`."""
    origin = np.clip(0.0, lower, upper)
    far = reach + np.abs(origin)
    sampled = np.where(np.isinf([lower, upper]), [origin - far, origin + far], [lower, upper])
    return checks.on_device(sampled), checks.on_device(
        np.stack([_in_box(end, *sampled) for end in sampled])
    )


def _in_box(index: Any, lower: np.ndarray, upper: np.ndarray) -> Float[np.ndarray, " dim"]:
    offset = np.ravel(index) - np.ravel(np.clip(0.0, lower, upper))
    return offset / np.ravel(np.where(upper > lower, upper - lower, 1))


class _Round(IndexSet):
    """What a ball and its surface share."""

    center: Float[Array, "*shape"]
    radius: Float[Array, ""]

    def __init__(self, center: Any, radius: Any):
        name = type(self).__name__
        self.center = checks.on_device(concrete(f"{name} center", center))
        radius = checks.scalar(f"{name} radius", concrete(f"{name} radius", radius), least=0)
        self.radius = checks.on_device(radius)

    @property
    def dim(self) -> int:
        return self.center.size

    @property
    def extent(self) -> Float[np.ndarray, " dim"]:
        return np.full(self.dim, 2 * float(self.radius))

    @property
    def anchor(self) -> Float[np.ndarray, " dim"]:
        zero = self.locate(0.0)
        return zero / max(np.linalg.norm(zero) / _RIM, 1.0)

    def embed(self, z: Coordinates) -> Index:
        return self.center + self.radius * z.reshape(self.center.shape)

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        offset = np.ravel(index) - np.ravel(self.center)
        return offset / (float(self.radius) or 1.0)

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        if float(self.radius) == 0:
            return np.eye(1, self.dim)
        return np.array([[-1.0], [1.0]]) if self.dim == 1 else None

    def lowest(self, slopes: Stacked) -> Stacked:
        largest = np.abs(slopes).max(axis=1, keepdims=True)
        z = np.where(largest > 0, -slopes / np.where(largest > 0, largest, 1), 1.0)
        return z / np.linalg.norm(z, axis=1, keepdims=True) * (_RIM if self.dim > 1 else 1.0)


class Ball(_Round):
    """The arrays within `radius` of `center`, in the Euclidean (Frobenius) norm."""

    def __init__(self, center: Any, radius: Any):
        super().__init__(center, radius)

    @property
    def draws(self) -> int:
        return self.dim + 1

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        # In many dimensions, a uniform sample would never visit the middle.
        radius = jnp.minimum(1.25 * uniform[-1], 1.0) ** (1 / min(self.dim, 3))
        return radius * _unit(jax.scipy.special.ndtri(uniform[:-1]))

    def project(self, z: Coordinates) -> Coordinates:
        return jnp.where(z @ z < _RIM**2, z, _unit(z))

    def lowest(self, slopes: Stacked) -> Stacked:
        return super().lowest(slopes) * slopes.any(axis=1, keepdims=True)

    def chart(self) -> Chart:
        return cube(self.dim, self.embed, lambda z: (z @ z - 1)[None])

    def nearest_landmark(self, z: Stacked) -> Stacked:
        rim = np.sign(z) if self.dim == 1 else 0.0
        return _nearest(z, self.anchor, 0.0, rim)


class Sphere(_Round):
    """The arrays at distance `radius` from `center`, in the Euclidean (Frobenius) norm."""

    def __init__(self, center: Any, radius: Any):
        super().__init__(center, radius)

    @property
    def finite(self) -> bool:
        return self.vertices() is not None

    @property
    def anchor(self) -> Float[np.ndarray, " dim"]:
        zero = self.locate(0.0)
        return zero / np.linalg.norm(zero) * _RIM if zero.any() else _RIM * np.eye(1, self.dim)[0]

    def nearest_landmark(self, z: Stacked) -> Stacked:
        return z if self.finite else _nearest(z, self.anchor)

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        return _unit(jax.scipy.special.ndtri(uniform))

    def project(self, z: Coordinates) -> Coordinates:
        return _unit(z)

    def chart(self) -> Chart:
        return cube(self.dim, self.embed, lambda z: (z @ z - 1) * np.array([1.0, -1.0]))


class Hull(IndexSet):
    """The convex hull of `vertices`, which are stacked along the first axis."""

    corners: Float[Array, "count ..."]
    nearest_zero: Float[Array, " count"]  # the weights of the member nearest to zero

    def __init__(self, vertices: Any):
        self.corners = _stack("Hull vertices", vertices)
        self.nearest_zero = checks.on_device(self.locate(0.0))

    @property
    def extent(self) -> Float[np.ndarray, " dim"]:
        return np.full(self.dim, _width(self.corners))

    @property
    def anchor(self) -> Float[np.ndarray, " dim"]:
        return np.asarray(self.nearest_zero)

    def nearest_landmark(self, z: Stacked) -> Stacked:
        return _nearest(z, self.anchor, np.arange(self.dim) == z.argmax(axis=1)[:, None])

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
        weights, _ = scipy.optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0])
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

    def lowest(self, slopes: Stacked) -> Stacked:
        return 1.0 * (slopes.argmin(axis=1)[:, None] == np.arange(self.dim))

    def chart(self) -> Chart:
        """By the index's own entries if they are the fewer, and otherwise by the weights."""
        corners = np.asarray(self.corners)
        flat, shape = corners.reshape(self.dim, -1), corners.shape[1:]
        lower, upper = flat.min(axis=0, keepdims=True), flat.max(axis=0, keepdims=True)
        if flat.shape[1] == 1:
            return Chart(lower, upper, lambda p: p.reshape(shape))
        if flat.shape[1] < min(self.dim, _MOST_FACE_DIMENSIONS + 1) and (upper > lower).all():
            with contextlib.suppress(scipy.spatial.QhullError):  # which a flat hull raises
                faces = scipy.spatial.ConvexHull((flat - lower) / (upper - lower)).equations
                normals, offsets = faces[:, :-1] / (upper - lower), faces[:, -1] - _FACE_ROOM
                return Chart(
                    lower,
                    upper,
                    lambda p: p.reshape(shape),
                    lambda p: normals @ (p - lower[0]) + offsets,
                )
        box = np.zeros((1, self.dim - 1))
        edges = corners[1:] - corners[0]
        return Chart(
            box,
            box + 1,
            lambda p: corners[0] + jnp.tensordot(p, edges, 1),
            lambda p: (p.sum() - 1)[None],
        )


class Points(IndexSet):
    """Finitely many `points`, which are stacked along the first axis."""

    points: Float[Array, "count ..."]

    def __init__(self, points: Any):
        self.points = _stack("Points points", points)

    @property
    def dim(self) -> int:
        return 1

    @property
    def finite(self) -> bool:
        return True

    @property
    def extent(self) -> Float[np.ndarray, " dim"]:
        return np.array([_width(self.points)])

    def embed(self, z: Coordinates) -> Index:
        count = len(self.points)
        return self.points[jnp.minimum((z[0] * count).astype(int), count - 1)]

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        offsets = np.reshape(np.asarray(self.points), (len(self.points), -1)) - np.ravel(index)
        return self.vertices()[np.abs(offsets).sum(axis=1).argmin()]

    def vertices(self) -> Float[np.ndarray, "count dim"]:
        return (np.arange(len(self.points))[:, None] + 0.5) / len(self.points)


def _nearest(z: Stacked, *landmarks: Any) -> Stacked:
    """For each row of z, the nearest of the landmarks, which broadcast against z."""
    choices = np.stack(np.broadcast_arrays(z, *landmarks)[1:])
    return choices[np.linalg.norm(choices - z, axis=2).argmin(axis=0), np.arange(len(z))]


def _width(stack: Any) -> float:
    return float(np.ptp(np.asarray(stack), axis=0).max())


def _unit(z: Coordinates) -> Coordinates:
    largest = jnp.abs(z).max()
    z = jnp.where(largest > 0, z / largest, 1.0)
    return z / jnp.linalg.norm(z) * (_RIM if len(z) > 1 else 1.0)


def _stack(field: str, value: Any) -> Float[Array, "count ..."]:
    stack = concrete(field, value)
    if stack.ndim == 0 or stack.size == 0:
        raise InputError(f"{field} has shape {stack.shape}. Give a list of one or more points.")
    return checks.on_device(stack)
