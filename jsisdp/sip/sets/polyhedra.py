"""The sets of robust optimisation that have too many vertices to list, as a rule.

Budget      the unit cube, cut by a ball of the 1-norm
Polytope    itself, within the flat that it spans, scaled to unit width
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.spatial
from jaxtyping import Array, Float

from ... import checks
from ...status import InputError
from .base import MAX_VERTICES, Coordinates, Index, IndexSet, Stacked, concrete
from .charts import Chart, cube

_BISECTIONS = 55  # which resolve a threshold to round-off
# A projection on a polytope moves to one face at a time, for this many steps beyond two for each
# coordinate. What it then still lacks is made up along the line to a point inside.
_SPARE_STEPS = 20
_LP_TOLERANCE = 1e-10  # the least that HiGHS takes
_FLAT = 1e-9  # A polytope this thin, relative to its bounding box, has no width in that direction.


class Budget(IndexSet):
    """Bertsimas and Sim's set: `center + radii * z`, with every |z| ≤ 1 and Σ|z| ≤ `budget`."""

    center: Float[Array, "*shape"]
    radii: Float[Array, "*shape"]
    budget: Float[Array, ""]

    def __init__(self, center: Any, radii: Any, budget: Any):
        center, radii = concrete("Budget center", center), concrete("Budget radii", radii)
        try:
            center, radii = np.broadcast_arrays(center, radii)
        except ValueError as error:
            raise InputError(
                f"Budget center has shape {center.shape} and radii {radii.shape}. Give the same."
            ) from error
        if (radii < 0).any():
            raise InputError("Budget radii has a negative entry. Give sizes of at least 0.")
        budget = checks.scalar("Budget budget", concrete("Budget budget", budget), least=0)
        self.center, self.radii = checks.on_device(center), checks.on_device(radii)
        self.budget = checks.on_device(np.minimum(budget, center.size))

    @property
    def dim(self) -> int:
        return self.center.size

    @property
    def finite(self) -> bool:
        return float(self.budget) == 0

    @property
    def extent(self) -> Float[np.ndarray, " dim"]:
        return 2 * np.ravel(self.radii)

    def nearest_landmark(self, z: Stacked) -> Stacked:
        return np.zeros_like(z)

    def embed(self, z: Coordinates) -> Index:
        return self.center + self.radii * z.reshape(self.center.shape)

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        radii = np.ravel(self.radii)
        return (np.ravel(index) - np.ravel(self.center)) / np.where(radii > 0, radii, np.inf)

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        whole, part = divmod(float(self.budget), 1)
        moving = int(whole) + (part > 0)
        if math.comb(self.dim, moving) * 2**moving * (moving if part else 1) > MAX_VERTICES:
            return None
        sizes = np.where(np.eye(moving), part, 1.0) if part else np.ones((1, moving))
        signs = np.array([*itertools.product((-1, 1), repeat=moving)])
        patterns = (sizes[:, None] * signs).reshape(len(sizes) * len(signs), moving)
        choices = itertools.combinations(range(self.dim), moving)
        places = np.arange(self.dim)
        return np.vstack([patterns @ (np.array(each)[:, None] == places) for each in choices])

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        # With a small budget, a sample of the whole cube would always project onto the boundary.
        return self.project(2.04 * (uniform - 0.5) * jnp.minimum(1, 3 * self.budget / self.dim))

    def project(self, z: Coordinates) -> Coordinates:
        def shrunk(threshold: Array) -> Array:
            return jnp.clip(abs(z) - threshold, 0, 1)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            fits = shrunk(middle).sum() <= self.budget
            return jnp.where(fits, bracket[0], middle), jnp.where(fits, middle, bracket[1])

        zero = jnp.zeros(())
        most = jnp.where(shrunk(zero).sum() <= self.budget, zero, abs(z).max())
        return jnp.sign(z) * shrunk(jax.lax.fori_loop(0, _BISECTIONS, halve, (zero, most))[1])

    def lowest(self, slopes: Stacked) -> Stacked:
        ranks = np.argsort(np.argsort(-np.abs(slopes)))
        return -np.sign(slopes) * np.clip(float(self.budget) - ranks, 0, 1)

    def chart(self) -> Chart:
        return cube(self.dim, self.embed, lambda z: (abs(z).sum() - self.budget)[None])


