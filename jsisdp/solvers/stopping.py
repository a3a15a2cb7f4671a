"""When a method stops, and whether it prints on its way."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from ..backend.kernel import kernel
from .log import Log

# A method aims this far below `tol`. Its last steps converge quadratically, so that costs about one
# step more, and gives inputs to many more digits.
_AIM = 1e-3


class Stopping(NamedTuple):
    tol: Float[Array, ""]  # the relative residual that counts as solved
    budget: Int[Array, ""]  # the most iterations
    log: Log | None = None

    @property
    def aim(self) -> Float[Array, ""]:
        """The residual at which there is no need to go on."""
        return _AIM * self.tol

    def as_kernel(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """`fn` as a kernel, unless it has a log to print, which a kernel cannot."""
        return fn if self.log else kernel(fn)
