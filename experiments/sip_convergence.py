"""How fast does each way of choosing indices close in on a semi-infinite optimum?

Every method gives a lower bound after each conic solve. This plots the bound's error against solves
and against time, and prints how many solves each method needs to come within a thousandth.
"""

import itertools
import json
import math
import time

import common
import cvxpy as cp
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jsisdp as js

TARGET = 1e-3
FLOOR = 1e-9  # the reference optimum is no better than this


def paper_form(n=3, radius=0.5):
    """The paper's problem as printed, on a ball around I. Duality gives its optimum by one SDP."""
    C = np.random.default_rng(0).standard_normal((n, n))
    C = (C + C.T) / 2 - np.eye(n) / 2
    X, objective, constraints = js.sip.standard_form(C, js.sip.Ball(np.eye(n), radius), psd="ball")
    finite = cp.Problem(objective, [X >> 0, cp.trace(X) + radius * cp.norm(X, "fro") <= 1])
    optimum = finite.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    rows, columns = np.triu_indices(n)

    def grid(steps):
        """The surface of a cubic lattice, pushed out to each sphere."""
        A = np.zeros((len(lattice := cube_surface(len(rows), steps)), n, n))
        A[:, rows, columns] = A[:, columns, rows] = lattice
        v = cube_surface(n, steps)
        A /= np.linalg.norm(A, axis=(1, 2), keepdims=True)
        return np.eye(n) + radius * A, v / np.linalg.norm(v, axis=1, keepdims=True)

    return objective, constraints, optimum, map(grid, range(2, 7))


def cube_surface(dim, steps):
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, steps)] * dim), axis=-1).reshape(-1, dim)
    return points[np.abs(points).max(axis=1) == 1]


def tfi2():
    """The lowest parabola above tan on [0, 1], from CUTEst."""
    x = cp.Variable(3)
    above = js.sip.ForAll(lambda x, t: jnp.polyval(x, t) - jnp.tan(t), x, js.sip.Box(0.0, 1.0))
    grids = ([np.linspace(0, 1, 2**power + 1)] for power in range(1, 12))
    optimum = 0.75 * math.tan(1 / 3) + 0.25 * math.tan(1)
    return cp.Minimize(x @ [1 / 3, 1 / 2, 1]), [above], optimum, grids


def curves(problem, evaluations, quick):
    """Each method's name, with its errors and times after each solve."""
    objective, constraints, optimum, grids = problem
    plain = {"method": "targeted", "polish": 0}
    methods = {
        "exchange": {},
        "evolution + polish": {"method": "targeted"},
        "evolution": plain | {"search": js.sip.Evolution()},
        "annealing": plain | {"search": js.sip.Annealing()},
        "random sampling": plain | {"search": js.sip.RandomSampling()},
    }
    for name, settings in methods.items():
        if not quick:  # compile first, so that the clock measures the method
            js.sip.solve(objective, constraints, stop=js.sip.Stop(40), **settings)
        stop = js.sip.Stop(evaluations)
        history = js.sip.solve(objective, constraints, stop=stop, **settings).history
        yield name, optimum - history.bound, history.seconds

    bounds, seconds, start = [], [], time.perf_counter()
    for grid in itertools.islice(grids, 2 if quick else None):
        bounds.append(js.sip.relaxed_value(objective, constraints, *grid))
        seconds.append(time.perf_counter() - start)
    yield "uniform grids", optimum - np.maximum.accumulate(bounds), np.array(seconds)


def main():
    options = common.options(__doc__)

    problems = (
        {"TFI2": tfi2} if options.quick else {"Paper's form, n = 3": paper_form, "TFI2": tfi2}
    )
    figure, panels = plt.subplots(
        len(problems), 2, figsize=(10, 0.6 + 3.4 * len(problems)), sharey="row", squeeze=False,
        layout="constrained",
    )  # fmt: skip
    table = []
    for (title, problem), row in zip(problems.items(), panels, strict=True):
        for name, error, seconds in curves(problem(), 16 if options.quick else 2000, options.quick):
            solves = np.arange(1, len(error) + 1)
            marker = "." if len(error) < 50 else ""
            for panel, cost in zip(row, (solves, seconds), strict=True):
                panel.loglog(
                    cost, error.clip(FLOOR), drawstyle="steps-post", marker=marker, label=name
                )
            needed = int(solves[error <= TARGET][0]) if error[-1] <= TARGET else None
            table.append(
                {"problem": title, "method": name, "solves_to_target": needed}
                | {"solves": len(error), "error": error[-1] if np.isfinite(error[-1]) else None}
            )
            print(
                f"{title:20} {name:19} solves to {TARGET:g}: {needed or 'never':>5}   "
                f"error after {len(error):4}: {error[-1]:.1e}"
            )
        for panel, label in zip(row, ("conic solves", "seconds"), strict=True):
            panel.axhline(TARGET, color="0.6", linestyle=":")
            panel.set(xlabel=label, title=title)
        row[0].set_ylabel("optimum − lower bound")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(options.out / "sip_convergence.png", dpi=120)
    (options.out / "sip_convergence.json").write_text(json.dumps(table, indent=1))


if __name__ == "__main__":
    main()
