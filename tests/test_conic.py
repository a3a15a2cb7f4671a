import math
import types

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from jsisdp import InputError, Status, conic


def largest_eigenvalue():
    """The matrix has the eigenvalues 1 and 3."""
    t = cp.Variable()
    return cp.Problem(cp.Minimize(t), [t * np.eye(2) >> np.array([[2, 1], [1, 2]])])


@pytest.mark.parametrize(
    ("solver", "balance"), [("clarabel", False), ("clarabel", True), ("scs", False)]
)
def test_the_value_and_the_multiplier_of_an_sdp(solver, balance):
    problem = largest_eigenvalue()
    outcome = conic.solve(problem, solver, balance=balance)
    assert outcome.status == Status.SOLVED and outcome.residual <= 1e-6
    assert outcome.value == pytest.approx(3, abs=1e-7)
    assert problem.constraints[0].dual_value == pytest.approx(np.full((2, 2), 0.5), abs=1e-6)


def test_other_solvers_are_checked_through_the_model():
    x = cp.Variable(2)
    outcome = conic.solve(cp.Problem(cp.Maximize(x[0]), [cp.sum(x) == 1, x >= -1]), "highs")
    assert (outcome.status, outcome.value) == (Status.SOLVED, pytest.approx(2))
    assert outcome.residual <= 1e-9


@pytest.mark.parametrize("balance", [False, True])
def test_infeasible_and_unbounded(balance):
    x = cp.Variable()
    empty = conic.solve(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), balance=balance)
    endless = conic.solve(cp.Problem(cp.Maximize(x), [x >= 1]), balance=balance)
    assert (empty.status, empty.value) == (Status.INFEASIBLE, math.inf)
    assert (endless.status, endless.value) == (Status.UNBOUNDED, math.inf)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("price", [1e-12, 1e12])
def test_balancing_removes_units(size, price):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(price * (3 * x[0] + 4 * x[1])), [cp.norm(x) <= size])
    assert conic.solve(problem, "clarabel", balance=True).status == Status.SOLVED
    assert x.value / size == pytest.approx([0.6, 0.8], abs=1e-6)
    assert problem.constraints[0].dual_value / price == pytest.approx(5, abs=1e-6)


def test_balancing_keeps_exponential_and_power_cones():
    p, y = cp.Variable(4), cp.Variable()
    constraints = [cp.sum(p) == 1, cp.PowCone3D(400, 1, y, 0.5)]
    outcome = conic.solve(
        cp.Problem(cp.Maximize(cp.sum(cp.entr(p)) + y), constraints), balance=True
    )
    assert outcome.value == pytest.approx(math.log(4) + 20, abs=1e-6)


@pytest.mark.parametrize("balance", [False, True])
@pytest.mark.parametrize("part", ["x", "z"])
def test_a_wrong_answer_that_the_solver_calls_optimal_is_refused(part, balance, monkeypatch):
    real = CLARABEL.solve_via_data

    def wrong(*arguments, **options):
        raw = real(*arguments, **options)
        fields = {name: getattr(raw, name) for name in dir(raw) if not name.startswith("_")}
        return types.SimpleNamespace(**fields | {part: 1.01 * np.array(fields[part])})

    monkeypatch.setattr(CLARABEL, "solve_via_data", wrong)
    assert (
        conic.solve(largest_eigenvalue(), "clarabel", balance=balance).status == Status.INACCURATE
    )


def test_a_crash_in_the_solver_is_a_status(monkeypatch):
    def crash(*arguments, **options):
        raise type("PanicException", (BaseException,), {"__module__": "pyo3_runtime"})

    monkeypatch.setattr(CLARABEL, "solve_via_data", crash)
    assert conic.solve(largest_eigenvalue(), "clarabel").status == Status.NUMERICAL_FAILURE


def test_mosek_is_chosen_only_with_a_licence(monkeypatch):
    monkeypatch.setattr(conic, "mosek_is_licensed", lambda: True)
    assert conic.choose() == cp.MOSEK
    monkeypatch.setattr(conic, "mosek_is_licensed", lambda: False)
    assert conic.choose() == cp.CLARABEL
    with pytest.raises(InputError, match="licence"):
        conic.choose("mosek")


def test_bad_input():
    x = cp.Variable()
    with pytest.raises(InputError, match="Did you mean 'CLARABEL'"):
        conic.choose("clarabell")
    with pytest.raises(InputError, match="cannot take"):
        conic.solve(largest_eigenvalue(), "osqp")
    with pytest.raises(InputError, match="not convex"):
        conic.solve(cp.Problem(cp.Maximize(x**2)))
