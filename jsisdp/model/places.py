"""The vectors that a constraint or a term of the cost can act on, by the names that `on` takes."""

from jaxtyping import Array, Float

from ..backend.engine import xp

PLACES = ("state", "terminal", "input", "stage", "rate")


def vector_on(
    on: str, x: Float[Array, " d"], u: Float[Array, " m"], move: Float[Array, " m"]
) -> Float[Array, " v"]:
    """The vector that `on` picks at one step. `move` is the input less the one before it."""
    if on == "stage":
        return xp.concatenate([x, u])
    return {"state": x, "terminal": x, "input": u, "rate": move}[on]
