import jax
import numpy as np
import pytest
from scipy import optimize

import jsisdp as js
from jsisdp.finance import efficient_frontier, mean_variance

# Li and Ng (2000), example 2.
MEAN = np.array([0.162, 0.246, 0.228])
COV = np.array([[0.0146, 0.0187, 0.0145], [0.0187, 0.0854, 0.0104], [0.0145, 0.0104, 0.0289]])
MOMENTS = {"mean": MEAN, "cov": COV}


def capital_market_line(targets, cov):
    """Li and Ng's frontier with a riskless asset: the squared Sharpe ratios compound."""
    sharpe = (MEAN - 0.04) @ np.linalg.solve(cov, MEAN - 0.04)
    return (targets - 1.04**4) ** 2 / ((1 + sharpe) ** 4 - 1)


def test_li_and_ng_example_2():
    plan = js.solve(mean_variance(**MOMENTS, riskless=0.04, horizon=4, risk_aversion=2))
    gains = plan.gains[:, :, 0]
    offsets = plan.feedforward - gains * plan.mean[:-1]
    assert plan.ok
    np.testing.assert_allclose(-gains, [[0.4004, 0.6496, 2.3133]] * 4, atol=1e-4)
    np.testing.assert_allclose(offsets[0], [3.5440, 5.7494, 20.4751], atol=1e-4)
    np.testing.assert_allclose(offsets[3], [3.9865, 6.4673, 23.0317], atol=1e-4)
    np.testing.assert_allclose([plan.mean[4, 0], plan.cov[4, 0, 0]], [10.1043, 2.2336], atol=1e-4)


@pytest.mark.parametrize("gamma", [1.0, 2.5])
def test_the_frontier_is_the_capital_market_line(gamma):
    problem = mean_variance(
        mean=MEAN, cov=js.Scaled(COV, gamma), riskless=0.04, horizon=4, target=2
    )
    targets = np.array([1.0, 1.04**4, 2.0, 10.1043])
    frontier = efficient_frontier(problem, targets)
    assert frontier.ok.all()
    np.testing.assert_allclose(frontier.mean, targets, rtol=1e-6)
    expected = capital_market_line(targets, gamma * COV)
    np.testing.assert_allclose(frontier.variance, expected, rtol=1e-6, atol=1e-12)


def test_a_target_that_no_asset_can_reach_is_infeasible():
    problem = mean_variance(mean=[0.04] * 3, cov=COV, riskless=0.04, horizon=4, target=2)
    status = efficient_frontier(problem, [1.0, 1.04**4, 2.0, 3.0]).status
    assert status.tolist() == [js.Status.INFEASIBLE, js.Status.SOLVED, *[js.Status.INFEASIBLE] * 2]


@pytest.fixture(scope="module")
def searched():
    """With no riskless asset, the best E - 2 Var over two periods, by a search over policies."""
    gross, second = 1 + MEAN, 1.5 * COV + np.outer(1 + MEAN, 1 + MEAN)

    def moments(policy):
        first, square = 3.0, 9.0
        for slope, offset in policy.reshape(2, 2, 2):
            a, b = np.append(slope, 1 - slope.sum()), np.append(offset, -offset.sum())
            square = a @ second @ a * square + 2 * a @ second @ b * first + b @ second @ b
            first = gross @ (a * first + b)
        return first, square - first**2

    best = optimize.minimize(
        lambda policy: np.dot([-1, 2], moments(policy)), np.zeros(8), jac="3-point", tol=1e-10
    )
    return moments(best.x)


@pytest.mark.parametrize("by_target", [False, True])
def test_with_no_riskless_asset(searched, by_target):
    goal = {"target": searched[0]} if by_target else {"risk_aversion": 2}
    plan = js.solve(mean_variance(mean=MEAN, cov=js.Scaled(COV, 1.5), horizon=2, wealth=3, **goal))
    assert plan.ok
    np.testing.assert_allclose([plan.mean[2, 0], plan.cov[2, 0, 0]], searched, rtol=1e-6)
    assert not by_target or plan.cost == pytest.approx(searched[1], rel=1e-6)


def test_a_duplicated_asset_changes_nothing():
    twice = [0, 1, 1]
    sharpe = (MEAN[:2] - 0.04) @ np.linalg.solve(COV[:2, :2], MEAN[:2] - 0.04)
    moments = {"mean": MEAN[twice], "cov": COV[np.ix_(twice, twice)]}
    plan = js.solve(mean_variance(**moments, riskless=0.04, horizon=4, risk_aversion=2))
    assert plan.ok
    assert plan.mean[4, 0] == pytest.approx(1.04**4 + ((1 + sharpe) ** 4 - 1) / 4)


def test_the_builder_can_be_traced():
    def aim(aversion):
        return mean_variance(**MOMENTS, riskless=0.04, horizon=4, risk_aversion=aversion).cost.x_ref

    assert jax.jit(aim)(2.0)[0] == pytest.approx(10.1043 + 1 / 4, abs=1e-4)


@pytest.mark.parametrize(("confidence", "gamma"), [(None, 1), (0.95, 1.622265)])
def test_a_table_gives_its_sample_moments(confidence, gamma):
    returns = np.random.default_rng(0).normal(0.01, 0.05, (31, 1))
    problem = mean_variance(returns, riskless=0.002, horizon=3, target=1.1, confidence=confidence)
    assert problem.system.B[0, 0] == pytest.approx(returns.mean() - 0.002)
    assert problem.ambiguity.greatest[0, 0] == pytest.approx(gamma * returns.var(ddof=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (MOMENTS, "exactly one"),
        ({"mean": MEAN, "target": 2}, "both mean and cov"),
        (MOMENTS | {"returns": np.eye(3) / 9, "target": 2}, "both mean and cov"),
        (MOMENTS | {"target": 2, "confidence": 0.9}, "Scaled"),
        (MOMENTS | {"risk_aversion": 0}, "risk_aversion is 0"),
        (MOMENTS | {"mean": MEAN[:2], "target": 2}, "mean has shape"),
        (MOMENTS | {"riskless": 1.04, "target": 2}, "riskless is 100%"),
        ({"mean": 1.1, "cov": 0.04, "riskless": 0.04, "target": 2}, "mean is 100%"),
        ({"mean": 0.1, "cov": 0.04, "target": 2}, "nothing to choose"),
        ({"mean": 0.1, "cov": 0.0, "riskless": 0.04, "risk_aversion": 1}, "no risk"),
        ({"returns": np.eye(3) / 9, "target": 2}, "at least 4 periods"),
        ({"returns": 100 + np.eye(5, 2), "target": 2}, "not simple returns"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(js.InputError, match=message):
        mean_variance(horizon=2, **arguments)
