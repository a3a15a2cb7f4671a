"""The one place that calls a conic solver, and checks what it returns.

A solver's own "optimal" is not trusted. For Clarabel and SCS, whose raw answers share the form

    minimise ½ x'Px + c'x  with  Ax + s = b,  s in a cone,

the primal residual, the dual residual and the gap are recomputed from the data. For any other
solver, CVXPY's constraint violations and the complementarity of its multipliers are.

Clarabel's tolerances are absolute for data below 1, and its own equilibration spans only a factor
of 10⁴. For data in unknown units, `balance=True` first restates the problem in units of its own.
"""

import dataclasses
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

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


_FAILURE = Outcome(Status.NUMERICAL_FAILURE, math.nan, math.inf, math.inf)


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
    problem: cp.Problem,
    solver: str | None = None,
    *,
    tol: float = 1e-6,
    accuracy: float = 1e-9,
    balance: bool = False,
) -> Outcome:
    """Solve `problem`, and call it solved only if its relative residuals are within `tol`.

    `accuracy` is what Clarabel or SCS is asked for. A problem with parameters is compiled on the
    first call only, if it follows CVXPY's rules for that (DPP).
    """
    name = choose(solver)
    attempts = [(options, False) for options in _options(name, accuracy)]
    if balance and name == cp.CLARABEL:
        attempts = [(options, True) for options, _ in attempts] + attempts
    outcome = _FAILURE
    for options, balanced in attempts:
        latest = _attempt(problem, name, options, tol, balanced)
        # A failure leaves the variables alone, so they still hold the earlier point.
        outcome = outcome if latest is _FAILURE else latest
        if outcome.status in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED):
            break
    return outcome


def _options(name: str, accuracy: float) -> list[dict[str, Any]]:
    """Solver options, to be tried in turn until one gives a verdict."""
    if name == cp.SCS:
        return [{"eps_abs": accuracy, "eps_rel": accuracy}]
    if name != cp.CLARABEL:
        return [{}]
    base: dict[str, Any] = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), accuracy)
    # With chordal decomposition, Clarabel calls 18.0568 optimal on SDPLIB's control1 (17.7846).
    base["chordal_decomposition_enable"] = False
    return [base, base | {"equilibrate_enable": False, "max_step_fraction": 0.9}]


def _compile(problem: cp.Problem, name: str, options: dict[str, Any]) -> tuple[Any, Any, Any]:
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


def _attempt(
    problem: cp.Problem, name: str, options: dict[str, Any], tol: float, balanced: bool
) -> Outcome:
    data, chain, inverse = _compile(problem, name, options)

    def run(numbers: dict[str, Any]) -> Any:
        return chain.solve_via_data(problem, numbers, warm_start=False, solver_opts=dict(options))

    with np.errstate(all="ignore"):  # a diverged point overflows
        try:
            raw = _run_balanced(run, data, tol) if balanced else run(data)
            solution = chain.invert(raw, inverse)
        except BaseException as error:
            # Clarabel's Rust panics are no Exception, and MOSEK's errors are no SolverError.
            foreign = type(error).__module__.startswith(("pyo3_runtime", "mosek"))
            if foreign or isinstance(error, cp.SolverError):
                return _FAILURE
            raise
        status = _STATUSES.get(solution.status)
        if status is None:
            return _FAILURE
        problem.unpack(solution)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Outcome(status, float(solution.opt_val), math.inf, math.inf)
        if balanced:
            residual, gap = raw.residual, raw.gap
        elif name == cp.CLARABEL:
            residual, gap = _raw_residuals(data, raw.x, raw.s, raw.z)
        elif name == cp.SCS:
            residual, gap = _raw_residuals(data, raw["x"], raw["s"], raw["y"])
        else:
            residual, gap = _model_residuals(problem)
    if not math.isfinite(residual):
        return dataclasses.replace(_FAILURE)  # a copy: this failure has overwritten the variables
    if status == Status.SOLVED and residual > tol:
        status = Status.INACCURATE
    return Outcome(status, float(problem.value), residual, gap)


