"""Closed loops side by side, for the demo."""

import jax
import numpy as np
from matplotlib.figure import Figure

from ..backend import flow
from ..backend.engine import program
from ..loop.runs import Runs
from ..model.problem import Problem
from .canvas import literal, new_figure


def running_costs(problem: Problem, loops: dict[str, Runs], bound: float) -> Figure:
    """The cost so far on each path. The last loop's mean has a proved `bound`."""
    figure = new_figure(9, 3.8)
    panels = figure.subplots(1, len(loops), sharey=True)
    for ax, (name, runs) in zip(panels, loops.items(), strict=True):
        costs = np.cumsum(_stage_costs(problem, runs), axis=1)
        steps = np.arange(1, costs.shape[1] + 1)
        paths = ax.semilogy(steps, costs.T, color="tab:blue", lw=0.7, alpha=0.4)
        mean = ax.plot(steps, costs.mean(axis=0), color="black", lw=1.8)
        ax.set(title=literal(name), xlabel="step")
    line = panels[-1].axhline(bound, color="tab:red", ls="--", lw=1.2)
    panels[0].set_ylabel("cost so far")
    labels = "each path", "their mean", "the proved bound on the expected cost"
    figure.legend(
        [paths[0], *mean, line], labels, loc="outside lower center", ncols=3, frameon=False
    )
    return figure


@program()
def _stage_costs(problem: Problem, runs: Runs) -> jax.Array:
    return flow.vmap(problem.cost.of_path, (0, 0, None))(runs.states, runs.inputs, problem.u_prev)
