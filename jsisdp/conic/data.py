"""A conic problem as arrays:

    minimise ½ x'Px + c'x  with  b - Ax in the cone K.

Its multipliers z lie in the dual cone. At the optimum, Px + c + A'z = 0.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from ..status import InputError
from .cones import Cones, Rows

Columns = Float[np.ndarray, " columns"]

FAR = 1e6  # a constant this many times greater than the others says nothing of a variable's size


@dataclasses.dataclass(frozen=True)
class Entries:
    """A sparse matrix. The check takes many small products, where SciPy's overhead dominates."""

    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    value: Float[np.ndarray, " entries"]
    shape: tuple[int, int]

    @staticmethod
    def of(matrix: Any) -> "Entries":
        listed = matrix.tocoo()
        return Entries(listed.row, listed.col, listed.data, listed.shape).where(listed.data != 0)

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(self.row[kept], self.column[kept], self.value[kept], self.shape)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> "Entries":
        value = self.value * columns[self.column] * rows[self.row]
        return Entries(self.row, self.column, value, self.shape)

    def to_scipy(self) -> Any:
        return scipy.sparse.csc_array((self.value, (self.row, self.column)), self.shape)

    @property
    def T(self) -> "Entries":
        return Entries(self.column, self.row, self.value, self.shape[::-1])

    def __abs__(self) -> "Entries":
        return Entries(self.row, self.column, np.abs(self.value), self.shape)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, self.value * vector[self.column], self.shape[0]).astype(float)


@dataclasses.dataclass(frozen=True)
class ConicData:
    """The arrays, all finite, with second-order cones rotated as `Cones` describes."""

    P: Entries
    c: Columns
    A: Entries
    b: Rows
    cones: Cones

    @functools.cached_property
    def natural_sizes(self) -> Columns:
        """The size at which each variable rivals the constants of its rows, or else infinity.

        The lower quartile over the rows passes over constants that happen to be near zero.
        """
        A = self.A.where(self.b[self.A.row] != 0)
        ratios = np.abs(self.b[A.row] / A.value)
        counts = np.bincount(A.column, minlength=len(self.c))
        ratios = np.append(ratios[np.lexsort((ratios, A.column))], np.inf)
        starts = np.where(counts > 0, np.cumsum(counts) - counts, -1)
        return np.minimum(ratios[starts + counts // 4], FAR * ratios[starts])


def read_data(compiled: dict[str, Any]) -> ConicData:
    """From CVXPY's problem data for Clarabel. An infinite bound becomes 0 ≤ 1, or 0 ≤ -1."""
    cones, b, c = Cones(compiled["dims"]), np.array(compiled["b"], float), compiled["c"]
    P = Entries.of(compiled.get("P", scipy.sparse.coo_array((len(c), len(c)))))
    if np.isnan(b).any() or not np.isfinite(np.r_[c, P.value, compiled["A"].data]).all():
        raise InputError(
            "The objective or a constraint holds a NaN, or an infinity that is not a bound. "
            "Check its constants and the values of its parameters."
        )
    if np.isinf(b[cones.nonsymmetric]).any():
        raise InputError("An exponential or power cone holds an infinity. Leave that bound out.")
    b = cones.rotate(b)
    free = cones.with_off_diagonals((b == np.inf) & ~cones.equality)
    impossible = cones.largest_in_cone(~np.isfinite(b) & ~free) > 0
    b = np.where(impossible, -1.0 * cones.diagonal, np.where(free, 1.0 * cones.diagonal, b))
    A = Entries.of(cones.rotate(compiled["A"]))
    return ConicData(P, c, A.where(~(free | impossible)[A.row]), b, cones)