class Polytope(IndexSet):
    """The vectors t with `A @ t <= b`. It must be bounded. Two opposed rows make an equality."""

    # The index is origin + basis @ z, for the z with normals @ z ≤ offsets.
    origin: Float[Array, " n"]  # a member near zero
    basis: Float[Array, "n dim"]
    normals: Float[Array, "faces dim"]  # of unit length
    offsets: Float[Array, " faces"]
    inside: Float[Array, " dim"]  # far from every face
    ends: Float[Array, "2 dim"]  # of a box around it

    def __init__(self, A: Any, b: Any):
        A, b = concrete("Polytope A", A), np.atleast_1d(concrete("Polytope b", b, finite=False))
        A = A[:, None] if A.ndim == 1 else A
        if A.ndim != 2 or b.shape != A.shape[:1] or not A.size:
            raise InputError(
                f"Polytope A has shape {A.shape} and b {b.shape}. Give a row of A for each bound."
            )
        if (b == -np.inf).any():
            raise _empty()
        fields = _in_own_coordinates(A[b < np.inf], b[b < np.inf])
        self.origin, self.basis, self.normals, self.offsets, self.inside, self.ends = map(
            checks.on_device, fields
        )

    @property
    def dim(self) -> int:
        return self.basis.shape[1]

    @property
    def finite(self) -> bool:
        return not self.extent.any()

    @property
    def draws(self) -> int:
        return self.dim + 1

    @property
    def extent(self) -> Float[np.ndarray, " dim"]:
        return np.abs(np.asarray(self.basis)).max(axis=0)

    def nearest_landmark(self, z: Stacked) -> Stacked:
        return np.zeros_like(z)

    def embed(self, z: Coordinates) -> Index:
        return self.origin + self.basis @ z

    def locate(self, index: Index) -> Float[np.ndarray, " dim"]:
        basis = np.asarray(self.basis)
        sizes = np.where(basis.any(axis=1), np.abs(basis).max(axis=1), 1)
        offset = np.ravel(index) - np.asarray(self.origin)
        return np.linalg.lstsq(basis / sizes[:, None], offset / sizes)[0]

    def vertices(self) -> Float[np.ndarray, "count dim"] | None:
        if self.dim == 1:
            return np.unique(np.asarray(self.ends), axis=0)
        half = self.dim // 2  # McMullen's bound on their number
        if 2 * math.comb(len(self.offsets) - (self.dim - half), half) > MAX_VERTICES:
            return None
        faces = np.column_stack([self.normals, -np.asarray(self.offsets)])
        try:
            return scipy.spatial.HalfspaceIntersection(faces, np.asarray(self.inside)).intersections
        except scipy.spatial.QhullError:
            return None

    def spread(self, uniform: Float[Array, " draws"]) -> Coordinates:
        direction = jax.scipy.special.ndtri(uniform[:-1])
        reach = jnp.minimum(1.25 * uniform[-1], 1.0) ** (1 / min(self.dim, 3))
        crowding = self._crowding(direction)
        return self.inside + reach * direction / jnp.where(crowding > 0, crowding, 1)

    def _crowding(self, step: Coordinates) -> Float[Array, ""]:
        """The largest share of the way to a face that this step from the inside goes."""
        return (self.normals @ step / (self.offsets - self.normals @ self.inside)).max()

    def project(self, z: Coordinates) -> Coordinates:
        """Hildreth's method, with the largest change of a multiplier first."""

        def to_one_face(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, multipliers = state
            changes = jnp.maximum(self.normals @ z - self.offsets, -multipliers)
            change = jnp.where(jnp.arange(len(changes)) == jnp.argmax(abs(changes)), changes, 0)
            return z - change @ self.normals, multipliers + change

        start = z, jnp.zeros_like(self.offsets)
        near, _ = jax.lax.fori_loop(0, _SPARE_STEPS + 2 * self.dim, to_one_face, start)
        crowding = self._crowding(near - self.inside)
        return jnp.where(crowding > 1, self.inside + (near - self.inside) / crowding, near)

    def lowest(self, slopes: Stacked) -> Stacked:
        faces = np.asarray(self.normals), np.asarray(self.offsets)
        return np.array([_least(slope, *faces) for slope in slopes])

    def chart(self) -> Chart:
        lower, upper = np.asarray(self.ends)[:, None]
        return Chart(lower, upper, self.embed, lambda z: self.normals @ z - self.offsets)


def _in_own_coordinates(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of a `Polytope`."""
    if ((b < 0) & ~A.any(axis=1)).any():
        raise _empty()
    # First in units in which the faces are at a distance of about 1, and then in the bounding
    # box's.
    with np.errstate(all="ignore"):
        distances = np.ma.masked_invalid(np.log(np.abs(b[:, None] / A)))
    unit = np.exp(distances.mean(axis=0).filled(0))
    lower, upper = unit * _bounding_box(*_unit_rows(A * unit, b))
    width = np.where(upper - lower > _FLAT * np.minimum(unit, np.abs(upper)), upper - lower, 0)
    corner = np.clip(0, lower, upper)
    normals, offsets = _unit_rows(A * width, b - A @ corner)
    start, basis = np.zeros(len(corner)), np.eye(len(corner))[:, width > 0]
    while basis.size:
        normals_in_flat, offsets_in_flat = _unit_rows(
            normals @ basis, offsets - normals @ start, _FLAT
        )
        inside, radius, pressing = _deepest(normals_in_flat, offsets_in_flat)
        if radius > _FLAT:
            break
        start, basis = start + basis @ inside, basis @ scipy.linalg.null_space(pressing, _FLAT)
    if not basis.size:  # a single point, on an axis that moves nothing
        faces, origin = np.array([[1.0], [-1.0]]), corner + width * start
        return origin, np.zeros((len(origin), 1)), faces, np.ones(2), np.zeros(1), -faces
    ends = _bounding_box(normals_in_flat, offsets_in_flat)
    shift = np.zeros_like(inside) if (offsets_in_flat >= 0).all() else inside
    origin = corner + width * (start + basis @ shift)
    offsets = offsets_in_flat - normals_in_flat @ shift
    return origin, width[:, None] * basis, normals_in_flat, offsets, inside - shift, ends - shift


def _unit_rows(A: np.ndarray, b: np.ndarray, least: float = 0) -> tuple[np.ndarray, np.ndarray]:
    norms = np.linalg.norm(A, axis=1)
    return A[norms > least] / norms[norms > least, None], b[norms > least] / norms[norms > least]


def _bounding_box(A: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "2 n"]:
    axes = np.eye(A.shape[1])
    return np.array([[_least(sign * axis, A, b) @ axis for axis in axes] for sign in (1, -1)])


def _deepest(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The centre and the radius of the largest ball inside, and the faces that hold it."""
    found = _program(-np.eye(A.shape[1] + 1)[-1], np.column_stack([A, np.ones(len(A))]), b)
    return found.x[:-1], found.x[-1], A[found.ineqlin.marginals < -_FLAT]


def _least(slope: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _program(slope / (np.abs(slope).max() or 1), A, b).x


def _program(cost: np.ndarray, A: np.ndarray, b: np.ndarray) -> Any:
    options = dict.fromkeys(
        ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), _LP_TOLERANCE
    )
    found = scipy.optimize.linprog(
        cost, A, b, bounds=(None, None), method="highs-ds", options=options | {"presolve": False}
    )
    if found.status == 2:
        raise _empty()
    if not found.success:
        raise InputError(
            "Polytope is unbounded, or too badly scaled to tell. Add rows that bound it, or use a "
            "Box, whose bounds may be infinite."
        )
    return found


def _empty() -> InputError:
    return InputError("Polytope is empty: no t has A @ t <= b. Check the signs of its rows.")
