"""Compile a CVXPY problem, run the solver until it gives a verdict, and check that verdict."""

import dataclasses
import math
from typing import Any

import cvxpy as cp
import numpy as np

from ..status import InputError, Status
from . import residuals
from .balance import run_balanced
from .choice import choose, options_for
from .residuals import Data

# What the solver claims. The residuals decide, however sure it is.
_CLAIMS = {
    cp.OPTIMAL: Status.SOLVED,
    cp.OPTIMAL_INACCURATE: Status.SOLVED,
    cp.INFEASIBLE: Status.INFEASIBLE,
    cp.INFEASIBLE_INACCURATE: Status.INFEASIBLE,
    cp.UNBOUNDED: Status.UNBOUNDED,
    cp.UNBOUNDED_INACCURATE: Status.UNBOUNDED,
    cp.USER_LIMIT: Status.ITERATION_LIMIT,
}
_FROM_DATA = {cp.CLARABEL: residuals.of_clarabel, cp.SCS: residuals.of_scs}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a conic solve gave. The point and the multipliers are in the CVXPY objects."""

    status: Status
    value: float  # infinite when infeasible or unbounded, NaN on failure
    residual: float  # the largest relative residual, or infinity if there is no point
    gap: float  # the absolute difference of the primal and dual objectives


_FAILURE = Outcome(Status.NUMERICAL_FAILURE, math.nan, math.inf, math.inf)


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    *,
    tol: float = 1e-6,
    accuracy: float = 1e-9,
    balance: bool = False,
) -> Outcome:
    """Solve `problem`, and call it solved only if its relative residuals are within `tol`.

    `accuracy` is what Clarabel or SCS is asked for, and `balance` is for data in unknown units. A
    problem with parameters is compiled on the first call only, if it follows CVXPY's rules (DPP).
    """
    name = choose(solver)
    attempts = [(options, False) for options in options_for(name, accuracy)]
    if balance and name == cp.CLARABEL:
        attempts = [(options, True) for options, _ in attempts] + attempts
    outcome = _FAILURE
    for options, balanced in attempts:
        outcome = _attempt(problem, name, options, tol, balanced) or outcome
        if outcome.status in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED):
            break
    return outcome


def _compile(problem: cp.Problem, name: str, options: dict[str, Any]) -> tuple[Data, Any, Any]:
    for parameter in problem.parameters():
        if parameter.value is None:
            raise InputError(f"The parameter {parameter.name()} has no value. Set its .value.")
    try:
        return problem.get_problem_data(
            name, ignore_dpp=not problem.is_dpp(), solver_opts=dict(options)
        )
    except cp.SolverError as error:
        raise InputError(f"solver: {name} cannot take this problem. Choose another.") from error
    except cp.DCPError as error:
        raise InputError("The problem is not convex by CVXPY's rules (DCP). Restate it.") from error


@np.errstate(all="ignore")  # a diverged point overflows
def _attempt(
    problem: cp.Problem, name: str, options: dict[str, Any], tol: float, balanced: bool
) -> Outcome | None:
    """One run of the solver, or None if it gave nothing and left the variables as they were."""
    data, chain, inverse = _compile(problem, name, options)

    def run(numbers: Data) -> Any:
        return chain.solve_via_data(problem, numbers, warm_start=False, solver_opts=dict(options))

    try:
        raw = run_balanced(run, data, tol) if balanced else run(data)
        # Inverting closes MOSEK's task, so it is read first.
        hidden = residuals.of_mosek(data, raw) if name == cp.MOSEK else 0.0
        solution = chain.invert(raw, inverse)
    except BaseException as error:
        # Clarabel's Rust panics are no Exception, and MOSEK's errors are no SolverError.
        foreign = type(error).__module__.startswith(("pyo3_runtime", "mosek"))
        if foreign or isinstance(error, cp.SolverError):
            return None
        raise
    status = _CLAIMS.get(solution.status)
    if status is None:
        return None
    errors = None
    if name in _FROM_DATA:
        errors = (raw.residual, raw.gap) if balanced else _FROM_DATA[name](data, raw)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        proved = (
            solution.status not in cp.settings.INACCURATE if errors is None else errors[0] <= tol
        )
        if not proved:
            return None
        problem.unpack(solution)
        return Outcome(status, float(solution.opt_val), math.inf, math.inf)
    problem.unpack(solution)
    residual, gap = errors or residuals.of_model(problem)
    residual = residuals.largest_entry(residual, hidden)
    if not math.isfinite(residual):
        return _FAILURE
    if status == Status.SOLVED and residual > tol:
        status = Status.INACCURATE
    return Outcome(status, float(problem.value), residual, gap)
