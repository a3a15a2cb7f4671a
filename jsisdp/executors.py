"""Run tasks on the user's `concurrent.futures.Executor`, with the results of running them here."""

import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import jax

from .status import InputError


def require_executor(executor: Any) -> None:
    if not isinstance(executor, Executor | None):
        raise InputError(
            "executor: give a concurrent.futures.Executor. For Dask, use client.get_executor()."
        )


def in_order(
    executor: Executor, fn: Callable[..., Any], tasks: Sequence[Sequence[Any]]
) -> Generator[Any, None, None]:
    """`fn(*task)` for each task. Closing the generator cancels those that have not started."""
    futures: list[Future[Any]] = []
    done = 0
    try:
        # Dask merges equal calls, and cancelling one then cancels its twin. A tag keeps them apart.
        futures.extend(executor.submit(_in_float64, uuid.uuid4().hex, fn, *task) for task in tasks)
        for future in futures:
            yield future.result()
            done += 1
    except BrokenExecutor:  # a worker died, and took its pool along
        yield from (fn(*task) for task in tasks[done:])
    finally:
        for future in futures:
            future.cancel()


def _in_float64(_tag: str, fn: Callable[..., Any], *arguments: Any) -> Any:
    # A spawned process has not run the host's start-up code, so it is still in float32.
    with jax.enable_x64(True):
        return fn(*arguments)
