"""Published figures, and those computed by independent CVXPY models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsisdp as js


@pytest.mark.parametrize("method", ["riccati", "sdp", "exchange", "targeted"])
def test_the_papers_example(paper, method):
    plan = js.solve(paper, paper.x0, method=method)
    assert plan.ok
    assert plan.certified
    assert_allclose([plan.cost, plan.lower_bound], 92.830639, rtol=1e-6)
    assert_allclose(plan.u0, [-1.2022, -0.1020], atol=1e-4)
    assert plan.lower_bound <= plan.cost
    assert plan.violation < 1e-6
    shapes = [x.shape for x in (plan.feedforward, plan.gains, plan.mean, plan.cov)]
    assert shapes == [(10, 2), (10, 2, 2), (11, 2), (11, 2, 2)]


@pytest.mark.parametrize(("horizon", "cost"), [(3, 2761.076), (5, 836.7727), (20, 78.318816)])
def test_other_horizons(paper, horizon, cost):
    assert_allclose(js.solve(paper.replace(horizon=horizon)).cost, cost, rtol=1e-6)


@pytest.mark.parametrize("method", ["riccati", "sdp"])
def test_li_and_ng(method):
    plan = js.solve(js.example("li_ng"), method=method)
    assert plan.ok
    assert_allclose(-plan.gains[:, :, 0], np.tile([0.4004, 0.6496, 2.3133], (4, 1)), atol=1e-4)
    offset = plan.feedforward - plan.gains[:, :, 0] * plan.mean[:-1]
    assert_allclose(offset[0], [3.5440, 5.7494, 20.4751], atol=2e-4)
    assert_allclose(offset[3], [3.9865, 6.4673, 23.0317], atol=2e-4)
    assert_allclose([plan.mean[-1, 0], plan.cov[-1, 0, 0]], [10.1043, 2.2336], atol=1e-4)


def test_each_regime_alone():
    problem = js.example("regimes")
    costs = [js.solve(problem.replace(ambiguity=js.Scaled(W))).cost for W in problem.ambiguity.covs]
    assert_allclose(costs, [11.203419, 8.406374, 10.436192], rtol=1e-6)
