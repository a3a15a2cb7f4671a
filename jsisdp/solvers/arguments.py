"""Checks on the arguments that the entry points share."""

from typing import Any

import jax
import numpy as np

from ..backend.engine import arrays_for, xp
from ..checks import count, is_traced, real, require_memory
from ..forms.forms import Start
from ..model.ambiguity import has_vertices, vertices_of
from ..model.arrays import shaped, weight
from ..model.channels import ChannelSystem
from ..model.memory import Memory
from ..model.problem import Problem, require_problem
from ..status import InputError
from .chance.factorisation import Sizes


def checked_start(
    problem: Problem, x0: Any, x0_cov: Any = None, u_prev: Any = None, time: Any = 0
) -> tuple[Start, Any]:
    """The start and the time, with the problem's own values as defaults.

    A state that is not finite passes: it becomes a status.
    """
    require_problem(problem)
    *batch, d, _ = problem.system.B.shape
    if batch and problem.u_prev.ndim != 1:
        raise InputError("problem is a batch of problems. Map over it with jax.vmap.")
    x0 = problem.x0 if x0 is None else x0
    if x0 is None:
        raise InputError("x0 is missing. Give the initial state here, or in the problem.")
    mean = checked_vector("x0", x0, d)
    cov = problem.x0_cov if x0_cov is None else weight("x0_cov", x0_cov, d, timed=False)
    time = time if is_traced(time) else np.int64(count("time", time, least=0, most=2**30))
    memory = checked_memory(problem, u_prev)
    return start_of(problem, mean, memory, cov, arrays_for(mean, memory, cov)), time


def checked_memory(problem: Problem, u_prev: Any) -> Memory:
    """From the last input, or under a delay from a row for each past input, the earliest first."""
    m, lags = problem.system.m, problem.lags
    if (
        u_prev is not None
        and lags > 1
        and (past := real("u_prev", u_prev, finite=False, nan=True)).size > m
    ):
        return shaped("u_prev", past, (lags, m), timed=False)[::-1].ravel()
    u_prev = problem.u_prev if u_prev is None else checked_vector("u_prev", u_prev, m)
    return u_prev if lags <= 1 else arrays_for(u_prev).concatenate([u_prev] * lags)


def start_of(problem: Problem, x: Any, memory: Memory, cov: Any = None, arrays: Any = xp) -> Start:
    """The start at the state `x`, known exactly unless it has a covariance."""
    lag = len(memory) if problem.lags else 0
    mean = arrays.concatenate([x, memory]) if lag else x
    if cov is None:
        return Start(mean, arrays.zeros((len(mean), len(mean))))
    return Start(mean, arrays.pad(cov, (0, lag)) if lag else cov)


def checked_vector(field: str, value: Any, size: int) -> Any:
    """A measurement, which need not be finite."""
    is_array = type(value) is np.ndarray or isinstance(value, jax.Array)
    if is_array and value.shape == (size,) and value.dtype == np.float64:
        # JAX may read a NumPy array later, and in place, by when a loop has overwritten it.
        return value.copy() if type(value) is np.ndarray else value
    array = real(field, value, finite=False, nan=True)
    shaped(field, np.zeros(array.shape), (size,), timed=False)
    return array.reshape(size)


def require_room(problem: Problem, *, conic: bool = False) -> None:
    """Refuse a problem whose arrays would not fit in memory, before making any."""
    d, m, q = problem.system.d, problem.system.m, problem.system.q
    T, z = problem.horizon + 1, 1 + problem.state_size + m
    L = K = chances = 0
    for constraint in problem.constraints:
        rows, steps = len(constraint.labels("", constraint.size(d, m))), T
        if constraint.steps is not None or constraint.on == "terminal":
            steps = len(constraint.steps_in(problem.horizon))
        if getattr(constraint, "H", None) is not None:
            K += steps
        else:
            L += rows
            chances += rows * steps * (constraint.risk is not None)
    K += 2 * chances * conic  # each side's surrogate is a quadratic row
    noise = q * z**2
    if isinstance(problem.system, ChannelSystem) and not conic:
        noise = (problem.system.into.shape[-1] + z) ** 2
    numbers = T * (8 * z**2 + 3 * noise + 3 * (L + z) ** 2) + K * (
        3 * T * (L + m) + 8 * z**2 + noise
    )
    if chances:
        numbers += Sizes(T, z - 1 - m, m, q, L, K, chances).numbers
    if conic:  # the maps between second moments, and the solver's factorisation of them
        members = len(vertices_of(problem.ambiguity)) if has_vertices(problem.ambiguity) else 1
        numbers += 20 * T * (z * (z + 1) // 2) ** 2 * members
    require_memory(
        "horizon", 8 * (numbers + 8 * K**2), "Shorten it, or keep quadratic and chance "
        "constraints to fewer steps.",
    )  # fmt: skip
