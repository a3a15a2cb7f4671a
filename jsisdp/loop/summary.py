"""Averages over paths: of the state, and of how the constraints are used."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.constraints import Bounded
from ..model.problem import Problem
from ..status import Status
from .runs import Runs, quadratic, require_runs
from .world import matvec


class Summary(eqx.Module):
    """Averages over paths, step by step, with each path's cost.

    `values` is the mean of each of `names` along the run, and `crossed` the share of paths beyond
    its bounds. Both are zero where it does not apply: a terminal constraint applies at the end, and
    any other at every step that has its vector. `counts[status]` is how many steps ended so.
    """

    cost: Float[Array, " paths"]
    mean: Float[Array, "steps+1 d"]
    cov: Float[Array, "steps+1 d d"]
    values: Float[Array, "steps+1 names"]
    crossed: Float[Array, "steps+1 names"]
    largest_input: Float[Array, ""]
    counts: Int[Array, " statuses"]
    names: tuple[str, ...] = eqx.field(static=True)
    partial: bool = eqx.field(static=True, default=False)


def applicable(problem: Problem, steps: int) -> np.ndarray:
    """Whether each named constraint applies at each step of a run."""
    t, d, m = np.arange(steps + 1), problem.system.d, problem.system.m
    masks = [
        {"state": t > 0, "terminal": t == steps}.get(constraint.on, t < steps)
        for constraint in problem.constraints
        for _ in constraint.labels("", constraint.size(d, m))
    ]
    return np.array(masks, dtype=bool).reshape(-1, steps + 1).T


def _judged(
    constraint: Bounded, t: Array, x: Array, u: Array, u_prev: Array
) -> tuple[Array, Array]:
    """A constraint's realised values, and whether they are beyond its bounds."""
    v = {"stage": jnp.concatenate([x, u]), "input": u, "rate": u - u_prev}.get(constraint.on, x)
    rows = constraint.rows(len(v), t[None])
    value = matvec(rows.f[0], v) + (0 if rows.H is None else quadratic(rows.H[0, 0], v))
    # An input that the plan holds at its bound is not across it, whatever the round-off.
    lower, upper = (
        b[0] + sign * (1e-7 * abs(b[0]) + 1e-12) for sign, b in ((-1, rows.lower), (1, rows.upper))
    )
    return value, (value > upper) | (value < lower)


def folded(combine: Callable[[Array, Array], Array], array: Array) -> Array:
    """Combine slices of the last axis. That vectorises, and leaves less for a slow reduction."""
    return functools.reduce(combine, jnp.split(array, math.gcd(array.shape[-1], 16), axis=-1))


def statistics(
    problem: Problem, share: Array, t: Array, x: Array, u: Array, u_prev: Array, final: bool = True
) -> tuple:
    """One step's mean, covariance, constraint values and crossings. Paths are the last axis."""

    def average(array: Array) -> Array:
        return folded(jnp.add, array * jnp.broadcast_to(share, array.shape)).sum(axis=-1)

    judged = [jnp.zeros((2, 0))]
    for constraint in problem.constraints:
        judge = jax.vmap(functools.partial(_judged, constraint, t), in_axes=1, out_axes=1)
        each = judge(x, u, u_prev)
        skipped = constraint.on == "terminal" and not final
        judged.append(jnp.zeros((2, len(each[0]))) if skipped else jnp.stack([*map(average, each)]))
    mean = average(x)
    centred = x - mean[:, None]
    if len(x) > 4:
        cov = (centred * share[None]) @ centred.T
    else:  # XLA computes the two halves once, if they are written alike
        pairs = [[sorted((i, j)) for j in range(len(x))] for i in range(len(x))]
        cov = jnp.array([[average(centred[i] * centred[j]) for i, j in row] for row in pairs])
    return mean, cov, *jnp.concatenate(judged, axis=1)


def summary_of(
    problem: Problem, cost: Array, by_step: tuple, largest: Array, counts: Array
) -> Summary:
    mean, cov, values, crossed = by_step
    applies = applicable(problem, len(mean) - 1)
    values, crossed = jnp.where(applies, values, 0), jnp.where(applies, crossed, 0)
    return Summary(cost, mean, cov, values, crossed, largest, counts, problem.names)


def summarise(problem: Problem, runs: Runs) -> Summary:
    """The averages of `runs`, and how they use the constraints of `problem`."""
    require_runs(problem, runs)
    return _summarise(problem, runs)


@jax.jit
def _summarise(problem: Problem, runs: Runs) -> Summary:
    x, u = (array.transpose(1, 2, 0) for array in (runs.states, runs.inputs))
    share = jnp.full(len(runs.cost), 1 / len(runs.cost))
    before = jnp.concatenate([jnp.broadcast_to(problem.u_prev[None, :, None], u[:1].shape), u])
    stages = jnp.arange(len(x)), x, jnp.concatenate([u, u[-1:]]), before
    by_step = jax.lax.map(lambda stage: statistics(problem, share, *stage), stages)
    counts = jnp.bincount(runs.status.ravel(), length=len(Status))
    summary = summary_of(problem, runs.cost, by_step, abs(u).max(), counts)
    return dataclasses.replace(summary, partial=runs.partial)


def joined_summaries(parts: list[Summary]) -> Summary:
    """The summary of all the parts' paths together."""
    share = np.array([len(part.cost) for part in parts], dtype=float)
    share /= share.sum()

    def average(arrays: Any) -> Any:
        return sum(weight * np.asarray(array) for weight, array in zip(share, arrays, strict=True))

    mean = average(part.mean for part in parts)
    offsets = (part.mean - mean for part in parts)
    cov = average(
        part.cov + o[:, :, None] * o[:, None, :] for part, o in zip(parts, offsets, strict=True)
    )
    joined = Summary(
        cost=jnp.asarray(np.concatenate([part.cost for part in parts])),
        mean=mean,
        cov=cov,
        values=average(part.values for part in parts),
        crossed=average(part.crossed for part in parts),
        largest_input=np.max([part.largest_input for part in parts]),
        counts=np.sum([part.counts for part in parts], axis=0),
        names=parts[0].names,
    )
    return jax.tree.map(jnp.asarray, joined)
