"""The one place that calls a conic solver, and checks what it returns.

A solver's own "optimal" is not trusted. For Clarabel and SCS, whose raw answers share the form

    minimise ½ x'Px + c'x  with  Ax + s = b,  s in a cone,

the primal residual, the dual residual and the gap are recomputed from the data. For any other
solver, CVXPY's constraint violations and the complementarity of its multipliers are.
"""

import dataclasses
import functools
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from .status import InputError, Status, one_of

_STATUSES = {
    cp.OPTIMAL: Status.SOLVED,
    cp.OPTIMAL_INACCURATE: Status.SOLVED,  # the residuals decide
    cp.INFEASIBLE: Status.INFEASIBLE,
    cp.INFEASIBLE_INACCURATE: Status.INFEASIBLE,
    cp.UNBOUNDED: Status.UNBOUNDED,
    cp.UNBOUNDED_INACCURATE: Status.UNBOUNDED,
    cp.USER_LIMIT: Status.ITERATION_LIMIT,
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a conic solve gave. The point and the multipliers are in the CVXPY objects."""

    status: Status
    value: float  # infinite when infeasible or unbounded, NaN on failure
    residual: float  # the largest relative residual, or infinity if there is no point
    gap: float  # the absolute difference of the primal and dual objectives


@functools.cache
def _installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


@functools.cache
def mosek_is_licensed() -> bool:
    """Whether MOSEK is installed and will solve: it checks its licence only then."""
    try:
        import mosek
    except ImportError:
        return False
    try:
        with mosek.Task() as task:
            task.appendvars(1)
            task.optimize()
    except mosek.Error:
        return False
    return True


def choose(solver: str | None = None) -> str:
    """The CVXPY name of the solver to use: the user's, else licensed MOSEK, else Clarabel."""
    if solver is None:
        return cp.MOSEK if mosek_is_licensed() else cp.CLARABEL
    name = str(solver).upper()
    if name == cp.MOSEK and not mosek_is_licensed():
        raise InputError(
            "solver: MOSEK is not installed or has no licence. Install the 'mosek' extra and put "
            "the licence at ~/mosek/mosek.lic, or leave solver unset to use Clarabel."
        )
    return name if name == cp.MOSEK else one_of("solver", name, _installed())


def solve(
    problem: cp.Problem, solver: str | None = None, *, tol: float = 1e-6, accuracy: float = 1e-9
) -> Outcome:
    """Solve `problem`, and call it solved only if its relative residuals are within `tol`.

    `accuracy` is what the solver is asked for. A problem with parameters is compiled on the first
    call only.
    """
    name = choose(solver)
    for options in _attempts(name, accuracy):
        outcome = _attempt(problem, name, options, tol)
        if outcome.status in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED):
            break
    return outcome


def _attempts(name: str, accuracy: float) -> list[dict[str, Any]]:
    """Solver options, to be tried in turn until one gives a verdict."""
    if name == cp.SCS:
        return [{"eps_abs": accuracy, "eps_rel": accuracy}]
    if name != cp.CLARABEL:
        return [{}]
    # With chordal decomposition, Clarabel calls 18.0568 optimal on SDPLIB's control1 (17.7846).
    base = {"chordal_decomposition_enable": False}
    base |= dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), accuracy)  # type: ignore[arg-type]
    return [base, base | {"equilibrate_enable": False, "max_step_fraction": 0.9}]


def _attempt(problem: cp.Problem, name: str, options: dict[str, Any], tol: float) -> Outcome:
    failure = Outcome(Status.NUMERICAL_FAILURE, math.nan, math.inf, math.inf)
    try:
        data, chain, inverse = problem.get_problem_data(name, solver_opts=dict(options))
    except cp.SolverError as error:
        raise InputError(f"solver: {name} cannot take this problem. Choose another.") from error
    except cp.DCPError as error:
        raise InputError("The problem is not convex by CVXPY's rules (DCP). Restate it.") from error
    try:
        raw = chain.solve_via_data(problem, data, warm_start=False, solver_opts=dict(options))
        solution = chain.invert(raw, inverse)
    except BaseException as error:
        # Clarabel reports a failed eigendecomposition as a Rust panic, which is no Exception.
        if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
            return failure
        raise
    status = _STATUSES.get(solution.status)
    if status is None:
        return failure
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # overflow in a diverged point
        problem.unpack(solution)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Outcome(status, float(solution.opt_val), math.inf, math.inf)
        if name == cp.CLARABEL:
            residual, gap = _raw_residuals(data, raw.x, raw.s, raw.z)
        elif name == cp.SCS:
            residual, gap = _raw_residuals(data, raw["x"], raw["s"], raw["y"])
        else:
            residual, gap = _model_residuals(problem)
    if not math.isfinite(residual):
        return failure
    if status == Status.SOLVED and residual > tol:
        status = Status.INACCURATE
    return Outcome(status, float(problem.value), residual, gap)


def _size(*arrays: Any) -> float:
    return float(np.max([np.max(np.abs(array), initial=0.0) for array in arrays]))


def _raw_residuals(data: dict[str, Any], *answer: Any) -> tuple[float, float]:
    x, s, z = (np.asarray(part, dtype=float) for part in answer)
    A, b, c = data["A"], data["b"], data["c"]
    Px = data["P"] @ x if data.get("P") is not None else np.zeros_like(x)
    Ax, Az = A @ x, A.T @ z
    primal = _size(Ax + s - b) / _size(1.0, Ax, s, b)
    dual = _size(Px + Az + c) / _size(1.0, Px, Az, c)
    gap = abs(float(x @ Px + c @ x + b @ z))
    return _size(primal, dual, gap / _size(1.0, c @ x, b @ z)), gap


def _model_residuals(problem: cp.Problem) -> tuple[float, float]:
    worst, gap = 0.0, 0.0
    for constraint in problem.constraints:
        size = _size(1.0, *(side.value for side in constraint.args))
        worst = _size(worst, _size(constraint.violation()) / size)
        if len(constraint.dual_variables) == 1 and constraint.dual_value is not None:
            gap += abs(np.vdot(constraint.dual_value, constraint.expr.value))
    return _size(worst, gap / _size(1.0, problem.value)), float(gap)
