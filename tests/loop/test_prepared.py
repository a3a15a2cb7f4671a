"""The prepared controller: the general solver's answers, sooner, and never from stale data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from experiments import condensed_qp
from jsisdp.solvers.condensed.pivots import QP, Outcome, WorkingSet, pivot
from jsisdp.solvers.options import Options
from tests import reference
from tests.reference import integrator


def cart(reference=(0, 0), speed=1.0, thrust=1.0, R=0.1):
    """Hard, soft and rate limits, with a move cost and every kind of noise."""
    system = js.System([[1, 0.1], [0, 1]], [0.005, 0.1], D=[0, 0.02], E=[0, 0.01], c=[0, -0.01])
    rows = [
        js.Box("input", -thrust, thrust),
        js.Box("rate", -0.6, 0.6),
        js.Constraint("state", f=[0, 1], lower=-np.asarray(speed), upper=speed, penalty=3.0),
        js.Constraint("state", f=[1, 0], upper=4),
    ]
    cost = js.Cost(np.diag([1, 0.1]), R, np.eye(2), x_ref=reference, move=0.05)
    return js.Problem(system, cost, js.Scaled(1), rows, horizon=12, x0=[3, 0])


def by_pivots(controller):
    return bool(controller._pivots.answered)


def check_step(problem, controller, x, stepper=js.step):
    """One step, against the Newton and interior-point solver. A budget rules out its pivots."""
    u, after = stepper(problem, controller, x)
    start = {"u_prev": controller.u_prev, "time": int(controller.time)}
    plan = js.solve(problem, x, **start, max_iterations=150)
    assert after.status == plan.status
    assert_allclose(u, plan.u0, atol=2e-6)
    assert_allclose(after.expected.mean[:2], plan.mean[1], atol=1e-6)
    assert_allclose(after.expected.cov[:2, :2], plan.cov[1], atol=1e-8)
    return np.asarray(u), after


@pytest.mark.parametrize("stepper", [js.step, jax.jit(js.step)], ids=["python", "jit"])
def test_new_references_and_bounds_stay_on_the_pivots(stepper):
    rng, problem = np.random.default_rng(0), cart()
    controller, x = js.start(problem), np.array([3.0, 0])
    for t in range(60):
        if t % 4 == 3:
            problem = cart(
                (rng.uniform(-3, 2), 0), rng.choice([0.3, 1, np.inf]), rng.uniform(0.8, 1.2)
            )
        u, controller = check_step(problem, controller, x, stepper)
        assert by_pivots(controller), t
        x = reference.step(problem.system, t, x, u, rng.normal(size=1))


@pytest.mark.parametrize("stepper", [js.step, jax.jit(js.step)], ids=["python", "jit"])
def test_new_matrices_are_never_answered_from_the_old_ones(stepper):
    problem, x = cart(thrust=5.0), np.array([0.1, 0])
    _, controller = stepper(problem, js.start(problem), x)
    changes = [
        lambda p: p.cost.R,
        lambda p: p.cost.S,
        lambda p: p.system.A,
        lambda p: p.system.D,
        lambda p: p.ambiguity.gamma,
        lambda p: p.constraints[2].f,
    ]
    for where in changes:
        changed = eqx.tree_at(where, problem, replace_fn=lambda leaf: 1.3 * leaf)
        _, after = check_step(changed, controller, x, stepper)
        assert not by_pivots(after)
        # In Python, matrices that stay are prepared. Going back is a change too.
        _, after = check_step(changed, after, x, stepper)
        assert by_pivots(after) == (stepper is js.step)
        check_step(problem, after, x, stepper)


def test_a_problem_with_other_constraints_starts_afresh():
    problem, x = cart(), np.array([3.0, 0])
    _, controller = js.step(problem, js.start(problem), x)
    u, after = js.step(problem.replace(constraints=[js.Box("input", -0.25, 0.25)]), controller, x)
    assert (after.ok, after.time, u[0]) == (True, 2, -0.25)
    with pytest.raises(js.InputError, match="controller"):
        js.step(reference.integrator(), controller, [0.0])


@pytest.mark.parametrize("stepper", [js.step, jax.jit(js.step)], ids=["python", "jit"])
def test_the_plan_that_the_pivots_skipped_is_there_when_it_is_needed(stepper):
    problem, x = cart((1, 0)), np.array([3.0, 0])
    _, controller = stepper(problem, js.start(cart()), x)
    assert by_pivots(controller)
    assert_allclose(controller.plan.cost, reference.optimum(problem), rtol=1e-6)
    # With no measurement the old plan goes on, though the problem has changed since.
    u, blind = stepper(cart(), controller, np.array([np.nan, 0]))
    assert (blind.status, blind.age) == (js.Status.INVALID_INPUT, 2)
    assert_allclose(u, controller.plan.feedforward[1], atol=1e-6)
    _, infeasible = check_step(problem, controller, np.array([5.0, 1]), stepper)
    assert infeasible.plan.status == js.Status.INFEASIBLE
    assert by_pivots(check_step(problem, infeasible, x, stepper)[1])


def test_a_preview_in_a_simulation_is_that_of_the_general_solver():
    ramp = np.column_stack([np.linspace(0, 2, 15), np.zeros(15)])
    problem = cart(ramp, speed=np.linspace(1, 0.4, 20))
    runs = js.simulate(problem, None, jax.random.key(0), steps=25, paths=2)
    controller = js.start(problem)
    for t in range(25):
        u, controller = check_step(problem, controller, np.asarray(runs.states[1, t]))
        assert by_pivots(controller)
        assert_allclose(runs.inputs[1, t], u, atol=1e-8)


def test_quadratic_rows_use_the_pivots_while_they_are_slack(paper):
    controller, x, used = js.start(paper), np.asarray(paper.x0), []
    for t in range(30):
        u, controller = check_step(paper, controller, x)
        binds = controller.plan.multipliers[-1, 1] > 1e-9
        assert by_pivots(controller) != binds
        x, used = reference.step(paper.system, t, x, u, np.zeros(1)), [*used, by_pivots(controller)]
    assert not used[0] and used[-1]


def test_predicted_restarts_follow_the_plans_own_moments():
    problem = cart()
    controller, mean, cov = js.start(problem, x0_cov=0.1 * np.eye(2)), problem.x0, 0.1 * np.eye(2)
    plan, x = js.solve(problem, mean, x0_cov=cov), np.array([3.1, -0.2])
    u, controller = js.step(problem, controller, x, restart="predicted")
    assert by_pivots(controller)
    assert_allclose(u, plan.u0 + plan.gains[0] @ (x - mean), atol=1e-8)
    assert_allclose(controller.expected.cov[:2, :2], plan.cov[1], atol=1e-10)
    assert_allclose(controller.expected.cov[2:], plan.last_input.cov[1], atol=1e-10)


def test_a_long_loop_matches_daqp_and_does_not_drift():
    """Additive noise keeps the limits coming and going, so the inverse is updated throughout."""
    system = js.System([[1, 0.1], [0, 1.01]], [0.005, 0.1], E=[0, 0.12])
    cost = js.Cost(np.eye(2), 0.01, np.eye(2))
    problem = js.Problem(
        system, cost, js.Scaled(1), [js.Box("input", -1, 1)], horizon=25, x0=[1, 0]
    )
    runs = js.simulate(problem, None, jax.random.key(1), steps=20_000, paths=1)
    assert runs.failed_steps == 0
    peer = condensed_qp.by_daqp(condensed_qp.condensed(condensed_qp.plain_data(problem)))
    assert_allclose(runs.inputs[0], [peer(x) for x in np.asarray(runs.states[0, :-1])], atol=2e-6)
    assert 0.1 < np.mean(abs(runs.inputs) > 1 - 1e-9) < 0.9


def test_vast_multipliers_are_not_kept():
    """A state on the edge of the feasible ones leaves such a pair. They cancel, and hide errors."""
    rows = [
        js.Constraint("input", f=1, upper=1, steps=[0]),
        js.Constraint("input", f=1, lower=1, steps=[0]),
    ]
    problem, x = cart().replace(constraints=rows), np.array([3.0, 0])
    controller = js.start(problem)
    vast = jnp.array([1e17, -1e17])
    controller = eqx.tree_at(lambda c: c._pivots.working.multipliers, controller, vast)
    for by_general_solver in (True, False):
        u, controller = js.step(problem, controller, x)
        assert u == pytest.approx(1) and by_pivots(controller) != by_general_solver


def test_a_ruined_inverse_is_rebuilt():
    problem = cart()
    _, controller = js.step(problem, js.start(problem), np.array([3.0, 0]))
    preparation = controller._preparation
    window, working = preparation.current.tree.window, controller._pivots.working
    assert (working.rows >= 0).sum() > 3
    matrices = preparation.prepared.matrices
    free = window.free + jnp.array([2.9, -0.05, 0]) @ matrices.from_state
    qp, stopping = (
        QP(matrices, free, jnp.ones(()), window.bounds),
        Options(tol=jnp.array(1e-6)).stopping,
    )
    ruined = working._replace(inverse=0.3 * working.inverse)
    empty = WorkingSet.empty(len(working.sides), len(working.rows))
    found, expected = (jax.jit(pivot)(qp, start, 500, stopping) for start in (ruined, empty))
    assert found.outcome == expected.outcome == Outcome.OPTIMAL
    assert_allclose(found.outputs[-1], expected.outputs[-1], atol=1e-9)


def test_a_step_has_the_gradient_of_a_solve():
    def first_inputs(R):
        problem = cart(thrust=5.0, R=R)
        stepped, _ = js.step(problem, js.start(problem), jnp.array([0.1, 0]))
        return stepped[0]

    def solved(R):
        return js.solve(cart(thrust=5.0, R=R), [0.1, 0], max_iterations=150).u0[0]

    difference = (solved(0.1 + 1e-6) - solved(0.1 - 1e-6)) / 2e-6
    assert abs(difference) > 0.1
    assert_allclose(jax.jit(jax.jacfwd(first_inputs))(0.1), difference, rtol=1e-6)


def test_a_reference_given_to_a_step_is_for_that_step_alone():
    problem = integrator([js.Box("input", -1, 1)], x0=0.5)
    controller = js.start(problem)
    for x_ref in (None, [0.8], [[0.0], [0.0], [3.0]], None, [-0.2]):
        time, (u, controller) = controller.time, js.step(problem, controller, [0.5], x_ref=x_ref)
        expected = js.solve(problem.replace(cost=js.Cost(1, 0.1, 1, x_ref=x_ref)), time=time)
        assert_allclose([*u, controller.plan.cost], [*expected.u0, expected.cost], atol=1e-9)
