"""Properties of the covariance recursion."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jsisdp as js
from tests import reference

d, m, q, N = 3, 2, 2, 3
seeds = st.integers(0, 2**32 - 1)


def random_case(seed):
    rng = np.random.default_rng(seed)
    shapes = {"A": (2, d, d), "B": (d, m), "C": (q, d, d), "D": (q, d, m), "E": (q, d), "c": (d,)}
    plant = {name: 0.6 * rng.normal(size=shape) for name, shape in shapes.items()}
    cost = js.Cost(
        np.eye(d), np.eye(m), 2 * np.eye(d), cross=0.1 * rng.normal(size=(d, m)),
        x_ref=rng.normal(size=(N + 1, d)), u_ref=rng.normal(size=m), move=np.eye(m),
    )  # fmt: skip
    root = rng.normal(size=(q, q)) * [1, rng.integers(2)]
    start = {"x0": rng.normal(size=d), "u_prev": rng.normal(size=m)}
    problem = js.Problem(js.System(**plant), cost, js.Scaled(root @ root.T), horizon=N, **start)
    policy = js.Policy(*(rng.normal(size=(N, *shape)) for shape in ((m, d), (m,), (d,))))
    return rng, plant, root, problem, policy


def close(a, b):
    assert_allclose(a, b, rtol=1e-9, atol=1e-9 * np.abs(b).max())


@given(seeds)
def test_it_equals_enumeration_over_two_point_noise(seed):
    _, _, root, problem, policy = random_case(seed)
    states, costs = reference.enumerate_paths(problem, policy, root)
    exact = js.evaluate(problem, problem.x0, policy)
    close(exact.mean, states.mean(axis=0))
    close(exact.cov, [np.cov(states[:, t].T, bias=True) for t in range(N + 1)])
    close(exact.cost, costs.mean())


@given(seeds)
def test_it_stays_semidefinite_and_grows_with_the_noise(seed):
    rng, _, root, problem, policy = random_case(seed)
    extra = rng.normal(size=(N, q, 1))
    low = js.evaluate(problem, None, policy)
    high = js.evaluate(problem, None, policy, cov=root @ root.T + extra @ extra.swapaxes(1, 2))
    for matrices in (low.cov, high.cov - low.cov):
        assert np.linalg.eigvalsh(matrices).min() >= -1e-12 * abs(high.cov).max()
    assert high.cost > low.cost


@given(seeds)
def test_it_follows_a_change_of_state_coordinates(seed):
    rng, plant, _, problem, policy = random_case(seed)
    T = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.uniform(0.2, 5, d)
    back = np.linalg.inv(T)
    A, B, C, D, E, c = plant.values()
    system = js.System(T @ A @ back, T @ B, T @ C @ back, T @ D, E @ T.T, T @ c)
    moved = js.Policy(policy.gains @ back, policy.feedforward, policy.mean @ T.T)
    old = js.evaluate(problem, None, policy)
    new = js.evaluate(problem.replace(system=system), T @ problem.x0, moved)
    close(new.mean, old.mean @ T.T)
    close(new.cov, T @ np.asarray(old.cov) @ T.T)


@given(seeds)
def test_it_is_unchanged_by_a_rotation_of_the_noises(seed):
    rng, plant, root, problem, policy = random_case(seed)
    turn = np.linalg.qr(rng.normal(size=(q, q)))[0]
    system = js.System(**plant | {name: np.tensordot(turn, plant[name], 1) for name in "CDE"})
    new = js.evaluate(
        problem.replace(system=system), None, policy, cov=turn @ root @ root.T @ turn.T
    )
    close(new.cov, js.evaluate(problem, None, policy).cov)


def test_monte_carlo_agrees_within_sampling_error():
    _, _, _, problem, policy = random_case(3)
    problem = problem.replace(x0_cov=np.diag([0.3, 0, 0.1]))
    exact, paths = js.evaluate(problem, None, policy), 200_000
    x = np.asarray(
        js.rollout(problem, None, jax.random.key(0), policy, steps=N, paths=paths).states
    )
    error = x - np.asarray(exact.mean)
    for samples, expected in ((x, exact.mean), (error[..., None] * error[..., None, :], exact.cov)):
        assert (abs(samples.mean(0) - expected) <= 4.5 * samples.std(0) / paths**0.5 + 1e-10).all()
