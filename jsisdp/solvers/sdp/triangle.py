"""Symmetric matrices as vectors: their upper triangles, row by row."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from ...backend.engine import xp


def on_triangle(form: Float[Array, "... z z"]) -> Float[Array, "... h"]:
    """The coefficients of <form, Z> on Z's upper triangle."""
    i, j = np.triu_indices(form.shape[-1])
    return (form + xp.triu(form.mT, 1))[..., i, j]


def matrix(triangle: Any, size: int) -> Any:
    """The symmetric matrix with this upper triangle."""
    place = places(size).ravel()
    spread = scipy.sparse.csr_array((np.ones(size**2), (np.arange(size**2), place)))
    return cp.reshape(spread @ triangle, (size, size), order="C")


def places(size: int) -> np.ndarray:
    """Where each entry of the matrix is in its triangle."""
    i, j = np.triu_indices(size)
    place = np.zeros((size, size), dtype=int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return place


def within(size: int, kept: np.ndarray) -> np.ndarray:
    """Where the triangle of the block on `kept` lies in that of the whole matrix."""
    return np.flatnonzero(np.isin(np.triu_indices(size), kept).all(axis=0))


def variable(size: int) -> Any:
    return cp.Variable(size * (size + 1) // 2)


def square_root(cov: Any) -> np.ndarray:
    """L with L L' = cov, for a matrix of entries near one. Its zero columns come last."""
    variances, directions = np.linalg.eigh(cov)
    return (directions * np.sqrt(variances * (variances > 1e-12)))[:, ::-1]
