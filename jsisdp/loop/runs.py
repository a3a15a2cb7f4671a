"""Simulated paths, and what they cost."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..checks import count, require_memory
from ..model.arrays import at_times
from ..model.problem import Problem, require_problem
from ..status import InputError, Status
from .noise import require_pure
from .world import World, matvec

MAX_PATHS = 10**8


class Runs(eqx.Module):
    """Paths of a closed loop. `cost` sums the stages, with no terminal term.

    A stopped path keeps its last state, with zero input and no further cost. `partial` says that
    Ctrl-C ended the simulation, and these are the paths that had finished.
    """

    states: Float[Array, "*paths steps+1 d"]
    inputs: Float[Array, "*paths steps m"]
    cost: Float[Array, "*paths"]
    status: Int[Array, "*paths steps"]
    partial: bool = eqx.field(static=True, default=False)

    @property
    def failed_steps(self) -> Int[Array, ""]:
        """How many solves did not end as `SOLVED`."""
        return ((self.status != Status.SOLVED) & (self.status != Status.STOPPED)).sum(axis=(-1, -2))


def stage_cost(problem: Problem, t: Array, x: Array, u: Array, u_prev: Array) -> Float[Array, ""]:
    cost = problem.cost
    error = jnp.concatenate([x - at_times(cost.x_ref, 1, t), u - at_times(cost.u_ref, 1, t)])
    total = quadratic(cost.stage_weight(t), error)
    return total if cost.move is None else total + quadratic(at_times(cost.move, 2, t), u - u_prev)


def quadratic(weight: Array, v: Array) -> Array:
    return matvec(matvec(weight, v)[None], v)[0]


def require_runs(problem: Problem, runs: Any) -> None:
    require_problem(problem)
    sizes = problem.system.d, problem.system.m
    if not isinstance(runs, Runs) or (runs.states.shape[2:] + runs.inputs.shape[2:]) != sizes:
        raise InputError("runs: give the result of one simulation of this problem.")


def checked_paths(world: World, paths: Any, *, kept: bool = True) -> int:
    """The number of paths, if their results fit in memory twice: as chunks, and joined."""
    paths, system = count("paths", paths, most=MAX_PATHS), world.problem.system
    one = 8 * world.steps * (system.d + system.m + system.q + 1)
    averages = 8 * world.steps * (system.d + 1) ** 2 * (1 + paths * world.steps * system.q / 2**19)
    remedy = (
        "Use fewer paths or steps, or rollout_summary." if kept else "Use fewer paths or steps."
    )
    require_memory(
        "paths x steps", 2 * paths * one if kept else 24 * paths + one + averages, remedy
    )
    require_pure(world.sampler, (world.steps, system.q))  # last, since it draws a path's noise
    return paths


def first_paths(runs: Runs, wanted: int) -> Runs:
    return runs if len(runs.cost) == wanted else jax.tree.map(lambda x: x[:wanted], runs)


def joined_runs(parts: list[Runs]) -> Runs:
    return jax.tree.map(lambda *arrays: jnp.asarray(np.concatenate(arrays)), *parts)
