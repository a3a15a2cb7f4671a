"""The solvers against each other and against a plain CVXPY model, on problems with every term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from experiments.random_problems import KINDS, SHAPES, draw, regulation, rescaled
from tests import reference


@pytest.mark.parametrize("shape", SHAPES[:3], ids=str)
def test_riccati_and_sdp_agree(shape):
    statuses = set()
    for seed in range(30):
        problem, feasible = draw(seed, shape, KINDS[(0, 0, 1, 3, 4)[seed % 5]])
        fast, conic = js.solve(problem), js.solve(problem, method="sdp")
        assert fast.ok or not feasible
        assert fast.status == conic.status, seed
        assert_allclose(fast.cost, conic.cost, rtol=1e-5)
        statuses.add(int(fast.status))
    assert statuses == {js.Status.SOLVED, js.Status.INFEASIBLE}


# The plain model is unscaled, so Clarabel may miss its own 1e-7. The assertion is what counts.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("time", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_model_that_shares_no_code_agrees(seed, time):
    problem, _ = draw(seed, SHAPES[2])
    assert_allclose(js.solve(problem, time=time).cost, reference.optimum(problem, time), rtol=1e-5)


def test_a_plan_achieves_its_cost_and_is_flagged_when_it_cannot():
    for seed in range(20):
        problem, _ = draw(seed, SHAPES[2])
        plan = js.solve(problem)
        exact = js.evaluate(problem, None, plan, cov=problem.ambiguity.greatest)
        assert_allclose(exact.cov, plan.cov, rtol=1e-7, atol=1e-9)
        assert (exact.violation < 1e-6) == plan.ok
        assert_allclose(exact.cost if plan.ok else np.inf, plan.cost, rtol=1e-9)


@pytest.mark.parametrize("method", ["riccati", "sdp", "targeted"])
def test_units_do_not_change_the_policy(method):
    problem, _ = draw(1, SHAPES[0], "degenerate")
    x, u, rows = np.array([1e-6, 1e5]), np.array([1e4]), np.logspace(-7, 7, len(problem.names))
    expected = js.solve(problem)
    plan = js.solve(rescaled(problem, x, u, np.array([1e-3]), 1e-9, rows), method=method)
    assert plan.ok
    assert_allclose(plan.cost / 1e-9, expected.cost, rtol=1e-6)
    assert_allclose(np.asarray(plan.feedforward) / u, expected.feedforward, atol=1e-4)
    assert_allclose(np.asarray(plan.gains) * x / u, expected.gains, atol=1e-3)


def test_a_warm_start_never_changes_the_answer():
    warm = None
    for seed in range(20):
        problem, _ = draw(seed, SHAPES[0])
        cold, warm = js.solve(problem), js.solve(problem, warm=warm)
        assert warm.status == cold.status
        assert_allclose(warm.cost, cold.cost, rtol=1e-7)
        if cold.ok:
            assert js.solve(problem, warm=cold).iterations <= 3


def test_a_larger_plant_with_many_rows():
    """Large enough for library products and factorisations, in place of the written-out ones."""
    problem = regulation(0, 13, 2, 1, 2)
    problem = problem.replace(
        constraints=[
            js.Box("stage", -6, 6),
            js.Box("state", -5, 5, penalty=1.0),
            *problem.constraints[:2],
        ]
    )
    plan = js.solve(problem)
    assert plan.ok
    assert plan.iterations > 0
    assert_allclose(plan.cost, reference.optimum(problem), rtol=1e-5)
