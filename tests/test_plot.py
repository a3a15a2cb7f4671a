import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jsisdp as js
from tests.reference import integrator


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_portrait_shows_the_wall_and_the_terminal_set(paper):
    runs = js.rollout(paper, None, jax.random.key(0), js.lqr(paper), steps=30, paths=5)
    assert legend(js.plot.phase_portrait(paper, runs)) == [
        "5 paths",
        "median",
        "start",
        "wall",
        "terminal set",
    ]
    with pytest.raises(js.InputError, match="states"):
        js.plot.phase_portrait(paper, runs, states=(0, 2))


def test_an_ellipse_is_two_deviations_from_its_mean(paper):
    plan = js.solve(paper)
    outline = js.plot.ellipses(paper, plan).axes[0].patches[5].get_xy() - np.asarray(plan.mean[5])
    assert_allclose((outline @ np.linalg.inv(plan.cov[5]) * outline).sum(axis=1), 4)


def test_one_state_and_its_bounds(tmp_path):
    problem = integrator([js.Constraint("input", f=-2, upper=1)], x0=2.0)
    runs = js.rollout(problem, None, jax.random.key(0), -0.2, steps=5, paths=1)
    bands = js.plot.bands(problem, runs)
    assert_allclose(bands.axes[1].lines[1].get_ydata(), -0.5)
    for figure in (
        bands,
        js.plot.phase_portrait(problem, runs),
        js.plot.ellipses(problem, js.solve(problem)),
    ):
        js.plot.save(tmp_path / "figure.svg", figure)
        assert (tmp_path / "figure.svg").read_text().startswith("<?xml")


def test_a_file_type_that_matplotlib_lacks_is_refused(tmp_path):
    with pytest.raises(js.InputError, match="file type: 'docx'"):
        js.plot.save(tmp_path / "figure.docx", Figure())
    assert not list(tmp_path.iterdir())
