"""Turn what users pass into float64 arrays and plain numbers, or say what is wrong with it.

Shapes are always checked. Values are checked when they are concrete; under `jit` they are not,
and the solvers report bad values as a status instead.
"""

import inspect
import itertools
import math
import numbers
import traceback
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .status import InputError

# Asymmetry or negativity below this, relative to the diagonal, counts as round-off. It is wide
# enough for matrices that were computed in float32.
ROUND_OFF = 1e-6
# In that test, a diagonal entry counts as at least this share of the largest entry, whose round-off
# may have reached it.
_LEAST_DIAGONAL = 1e-3
# An eigenvalue above minus this is the eigensolver's own error, and is left alone.
_EIGENVALUE_ERROR = 1e-14
MEMORY_LIMIT = 8 * 2**30


def require_x64() -> None:
    """Refuse to run in float32. A library must not change its host's JAX configuration."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jsisdp needs float64: call jax.config.update('jax_enable_x64', True) at start-up, "
            "or set JAX_ENABLE_X64=1."
        )


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def real(field: str, value: Any, *, finite: bool = True, nan: bool = False) -> Any:
    """`value` in float64: a NumPy array if it is concrete, and a JAX array if it is traced."""
    require_x64()
    if isinstance(value, list | tuple) and any(map(_is_sparse, value)):
        value = [_dense(field, member) for member in value]
    value = _dense(field, value)
    try:
        traced = isinstance(value, jax.Array | list | tuple) and is_traced(value)
        raw = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{field}: give numbers, in rows of equal length.") from error
    numeric = jnp.issubdtype(raw.dtype, jnp.floating) or jnp.issubdtype(raw.dtype, jnp.integer)
    # Among numbers, NumPy would read true as 1.
    if not numeric or (isinstance(value, list) and bool in map(type, jax.tree.leaves(value))):
        absent = "" if finite or nan else " An absent bound is inf or -inf."
        raise InputError(f"{field}: give real numbers, not {str(value)[:60]!r}.{absent}")
    out = raw.astype(np.float64)
    if not traced:
        if not nan and np.isnan(out).any():
            raise InputError(f"{field} holds a NaN. Replace it with a number.")
        if finite and np.isinf(out).any():
            raise InputError(f"{field} holds an infinity. Replace it with a finite number.")
    return out


def _is_sparse(value: Any) -> bool:
    """Whether it is like SciPy's sparse matrices. Importing SciPy to ask would slow the start."""
    return hasattr(value, "toarray")


def _dense(field: str, value: Any) -> Any:
    if not _is_sparse(value):
        return value
    require_memory(field, 8 * math.prod(value.shape), "Sparse matrices are stored dense.")
    return value.toarray()


def scalar(
    field: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
) -> Any:
    """One finite number, with `above < value < below` and `least <= value`."""
    out = real(field, value)
    if out.shape != ():
        raise InputError(f"{field} has shape {out.shape}. Give one number.")
    if not is_traced(out):
        if above is not None and out <= above:
            raise InputError(f"{field} is {out:g}. Give a number above {above:g}.")
        if least is not None and out < least:
            raise InputError(f"{field} is {out:g}. Give a number of at least {least:g}.")
        if below is not None and out >= below:
            raise InputError(f"{field} is {out:g}. Give a number below {below:g}.")
    return out


def count(field: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """A whole number in `least..most`. It sets shapes, so it cannot be traced."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        quotes = ", without quotes" * isinstance(value, str)
        raise InputError(f"{field} is {value!r}. Give a whole number of at least {least}{quotes}.")
    if most is not None and int(value) > most:
        raise InputError(f"{field} is past the limit of {most:,}. Give a smaller one.")
    return int(value)


def semidefinite(field: str, matrix: Any) -> Any:
    """The symmetric part of square matrices, which must be semidefinite up to round-off.

    The test is made near unit diagonal, so large coordinates do not hide a fault in small ones.
    """
    symmetric = matrix / 2 + matrix.swapaxes(-1, -2) / 2
    if is_traced(matrix) or matrix.size == 0:
        return symmetric
    largest = np.abs(matrix).max(axis=(-1, -2))[..., None]
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    root = np.sqrt(np.maximum(diagonal, np.maximum(_LEAST_DIAGONAL * largest, 1e-300)))
    unit = matrix / root[..., :, None] / root[..., None, :]
    if np.abs(unit - unit.swapaxes(-1, -2)).max() > 10 * ROUND_OFF:
        raise InputError(f"{field} is not symmetric. Check its entries, or give (M + M.T) / 2.")
    values, vectors = np.linalg.eigh(unit / 2 + unit.swapaxes(-1, -2) / 2)
    if values.min() < -ROUND_OFF * matrix.shape[-1]:
        raise InputError(
            f"{field} is not positive semidefinite (it has the eigenvalue "
            f"{np.linalg.eigvalsh(symmetric).min():.3g}). Give a matrix with none below zero."
        )
    if values.min() >= -_EIGENVALUE_ERROR:
        return symmetric
    # Remove the negative part, so that the solvers see a convex problem.
    vectors = vectors * root[..., :, None]
    return symmetric - (vectors * np.minimum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)


def on_device(value: Any) -> Array:
    """A checked value as a JAX array, which stays concrete inside an outer `jit`."""
    if is_traced(value):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value))


def random_key(field: str, key: Any) -> Array:
    """One typed JAX key, from a typed or a raw one."""
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"{field}: give one JAX random key, such as jax.random.key(0).")


def require_memory(field: str, size: float, remedy: str) -> None:
    """Refuse work that would allocate about `size` bytes, if that is past the limit."""
    if size > MEMORY_LIMIT:
        raise InputError(
            f"{field}: this needs about {size / 2**30:,.0f} GiB, and the limit is "
            f"{MEMORY_LIMIT // 2**30} GiB. {remedy}"
        )


def warn(message: str) -> None:
    """Warn at the user's own line, past this package and the wrappers that Equinox adds."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    ours = itertools.takewhile(lambda name: name.split(".")[0] in ("jsisdp", "equinox"), modules)
    warnings.warn(message, stacklevel=1 + len(list(ours)))
