"""What does robustness cost, and what does it buy, when the noise's variance comes from samples?

Each data set gives each design a variance to plan for. The plan is then judged exactly, at the true
variance, on two plants: the scalar one of Coppens, Schuurmans and Patrinos (L4DC 2020), for
stability, and the constrained example of the paper that jsisdp implements.
"""

import itertools
import json

import common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import PercentFormatter

import jsisdp as js

RISK = 0.05
SCALAR_VARIANCE = 0.5
INPUT_WEIGHT = 1e4
TOLERANCE = 1e-4  # a smaller excess over a bound is the solver's, not the design's

# Both laws have unit variance. Student's t with 5 degrees of freedom has a kurtosis of 9.
NOISES = {
    "Gaussian": lambda rng, shape: rng.standard_normal(shape),
    "Student t(5)": lambda rng, shape: rng.standard_t(5, shape) * np.sqrt(3 / 5),
}
COLOURS = {"nominal": "C3", "robust": "C0", "robust, bootstrap": "C9", "true variance": "k"}
PANELS = {
    "unstable": "Scalar plant\nunstable loops (dotted: no gain)",
    "scalar_cost": "Scalar plant\nmedian cost / optimum",
    "violating": "Paper's plant\nplans over a bound (dotted: no plan)",
    "paper_cost": "Paper's plant\nmean cost / optimum",
}


@jax.jit
@jax.vmap
def regulate(belief):
    """Design for `belief` times the true variance: whether a gain exists, and its true cost."""
    system, cost = js.System(A=0.75, B=1.0, C=1.0), js.Cost(Q=1.0, R=INPUT_WEIGHT)
    problem = js.Problem(system, cost, js.Scaled(belief * SCALAR_VARIANCE), horizon=1)
    regulator = js.lqr(problem)
    stable, rate = js.stability(problem, regulator.K, cov=SCALAR_VARIANCE)
    # From x = 1, E[x²] falls by `rate` each step, so the costs form a geometric series.
    total = (1 + INPUT_WEIGHT * regulator.K[0, 0] ** 2) / (1 - rate)
    return regulator.ok, jnp.where(regulator.ok & stable, total, jnp.inf)


@jax.jit
@jax.vmap
def steer(belief):
    """Plan for the variance `belief`: whether a plan exists, and its cost and excess at 1."""
    terminal = [[41.0331, -5.7929], [-5.7929, 54.3889]]
    system = js.System(
        A=[[1.02, -0.1], [0.1, 0.98]],
        B=[[0.1, 0.0], [0.05, 0.01]],
        C=[[[0.04, 0.0], [0.0, 0.04]]],
        D=[[[0.04, 0.0], [-0.04, 0.008]]],
    )
    cost = js.Cost(np.diag([2, 1]), np.diag([5, 20]), terminal)
    constraints = [
        js.Constraint("state", f=[-2, 1], upper=2.3),
        js.Constraint("terminal", H=terminal, upper=45),
    ]
    problem = js.Problem(system, cost, js.Scaled(belief), constraints, horizon=10, x0=[0.1, 1.2])
    plan = js.solve(problem)
    truth = js.evaluate(problem, problem.x0, plan, cov=1.0)
    return plan.ok, truth.cost, truth.violation


def beliefs(data):
    """The variance that each design plans for, from each row of samples."""
    estimates = np.mean(data**2, axis=1)
    fits = (js.fit(row[:, None], 1 - RISK, method="bootstrap", draws=400) for row in data)
    return {
        "nominal": estimates,
        "robust": estimates * js.gaussian_gamma(data.shape[1], 1, 1 - RISK),
        "robust, bootstrap": estimates * np.array([fit.gamma for fit in fits]),
        "true variance": np.ones(len(data)),
    }


def judge(belief):
    """Shares of all data sets, and costs relative to the design that knows the variance.

    A data set with no gain is not unstable, since no loop is closed, but its cost is infinite.
    """
    found, total = map(np.asarray, regulate(belief))
    solved, cost, violation = map(np.asarray, steer(belief))
    truth = np.ones_like(belief)
    median = np.median(total) / float(regulate(truth)[1][0])
    return {
        "unstable": np.mean(found & np.isinf(total)),
        "no_gain": np.mean(~found),
        "scalar_cost": median if np.isfinite(median) else None,
        "violating": np.mean(solved & (violation > TOLERANCE)),
        "no_plan": np.mean(~solved),
        "worst_violation": violation[solved].max(initial=0),
        "paper_cost": cost[solved].mean() / float(steer(truth)[1][0]),
    }


def draw(table, sizes):
    figure, panels = plt.subplots(
        len(NOISES), len(PANELS), figsize=(13, 6.4), sharex=True, sharey="col", layout="constrained"
    )
    for noise, row in zip(NOISES, panels, strict=True):
        for design, colour in COLOURS.items():
            own = [line for line in table if (line["noise"], line["design"]) == (noise, design)]
            for field, panel in zip(PANELS, row, strict=True):
                panel.semilogx(sizes, [x[field] for x in own], ".-", color=colour, label=design)
            for field, panel in zip(("no_gain", "no_plan"), row[::2], strict=True):
                panel.semilogx(sizes, [x[field] for x in own], ":", color=colour)
        for panel in row[::2]:
            panel.axhline(RISK, color="0.5", linestyle="--", linewidth=1, label="stated risk")
            panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        row[0].set_ylabel(f"{noise} noise", fontsize="large")
    for title, top, bottom in zip(PANELS.values(), *panels, strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("samples")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main():
    options = common.options(__doc__)

    sets, sizes = (40, [30, 500]) if options.quick else (4000, [10, 30, 100, 500, 2000])
    rng, table = np.random.default_rng(0), []
    for (noise, sample), size in itertools.product(NOISES.items(), sizes):
        for design, belief in beliefs(sample(rng, (sets, size))).items():
            line = judge(belief)
            table.append({"noise": noise, "samples": size, "design": design, "sets": sets} | line)
            print(
                f"{noise:12} {size:5} {design:17}  unstable {line['unstable']:5.1%}  "
                f"no gain {line['no_gain']:5.1%}  cost {line['scalar_cost'] or np.inf:5.2f}  |  "
                f"over a bound {line['violating']:5.1%}  no plan {line['no_plan']:5.1%}  "
                f"cost {line['paper_cost']:.3f}"
            )
    draw(table, sizes).savefig(options.out / "robustness.png", dpi=110)
    (options.out / "robustness.json").write_text(json.dumps(table, indent=1))


if __name__ == "__main__":
    main()
