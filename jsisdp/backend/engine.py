"""One source, on NumPy or under JAX: `xp`, and the `program` that chooses.

A compiled solve takes a millisecond, but compiling it takes seconds. So outside any transform a
`program` runs on NumPy, until the work done for one shape has cost about what compiling would.
Only then is it compiled, which never costs much more than twice the better choice.

Work is counted in calls to `xp`, whose overhead is what compiling saves. No clock is read, so a
script makes the same choices, and gets the same digits, on every run.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..checks import is_traced
from .compiler import compiled, jit_is_disabled, tracing
from .numpy_like import NUMPY, as_numpy
from .sharding import on_any_mesh

# The time that goes with one call to `xp`, counting the operators and loops around it.
_SECONDS_A_CALL = 1.5e-5
# A visit to JAX from NumPy costs about this many calls, mostly in moving its arguments.
_CALLS_A_VISIT = 50
# The shapes that each program remembers. One that is forgotten starts again on NumPy.
_MOST_SHAPES = 256


@dataclasses.dataclass(slots=True)
class _Run:
    """A call that is running on NumPy."""

    most_calls: float = math.inf  # after which it gives way to the compiler
    is_program: bool = True  # if not, each program that it calls makes a choice of its own
    calls: int = 0


class _WorthCompiling(BaseException):
    """Ends a run. Programs are pure, so the compiled one can simply start again."""


_RUN = contextvars.ContextVar[_Run | None]("run", default=None)
_FORESEEN = contextvars.ContextVar("foreseen", default=0.0)


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        if (run := _RUN.get()) is None:
            return getattr(jnp, name)
        run.calls += 1
        if run.calls > run.most_calls:
            raise _WorthCompiling
        return getattr(NUMPY, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Arrays()  # NumPy inside a run, and `jax.numpy` anywhere else


def arrays_for(*values: Any) -> Any:
    """For a step or two outside any program: NumPy, unless one of these values is traced."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def on_numpy() -> bool:
    return _RUN.get() is not None


@contextlib.contextmanager
def foreseeing(seconds: float) -> Iterator[None]:
    """Programs called within compile at once, if that takes less than this time on NumPy."""
    both = seconds, _FORESEEN.get()
    token = _FORESEEN.set(-math.inf if -math.inf in both else max(both))
    try:
        yield
    finally:
        _FORESEEN.reset(token)


def never_compiling(if_so: bool) -> contextlib.AbstractContextManager:
    """Programs called within stay on NumPy, unless they have been compiled before."""
    return foreseeing(-math.inf) if if_so else contextlib.nullcontext()


@dataclasses.dataclass(slots=True)
class _Shape:
    """What a program knows of one shape of its arguments."""

    spent: float = 0.0  # on NumPy
    compiled: Callable[..., Any] | None = None


def program(static: int = 0, *, compile_time: float = 1.0) -> Callable[[Callable], Callable]:
    """A decorator, in place of `jax.jit`. Compiling takes about `compile_time` seconds.

    Arguments are passed by position, and the first `static` are static. The results are JAX arrays,
    unless the caller is itself on NumPy.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        traced = jax.jit(on_any_mesh(fn), static_argnums=tuple(range(static)))
        shapes = functools.lru_cache(_MOST_SHAPES)(lambda *key: _Shape())

        @functools.wraps(fn)
        def call(*args: Any) -> Any:
            caller = _RUN.get()
            if caller and caller.is_program:
                return fn(*args)
            if tracing(args) and (not caller or is_traced(args)):
                return under_jax(traced, *args)
            fixed, rest = args[:static], args[static:]
            leaves, structure = jax.tree.flatten(rest)
            shape = shapes(fixed, structure, *[getattr(x, "shape", ()) for x in leaves])
            barred = jit_is_disabled() or (caller and tracing())
            if barred or not shape.compiled:
                left = math.inf if barred else _time_left(shape, compile_time)
                run = _Run(left / _SECONDS_A_CALL)
                with contextlib.suppress(_WorthCompiling):
                    if left > 0:
                        results = _on_numpy(run, functools.partial(fn, *fixed), *rest)
                        shape.spent += run.calls * _SECONDS_A_CALL
                        return as_results(results)
                shape.compiled = under_jax(compiled, fn, fixed, structure, leaves)
            results = under_jax(shape.compiled, *leaves)
            return to_numpy(results) if caller else results

        return call

    return decorate


def _time_left(shape: _Shape, compile_time: float) -> float:
    """How much longer this shape may run on NumPy."""
    if (foreseen := _FORESEEN.get()) == -math.inf:
        return math.inf
    return 0 if foreseen >= compile_time else compile_time - shape.spent


def on_host(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` on NumPy, for work that is never worth compiling or cannot be. Its results are
    NumPy arrays. Traced arguments leave no choice but JAX.
    """
    return fn(*args) if is_traced(args) else _on_numpy(_Run(is_program=False), fn, *args)


def under_jax(fn: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Call code that transforms what it is given, and so needs `xp` to be JAX's."""
    return _within(None, functools.partial(fn, **keywords) if keywords else fn, *args)


def in_jax(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, which is written for JAX's arrays alone, made fit to be called from either engine."""
    jitted = eqx.filter_jit(fn)  # or else each loop in it would be compiled at every call

    @functools.wraps(fn)
    def call(*args: Any, **keywords: Any) -> Any:
        if (run := _RUN.get()) is None:
            return fn(*args, **keywords)
        run.calls += _CALLS_A_VISIT
        args, keywords = _each_array(jnp.asarray, (args, keywords))
        return _each_array(as_numpy, under_jax(jitted, *args, **keywords))

    return call


def _each_array(convert: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(lambda x: convert(x) if eqx.is_array(x) else x, tree)


def as_results(tree: Any) -> Any:
    """NumPy's results in the arrays that the caller works with, which for a user are JAX's."""
    return tree if on_numpy() or is_traced(tree) else to_jax(tree)


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(as_numpy, tree)


def to_jax(tree: Any) -> Any:
    """Each array gets a buffer of its own, since the user may donate it."""
    return jax.device_put(jax.tree.map(lambda leaf: as_numpy(leaf, copy=True), tree))


def _on_numpy(run: _Run, fn: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(all="ignore"):  # as under JAX, NaN and infinity are values like any other
        return _within(run, fn, *to_numpy(args))


def _within(run: _Run | None, fn: Callable[..., Any], *args: Any) -> Any:
    token = _RUN.set(run)
    try:
        return fn(*args)
    finally:
        _RUN.reset(token)
