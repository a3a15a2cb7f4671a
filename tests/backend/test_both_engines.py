"""NumPy and compiled code give the same answers. Here XLA optimises as it does for users."""

import jax
import numpy as np
import pytest
from chance_problems import draw_with_risks
from numpy.testing import assert_allclose
from random_problems import KINDS, SHAPES, Shape, draw
from saddle_stress import problem_of

import jsisdp as js
from jsisdp.backend.part import replaced
from jsisdp.solvers.chance import factorisation
from tests.engines import compiling, on_numpy
from tests.reference import double_integrator, integrator


@pytest.fixture(autouse=True)
def as_for_users(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def on_both(work):
    with on_numpy():
        plain = work()
    with compiling():
        compiled = work()
    kinds = [jax.tree.map(lambda x: (x.shape, x.dtype), each) for each in (plain, compiled)]
    assert jax.tree.leaves(kinds[0]) == jax.tree.leaves(kinds[1])
    return jax.device_get((plain, compiled))


def statuses_of(problems, rtol=1e-6):
    """A name of its own keeps each from what other tests have compiled without optimisation."""
    statuses = set()
    for problem in problems:
        first, *others = problem.constraints
        named = problem.replace(constraints=[replaced(first, name="optimised"), *others])
        plain, compiled = on_both(lambda named=named: js.solve(named))
        assert plain.status == compiled.status
        if plain.ok:
            assert_allclose(plain.cost, compiled.cost, rtol=rtol)
            size = abs(plain.feedforward).max(axis=0)
            assert (abs(plain.u0 - compiled.u0) <= 1e-4 * size).all()
        statuses.add(js.Status(plain.status))
    return statuses


BOTH_VERDICTS = {js.Status.SOLVED, js.Status.INFEASIBLE}


@pytest.mark.parametrize("shape", SHAPES[:2], ids=["newton", "pivots"])
def test_on_the_stress_problems(shape):
    problems = [draw(seed, shape, KINDS[seed % 5]).problem for seed in range(40)]
    assert statuses_of(problems) == BOTH_VERDICTS


def test_with_inputs_that_cost_nothing():
    """The price pulls each input to a bound, by proximal rounds."""
    box = js.Box("input", -1, 2, name="optimised")
    problem = integrator([box], Q=0, R=0, S=0, u_price=[[1], [-1], [1]], horizon=3)
    for plan in on_both(lambda: js.solve(problem)):
        assert plan.ok
        assert_allclose(plan.feedforward[:, 0], [-1, 2, -1], atol=1e-6)


def test_with_risks():
    shape = Shape(2, 1, 2, 4, quadratic=False, rate=False)
    assert statuses_of(draw_with_risks(seed, shape).problem for seed in range(10)) == BOTH_VERDICTS


def test_with_risks_by_the_dense_factorisation(monkeypatch):
    monkeypatch.setattr(factorisation.Sizes, "is_dense", True)
    shape = Shape(2, 1, 1, 3, quadratic=True, rate=False)
    assert js.Status.SOLVED in statuses_of(
        draw_with_risks(seed, shape).problem for seed in range(4)
    )


def test_with_a_ball():
    problems = (problem_of(seed, "quadratic, Frobenius") for seed in range(6))
    assert statuses_of(problems) == BOTH_VERDICTS


def test_a_step_and_its_filter():
    """The measurements are lost once, and once put the cart beyond its wall. So the pivots, the
    general solver and the plan that was skipped all have their turn.
    """
    observer = js.Observer([1, 0], 1e-4, process_cov=1e-2, disturbance="input")
    problem = double_integrator(horizon=5, x0=[0.2, 0], observer=observer)

    def loop():
        controller, found = js.start(problem), []
        for y in (0.2, 0.21, np.nan, 0.2, 3, 0.1, 0.1, 0.1, 0.1):
            u, controller = js.step(problem, controller, [y], on_infeasible="continue")
            found.append((u, controller.status, controller.estimate, controller.estimate_cov))
        return found

    plain, compiled = on_both(loop)
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-7), plain, compiled)
    assert {js.Status(status) for _, status, *_ in plain} == BOTH_VERDICTS


def test_a_simulation():
    system = js.System([[1, 0.1], [0, 1]], [0.005, 0.1], D=[0, 0.02])
    problem = double_integrator(system=system, ambiguity=js.Scaled(1), horizon=9, x0=[-2, 0])
    plain, compiled = on_both(
        lambda: js.simulate(problem, None, jax.random.key(0), steps=30, paths=2)
    )
    assert plain.failed_steps == 0
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-9), plain, compiled)
