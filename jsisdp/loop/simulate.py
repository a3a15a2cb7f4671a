"""`simulate`: the receding-horizon controller against a true plant, over many paths."""

import functools
import math
from concurrent.futures import Executor
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..backend.engine import foreseeing, never_compiling, on_host, to_numpy
from ..backend.part import replaced
from ..checks import is_traced
from ..model.observer import Observer, checked_observer
from ..model.problem import Problem, require_problem
from ..solvers.arguments import require_room
from ..solvers.methods import METHODS, checked_options
from ..solvers.options import Settings
from ..status import InputError, Status
from .acting import Rules, checked_rules
from .chunks import in_chunks
from .general import planner_for
from .paths import Loop, by_any_planner, by_pivots_alone, by_traceable_method, loop_of
from .runs import Runs, checked_paths, first_paths, joined_runs
from .scenario import Scenario, checked_scenario

# The least that a step takes on NumPy, in seconds; and how often a simulation is likely to be run.
_STEP_ON_NUMPY, _LIKELY_RUNS = 1.5e-3, 3
# Rough costs of a compiled step: what any takes, and each operation of a Riccati recursion.
_STEP_OVERHEAD, _OPERATION = 2e-5, 1e-9
# A predicted step is about this many times cheaper, since all the paths share its plan.
_PREDICTED_SAVING = 30
# Prepared paths go in about this many chunks: one to compile on, and the rest for the cores to
# share. A call costs as much as a few hundred steps, so a chunk has at least this many in all.
_CHUNKS, _LEAST_STEPS = 9, 1200


class _Job(NamedTuple):
    loop: Loop
    rules: Rules
    options: Settings
    seconds: float  # about what all the paths would take on NumPy


def simulate(
    problem: Problem,
    x0: Any,
    key: Any,
    *,
    steps: int,
    paths: int,
    restart: str = "measured",
    noise: Any = None,
    plant: Any = None,
    on_infeasible: str = "soften",
    observer: Observer | None = None,
    chunk: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Unpack[Settings],
) -> Runs:
    """Plan, apply the first input, let the plant move, and repeat.

    Args:
        restart: "measured" plans from the measured state, as the paper does, and keeps every input
            within the hard input and rate limits. "predicted" plans from the last plan's mean and
            covariance, and applies the policy to the measured state.
        noise: "gaussian" (the default), "student-t" or "uniform" with the nominal covariance; a
            `Gaussian`, `StudentT`, `Uniform` or `Resampled`; or a function `(key, shape)`.
        plant: the true `System`, or a function `(x, u, w)`. By default it is the model.
        on_infeasible: after a failed solve, "soften" takes the least-violating plan, "continue"
            keeps to the last policy while it lasts, and "stop" ends the path.
        observer: plan from its estimates, and not from the true state.
        chunk, executor, progress: how many paths to compute at once, where, and with a bar or not.
            None of them changes the result. Ctrl-C returns the finished paths.
        options: `method`, `tol` and the other settings of `solve`.
    """
    require_problem(problem)
    if observer is not None:
        problem = replaced(problem, observer=checked_observer(observer, problem.system))
    scenario = checked_scenario(problem, x0, key, steps, noise, plant)
    paths = checked_paths(scenario, paths)
    rules, settled = checked_rules(restart, on_infeasible), checked_options(problem, options)
    require_room(problem)
    traceable, traced = METHODS[settled.method].traceable, is_traced(scenario, options)
    if traced and not traceable:
        raise InputError("method: only 'riccati' and 'saddle' can be traced by jit, vmap and grad.")
    seconds = _LIKELY_RUNS * paths * scenario.steps * _STEP_ON_NUMPY if traceable else 0
    with foreseeing(seconds):
        loop = loop_of(restart, traceable and not settled.verbose, scenario, settled.stopping)
    job = _Job(loop, rules, options, seconds)
    if is_traced(loop):
        return first_paths(by_traceable_method(rules, paths, loop, np.int64(0)), paths)
    if not traceable:
        # Predicted plans are the same on every path, so paths in one chunk share them.
        chunk = chunk or (paths if restart == "predicted" else 1)
        return in_chunks(
            _chunk_on_host, job, paths, chunk, joined_runs, executor, progress, compiled=False
        )
    if settled.verbose:  # one chunk runs its paths in turn, and so keeps the lines in order
        chunk = paths
    chunk = _default_chunk(job, paths) if chunk is None else chunk
    return in_chunks(_chunk, job, paths, chunk, joined_runs, executor, progress)


def _default_chunk(job: _Job, paths: int) -> int:
    scenario = job.loop.scenario
    chunk = _paths_in_a_second(scenario, job.rules.restart)
    if job.loop.first._preparation is None:
        return chunk
    return min(chunk, math.ceil(max(paths / _CHUNKS, _LEAST_STEPS / scenario.steps)))


def _paths_in_a_second(scenario: Scenario, restart: str) -> int:
    """A rough guess, so that progress shows and Ctrl-C is answered."""
    system = scenario.problem.system
    operations = scenario.problem.horizon * (5 + system.q) * (1 + system.d + system.m) ** 3
    seconds = scenario.steps * (_STEP_OVERHEAD + _OPERATION * operations)
    return max(1, int((1 if restart == "measured" else _PREDICTED_SAVING) / seconds))


def _chunk(job: _Job, first: int, size: int, wanted: int) -> Runs:
    loop, preparation = job.loop, job.loop.first._preparation
    with never_compiling(bool(loop.stopping.log)), foreseeing(job.seconds):
        if preparation and preparation.prepared.has_all_rows:
            runs = first_paths(to_numpy(by_pivots_alone(size, loop, np.int64(first))), wanted)
            if (runs.status == Status.SOLVED).all():
                return runs
        runs = by_traceable_method(job.rules, size, loop, np.int64(first))
    return first_paths(to_numpy(runs), wanted)


def _chunk_on_host(job: _Job, first: int, _size: int, wanted: int) -> Runs:
    planner = planner_for(job.rules, checked_options(job.loop.scenario.problem, job.options))
    return on_host(functools.partial(by_any_planner, job.rules, planner, wanted), job.loop, first)
