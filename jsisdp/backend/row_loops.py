"""Products and updates as loops over rows, in operations that a kernel supports.

A library's matrix product cannot be called from a kernel, and would not skip zero rows. A loop that
adds one scaled row at a time vectorises, and costs only what is in use. NumPy picks those rows out.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, Bool, Float

from . import flow
from .engine import on_numpy, xp
from .indexing import entry, with_entries
from .linalg import outer, vm

# Up to this many entries, the whole product is quicker than finding its nonzero terms.
_DENSE = 600


def combine_rows(weights: Float[Array, " k"], matrix: Float[Array, "k n"]) -> Float[Array, " n"]:
    """weights' matrix, without reading the rows whose weight is zero."""
    if matrix.size <= _DENSE:
        return vm(weights, matrix)
    if on_numpy():
        return weights[weights != 0] @ matrix[weights != 0]

    def add(k: Array, total: Array) -> Array:
        return total + entry(weights, k) * entry(matrix, k)

    return _for_each(weights != 0, add, xp.zeros(matrix.shape[1]))


def update_rows(
    matrix: Float[Array, "n n"],
    chosen: Bool[Array, " n"],
    left: Float[Array, " n"],
    right: Float[Array, " n"],
    kept: Bool[Array, " n"],
) -> Float[Array, "n n"]:
    """Add left right' to the chosen rows in place, with zeros outside the kept rows and columns."""
    if on_numpy():
        rows = xp.where(outer(kept[chosen], kept), matrix[chosen] + outer(left[chosen], right), 0)
        return with_entries(matrix, chosen, rows)

    def update(k: Array, matrix: Array) -> Array:
        row = xp.where(kept & entry(kept, k), entry(matrix, k) + entry(left, k) * right, 0)
        return jax.lax.dynamic_update_index_in_dim(matrix, row, k, 0, allow_negative_indices=False)

    return _for_each(chosen, update, matrix)


def _for_each(
    chosen: Bool[Array, " n"], body: Callable[[Array, Array], Array], value: Array
) -> Array:
    """`value = body(k, value)` for each chosen k in turn."""
    size, marked = len(chosen), xp.append(chosen, True)  # the last mark ends a search

    def next_from(k: Array) -> Array:
        return flow.while_loop(lambda k: ~entry(marked, k), lambda k: k + 1, k)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return next_from(state[0] + 1), body(*state)

    start = next_from(xp.zeros((), xp.int32)), value
    return flow.while_loop(lambda state: state[0] < size, advance, start)[1]
