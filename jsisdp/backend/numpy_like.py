"""NumPy, with JAX's conventions where the two differ: a factorisation that fails gives NaN."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np


def is_key(leaf: Any) -> bool:
    """Whether it is a random key, which a user's set or plant may hold, and NumPy cannot."""
    return hasattr(leaf, "dtype") and not isinstance(leaf.dtype, np.dtype)


def as_numpy(leaf: Any, copy: bool | None = None) -> Any:
    return leaf if is_key(leaf) else np.array(leaf, copy=copy)


def _or_nan(
    fn: Callable[..., Any], *, symmetric: bool = False, iterative: bool = True
) -> Callable[..., Any]:
    def call(a: np.ndarray, *args: Any, **options: Any) -> Any:
        if symmetric:  # NumPy would read one triangle
            a = (a + a.mT) / 2
        try:
            if not iterative or np.isfinite(a).all():  # an iteration on NaN may never end
                return fn(a, *args, **options)
        except np.linalg.LinAlgError:
            pass
        shaped = fn(np.broadcast_to(np.eye(*a.shape[-2:]), a.shape), *args, **options)
        return tuple(np.nan * x for x in shaped) if isinstance(shaped, tuple) else np.nan * shaped

    return call


_LINALG = types.SimpleNamespace(
    cholesky=_or_nan(np.linalg.cholesky, symmetric=True, iterative=False),
    eigh=_or_nan(np.linalg.eigh, symmetric=True),
    eigvalsh=_or_nan(np.linalg.eigvalsh, symmetric=True),
    eigvals=_or_nan(np.linalg.eigvals),
    pinv=_or_nan(np.linalg.pinv),
    solve=_or_nan(np.linalg.solve, iterative=False),
    svd=_or_nan(np.linalg.svd),
)
NUMPY = types.SimpleNamespace(**vars(np) | {"linalg": _LINALG})
