"""A user's JAX function as a tree of arrays, which a program can take as an argument."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..checks import is_traced
from .engine import in_jax


class Closure(eqx.Module):
    """A function that gives one array, traced for arguments of fixed shapes."""

    captured: list[Any]
    jaxpr: Any = eqx.field(static=True)

    @in_jax
    def __call__(self, *args: Any) -> Array:
        arrays = jax.tree.leaves(eqx.filter(args, eqx.is_array))
        return jax.core.eval_jaxpr(self.jaxpr, self.captured, *arrays)[0]


class _Rest(eqx.Module):
    """As a module, any tree can be hashed and compared."""

    tree: Any


class Function(eqx.Module):
    """A function whose only leaves are arrays."""

    arrays: Any
    rest: _Rest = eqx.field(static=True)

    @in_jax
    def __call__(self, *args: Any) -> Array:
        return eqx.combine(self.arrays, self.rest.tree)(*args)


def with_visible_tracers(fn: Callable[..., Array], *args: Any) -> tuple[Any, tuple[int, ...]]:
    """A `Function`, or a `Closure` if `fn` hides a traced value; and its shape for `args`.

    Under `grad` or `vmap` of such a value nothing else need be traced, and a caller that saw no
    tracer would take the results to the host. Any other function keeps its identity, by which
    compiled programs are cached.
    """
    traced, result, _ = eqx.filter_make_jaxpr(lambda *args: jnp.asarray(fn(*args)))(*args)
    if is_traced(traced.consts):
        return Closure(list(traced.consts), traced.jaxpr), result.shape
    arrays, rest = eqx.partition(fn, eqx.is_array)
    return Function(arrays, _Rest(rest)), result.shape
