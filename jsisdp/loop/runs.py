"""Simulated paths, and what they cost."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.paths import NUMBERS_IN_A_CHUNK
from ..checks import count, require_memory
from ..model.problem import Problem, require_problem
from ..status import InputError, Status
from .noise import require_pure
from .scenario import Scenario

MAX_PATHS = 10**8


class Runs(eqx.Module):
    """Paths of a closed loop. `cost` sums the stages, with no terminal term.

    A stopped path keeps its last state and has no further cost. Its input is zero, or as near it as
    the limits allow. `partial` says that Ctrl-C ended the simulation, and these are the paths that
    had finished. With an observer, `estimates` has the state from which each input was planned.
    """

    states: Float[Array, "*paths steps+1 d"]
    inputs: Float[Array, "*paths steps m"]
    cost: Float[Array, "*paths"]
    status: Int[Array, "*paths steps"]
    partial: bool = eqx.field(static=True, default=False)
    estimates: Float[Array, "*paths steps d"] | None = None

    @property
    def failed_steps(self) -> Int[Array, ""]:
        """How many solves did not end as `SOLVED`."""
        return ((self.status != Status.SOLVED) & (self.status != Status.STOPPED)).sum(axis=(-1, -2))


def require_runs(problem: Problem, runs: Any) -> None:
    require_problem(problem)
    sizes = problem.system.d, problem.system.m
    if not isinstance(runs, Runs) or (runs.states.shape[2:] + runs.inputs.shape[2:]) != sizes:
        raise InputError("runs: give the result of one simulation of this problem.")


def checked_paths(scenario: Scenario, paths: Any, *, kept: bool = True) -> int:
    """The number of paths, if their results fit in memory twice: as chunks, and joined."""
    paths, system = count("paths", paths, most=MAX_PATHS), scenario.problem.system
    steps = scenario.steps
    path_bytes = (
        8 * steps * (system.d * (1 + 2 * bool(scenario.problem.observer)) + system.m + system.q + 1)
    )
    if kept:
        needed, remedy = 2 * paths * path_bytes, "Use fewer paths or steps, or rollout_summary."
    else:  # three copies of the costs, one path, and the moments that each chunk returns
        chunks = 1 + paths * steps * system.q / NUMBERS_IN_A_CHUNK
        needed = 3 * 8 * paths + path_bytes + 2 * chunks * 8 * steps * (system.d + 1) ** 2
        remedy = "Use fewer paths or steps."
    require_memory("paths x steps", needed, remedy)
    require_pure(
        scenario.draws.sampler, scenario.draws.shape
    )  # last, since it draws a path's noise
    return paths


def first_paths(runs: Runs, wanted: int) -> Runs:
    return runs if len(runs.cost) == wanted else jax.tree.map(lambda x: x[:wanted], runs)


def joined_runs(parts: list[Runs]) -> Runs:
    return jax.device_put(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))
