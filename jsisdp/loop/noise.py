"""The true noise of a simulation.

A sampler is any function `(key, shape) -> array`, like `jax.random.normal`. It is called once for
each path, with that path's key and the shape (steps, q), so it may correlate the steps.
"""

import abc
import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.closures import Closure, with_visible_tracers
from ..backend.linalg import root_of
from ..backend.normal import normal
from ..backend.part import replaced
from ..checks import is_traced, on_device, real, scalar
from ..model.arrays import side, weight
from ..status import InputError, one_of

Sampler = Callable[[Array, tuple[int, int]], Float[Array, "steps q"]]


class _Shaped(eqx.Module):
    """White noise of unit variance, given the covariance `cov`: by default, the nominal one."""

    cov: Any  # a (q, q) array, or None

    def __init__(self, cov: Any = None):
        self.cov = (
            cov if cov is None else weight("noise.cov", cov, side("noise.cov", cov), timed=False)
        )

    @abc.abstractmethod
    def _white(self, key: Array, shape: tuple[int, int]) -> Array: ...

    def __call__(self, key: Array, shape: tuple[int, int]) -> Float[Array, "steps q"]:
        white = self._white(key, shape)
        if self.cov is None:
            return white
        return white * jnp.sqrt(self.cov) if shape[1] == 1 else white @ root_of(self.cov).T


class Gaussian(_Shaped):
    """Gaussian noise with the covariance `cov`: by default, the set's nominal one."""

    def _white(self, key: Array, shape: tuple[int, int]) -> Array:
        return normal(key, shape)


class Uniform(_Shaped):
    """Bounded noise with the covariance `cov`: by default, the set's nominal one."""

    def _white(self, key: Array, shape: tuple[int, int]) -> Array:
        return jax.random.uniform(key, shape, minval=-math.sqrt(3), maxval=math.sqrt(3))


class StudentT(_Shaped):
    """Multivariate Student-t noise with `df > 2`, scaled to have the covariance `cov`."""

    df: Float[Array, ""]

    def __init__(self, df: Any = 5, cov: Any = None):
        super().__init__(cov)
        self.df = on_device(scalar("noise.df", df, above=2))

    def _white(self, key: Array, shape: tuple[int, int]) -> Array:
        key, mixing = jax.random.split(key)
        chi_square = jax.random.chisquare(mixing, self.df, (shape[0], 1))
        return normal(key, shape) * jnp.sqrt((self.df - 2) / chi_square)


class Resampled(eqx.Module):
    """Rows of `samples`, drawn with replacement and used as they are."""

    samples: Float[Array, "count q"]

    def __init__(self, samples: Any):
        if isinstance(samples, str | os.PathLike):
            raise InputError("noise.samples: for a file, give jsisdp.read_table(path).")
        samples = real("noise.samples", getattr(samples, "values", samples))
        if samples.ndim not in (1, 2) or samples.size == 0:
            raise InputError(f"noise.samples has shape {samples.shape}. Give one sample a row.")
        self.samples = on_device(samples.reshape(len(samples), -1))

    def __call__(self, key: Array, shape: tuple[int, int]) -> Float[Array, "steps q"]:
        return self.samples[jax.random.randint(key, shape[:1], 0, len(self.samples))]


_NAMED = {"gaussian": Gaussian, "student-t": StudentT, "uniform": Uniform}


def sampler_for(noise: Any, nominal: Float[Array, "q q"], steps: int, key: Array) -> Sampler:
    """The sampler that `noise` stands for, checked to give the right shape."""
    noise = "gaussian" if noise is None else noise
    if isinstance(noise, str):
        noise = _NAMED[one_of("noise", noise.replace("_", "-"), _NAMED)]()
    if not callable(noise):
        raise InputError(
            "noise: give a name, a sampler such as StudentT(4) or Resampled(samples), or a "
            "JAX function (key, shape) -> array."
        )
    shape = (steps, len(nominal))
    found: tuple[int, ...]
    if isinstance(noise, _Shaped):
        if noise.cov is None:
            noise = replaced(noise, cov=nominal)
        found = steps, len(noise.cov)
    elif isinstance(noise, Resampled):
        found = steps, noise.samples.shape[1]
    else:
        try:
            noise, found = with_visible_tracers(noise, key, shape)
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"noise: give a JAX function (key, shape) -> array ({error})."
            ) from error
    if found != shape:
        raise InputError(f"noise gives shape {found}. Make it (steps, noises) = {shape}.")
    return noise


def require_pure(noise: Sampler, shape: tuple[int, int]) -> None:
    """A sampler is traced once, so all paths would share what it drew from any other source."""
    if isinstance(noise, _Shaped | Resampled | Closure):
        return
    first, second = (noise(jax.random.key(0), shape) for _ in range(2))
    if not is_traced(first) and not np.array_equal(first, second, equal_nan=True):
        raise InputError(
            "noise gives different samples for one key, as NumPy's generators do, and every path "
            "would share them. Draw with jax.random from the key, or use Resampled(samples)."
        )
