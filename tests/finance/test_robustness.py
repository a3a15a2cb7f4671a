"""The robustness experiment, on example 1 of Coppens, Schuurmans and Patrinos (L4DC 2020)."""

import numpy as np
import pytest
from scipy import stats

import jsisdp as js
from experiments import robustness

SETS = 2000


def estimates(samples):
    """The law of a Gaussian variance's estimate, by evenly spaced quantiles."""
    return stats.chi2.ppf((np.arange(SETS) + 0.5) / SETS, samples) / samples


def test_the_loop_is_unstable_below_the_known_variance():
    variances = np.linspace(0.4675, 0.4685, SETS)
    found, cost = robustness.regulate(variances / 0.5)
    assert found.all()
    assert np.isinf(cost[variances < 0.468015]).all()
    assert np.isfinite(cost[variances > 0.468025]).all()


def test_the_nominal_design_is_unstable_as_often_as_known():
    _, cost = robustness.regulate(estimates(500))
    assert np.isinf(cost).mean() == pytest.approx(0.156, abs=0.001)


def test_the_true_design_costs_what_the_riccati_equation_says():
    # P = 1 + (0.75² + 0.5) P - (0.75 P)² / (R + P), cleared of its fraction.
    riccati = np.roots([0.5, -1 - 0.0625e4, -1e4]).max()
    assert robustness.regulate(np.ones(SETS))[1][0] == pytest.approx(riccati)


@pytest.mark.parametrize("samples", [10, 100, 500])
def test_the_robust_design_keeps_its_risk(samples):
    beliefs = estimates(samples) * js.gaussian_gamma(samples, 1, 0.95)
    line = robustness.judge(beliefs)
    # A scalar plant with a noiseless input has a gain exactly when its variance is below 1.
    assert line["no_gain"] == pytest.approx(np.mean(0.5 * beliefs >= 1), abs=1 / SETS)
    assert line["unstable"] == pytest.approx(np.mean(0.5 * beliefs < 0.46802), abs=1 / SETS)
    assert max(line["unstable"], line["violating"]) <= 0.05
