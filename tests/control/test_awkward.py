"""Infeasible, degenerate and broken inputs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from tests import reference
from tests.reference import double_integrator, integrator

both = pytest.mark.parametrize("method", ["riccati", "sdp"])


@pytest.mark.parametrize("method", ["riccati", "sdp", "targeted"])
def test_an_infeasible_start_names_the_bound_and_leaves_no_trace(method):
    problem, plan = double_integrator(), None
    for _ in range(2):
        plan = js.solve(problem, method=method, warm=plan)
        assert plan.status == js.Status.INFEASIBLE
        assert plan.cost == np.inf
    # Full braking from position 2 reaches 2 - 0.005 t².
    gives = [(c.step, c.give) for c in plan.conflicts if c.name == "position"]
    assert_allclose(gives, [(t, 1.5 - 0.005 * t**2) for t in range(1, 9)], atol=1e-5)
    assert_allclose(plan.u0, [-1], atol=1e-6)
    assert "'position' must give by up to 1.495" in plan.message
    assert "'thrust[0]' holds" in plan.message
    after = js.solve(problem, [0, 0], method=method, warm=plan)
    assert after.ok
    assert not after.conflicts
    assert_allclose(after.feedforward, 0, atol=1e-5)


@both
def test_input_limits_that_contradict_each_other(method):
    rows = [js.Constraint("input", f=1, upper=1), js.Constraint("input", f=1, lower=3)]
    plan = js.solve(integrator(rows), method=method)
    assert plan.status == js.Status.INFEASIBLE
    assert_allclose(plan.excess[:-1].sum(axis=1), 2, atol=1e-5)


@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_a_bound_that_no_input_reaches_in_time(angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    system = js.System(turn @ [[1, 0.1], [0, 1]] @ turn.T, turn @ [0, 0.1])
    problem = double_integrator(
        system=system, constraints=[js.Constraint("state", f=turn[:, 0], upper=0.5)]
    )
    plan = js.solve(problem, turn @ [2, 0])
    assert [conflict[1:] for conflict in plan.conflicts] == [(1, pytest.approx(1.5))]
    assert js.solve(problem, turn @ [0.4, 1 + 1e-10]).ok


@both
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_state_that_is_not_finite_is_a_status(method, bad):
    plan = js.solve(double_integrator(), [bad, 0], method=method)
    assert plan.status == js.Status.INVALID_INPUT
    assert plan.iterations == 0
    assert not plan.certified


def test_one_bad_member_of_a_batch_fails_alone():
    problem, starts = double_integrator(), np.array([[np.nan, 0], [-3, 0], [2, 0]])
    plans = jax.vmap(lambda x: js.solve(problem, x))(starts)
    assert plans.status.tolist() == [
        js.Status.INVALID_INPUT,
        js.Status.SOLVED,
        js.Status.INFEASIBLE,
    ]
    assert plans.ok.tolist() == plans.certified.tolist() == [False, True, False]
    with pytest.raises(js.InputError, match="Index a batch"):
        _ = plans.message
    assert_allclose(plans.cost[1], reference.optimum(problem.replace(x0=starts[1])), rtol=1e-6)


@both
def test_untidy_constraints_give_the_tidy_plan(paper, method):
    wall, terminal = paper.constraints
    pin = {"on": "state", "f": [1, 0], "steps": [4]}
    tidy = js.solve(
        paper.replace(constraints=[wall, terminal, js.Constraint(**pin, lower=-0.5, upper=-0.5)])
    )
    untidy = [
        *(wall, wall, terminal, terminal),
        *(js.Constraint(**pin, lower=-0.5), js.Constraint(**pin, upper=-0.5)),
        js.Constraint("state", f=[0, 0], lower=0, upper=0),
        js.Box("input", [-np.inf, -1e20], [np.inf, 1e30]),
    ]
    plan = js.solve(paper.replace(constraints=untidy), method=method)
    assert plan.ok
    assert_allclose(plan.cost, tidy.cost, rtol=1e-7)
    assert_allclose(plan.feedforward, tidy.feedforward, atol=1e-4)


@both
def test_an_input_that_neither_costs_nor_acts(method):
    cost = js.Cost(1, np.diag([1, 0]), 1)
    problem = js.Problem(
        js.System(1, [1, 0]), cost, None, [js.Box("input", -0.2, 0.2)], horizon=1, x0=1
    )
    plan = js.solve(problem, method=method)
    assert plan.ok
    assert_allclose(plan.cost, 1 + 0.2**2 + 0.8**2, rtol=1e-7)


@both
def test_free_inputs_under_a_bound(method):
    """Two free inputs do the same thing, so only their bounds say how to share the work."""
    limits = [js.Box("input", -0.3, 0.3)]
    problem = js.Problem(
        js.System(1, [1, 1]), js.Cost(1, np.zeros((2, 2)), 1), None, limits, horizon=3, x0=1
    )
    plan = js.solve(problem, method=method)
    assert plan.ok
    assert_allclose(plan.cost, 1 + 0.4**2, rtol=1e-6)


def test_bad_values_that_only_a_trace_lets_through_are_statuses():
    @jax.jit
    def status(R, gamma):
        system = js.System(1, 1, C=0.1)
        return js.solve(
            js.Problem(system, js.Cost(1, R, 1), js.Scaled(1, gamma), horizon=3), 1.0
        ).status

    cases = [(1.0, 1.0), (-5.0, 1.0), (np.nan, 1.0), (1.0, -1.0)]
    expected = [
        js.Status.SOLVED,
        js.Status.UNBOUNDED,
        js.Status.INVALID_INPUT,
        js.Status.INVALID_INPUT,
    ]
    assert [int(status(*case)) for case in cases] == expected


def test_overflow_is_never_called_solved():
    problem = js.Problem(js.System(1e30, 0), js.Cost(1, 1), horizon=20, x0=1)
    assert js.solve(problem).status == js.Status.NUMERICAL_FAILURE


def test_a_far_set_point_costs_no_digits():
    near = js.solve(integrator([js.Box("state", upper=0.5)], x_ref=[1]))
    far = js.solve(integrator([js.Box("state", upper=1e9 + 0.5)], x0=1e9, x_ref=[1e9 + 1]))
    assert_allclose(far.cost, near.cost, rtol=1e-7)


def test_a_small_budget_is_an_iteration_limit(paper):
    assert js.solve(paper, max_iterations=2).status == js.Status.ITERATION_LIMIT


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"x0": [1, 2, 3]}, "x0"),
        ({"method": "ricatti"}, "Did you mean 'riccati'"),
        ({"tol": 0.0}, "tol"),
        ({"time": -1}, "time"),
        ({"tuple_size": 3}, "tuple_size.*method='targeted'"),
        ({"method": "exchange", "search": js.sip.Annealing()}, "search"),
        ({"method": "targeted", "stop": 5}, "stop: give a Stop"),
        ({"warm": 3}, "warm"),
        ({"x0_cov": -np.eye(2)}, "x0_cov"),
        ({"method": "sdp", "solver": "nonesuch"}, "solver"),
    ],
)
def test_bad_arguments_name_the_field(paper, arguments, field):
    with pytest.raises(js.InputError, match=field):
        js.solve(paper, **arguments)


@pytest.mark.parametrize(
    "call",
    [
        lambda path: js.solve(path),
        lambda path: js.lqr(path),
        lambda path: js.stability(path, 1.0),
        lambda path: js.step(path, None, 1.0),
        lambda path: js.summarise(path, None),
        lambda path: js.plot.bands(path, None),
        lambda path: js.plot.ellipses(path, None),
    ],
)
def test_a_path_in_place_of_a_problem(call):
    with pytest.raises(js.InputError, match=r"problem: .*jsisdp\.load"):
        call("paper.toml")


def test_work_past_the_memory_limit_is_refused(paper):
    power = js.Constraint("input", H=np.eye(2), upper=1)
    with pytest.raises(js.InputError, match=r"horizon.*limit is 8 GiB"):
        js.solve(paper.replace(horizon=100_000, constraints=[power]))


def test_float32_mode_is_refused(paper):
    with jax.enable_x64(False), pytest.raises(js.InputError, match="jax_enable_x64"):
        js.solve(paper)
