"""The `"riccati"` method: which of the solvers that work on the dual takes a problem."""

import functools
from typing import Any

from jaxtyping import Array, Float

from ..backend.derivatives import custom_jvp, zero_tangent
from ..backend.engine import program
from ..forms.forms import Forms
from . import proximal
from .chance import solver as chance
from .chance.derivative import solution_change as chance_change
from .chance.point import Multipliers, signed
from .condensed import cold
from .dual import solver as dual
from .dual.derivative import solution_change as dual_change
from .solution import Solution
from .stopping import Stopping
from .task import Task


def run(task: Task) -> Solution:
    # A budget counts Newton steps, and a warm start suits them, so pivots are for other calls.
    if task.is_cold and cold.suits(task.problem):
        return _solve(cold.by_pivots, task.forms, task.warm, task.stopping)[0]
    return optimum(task.forms, task.warm, task.stopping)


@program()
def optimum(forms: Forms, warm: Float[Array, " R"], stopping: Stopping) -> Solution:
    """By Newton steps from the multipliers `warm`."""
    return _solve(dual.by_active_set, forms, warm, stopping)[0]


@functools.partial(custom_jvp, nondiff_argnums=[0])
def _solve(
    first_phase: dual.Phase, forms: Forms, warm: Array, stopping: Stopping
) -> tuple[Solution, Any, Array]:
    if forms.layout.chances:
        solver = functools.partial(chance.both_phases, stopping=stopping)
        return proximal.solve(solver, forms, warm, Multipliers(signed(warm), warm), stopping)

    def without_chances(forms: Forms, warm: Array) -> tuple[Solution, None]:
        return dual.both_phases(first_phase, forms, warm, stopping), None

    return proximal.solve(without_chances, forms, warm, None, stopping)


@_solve.defjvp
def _differentiate(first_phase: dual.Phase, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (forms, _, stopping), (solution, multipliers, term) = primals, _solve(first_phase, *primals)
    solved = forms.replace(M=forms.M + term)
    if forms.layout.chances:
        change = chance_change(solved, tangents[0], solution, multipliers, stopping.tol)
    else:
        change = dual_change(solved, tangents[0], solution)
    return (solution, multipliers, term), (change, *zero_tangent((multipliers, term)))
