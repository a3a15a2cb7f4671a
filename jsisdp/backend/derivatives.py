"""Derivative rules, which NumPy has no use for, and trees of zeros."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .engine import on_numpy, xp


class custom_jvp(jax.custom_jvp):
    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return (self.__wrapped__ if on_numpy() else super().__call__)(*args, **keywords)  # type: ignore[attr-defined]


def stop_gradient(tree: Any) -> Any:
    return tree if on_numpy() else jax.lax.stop_gradient(tree)


def zeros_of(make: Callable[[], Any]) -> Any:
    """Zeros in the shapes of what `make` returns. JAX finds those without running it."""
    shaped = make() if on_numpy() else jax.eval_shape(make)
    return jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shaped)


def zero_tangent(tree: Any) -> Any:
    """The tangent of a tree that does not move. JAX gives integers and booleans a type apart."""

    def zero(leaf: Any) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.zeros_like(leaf)
        return np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)


@custom_jvp
def is_differentiated(*trees: Any) -> Bool[Array, ""]:
    """Whether `grad` or `jvp` moves any of these arrays, even from outside an enclosing `jit`.

    It is for choosing between two ways to the same result, of which only one has a derivative.
    """
    return xp.array(False)


@is_differentiated.defjvp
def _differentiate(primals: Any, tangents: Any) -> tuple[Any, Any]:
    yes = jnp.array(True)
    return yes, zero_tangent(yes)
