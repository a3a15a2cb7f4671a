"""The derivative of a saddle point, by the implicit function theorem.

The sequences and the tightening θ are a fixed point of one round, θ = Φ(θ, data). So their change
solves dθ = ∂Φ/∂θ dθ + ∂Φ/∂data d(data), which is iterated as the rounds themselves were.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.derivatives import zero_tangent
from ...forms.forms import Forms
from ...model.ambiguity import Ambiguity
from ...status import Status
from ..solution import Solution
from ..stopping import Stopping
from .ascent import Climb
from .rounds import Round, Trial, one_round
from .thresholds import DERIVATIVE_ACCURACY, DERIVATIVE_DAMPING, DERIVATIVE_STEPS

Data = tuple[Forms, Ambiguity]


def implicit_change(
    outputs: Callable[[Forms, Ambiguity, Trial, Round], Solution],
    data: Data,
    d_data: Data,
    trial: Trial,
    solution: Solution,
    stopping: Stopping,
) -> tuple[Solution, Trial]:
    """The tangents of `outputs` and of the fixed point `trial`, for the tangent `d_data`."""
    fixed_point = jax.lax.stop_gradient((trial.climbs.W, trial.tightening))
    warm, solved = jax.lax.stop_gradient(solution.multipliers), solution.status == Status.SOLVED

    def whole_round(data: Data, point: tuple[Array, Array]) -> tuple[tuple, Solution]:
        trial = Trial(jax.vmap(Climb.at)(point[0]), point[1])
        last = one_round(*data, trial, warm, stopping)
        return (last.following.climbs.W, last.following.tightening), outputs(*data, trial, last)

    _, linear = jax.linearize(whole_round, data, fixed_point)

    def residual(change: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = linear(zero_tangent(data), change)[0]
        return jax.tree.map(lambda x, y: x - jnp.where(solved, y, 0), change, moved)

    drift = linear(d_data, zero_tangent(fixed_point))[0]
    change = jax.lax.custom_linear_solve(residual, drift, _iterated, transpose_solve=_iterated)
    return linear(d_data, change)[1], zero_tangent(trial)


def _iterated(times_matrix: Callable[[Any], Any], rhs: Any) -> Any:
    """Solve with a matrix that is near the identity, by Richardson's iteration."""

    def advance(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        x, _, count = state
        step = jax.tree.map(lambda b, y: DERIVATIVE_DAMPING * (b - y), rhs, times_matrix(x))
        x = jax.tree.map(jnp.add, x, step)
        moving = [
            abs(dx).max(initial=0) > DERIVATIVE_ACCURACY * abs(x).max(initial=0)
            for dx, x in zip(step, x, strict=True)
        ]
        return x, jnp.stack(moving).any(), count + 1

    start = rhs, jnp.array(True), jnp.array(0)
    return jax.lax.while_loop(lambda s: s[1] & (s[2] < DERIVATIVE_STEPS), advance, start)[0]
