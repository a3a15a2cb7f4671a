"""Statuses as integer arrays, so that they pass through `jit`."""

from jaxtyping import Array, Bool, Int

from ..status import Status
from .engine import xp


def code(status: Status) -> Int[Array, ""]:
    return xp.asarray(int(status), dtype=xp.int32)


def first_of(*cases: tuple[Bool[Array, ""], Status], otherwise: Array) -> Int[Array, ""]:
    """The status of the first case whose condition holds."""
    for condition, status in reversed(cases):
        otherwise = xp.where(condition, code(status), otherwise)
    return otherwise