def _run_balanced(run: Callable[[dict[str, Any]], Any], data: dict[str, Any], tol: float) -> Any:
    """Clarabel's answer, found in units where the data, the point and the cost are near 1.

    The sizes of the point and the cost are guessed from the data. If the answer is far smaller, it
    has few correct digits, and the solve is repeated at the sizes that it shows.
    """
    A = data["A"].tocoo()
    sizes, cone = np.abs(A.data), _cone_of_row(data["dims"], A.shape[0])

    def by_cone(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _largest(cone[rows], values, len(cone))[cone]

    # A bound on one variable says nothing of how the variables' units compare.
    coupled = np.bincount(A.row, sizes > 0, len(cone)) > 1
    relative = sizes / _or_one(by_cone(A.row, sizes))[A.row]
    units = 1 / _or_one(_largest(A.col, relative * coupled[A.row], A.shape[1]))
    norms = by_cone(A.row, sizes * units[A.col])
    demands = by_cone(np.arange(len(cone)), np.abs(data["b"]))
    reach = np.where(norms > 0, demands / norms, 0.0)
    point, cost = _size(reach[coupled]) or _size(reach) or 1.0, 1.0

    answer = None
    for _ in range(3):
        rows = 1 / _or_one(np.maximum(norms * point, demands))
        latest, small = _run_scaled(run, data, rows, units * point, cost)
        if answer is not None and not latest.residual <= tol:
            break
        answer = latest
        if small is None or min(small) > 1e-2:
            break
        # An answer of zero never grows, so the steps are limited.
        shrink = [max(ratio, 1e-6) if ratio <= 1e-2 else 1.0 for ratio in small]
        point, cost = point * shrink[0], cost * (shrink[1] if shrink[0] == 1 else 1.0)
    return answer


def _run_scaled(
    run: Callable[[dict[str, Any]], Any],
    data: dict[str, Any],
    rows: np.ndarray,
    columns: np.ndarray,
    cost: float,
) -> tuple[Any, tuple[float, float] | None]:
    """The answer in the original units, and the sizes that its point and cost had when scaled."""
    A = _scale(data["A"], rows, columns)
    c, P = data["c"] * columns, data.get("P")
    quadratic = {} if P is None else {"P": _scale(P, columns, columns)}
    largest = _size(c, *(matrix.data for matrix in quadratic.values()))
    cost *= largest or 1.0
    scaled = data | {"A": A, "b": rows * data["b"], "c": c / cost}
    scaled |= {key: matrix / cost for key, matrix in quadratic.items()}
    raw = run(scaled)
    x, z = np.asarray(raw.x), np.asarray(raw.z)
    residual, gap = _raw_residuals(scaled, x, raw.s, z)
    has_point = str(raw.status) in ("Solved", "AlmostSolved")
    answer = types.SimpleNamespace(
        **{key: getattr(raw, key) for key in ("status", "solve_time", "iterations")},
        x=x * columns,
        z=z * rows * cost,
        obj_val=raw.obj_val * cost,
        residual=residual if has_point else math.inf,
        gap=gap * cost,
    )
    terms = _size(scaled["c"] * x, raw.obj_val) if largest else 1.0
    return answer, (_size(x), terms) if has_point else None


def _cone_of_row(dims: Any, rows: int) -> np.ndarray:
    """Number the cones. A cone survives scaling only if all its rows share the factor."""
    lengths = [1] * (dims.zero + dims.nonneg) + [*dims.soc, *(k * (k + 1) // 2 for k in dims.psd)]
    lengths += [3] * (dims.exp + len(dims.p3d))
    lengths.append(rows - sum(lengths))
    return np.repeat(np.arange(len(lengths)), lengths)


def _scale(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    out = scipy.sparse.csc_array(matrix, copy=True)
    out.data *= rows[out.indices] * np.repeat(columns, np.diff(out.indptr))
    return out


def _largest(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    out = np.zeros(count)
    np.maximum.at(out, groups, values)
    return out


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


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
