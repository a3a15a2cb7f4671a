"""Arithmetic on many simulated paths at once, written so that XLA vectorises along the paths."""

import functools
import math
from collections.abc import Callable

from jaxtyping import Array, Float

from .engine import on_numpy, xp

# Up to this many coordinates, arithmetic is written out one by one. Past it, a product is faster.
_FEW_COORDINATES = 8
# Up to this many, a covariance is computed entry by entry.
_FEW_FOR_COVARIANCE = 4
# The doubles in two of the widest vector registers.
_LANES = 16
# Rounding a chunk up to whole registers would add over a quarter to one smaller than this.
_LEAST_ROUNDED_CHUNK = 4 * _LANES
# Numbers in a chunk's noise. Smaller chunks spend their time in Python, and larger ones in page
# faults: glibc returns a block of over 32 MiB to the system after each use.
NUMBERS_IN_A_CHUNK = 5 * 2**18

# An array whose last axis is the paths, or the list of its rows.
Coordinates = Array | list[Array]
# Multiplies a matrix and a vector: `matvec` under `vmap`, or `linalg.mv` in a kernel.
Product = Callable[[Array, Array], Array]


def matvec(matrix: Float[Array, "i k"], vector: Float[Array, " k"]) -> Float[Array, " i"]:
    """matrix @ vector. Written out when small, it vectorises across the paths under `vmap`."""
    if on_numpy() or matrix.shape[1] > _FEW_COORDINATES:
        return matrix @ vector
    terms = [matrix[:, k] * vector[k] for k in range(matrix.shape[1])]
    return sum(terms[1:], terms[0])


def quadratic_form(
    weight: Float[Array, "k k"], vector: Float[Array, " k"], product: Product = matvec
) -> Float[Array, ""]:
    """vector' weight vector, likewise."""
    return product(product(weight, vector)[None], vector)[0]


def largest_magnitude(array: Float[Array, " k"]) -> Float[Array, ""]:
    """The largest absolute value, likewise."""
    if len(array) > _FEW_COORDINATES:
        return abs(array).max()
    return functools.reduce(xp.maximum, split_coordinates(abs(array)))


def split_coordinates(array: Array) -> Coordinates:
    """The rows, if they are few. A loop stores the whole with paths first, which is slow."""
    return [array[i] for i in range(len(array))] if len(array) <= _FEW_COORDINATES else array


def sum_over_paths(array: Float[Array, "*rows paths"]) -> Float[Array, "*rows"]:
    return _partly_reduced(xp.add, array).sum(axis=-1)


def max_over_paths(array: Float[Array, "*rows paths"]) -> Float[Array, "*rows"]:
    return _partly_reduced(xp.maximum, array).max(axis=-1)


def _partly_reduced(combine: Callable[[Array, Array], Array], array: Array) -> Array:
    """Combine slices of the last axis. That vectorises, and leaves less for a slow reduction."""
    return functools.reduce(combine, xp.split(array, math.gcd(array.shape[-1], _LANES), axis=-1))


def second_moment(x: Float[Array, "d paths"], share: Float[Array, " paths"]) -> Float[Array, "d d"]:
    """The sum of x x' over the paths, each weighted by its share."""
    if len(x) > _FEW_FOR_COVARIANCE:
        return (x * share[None]) @ x.T
    # XLA computes the two triangles once, if they are written alike.
    pairs = [[sorted((i, j)) for j in range(len(x))] for i in range(len(x))]
    return xp.array([[sum_over_paths(x[i] * x[j] * share) for i, j in row] for row in pairs])


def rounded_chunk(paths: int) -> int:
    """At least this many paths, and if they are many, a whole number of vector registers."""
    return paths if paths <= _LEAST_ROUNDED_CHUNK else _LANES * math.ceil(paths / _LANES)
