"""`rollout`: a fixed policy against a true plant, over very many paths."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.paths import (
    NUMBERS_IN_A_CHUNK,
    Coordinates,
    matvec,
    max_over_paths,
    split_coordinates,
)
from ..backend.sharding import across_devices, on_any_mesh
from ..checks import is_traced
from ..forms.policy import Policy, as_policy, law_at
from ..model.memory import acting_input, first_memory, remembered
from ..model.problem import Problem
from ..status import InputError, Status
from .chunks import in_chunks
from .runs import Runs, checked_paths, first_paths, joined_runs
from .scenario import Scenario, checked_scenario
from .summary import Stage, Summary, joined_summaries, statistics, summary_of


class _FixedPolicy(NamedTuple):
    scenario: Scenario
    policy: Policy


def rollout(
    problem: Problem,
    x0: Any,
    key: Any,
    policy: Any,
    *,
    steps: int,
    paths: int,
    noise: Any = None,
    plant: Any = None,
    chunk: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Runs:
    """Apply a plan, a `Policy` or a gain, without planning again.

    The other arguments are as for `simulate`, and the same key gives the same noise.
    """
    job = _FixedPolicy(
        checked_scenario(problem, x0, key, steps, noise, plant), as_policy(policy, problem)
    )
    paths = checked_paths(job.scenario, paths)
    if is_traced(job):
        return _runs_chunk(job, 0, paths, paths)
    return in_chunks(
        _runs_chunk, job, paths, _chunk_size(job, chunk), joined_runs, executor, progress
    )


def rollout_summary(
    problem: Problem,
    x0: Any,
    key: Any,
    policy: Any,
    *,
    steps: int,
    paths: int,
    noise: Any = None,
    plant: Any = None,
    chunk: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Summary:
    """`summarise(problem, rollout(...))`, without ever holding the paths."""
    job = _FixedPolicy(
        checked_scenario(problem, x0, key, steps, noise, plant), as_policy(policy, problem)
    )
    paths = checked_paths(job.scenario, paths, kept=False)
    if is_traced(job):
        raise InputError("rollout_summary cannot be traced. Use summarise(problem, rollout(...)).")
    size = _chunk_size(job, chunk)
    return in_chunks(_summary_chunk, job, paths, size, joined_summaries, executor, progress)


def _chunk_size(job: _FixedPolicy, chunk: int | None) -> int:
    default = max(1, NUMBERS_IN_A_CHUNK // (job.scenario.steps * job.scenario.problem.system.q))
    return default * jax.local_device_count() if chunk is None else chunk


def _follow_policy(
    job: _FixedPolicy, numbers: Array, observe: Callable[[Stage], Any]
) -> tuple[Array, Stage, Any]:
    """The paths' costs, their last stage, and what `observe` makes of each stage before it.

    Paths are the last axis of every array, so that the arithmetic runs along them.
    """
    (scenario, policy), problem = job, job.scenario.problem
    d, m = problem.system.d, problem.system.m

    def one_path(
        t: Array, x: Array, memory: Array, w: Array
    ) -> tuple[Coordinates, Coordinates, Array]:
        K = law_at(policy, t, policy.gains.shape[-1])
        u = K[:, 0] + matvec(K[:, 1:], x if K.shape[1] == 1 + d else jnp.concatenate([x, memory]))
        return (
            split_coordinates(scenario.move(t, x, acting_input(problem, memory, u), w)),
            split_coordinates(remembered(memory, u)),
            problem.cost.of_stage(t, x, u, memory[:m]),
        )

    def all_paths(
        carry: tuple[Coordinates, Coordinates, Array], stage: tuple[Array, Array]
    ) -> tuple[tuple, Any]:
        (x, memory, total), (t, w) = carry, stage
        x, memory = jnp.asarray(x), jnp.asarray(memory)
        moved, after, cost = jax.vmap(one_path, in_axes=(None, 1, 1, 1), out_axes=-1)(
            t, x, memory, w
        )
        return (moved, after, total + cost), observe(
            Stage(t, x, jnp.asarray(after[:m]), memory, x0)
        )

    x0, noise = jax.vmap(scenario.draws.of_plant, out_axes=-1)(numbers)
    memory = first_memory(problem)
    first = (
        split_coordinates(x0),
        split_coordinates(jnp.broadcast_to(memory[:, None], (len(memory), len(numbers)))),
        jnp.zeros(len(numbers)),
    )
    (x, memory, cost), seen = jax.lax.scan(all_paths, first, (jnp.arange(scenario.steps), noise))
    no_input = jnp.zeros((m, len(numbers)))
    last = Stage(jnp.asarray(scenario.steps), jnp.asarray(x), no_input, jnp.asarray(memory), x0)
    return jnp.where(jnp.isnan(cost), jnp.inf, cost), last, seen


def _runs_chunk(job: _FixedPolicy, first: int, size: int, wanted: int) -> Runs:
    return first_paths(_runs(job, jnp.asarray(first), size), wanted)


@eqx.filter_jit
@on_any_mesh
def _runs(job: _FixedPolicy, first: Array, size: int) -> Runs:
    def run(numbers: Array) -> Runs:
        cost, last, (x, u) = _follow_policy(job, numbers, lambda stage: (stage.x, stage.u))
        states = jnp.concatenate([x, last.x[None]]).transpose(2, 0, 1)
        status = jnp.full((len(numbers), job.scenario.steps), int(Status.SOLVED), jnp.int32)
        return Runs(states, u.transpose(2, 0, 1), cost, status)

    return across_devices(run, first, size, job)


def _summary_chunk(job: _FixedPolicy, first: int, size: int, wanted: int) -> Summary:
    shards, counts = jax.device_get(_summaries(job, jnp.array([first, first + wanted]), size))
    parts = [jax.tree.map(lambda x, i=i: x[i], shards) for i in range(len(counts)) if counts[i]]
    parts = [
        dataclasses.replace(part, cost=part.cost[:n])
        for part, n in zip(parts, counts, strict=False)
    ]
    return parts[0] if len(parts) == 1 else joined_summaries(parts)


@eqx.filter_jit
def _summaries(job: _FixedPolicy, span: Array, size: int) -> tuple[Summary, Array]:
    """Each device's summary of its paths within `span`, and how many those are."""
    problem, steps = job.scenario.problem, job.scenario.steps

    def run(numbers: Array) -> tuple[Summary, Array]:
        wanted = numbers < span[1]
        share = wanted / jnp.maximum(wanted.sum(), 1)

        def observe(stage: Stage) -> tuple:
            largest = max_over_paths(abs(stage.u)).max()
            return statistics(problem, share, stage, may_be_last=False), largest

        # Padding repeats a wanted path, so that it cannot raise the largest input.
        numbers = jnp.minimum(numbers, span[1] - 1)
        cost, last, (by_step, largest) = _follow_policy(job, numbers, observe)
        at_end = statistics(problem, share, last)
        by_step = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), by_step, at_end)
        counts = jnp.zeros(len(Status), int).at[int(Status.SOLVED)].set(steps * wanted.sum())
        summary = summary_of(problem, cost, by_step, largest.max(), counts)
        return jax.tree.map(lambda x: x[None], (summary, wanted.sum()))

    return across_devices(run, span[0], size, job)
