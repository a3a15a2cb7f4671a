"""The paper's numerical experiment, and what the two ways of restarting do to it.

The variance is estimated from 30 samples, and 40 paths start from (0.1, 1.2) under unit Gaussian
noise. The samples are scaled to the paper's estimate of 1.04, since it does not give them.
"""

import jax
import numpy as np
from common import options, report

import jsisdp as js


def main():
    given = options(__doc__)
    samples = np.random.default_rng(0).standard_normal((30, 1))
    fitted = js.fit(samples * np.sqrt(1.04 / np.mean(samples**2)))
    problem = js.example("paper").replace(ambiguity=js.Scaled(fitted.cov, 1.5))
    print(f"variance {fitted.cov[0, 0]:.2f}; gamma is 1.5, and 95% would need {fitted.gamma:.3f}")

    rows, paths = [], 40 if given.quick else 1000
    for restart in ("measured", "predicted"):
        how = {"steps": 80, "paths": paths, "restart": restart, "noise": js.Gaussian(1.0)}
        runs = js.simulate(problem, problem.x0, jax.random.key(0), **how)
        first = jax.tree.map(lambda array: array[:40], runs)
        js.plot.save(given.out / f"paper_{restart}.png", js.plot.phase_portrait(problem, first))
        summary = js.summarise(problem, runs)
        figures = {
            "mean cost": runs.cost.mean(),
            "median": np.median(runs.cost),
            "worst path": runs.cost.max(),
            "largest input": summary.largest_input,
            "largest mean of the wall": summary.values[:, 0].max(),
            "most paths over it": summary.crossed[:, 0].max(),
            "failed steps": runs.failed_steps,
        }
        rows.append({"restart": restart} | {name: float(x) for name, x in figures.items()})
    report(given.out / "paper.json", rows)


if __name__ == "__main__":
    main()
