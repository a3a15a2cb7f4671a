"""A loop's *memory*: its past inputs in one vector, the latest first. It holds at least one."""

from jaxtyping import Array, Float

from ..backend.engine import xp
from .problem import Problem

Memory = Float[Array, " remembered"]


def first_memory(problem: Problem) -> Memory:
    """Before the start, the input is taken to have been held at `u_prev`."""
    return problem.u_prev if problem.lags <= 1 else xp.tile(problem.u_prev, problem.lags)


def remembered(memory: Memory, u: Float[Array, " m"]) -> Memory:
    """The memory after the input `u`."""
    return u if len(memory) == len(u) else xp.concatenate([u, memory[: -len(u)]])


def acting_input(problem: Problem, memory: Memory, u: Float[Array, " m"]) -> Float[Array, " m"]:
    """What reaches the plant at the step whose new input is `u`."""
    return memory[-len(u) :] if problem.delay else u
