"""Run many paths in chunks: here, across the local devices, or on an executor.

A chunk is a range of path numbers, and a path depends on nothing but the key and its number. So
neither the chunks nor where they run can change a result.
"""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Generator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..backend.compiler import jit_is_disabled
from ..backend.paths import rounded_chunk
from ..checks import count
from ..executors import in_order, require_executor
from ..progress import progress_bar

# The first path's number, how many to compute, and how many of those are wanted.
Range = tuple[int, int, int]
Work = Callable[[Any, int, int, int], Any]  # (job, *range) -> the wanted paths' result


def in_chunks(
    work: Work,
    job: Any,
    paths: int,
    chunk: int,
    join: Callable[[list[Any]], Any],
    executor: Executor | None,
    progress: bool,
    *,
    compiled: bool = True,
) -> Any:
    """The joined results of all paths, or after Ctrl-C of the finished ones, marked as partial."""
    require_executor(executor)
    # Chunks of one size need one compilation.
    chunks = math.ceil(paths / count("chunk", chunk))
    size = rounded_chunk(math.ceil(paths / chunks))
    ranges = [(first, size, min(size, paths - first)) for first in range(0, paths, size)]
    parts: list[Any] = []
    results = _results(work, job, ranges, executor, compiled)
    with progress_bar("Simulating", paths, progress) as report, contextlib.closing(results):
        try:
            for (first, _, wanted), part in zip(ranges, results, strict=True):
                parts.append(part)
                report(first + wanted)
        except KeyboardInterrupt:
            if not parts:
                raise
    return dataclasses.replace(join(parts), partial=len(parts) < len(ranges))


def _results(
    work: Work, job: Any, ranges: list[Range], executor: Executor | None, compiled: bool
) -> Generator[Any, None, None]:
    if executor is not None:
        job = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, job)
        yield from in_order(executor, _fetched, [(work, job, each) for each in ranges])
    elif compiled and jax.local_device_count() == 1 and not jit_is_disabled():
        # One compiled loop keeps one core busy, so once it is compiled, threads share the chunks.
        yield _fetched(work, job, ranges[0])
        with ThreadPoolExecutor(_cores()) as threads:
            yield from in_order(threads, _fetched, [(work, job, each) for each in ranges[1:]])
    else:
        yield from (_fetched(work, job, each) for each in ranges)


def _fetched(work: Work, job: Any, chunk: Range) -> Any:
    return jax.device_get(work(job, *chunk))


def _cores() -> int:
    """Those that this process may use, which on a cluster are few of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
