"""Run many paths in chunks: here, across the local devices, or on an executor.

A chunk is a range of path numbers, and a path depends on nothing but the key and its number. So
neither the chunks nor where they run can change a result.
"""

import concurrent.futures
import math
from collections.abc import Callable
from concurrent.futures import Executor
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
) -> Any:
    """The joined results of all paths, or after Ctrl-C of the finished ones, marked as partial."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor: give a concurrent.futures.Executor. For Dask, client.get_executor()."
        )
    # Chunks of one size need one compilation.
    size = math.ceil(paths / math.ceil(paths / count("chunk", chunk)))
    ranges = [(first, size, min(size, paths - first)) for first in range(0, paths, size)]
    parts: list[Any] = []
    futures = []
    with progress_bar("Simulating", paths, progress) as report:
        try:
            if executor is not None:
                portable = jax.tree.map(
                    lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, job
                )
                futures = [executor.submit(_remotely, work, portable, *each) for each in ranges]
            for i, each in enumerate(ranges):
                try:
                    parts.append(
                        futures[i].result() if futures else jax.device_get(work(job, *each))
                    )
                except concurrent.futures.BrokenExecutor:  # a worker died, and took its pool along
                    parts.append(jax.device_get(work(job, *each)))
                report(each[0] + each[2])
        except KeyboardInterrupt:
            if not parts:
                raise
        finally:
            for future in futures:
                future.cancel()
    return marked_partial(join(parts), len(parts) < len(ranges))


def _remotely(work: Work, job: Any, *chunk: int) -> Any:
    # A spawned process has not run the host's start-up code, so it is still in float32.
    with jax.enable_x64(True):
        job = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, job)
        return jax.device_get(work(job, *chunk))
