"""The rounds that fit chance constraints (see `chance`), around any solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..status import Status
from .chance import NARROWEST, Chances, Fit, objective
from .dual import solver as dual
from .forms import Forms
from .solution import Solution, blank, code

_ROUNDS = 100

Solver = Callable[[Forms, Float[Array, " R"]], Solution]


class _Round(NamedTuple):
    fit: Fit  # for the next solve
    solution: Solution  # of the last
    solved_at: Fit
    pace: Float[Array, "2 chances"]  # the multiple of its plain step that a shift or width takes
    step: Float[Array, "2 chances"]
    looseness: Float[Array, ""]  # the cost that the bounds' slack may account for
    number: Int[Array, ""]
    done: Bool[Array, ""]


def tighten(
    forms: Forms, solver: Solver, tol: Any, loop: Callable[..., Any], fit: Fit | None = None
) -> tuple[Solution, Fit]:
    """Solve with chance constraints. `loop` is `while_loop`, or its like for a host solver."""
    chances = Chances(forms)
    k, count = chances.k, len(chances.k)

    def advance(state: _Round) -> _Round:
        fit, last = state.fit, state.solution
        solution = solver(chances.restated(fit), last.multipliers * (last.status == Status.SOLVED))
        solution = solution._replace(iterations=solution.iterations + last.iterations)
        mean, spread = chances.overshoot(solution.moments)
        plain, size = chances.refitted(fit, solution.moments, tol)
        joins = plain.on & ~fit.on
        # In units of the width: a narrow row moves little, however hard it is pulled.
        step = jnp.stack(
            [k * (plain.shift - fit.shift) / fit.width, jnp.log(plain.width / fit.width)]
        )
        step = jnp.where(fit.on[None], step, 0)
        price = solution.multipliers[-count:]
        stood = chances.bound_on(fit, mean, spread)
        gain = (price * (stood - chances.bound_on(plain, mean, spread))).sum()
        feasible = solution.status == Status.SOLVED
        value = objective(forms, solution.moments)
        stake = jnp.where(feasible, 1e-3 * tol * value, 1e-5 * (price * size).sum())

        pinned = (price * size > stake) & ((abs(step[0]) > 1e-3) | (step[1] > 1e-3))

        # What keeps moving one way speeds up. If that did harm, all go back to plain steps.
        harmed = (last.status == Status.SOLVED) & ~(value <= objective(forms, last.moments))
        pace = jnp.where((step * state.step > 0) & feasible & ~harmed, 1.6 * state.pace, 1.0)
        shift = jnp.maximum(plain.shift + (pace[0] - 1) * (plain.shift - fit.shift), 0)
        width = plain.width * jnp.exp(jnp.clip((pace[1] - 1) * step[1], -1.0, 1.0))
        bold = Fit(plain.on, shift, jnp.maximum(width, NARROWEST * size))
        hasty = jnp.any(state.pace > 1)
        usable = feasible | (solution.status == Status.INFEASIBLE)
        settled = ~jnp.any(joins | (pinned & feasible)) & (gain <= stake) & (feasible | ~hasty)
        done = jnp.where(usable, settled, ~hasty & ~(solution.status == Status.INACCURATE))
        done |= ~feasible & ~plain.on.any()
        looseness = (price * (stood - mean - k * spread)).sum()
        return _Round(bold, solution, fit, pace, step, looseness, state.number + 1, done)

    if fit is None:
        fit = Fit(jnp.zeros(count, bool), jnp.zeros(count), jnp.ones(count))
    nothing = blank(chances.restated(fit))
    zero = jnp.zeros((), jnp.int32)
    state = _Round(
        fit,
        nothing,
        fit,
        jnp.ones((2, count)),
        jnp.zeros((2, count)),
        jnp.zeros(()),
        zero,
        zero > 0,
    )
    state = loop(lambda state: ~state.done & (state.number < _ROUNDS), advance, state)
    solution = state.solution
    unfinished = ~state.done & (solution.status == Status.SOLVED)
    solution = solution._replace(
        status=jnp.where(unfinished, code(Status.ITERATION_LIMIT), solution.status),
        # The looseness is a first-order estimate, so it is taken ten times over.
        lower_bound=solution.lower_bound - 10 * jnp.maximum(state.looseness, 0),
    )
    return solution, state.solved_at


@jax.custom_jvp
def by_dual(forms: Forms, tol: Array, budget: Array) -> tuple[Solution, Fit]:
    """The rounds with the dual solver, traceable and differentiable."""
    return tighten(
        forms, lambda forms, warm: dual.solve(forms, warm, tol, budget), tol, jax.lax.while_loop
    )


@by_dual.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The final fit is a fixed point of refitting, and moves so as to stay one."""
    (forms, tol, budget), d_forms = primals, tangents[0]
    solution, fit = by_dual(*primals)
    numbers = jnp.concatenate([fit.shift, fit.width])

    def again(forms: Forms, numbers: Array) -> tuple[Array, tuple[Solution, Fit]]:
        chances, trial = Chances(forms), Fit(fit.on, *jnp.split(numbers, 2))
        result = dual.solve(chances.restated(trial), solution.multipliers, tol, budget)
        refit, _ = chances.refitted(trial, result.moments, tol)
        return jnp.where(jnp.tile(fit.on, 2), jnp.concatenate(refit[1:]), 0), (result, trial)

    feedback = jax.jacfwd(lambda numbers: again(forms, numbers)[0])(numbers)
    drift = jax.jvp(lambda forms: again(forms, numbers)[0], (forms,), (d_forms,))[1]
    d_numbers = jnp.linalg.solve(jnp.eye(len(numbers)) - feedback, drift)
    return (solution, fit), jax.jvp(again, (forms, numbers), (d_forms, d_numbers))[1][1]
