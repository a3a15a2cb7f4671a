"""Subscripts that mean the same on both engines, in operations that a kernel supports.

Out of range, NumPy raises an error where JAX takes the nearest entry. These follow JAX.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .engine import on_numpy, xp


def entry(array: Shaped[Array, "..."], index: Any, axis: int = 0) -> Shaped[Array, "..."]:
    """`array[index]` along an axis, for an index that is not negative."""
    if on_numpy():
        return array.take(index, axis, mode="clip")
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def gather(vector: Float[Array, " n"], indices: Int[Array, " k"]) -> Float[Array, " k"]:
    """`vector[indices]`, with zero for a negative index."""
    if on_numpy():
        found = vector.take(indices, mode="clip")
    else:
        found = vector.at[indices].get(mode="clip", wrap_negative_indices=False)
    return xp.where(indices >= 0, found, 0)


def take(array: Array, indices: Any) -> Array:
    """The entries at fixed indices, by a slice where they are consecutive."""
    indices = np.asarray(indices, dtype=int)
    if on_numpy():
        return array[indices]
    if indices.size == 0:
        return xp.zeros(indices.shape + array.shape[1:], array.dtype)
    if indices.ndim == 1 and (np.diff(indices) == 1).all():
        return array[indices[0] : indices[-1] + 1]
    return xp.asarray(array).at[indices].get(mode="promise_in_bounds")


def scattered(values: Array, places: Any, length: int) -> Array:
    """The inverse of `take`: `values` at these distinct `places`, and zeros at all others."""
    source = np.full(length, len(values))
    source[np.asarray(places, dtype=int)] = np.arange(len(values))
    return take(xp.concatenate([values, xp.zeros((1, *values.shape[1:]), values.dtype)]), source)


def first_largest(vector: Shaped[Array, " n"]) -> Int[Array, ""]:
    """`argmax`, whose own reduction has two operands and cannot be in a kernel."""
    index = xp.arange(len(vector), dtype=xp.int32)
    return xp.where(vector == vector.max(), index, len(vector) - 1).min()


def with_entries(array: Array, index: Any, values: Any) -> Array:
    """A copy with `array[index] = values`, for a fixed index. A kernel cannot hold this one."""
    if not on_numpy():
        return array.at[index].set(values)
    copy = xp.array(array)
    copy[index] = values
    return copy
