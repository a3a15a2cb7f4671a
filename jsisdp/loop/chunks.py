"""Run many paths in chunks: here, across the local devices, or on an executor.

A chunk is a range of path numbers, and a path depends on nothing but the key and its number. So
neither the chunks nor where they run can change a result.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int

from ..checks import count
from ..progress import progress_bar
from ..status import InputError
from .runs import marked_partial

# (job, the first path's number, how many to compute, how many of those are wanted) -> their result
Work = Callable[[Any, int, int, int], Any]


def across_devices(fn: Callable[[Int[Array, " paths"]], Any], first: Any, size: int) -> Any:
    """`fn` of `size` path numbers from `first`, shared out among the devices along a first axis."""
    devices = jax.local_devices()
    numbers = first + jnp.arange(math.ceil(size / len(devices)) * len(devices))
    if len(devices) == 1:
        return fn(numbers)
    mesh, split = Mesh(np.array(devices), ("paths",)), PartitionSpec("paths")
    return jax.shard_map(fn, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(numbers)


def in_chunks(
    work: Work,
    job: Any,
    paths: int,
    chunk: int,
    join: Callable[[list[Any]], Any],
    executor: Executor | None,
    progress: bool,
    compiled: bool = True,
) -> Any:
    """The joined results of all paths, or after Ctrl-C of the finished ones, marked as partial."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor: give a concurrent.futures.Executor. For Dask, client.get_executor()."
        )
    # Chunks of one size need one compilation.
    size = math.ceil(paths / math.ceil(paths / count("chunk", chunk)))
    size += -size % 16 * (size > 64)  # whole vector registers
    ranges = [(first, size, min(size, paths - first)) for first in range(0, paths, size)]
    parts: list[Any] = []
    futures: dict[int, Future[Any]] = {}
    # One compiled loop keeps one core busy, so the other cores take other chunks.
    cores = (os.cpu_count() or 1) if compiled and jax.local_device_count() == 1 else 1
    with (
        progress_bar("Simulating", paths, progress) as report,
        ThreadPoolExecutor(cores) as threads,
    ):
        try:
            for i, each in enumerate(ranges):
                try:
                    # The threads wait for the first chunk, which compiles.
                    if (i == 0 and executor) or (i == 1 and not executor and cores > 1):
                        pool, sent = (executor, _portable(job)) if executor else (threads, job)
                        for j in range(i, len(ranges)):
                            futures[j] = pool.submit(_remotely, work, sent, *ranges[j])
                    parts.append(
                        futures[i].result() if i in futures else jax.device_get(work(job, *each))
                    )
                except BrokenExecutor:  # a worker died, and took its pool along
                    parts.append(jax.device_get(work(job, *each)))
                report(each[0] + each[2])
        except KeyboardInterrupt:
            if not parts:
                raise
        finally:
            for future in futures.values():
                future.cancel()
    return marked_partial(join(parts), len(parts) < len(ranges))


def _portable(job: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, job)


def _remotely(work: Work, job: Any, *chunk: int) -> Any:
    # A spawned process has not run the host's start-up code, so it is still in float32.
    with jax.enable_x64(True):
        job = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, job)
        return jax.device_get(work(job, *chunk))
