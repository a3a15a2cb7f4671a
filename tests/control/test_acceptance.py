"""The acceptance check: no method's claim, and no choice of data, gets a wrong answer past it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose
from random_problems import SHAPES
from stress_loops import loop_problem

import jsisdp as js
from jsisdp.forms.moments import propagate
from jsisdp.solvers import methods, riccati
from tests import reference
from tests.reference import integrator

VALID = {
    "Q": np.eye(2), "S": np.eye(2), "cross": np.zeros(2), "move": 1.0, "H": np.eye(2),
    "cov": np.eye(2), "gamma": 1.0, "x0_cov": np.eye(2), "penalty": 1.0, "lower": -1.0, "time": 0,
}  # fmt: skip
INDEFINITE = np.array([[1.0, 1.01], [1.01, 1.0]])


@jax.jit
def traced_plan(given):
    system = js.System(0.5 * np.eye(2), [0, 1], C=0.1 * np.stack([np.eye(2), np.eye(2)[::-1]]))
    cost = js.Cost(given["Q"], 1, given["S"], cross=given["cross"], move=given["move"])
    rows = [
        js.Constraint("terminal", H=given["H"], upper=50),
        js.Box("input", given["lower"], 1, penalty=given["penalty"]),
    ]
    problem = js.Problem(system, cost, js.Scaled(given["cov"], given["gamma"]), rows, horizon=3)
    return js.solve(problem, np.ones(2), x0_cov=given["x0_cov"], time=given["time"])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, INDEFINITE) for name in ("Q", "S", "H", "cov", "x0_cov")),
        *((name, -5 * np.eye(2)) for name in ("cov", "x0_cov")),
        ("cross", np.array([1.1, 0])),
        ("move", -0.01),
        ("gamma", -1.0),
        ("penalty", -1.0),
        ("lower", 2.0),
        ("time", -1),
    ],
)
def test_invalid_traced_data_back_nothing(name, value):
    assert traced_plan(VALID).certified
    plan = traced_plan(VALID | {name: value})
    assert plan.status == js.Status.INVALID_INPUT
    assert not plan.certified
    assert (plan.lower_bound, plan.cost) == (-np.inf, np.inf)


def test_round_off_in_a_traced_singular_matrix_is_valid():
    assert traced_plan(VALID | {"x0_cov": np.array([[1, 1 + 1e-9], [1 + 1e-9, 1]])}).ok


@pytest.mark.parametrize("ball", [js.Frobenius, js.Gelbrich])
def test_a_negative_traced_radius_is_invalid(ball):
    def statuses(radius):
        problem = js.Problem(js.System(1, 1, C=0.1), js.Cost(1, 1), ball(1, radius), horizon=2)
        return jnp.stack([js.solve(problem, 1.0).status, js.lqr(problem).status])

    found = jax.jit(jax.vmap(statuses))(jnp.array([0.5, -0.5]))
    assert found.tolist() == [[js.Status.SOLVED] * 2, [js.Status.INVALID_INPUT] * 2]


@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_data_changed_behind_the_constructors_are_checked(paper, method):
    regimes = js.example("regimes")
    for problem in (
        eqx.tree_at(lambda p: p.ambiguity.cov, paper, -paper.ambiguity.cov),
        eqx.tree_at(lambda p: p.ambiguity.covs, regimes, regimes.ambiguity.covs.at[0].mul(-0.1)),
    ):
        assert js.solve(problem, method=method).status == js.Status.INVALID_INPUT


def shifted(by):
    def lie(task, solution):
        K = np.array(solution.K)
        K[0, 0, 0] += by
        return solution._replace(K=K, moments=propagate(task.forms, K))

    return lie


def with_dual_residual(task, solution):
    return solution._replace(certificate=solution.certificate._replace(dual_residual=jnp.ones(())))


@pytest.mark.parametrize(
    ("lie", "bound_stands"),
    [
        (shifted(1e-4), True),
        (shifted(-0.1), True),
        (with_dual_residual, False),
    ],
    ids=["infeasible", "suboptimal", "no minimum"],
)
def test_a_method_that_claims_too_much_is_overruled(lie, bound_stands, monkeypatch):
    def run(task):
        return lie(task, riccati.run(task))

    monkeypatch.setitem(methods.METHODS, "liar", methods.Method(run, lambda _: True, False))
    problem = integrator([js.Box("input", upper=0.1)], x0=-1.0)
    plan = js.solve(problem, method="liar")
    assert plan.status == js.Status.INACCURATE
    bound = min(reference.optimum(problem), plan.cost) if bound_stands else -np.inf
    assert_allclose(plan.lower_bound, bound, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"max_iterations": 50}, {"method": "sdp"}], ids=str)
@pytest.mark.parametrize("constant", [1e6, 1e15])
def test_a_cost_that_no_input_changes_loosens_no_limit(constant, options):
    """The second state is far out, and beyond control. The first wants more input than it gets."""
    system, cost = js.System(np.eye(2), [1, 0]), js.Cost(np.eye(2), 0.1, np.eye(2))
    problem = js.Problem(system, cost, None, [js.Box("input", 0, 1)], horizon=4)
    plan = js.solve(problem, [-10, constant], **options)
    assert plan.ok or "method" in options
    if plan.ok:
        assert plan.feedforward.min() >= -1e-6 and plan.feedforward.max() <= 1 + 1e-6
    if "method" not in options:
        assert_allclose(plan.feedforward, 1, atol=1e-9)


def test_a_capped_solve_reports_a_true_lower_bound_or_none():
    soft = [js.Box("state", lower=1, penalty=0.3), js.Box("input", -0.2, 0.2)]
    problem = integrator(soft, x0=-1.0)
    optimum = reference.optimum(problem)
    bounds = [js.solve(problem, max_iterations=budget).lower_bound for budget in range(1, 30)]
    assert max(bounds) <= optimum * (1 + 1e-6)  # the accuracy of the reference
    assert_allclose(bounds[-1], optimum, rtol=1e-6)


@pytest.mark.parametrize("method", ["riccati", "sdp"])
def test_inputs_held_at_zero_throughout(method):
    plan = js.solve(integrator([js.Box("input", 0, 1000)], x0=3.0), method=method)
    assert plan.ok
    assert_allclose(plan.cost, 7 * 3**2, rtol=1e-7)


def test_a_plant_at_rest_is_solved_for_every_set():
    plan = js.solve(js.example("regimes"), [0, 0])
    assert plan.certified
    assert plan.cost == plan.lower_bound == 0


class Diagonal(js.DominatedAmbiguity):
    variances: jax.Array

    @property
    def nominal(self):
        return jnp.diag(self.variances) / 2

    @property
    def greatest(self):
        return jnp.diag(self.variances)


class Listed(js.FiniteAmbiguity):
    members: jax.Array

    @property
    def vertices(self):
        return self.members


def test_sets_of_the_users_own(paper):
    assert_allclose(js.solve(paper.replace(ambiguity=Diagonal(jnp.array([1.56])))).cost, 92.830639)
    regimes = js.example("regimes")
    plan = js.solve(regimes.replace(ambiguity=Listed(regimes.ambiguity.covs)))
    assert plan.certified
    assert_allclose(plan.cost, 11.802213, rtol=1e-6)


@pytest.mark.parametrize("kind", [js.Ambiguity, js.DominatedAmbiguity, js.FiniteAmbiguity])
def test_a_half_written_set_fails_at_once(kind):
    class HalfWritten(kind):
        nominal = property(lambda self: jnp.eye(2))

    with pytest.raises(TypeError, match="abstract"):
        HalfWritten()


def test_the_log_shows_each_phase_and_changes_nothing(capsys):
    problem = reference.double_integrator()
    quiet, loud = js.solve(problem), js.solve(problem, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert_allclose(loud.feedforward, quiet.feedforward, atol=1e-9)
    assert lines[1].split() == ["step", "phase", "objective", "dual", "bound", "excess", "gap"]
    assert lines[-1] == "status: infeasible"
    for phase in ("pivot", "interior point", "states soft"):
        assert any(phase in line for line in lines), phase
    plan = js.solve(problem, [-3, 0], verbose=True)
    *_, last, check, status = capsys.readouterr().out.splitlines()
    assert (check.split()[0], status) == ("check:", "status: solved")
    assert_allclose([float(word) for word in last.split()[2:4]], plan.cost, rtol=1e-6)


def test_vast_multipliers_buy_no_tolerance():
    """This problem asks for 2e7 u² - 2e5 u ≤ 0, a bound of zero, and is infeasible from here."""
    shape = next(shape for shape in SHAPES if shape.d == 1)
    problem = loop_problem(99, shape, np.random.default_rng(99))
    for x in (-8.56336439, -3.91872229, -1.14502174, 2.93162552, -3.24978039):
        plan = js.solve(problem, [x], time=5, max_iterations=150)
        assert not plan.ok or plan.u0[0] > 0


def test_a_pole_that_cannot_be_caught_is_infeasible():
    """The cart is 0.4 m from its limit at 2.9 m/s, and can brake at little more than 4 m/s²."""
    plan = js.solve(plants.cart_pole(), [1.6, 0.01, 2.9, -0.4], max_iterations=150)
    assert plan.status == js.Status.INFEASIBLE and plan.u0[0] == pytest.approx(-4, abs=1e-3)
