"""The chance solver, against the SOCP in disturbance feedback and against finite differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
from chance_problems import draw_additive
from chance_socp import solve_socp, two_masses
from numpy.testing import assert_allclose

import jsisdp as js
from jsisdp.solvers.chance import factorisation


def test_the_two_masses_have_their_known_cost_and_infeasibility():
    assert_allclose(solve_socp(two_masses()).cost, 68.736794, rtol=1e-7)
    plan = js.solve(two_masses())
    assert plan.certified
    assert_allclose([plan.cost, plan.lower_bound], 68.736794, rtol=1e-7)
    assert solve_socp(two_masses(2.5, 1)).status == "PrimalInfeasible"
    assert js.solve(two_masses(2.5, 1)).status == js.Status.INFEASIBLE


def test_it_agrees_with_the_socp_on_random_plants():
    verdicts = set()
    for seed in range(60):
        problem = draw_additive(seed)
        plan, (verdict, cost, _) = js.solve(problem), solve_socp(problem, 1e-9)
        verdicts.add(verdict)
        assert plan.status == (
            js.Status.INFEASIBLE if "Infeasible" in verdict else js.Status.SOLVED
        )
        if plan.ok:
            assert_allclose(plan.cost, cost, rtol=2e-6, err_msg=f"seed {seed}")
    assert {"Solved", "PrimalInfeasible"} <= verdicts


def feasible_draws():
    return [p for p in map(draw_additive, range(20)) if solve_socp(p).status == "Solved"]


def test_the_lower_bound_holds_at_any_budget():
    bounds = []
    for problem in feasible_draws():
        optimum = solve_socp(problem, 1e-9).cost
        for budget in (1, 2, 3, 5, 16):
            plan = js.solve(problem, max_iterations=budget)
            assert plan.lower_bound <= optimum * (1 + 1e-7)
            bounds += [] if plan.ok else [plan.lower_bound / optimum]
    assert max(bounds) > 0.9, "No unfinished solve had a bound worth testing."


def test_a_warm_start_saves_steps_and_keeps_the_answer():
    cold_steps = warm_steps = 0
    for problem in feasible_draws():
        nearby = 0.99 * np.asarray(problem.x0)
        cold, warm = js.solve(problem, nearby), js.solve(problem, nearby, warm=js.solve(problem))
        assert_allclose(warm.cost, cold.cost, rtol=1e-6)
        cold_steps, warm_steps = cold_steps + cold.iterations, warm_steps + warm.iterations
    assert warm_steps < cold_steps


def wall_with_a_risk(paper, risk=0.1):
    wall = js.Constraint("state", f=[-2, 1], upper=2.3, risk=risk)
    return paper.replace(constraints=[wall], horizon=4)


def test_its_gradient_is_that_of_finite_differences(paper):
    problem = wall_with_a_risk(paper)

    def first_input(x0, risk):
        return js.solve(eqx.tree_at(lambda p: p.constraints[0].risk, problem, risk), x0).u0[0]

    x0, risk, h = np.asarray(problem.x0), np.float64(0.1), 1e-5
    by_x0, by_risk = jax.jit(jax.grad(first_input, (0, 1)))(x0, risk)
    steps = [(h * e, 0) for e in np.eye(2)] + [(0, h)]
    expected = [(first_input(x0 + a, risk + b) - first_input(x0 - a, risk - b)) for a, b in steps]
    assert abs(by_risk) > 1e-3, "The wall does not bind."
    assert_allclose([*by_x0, by_risk], np.array(expected) / (2 * h), rtol=1e-4)


def test_the_dense_factorisation_gives_the_same_plan(paper, monkeypatch):
    expected = js.solve(wall_with_a_risk(paper))
    monkeypatch.setattr(factorisation.Sizes, "is_dense", True)
    renamed = js.Constraint("state", f=[-2, 1], upper=2.3, risk=0.1, name="compiled anew")
    plan = js.solve(wall_with_a_risk(paper).replace(constraints=[renamed]))
    assert plan.ok and plan.iterations == expected.iterations > 1
    assert_allclose(plan.gains, expected.gains, atol=1e-8)


def test_a_problem_too_large_for_memory_is_refused():
    system = js.System(np.eye(200), np.eye(200), E=np.ones((1, 200)))
    rows = [js.Box("state", -1, 1, risk=0.1)]
    problem = js.Problem(system, js.Cost(1, 1), js.Scaled(1), rows, horizon=200, x0=np.ones(200))
    with pytest.raises(js.InputError, match="horizon"):
        js.solve(problem)
