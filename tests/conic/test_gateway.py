import math
import types

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from jsisdp import InputError, Status, conic

every_check = pytest.mark.parametrize(
    ("solver", "balance"), [("clarabel", False), ("clarabel", True), ("scs", False)]
)


def largest_eigenvalue():
    """The matrix has the eigenvalues 1 and 3."""
    t = cp.Variable()
    return cp.Problem(cp.Minimize(t), [t * np.eye(2) >> np.array([[2, 1], [1, 2]])])


@every_check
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


@every_check
def test_infeasible_and_unbounded(solver, balance):
    x = cp.Variable()
    empty = conic.solve(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), solver, balance=balance)
    endless = conic.solve(cp.Problem(cp.Maximize(x), [x >= 1]), solver, balance=balance)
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
@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda raw: {"x": 1.01 * np.array(raw.x)}, Status.INACCURATE),
        (lambda raw: {"z": 1.01 * np.array(raw.z)}, Status.INACCURATE),
        (lambda raw: {"status": "PrimalInfeasible"}, Status.NUMERICAL_FAILURE),
        (lambda raw: {"status": "AlmostDualInfeasible"}, Status.NUMERICAL_FAILURE),
    ],
)
def test_a_false_claim_of_the_solver_is_refused(change, status, balance, monkeypatch):
    real = CLARABEL.solve_via_data

    def wrong(*arguments, **options):
        raw = real(*arguments, **options)
        fields = {name: getattr(raw, name) for name in dir(raw) if not name.startswith("_")}
        return types.SimpleNamespace(**fields | change(raw))

    monkeypatch.setattr(CLARABEL, "solve_via_data", wrong)
    assert conic.solve(largest_eigenvalue(), "clarabel", balance=balance).status == status


def test_a_crash_in_the_solver_is_a_status(monkeypatch):
    def crash(*arguments, **options):
        raise type("PanicException", (BaseException,), {"__module__": "pyo3_runtime"})

    monkeypatch.setattr(CLARABEL, "solve_via_data", crash)
    assert conic.solve(largest_eigenvalue(), "clarabel").status == Status.NUMERICAL_FAILURE


def test_bad_input():
    x = cp.Variable()
    with pytest.raises(InputError, match="Did you mean 'CLARABEL'"):
        conic.choose("clarabell")
    with pytest.raises(InputError, match="cannot take"):
        conic.solve(largest_eigenvalue(), "osqp")
    with pytest.raises(InputError, match="not convex"):
        conic.solve(cp.Problem(cp.Maximize(x**2)))
