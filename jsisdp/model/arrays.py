"""Arrays that may have a leading time axis, whose last entry holds from there on."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.engine import xp
from ..checks import on_device, real, semidefinite
from ..status import InputError


def shaped(
    field: str, value: Any, shape: tuple[int, ...], *, timed: bool = True, finite: bool = True
) -> Any:
    """`value` with `shape`, or with a time axis before it. Axes of length one may be left out."""
    array = real(field, value, finite=finite)
    if array.shape == shape or (timed and array.shape[1:] == shape and array.shape[0] > 0):
        return array
    if array.ndim < len(shape) and long_axes(array.shape) == long_axes(shape):
        return array.reshape(shape)
    also = ", or that with a leading time axis" if timed else ""
    raise InputError(f"{field} has shape {array.shape}. Give shape {shape}{also}.")


def long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def side(field: str, value: Any) -> int:
    """The length of the last axis, by which a square matrix or a vector states a dimension."""
    shape = real(field, value).shape
    if 0 in shape:
        raise InputError(f"{field} is empty. Give at least one entry.")
    return shape[-1] if shape else 1


def weight(field: str, value: Any, size: int, *, timed: bool = True) -> Float[Array, "*time n n"]:
    """A symmetric positive semidefinite matrix.

    A vector stands for a diagonal matrix, and a number for that multiple of the identity.
    """
    array = real(field, value)
    if array.shape in ((), (size,)):
        array = np.eye(size) * array.reshape(1, -1)
    return on_device(semidefinite(field, shaped(field, array, (size, size), timed=timed)))


def stated_size(weights: dict[str, Any], vectors: dict[str, Any]) -> int | None:
    """The dimension that the first of these fields to have one states.

    A field that is `None` states none, and nor does a weight that is a number.
    """
    for field, value in (weights | vectors).items():
        if value is not None and (field in vectors or real(field, value).ndim > 0):
            return side(field, value)
    return None


def as_number(matrix: Float[Array, "1 1"]) -> Any:
    """A stored 1 x 1 weight as the number that it was given as. It stays concrete under `jit`."""
    return real("weight", matrix).reshape(())


def optional(field: str, value: Any, shape: tuple[int, ...], *, timed: bool = True) -> Array:
    """As `shaped`, with zeros for `None`."""
    return on_device(np.zeros(shape) if value is None else shaped(field, value, shape, timed=timed))


def at_times(array: Any, rank: int, times: Int[Any, "*times"]) -> Array:
    """The entries at `times` of an array that has `rank` axes apart from time."""
    array = xp.asarray(array, dtype=float)
    if array.ndim == rank:
        return xp.broadcast_to(array, xp.shape(times) + array.shape)
    return xp.take(array, times, axis=0, mode="clip")
