"""The conic methods on sets with no greatest member, and the paper's Algorithm 2."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jsisdp as js
from jsisdp.backend.engine import never_compiling
from jsisdp.solvers.sdp import exchange, lmi
from tests import reference

REGIMES = js.example("regimes")
# Each set, its optimum, and the optimum at a covariance that dominates it.
SETS = {
    "regimes": (REGIMES.ambiguity, 11.802213, np.inf),
    "frobenius": (js.Frobenius(np.eye(3), 1), 12.58277, 12.82408),
    "gelbrich": (js.Gelbrich(np.eye(3), 0.5), 13.52758, 13.89941),
}


@functools.cache
def solved(kind):
    problem = REGIMES.replace(ambiguity=SETS[kind][0])
    return problem, js.solve(problem, method="sdp" if kind == "regimes" else "exchange")


@pytest.mark.parametrize("kind", SETS)
def test_the_known_values_and_their_bounds(kind):
    (problem, plan), (_, value, dominating) = solved(kind), SETS[kind]
    assert plan.ok
    assert plan.certified == (kind == "regimes")
    assert_allclose(plan.cost, value, rtol=1e-6)
    nominal = reference.optimum(problem.replace(ambiguity=js.Scaled(problem.ambiguity.nominal)))
    assert nominal < plan.lower_bound < plan.cost <= plan.upper_bound < dominating
    worst = js.evaluate(problem, None, plan, cov=plan.worst_case).cost
    assert plan.lower_bound < worst < plan.cost


def member(kind, rng):
    """A point on the set's boundary, made without the set's own code."""
    if kind == "regimes":
        return np.tensordot(rng.dirichlet([0.2] * 3), REGIMES.ambiguity.covs, 1)
    root = rng.normal(size=(3, rng.integers(1, 4)))
    direction = root @ root.T / np.linalg.norm(root @ root.T)
    stretch = np.eye(3) + 0.5 * direction
    return np.eye(3) + direction if kind == "frobenius" else stretch @ stretch


@pytest.mark.parametrize("kind", SETS)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_guarantee_holds_under_any_sequence_of_members(kind, seed):
    (problem, plan), rng = solved(kind), np.random.default_rng(seed)
    exact = js.evaluate(problem, None, plan, cov=[member(kind, rng) for _ in range(6)])
    assert exact.cost <= plan.cost
    assert exact.violation <= plan.violation + 1e-12 < 1e-6
    assert np.linalg.eigvalsh(plan.cov - exact.cov).min() > -1e-9


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_gelbrich_maximiser_is_on_the_boundary_and_beats_other_members(rank):
    rng = np.random.default_rng(rank)
    root, M = rng.normal(size=(3, 3)) * (np.arange(3) < rank), np.cov(rng.normal(size=(3, 5)))
    W = np.asarray(js.Gelbrich(root @ root.T, 0.7).worst(M))
    fidelity = np.sqrt(abs(scipy.linalg.eigvalsh(root.T @ W @ root))).sum()
    assert_allclose(np.trace(W + root @ root.T) - 2 * fidelity, 0.49, rtol=1e-6)
    for change in rng.normal(size=(300, 3, 3)):
        other = root + 0.7 * change / np.linalg.norm(change)
        assert np.sum(other @ other.T * M) <= np.sum(W * M)


def test_the_corrected_lmis_match_the_sdp_with_several_noises():
    correlated = js.Scaled(REGIMES.ambiguity.covs[1], 1.2)
    problem = REGIMES.replace(ambiguity=correlated, x0_cov=np.diag([0.1, 0]))
    assert_allclose(
        js.solve(problem, method="targeted").cost, reference.optimum(problem), rtol=1e-6
    )
    assert_allclose(js.solve(REGIMES, method="targeted").cost, 11.802213, rtol=1e-6)


def test_noises_of_opposite_sign_do_not_cancel(paper):
    A, B, C, D = (np.asarray(getattr(paper.system, name)) for name in "ABCD")
    system = js.System(A, B, np.r_[C, -C], np.r_[D, -D])
    problem = paper.replace(system=system, ambiguity=js.Scaled(0.52 * np.eye(2), 1.5))
    assert_allclose(js.solve(problem, method="targeted").cost, 92.830639, rtol=1e-6)


def test_the_papers_tuple_size_and_an_executor(monkeypatch):
    """With d = m = 1 and N = 2, there are 2 (2 + 3 + 1 + 1) = 14 variables, so 15 members."""
    tuples, relax = [], lmi.relax

    def watched(forms, members, solver):
        tuples.append(members.ravel())
        return relax(forms, members, solver)

    monkeypatch.setattr(lmi, "relax", watched)
    system, cost = js.System(1, 1, C=0.5), js.Cost(1, 1, 1)
    problem = js.Problem(system, cost, js.Scaled(1, 2), horizon=2, x0=1)
    search = functools.partial(
        js.solve, problem, method="targeted", tuple_size="paper", stop=js.sip.Stop(3)
    )
    with ThreadPoolExecutor(2) as pool:
        assert search(executor=pool).cost == search().cost
    assert {len(members) for members in tuples} == {15}
    assert max(len(np.unique(members)) for members in tuples) > 5
    # At the variance 2, P ← 1 + 1.5 P - P² / (1 + P) takes 1 to 2, and then to 8 / 3.
    assert_allclose(search().cost, 8 / 3, rtol=1e-6)


def test_a_search_that_falls_short_is_not_called_solved():
    problem, best = solved("frobenius")
    plan = js.solve(problem, method="targeted", tuple_size=1, stop=js.sip.Stop(3))
    assert plan.status == js.Status.ITERATION_LIMIT
    assert plan.cost > best.cost


@pytest.mark.parametrize("method", ["exchange", "targeted"])
@pytest.mark.parametrize("budget", [{"max_iterations": 2}, {"stop": js.sip.Stop(2)}])
def test_both_searches_keep_to_either_kind_of_budget(method, budget):
    size = {"tuple_size": 1} if method == "targeted" else {}
    plan = js.solve(solved("frobenius")[0], method=method, **size, **budget)
    assert (plan.status, plan.iterations) == (js.Status.ITERATION_LIMIT, 2)


def test_a_plan_for_a_ball_is_heuristic_even_when_it_fails():
    problem, plan = solved("frobenius")
    failed = js.solve(problem, [np.nan, 0], method="exchange")
    assert failed.heuristic and jax.tree.structure(failed) == jax.tree.structure(plan)


def test_ctrl_c_returns_the_best_plan_so_far(monkeypatch):
    problem, best = solved("frobenius")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(exchange, "_cuts", interrupt)
    plan = js.solve(problem, method="exchange")
    assert plan.status == js.Status.INTERRUPTED
    assert best.cost < plan.cost < np.inf


def test_a_ball_of_one_noise_has_a_greatest_member(paper):
    for ball in (js.Frobenius(1.04, 0.52), js.Gelbrich(1.04, 1.56**0.5 - 1.04**0.5)):
        assert_allclose(ball.greatest, [[1.56]])
    assert_allclose(js.Regimes([[[0.3]], [[1.56]]]).greatest, [[1.56]])


def test_the_closed_loop_runs_on_the_host():
    problem, plan = solved("regimes")
    runs = js.simulate(problem, None, jax.random.key(0), steps=2, paths=2)
    assert_allclose(runs.inputs[:, 0], [plan.u0] * 2)
    for path in range(2):
        again = js.solve(problem, runs.states[path, 1])
        assert runs.status[path].tolist() == [js.Status.SOLVED, again.status]
        assert_allclose(runs.inputs[path, 1], again.u0)


def test_a_method_that_cannot_cover_the_set_or_be_traced_is_refused():
    with pytest.raises(js.InputError, match=r"method.*'sdp'"):
        js.solve(REGIMES, method="riccati")
    with pytest.raises(js.InputError, match="cannot trace"):
        jax.jit(js.solve)(REGIMES)


def test_the_ascent_raises_the_regimes_bound_above_any_one_regime():
    problem, plan = solved("regimes")
    each = [
        reference.optimum(problem.replace(ambiguity=js.Scaled(W))) for W in SETS["regimes"][0].covs
    ]
    assert plan.lower_bound > 1.005 * max(each)


def test_a_conic_methods_setting_still_gets_that_method():
    problem, _ = solved("frobenius")
    settings = {"method": "exchange"}, {"solver": "CLARABEL"}, {"stop": js.sip.Stop(60)}
    with never_compiling(True):  # a change of engine would change the last digits
        assert len({float(js.solve(problem, **setting).cost) for setting in settings}) == 1


def test_the_exchange_is_solved_on_ordinary_balls():
    problem, rng = solved("frobenius")[0], np.random.default_rng(0)
    for _ in range(4):
        ball = js.Frobenius(np.cov(rng.normal(size=(3, 6))), rng.uniform(0.2, 1))
        plan = js.solve(
            problem.replace(ambiguity=ball), [0.6, rng.uniform(-0.3, 0.3)], method="exchange"
        )
        assert plan.ok
