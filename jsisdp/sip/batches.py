"""Run a function of one point over any number of points, with one compilation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np


def over(fn: Callable[..., Any], shared: tuple[Any, ...], points: np.ndarray, size: int) -> Any:
    """Stack `fn(*shared, point)` over the points, `size` at a time, as NumPy arrays.

    `fn` must be a module-level function or an unbound method, since it keys the compilation.
    """
    padded = np.resize(points, (max(-(-len(points) // size), 1) * size, *points.shape[1:]))
    chunks = [_chunk(fn, shared, chunk) for chunk in np.split(padded, len(padded) // size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *chunks)


def fitting(each: int, most: int) -> int:
    """How many items of `each` numbers to hold at once, up to `most`."""
    return int(np.clip(2**22 // each, 1, most))


@eqx.filter_jit
def _chunk(fn: Callable[..., Any], shared: tuple[Any, ...], points: np.ndarray) -> Any:
    return jax.vmap(lambda point: fn(*shared, point))(points)
