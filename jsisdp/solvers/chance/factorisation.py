"""The Newton system, by whichever factorisation is the less work for a problem's sizes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ...backend.kernel import kernel
from ...forms.forms import Forms
from . import dense, stagewise
from .equations import Equations, Pair, Residuals, Step
from .point import ChancePoint
from .thresholds import DENSE_HANDICAP


class Sizes(NamedTuple):
    """What decides the work and the memory."""

    stages: int
    states: int
    inputs: int
    noises: int
    linear: int  # rows at each stage
    quadratic: int  # rows in all
    chance: int  # rows in all

    @property
    def _lifted(self) -> int:
        """The order of the stagewise recursion's matrices, with their rows."""
        s = self.states
        return (
            s * (s + 3) // 2 + self.inputs * (s + 1) + self.linear + self.quadratic // self.stages
        )

    @property
    def _unknowns(self) -> int:
        return self.stages * self.linear + self.quadratic + self.chance

    @property
    def is_dense(self) -> bool:
        z = 1 + self.states + self.inputs
        tangents = (self.quadratic + self.chance) * self.stages * (1 + self.noises) * z**3
        return DENSE_HANDICAP * (tangents + self._unknowns**3 / 10) < self.stages * self._lifted**3

    @property
    def numbers(self) -> int:
        """About how many the factorisation holds at once."""
        z = 1 + self.states + self.inputs
        if self.is_dense:
            tangents = (self.quadratic + self.chance) * (4 * self.stages + 2 * self.noises) * z**2
            return tangents + 4 * self._unknowns * (self._unknowns + self.stages * z)
        return (2 * self.stages + 8) * self._lifted**2 + (4 + self.noises) * self._lifted * z**2


def newton_solver(
    forms: Forms, point: ChancePoint, equations: Equations, *, transposable: bool = False
) -> Callable[[Residuals], tuple[Step, Pair]]:
    """Factorise once. The result gives the step for any residuals, and how it moves the rows."""
    T, L, z = forms.linear.shape
    q, chance_rows = forms.dynamics.q, len(forms.layout.chance_rows)
    sizes = Sizes(T, forms.s, z - 1 - forms.s, q, L, len(forms.quadratic), chance_rows)
    method = dense if sizes.is_dense else stagewise
    factor = method.factorise(forms, point, equations.stiffness)
    response = functools.partial(method.response, forms, factor)

    def solve(residuals: Residuals) -> tuple[Step, Pair]:
        moved = response(equations.force(residuals))
        return equations.step(residuals, moved), moved

    return solve if transposable else kernel(solve)
