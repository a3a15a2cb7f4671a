"""`jit`, `vmap`, `grad`, donation and export. `tests/backend` has the meshes."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js
from experiments.random_problems import SHAPES, draw
from jsisdp.solvers import pipeline
from tests.engines import compiling


def outputs(problem):
    plan = js.solve(problem, tol=1e-9)
    return jnp.array([plan.cost, plan.u0[0], plan.gains[1, 0, 1]])


jacobian = jax.jit(jax.jacrev(outputs))


def check_every_leaf(problem, step=1e-6, rtol=2e-5):
    """Each array's derivative along a random direction, against central differences."""
    rng, derivative = np.random.default_rng(0), jacobian(problem)
    flat, structure = jax.tree.flatten(problem)
    for i, (leaf, slopes) in enumerate(zip(flat, jax.tree.leaves(derivative), strict=True)):
        direction = rng.normal(size=leaf.shape) * np.isfinite(leaf)
        ends = [
            outputs(
                jax.tree.unflatten(structure, [*flat[:i], leaf + h * direction, *flat[i + 1 :]])
            )
            for h in (step, -step)
        ]
        exact = np.asarray(slopes).reshape(3, -1) @ np.ravel(direction)
        assert_allclose(exact, (ends[0] - ends[1]) / (2 * step), rtol=rtol, atol=rtol)


@pytest.mark.parametrize("seed", [2, 4])
def test_gradients_in_all_data_match_finite_differences(seed):
    problem, _ = draw(seed, SHAPES[0])
    # A difference across a singular covariance would leave the valid data.
    problem = problem.replace(x0_cov=problem.x0_cov + 1e-3 * np.eye(2))
    assert (abs(js.solve(problem).multipliers) > 1e-3).sum() >= 3
    check_every_leaf(problem)


def test_gradients_at_the_origin_and_with_no_constraint_active(paper):
    check_every_leaf(paper.replace(x0=[0, 0]))
    check_every_leaf(paper.replace(x0=[0.1, 0.1]))
    check_every_leaf(paper)


def test_gradients_through_a_chance_constraint():
    def first_input(risk):
        wall = js.Constraint("state", f=1, upper=1, risk=risk, steps=[2])
        cost = js.Cost(1, 0.5, 1, x_ref=[5])
        problem = js.Problem(js.System(1, 1, E=1), cost, js.Scaled(1), [wall], horizon=2)
        return js.solve(problem, 0.0, tol=1e-10).u0[0]

    difference = (first_input(0.2 + 1e-4) - first_input(0.2 - 1e-4)) / 2e-4
    assert_allclose(jax.jit(jax.grad(first_input))(0.2), difference, rtol=1e-3)


def test_a_sweep_over_whole_problems_is_one_call(paper):
    gammas = jnp.array([0.5, 1.5, 2.5])
    problems = jax.vmap(lambda gamma: paper.replace(ambiguity=js.Scaled(1.04, gamma)))(gammas)
    costs = jax.vmap(js.solve)(problems).cost
    assert_allclose(costs[1], 92.830639, rtol=1e-6)
    assert costs[0] < costs[1] < costs[2]


def test_new_numbers_never_recompile(paper, monkeypatch):
    with compiling():
        js.solve(paper)
        js.solve(paper, max_iterations=150)
    monkeypatch.setattr(pipeline, "require_room", lambda _: pytest.fail("traced again"))
    wall = js.Constraint("state", f=np.float32([1, 2]), upper=np.inf, name="wall")
    other = paper.replace(constraints=[wall, paper.constraints[1]], ambiguity=js.Scaled(1, 2))
    js.solve(other, [1, 0], time=3, tol=1e-8, max_iterations=20, x0_cov=np.eye(2))
    js.solve(eqx.tree_at(lambda p: p.cost.R, paper, 2 * paper.cost.R), np.float32([0, 1]))
    with pytest.raises(pytest.fail.Exception):
        js.solve(paper.replace(horizon=4))


KEY = jax.random.key(0)
SCALAR = js.Problem(
    js.System(1, 1, C=0.3),
    js.Cost(1, 1, 1),
    js.Scaled(1),
    [js.Box("input", -1, 1)],
    horizon=2,
    x0=1,
)


def everything(x0, key):
    plan = js.solve(SCALAR, x0)
    runs = js.simulate(SCALAR, x0, key, steps=3, paths=2)
    return plan.u0, runs.cost, js.rollout(SCALAR, x0, key, plan, steps=3, paths=2).cost


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_program_has_no_private_mark_and_calls_no_host_code(platform):
    exported = jax.export.export(jax.jit(everything), platforms=[platform])(SCALAR.x0, KEY)
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert "xla_cpu_small_call" not in text
    assert not re.search("callback|lapack", text)


def test_an_exported_solver_gives_the_closed_form():
    """The unconstrained gain is -p / (1 + p), where p = 1 + 1.09 - 1/2 is the next cost to go."""
    exported = jax.export.export(jax.jit(lambda x: js.solve(SCALAR, x).u0))(SCALAR.x0)
    assert_allclose(exported.call(SCALAR.x0), [-1.59 / 2.59])


def test_a_controller_may_be_donated():
    def buffers(*trees):
        return [x.unsafe_buffer_pointer() for x in jax.tree.leaves(trees) if x.size]

    x = jnp.ones(1)
    donating = jax.jit(lambda controller: js.step(SCALAR, controller, x), donate_argnums=0)
    controller = js.start(SCALAR, x)
    for _ in range(2):
        given, (u, controller) = controller, donating(controller)
        assert given.time.is_deleted()
        held = buffers(u, controller, js.start(SCALAR), js.start(SCALAR, x), x, SCALAR.x0)
        assert len(set(held)) == len(held)
    assert_allclose([u, js.solve(SCALAR).u0], -1.59 / 2.59)
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((SCALAR, x)))


@pytest.mark.parametrize("closed_over_by", ["plant", "noise"])
def test_a_plant_or_a_sampler_may_close_over_a_value_under_grad_and_vmap(closed_over_by):
    """With no input, x⁺ = (1 + 0.3 w) x. So two steps with w = a take 1 to (1 + 0.3 a)²."""

    def last_state(a):
        how = {
            "plant": lambda x, u, w: (1 + 0.3 * a) * x,
            "noise": lambda key, shape: jnp.full(shape, a),
        }
        how = {closed_over_by: how[closed_over_by], "steps": 2, "paths": 1}
        return js.rollout(SCALAR, None, KEY, 0.0, **how).states[0, -1, 0]

    assert_allclose(jax.grad(last_state)(2.0), 0.6 * 1.6)
    assert_allclose(jax.vmap(last_state)(jnp.array([0.0, 2.0])), [1, 1.6**2])


def test_a_closed_loop_is_differentiated_in_its_plant():
    problem = SCALAR.replace(constraints=[])

    def last_state(a):
        how = {"plant": lambda x, u, w: a * x + u, "steps": 2, "paths": 1}
        return js.simulate(problem, None, KEY, **how).states[0, -1, 0]

    assert_allclose(jax.grad(last_state)(2.0), 2 * (2 - 1.59 / 2.59))
