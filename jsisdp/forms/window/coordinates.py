"""The change from the user's vectors to z = (1, x, u), measured from the references."""

from jaxtyping import Array, Float

from ...backend.engine import xp
from ...backend.linalg import mv, outer, padded, symmetric
from ...model.arrays import at_times
from ...model.problem import Problem


class Coordinates:
    """Rewrites linear and quadratic functions of the user's vectors as forms in z.

    Of the `s` states in z, the first `d` are the plant's, and any others are past inputs.
    """

    def __init__(self, problem: Problem, times: Array):
        self.problem, self.times = problem, times
        self.d, self.m = problem.system.d, problem.system.m
        self.s = problem.state_size
        self.x_ref = at_times(problem.cost.x_ref, 1, times)
        self.u_ref = at_times(problem.cost.u_ref, 1, times)
        # The past inputs share the input's origin, so that a move has none.
        self.origin = xp.concatenate([self.x_ref, *[self.u_ref] * (problem.lags + 1)], axis=1)

    def embed(self, on: str, array: Array) -> Array:
        """Coefficients of the vector that `on` picks, on the last axis, as coefficients of z."""
        d, m, s = self.d, self.m, self.s
        if on == "stage":
            return self.embed("state", array[..., :d]) + self.embed("input", array[..., d:])
        if on == "rate":
            return self.embed("input", array) - padded(array, (1 + d, s - d))
        if on == "plant":  # the state, and the input that reaches it now
            delayed = (
                padded(array[..., d:], (1 + s - m, m))
                if self.problem.delay
                else self.embed("input", array[..., d:])
            )
            return self.embed("state", array[..., :d]) + delayed
        return padded(array, (1 + s, 0) if on == "input" else (1, s - array.shape[-1] + m))

    def square(self, on: str, H: Array) -> Array:
        """v'H v as a form in z, for a v that is measured from its reference."""
        return self.embed(on, self.embed(on, symmetric(H)).mT)

    def affine(self, on: str, f: Float[Array, "T ... v"]) -> Float[Array, "T ... z"]:
        """The map v -> f v, with its value at the origin in the first column."""
        slope = self.embed(on, f)[..., 1:]
        origin = xp.expand_dims(self.origin, tuple(range(1, f.ndim - 1)))
        return xp.concatenate([(slope * origin).sum(-1, keepdims=True), slope], axis=-1)

    def quadratic(self, on: str, H: Array, f: Float[Array, "T z"]) -> Float[Array, "T z z"]:
        """v'H v plus the affine form `f`, as one form in z."""
        square = self.square(on, H)
        origin = padded(self.origin, (1, 0))
        half_gradient = mv(square, origin)
        one = tiled(xp.eye(1, f.shape[1])[0], len(f))
        slope = f + 2 * half_gradient + one * (half_gradient * origin).sum(-1, keepdims=True)
        return square + symmetric(outer(slope, one))


def tiled(array: Array, length: int) -> Array:
    """Copies of `array` along a new first axis."""
    return xp.broadcast_to(array, (length, *array.shape))
