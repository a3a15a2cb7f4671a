"""`jsisdp simulate` and `jsisdp demo`: a closed loop, with its summary, figures and paths."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jsisdp as js

from ..files import replacing, require_folder
from .output import JsonFlag, print_json, print_table, say
from .problem_options import File, Method, Seed, Solver, Start, state

Out = Annotated[Path | None, typer.Option(help="A folder for the figures and trajectories.")]


def simulate(
    file: File,
    paths: Annotated[int, typer.Option(help="How many noise paths.")] = 40,
    steps: Annotated[int, typer.Option(help="How many steps on each.")] = 80,
    seed: Seed = 0,
    restart: Annotated[
        str, typer.Option(help="Plan from the measured or predicted state.")
    ] = "measured",
    on_infeasible: Annotated[str, typer.Option(help="soften, continue or stop.")] = "soften",
    noise: Annotated[str, typer.Option(help="gaussian, student-t or uniform.")] = "gaussian",
    noise_samples: Annotated[Path | None, typer.Option(help="A table to resample instead.")] = None,
    method: Method = "auto",
    solver: Solver = None,
    x0: Start = None,
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the controller in closed loop."""
    problem = js.load(file)
    require_folder(out)
    sampler = noise if noise_samples is None else js.Resampled(js.read_table(noise_samples))
    rules = {"restart": restart, "on_infeasible": on_infeasible, "method": method, "solver": solver}
    _run(problem, state(x0), seed, out, as_json, paths=paths, steps=steps, noise=sampler, **rules)


def demo(out: Out = Path("jsisdp-demo"), as_json: JsonFlag = False) -> None:
    """Run the paper's example, and write its problem file and figures."""
    from ..examples import example_file

    assert out is not None
    require_folder(out)
    source, copy = example_file("paper").read_bytes(), out / "paper.toml"
    if copy.is_file() and copy.read_bytes() != source:
        say(f"note: {copy} has been changed, so it is left as it is, and not used.", error=True)
    else:
        with replacing(copy) as scratch:
            scratch.write_bytes(source)
    problem = js.example("paper")
    plan = js.solve(problem)
    js.plot.save(out / "plan.png", js.plot.ellipses(problem, plan))
    if not as_json:
        say(f"The first plan guarantees an expected cost of {plan.cost:.4f}.\n")
    # The paper's true noise has variance 1. The model has only the estimate, 1.04.
    _run(problem, None, 0, out, as_json, paths=40, steps=80, noise=js.Gaussian(1.0))


def _run(
    problem: "js.Problem", x0: Any, seed: int, out: Path | None, as_json: bool, **how: Any
) -> None:
    import jax
    import numpy as np

    runs = js.simulate(problem, x0, jax.random.key(seed), progress=True, **how)
    if out is not None:
        js.save(out / "runs.npz", runs)
        js.export_csv(out / "trajectories.csv", runs)
        js.plot.save(out / "phase_portrait.png", js.plot.phase_portrait(problem, runs))
        js.plot.save(out / "bands.png", js.plot.bands(problem, runs))
    summary = _summary(problem, runs)
    if as_json:
        words = np.array([status.word for status in js.Status])[np.asarray(runs.status)]
        arrays = {"cost": runs.cost, "status": words, "states": runs.states, "inputs": runs.inputs}
        print_json(summary | arrays)
    else:
        _report(summary, out)
    if runs.partial or summary["failed_steps"] == (runs.status != js.Status.STOPPED).sum():
        raise typer.Exit(1)


def _summary(problem: "js.Problem", runs: "js.Runs") -> dict[str, Any]:
    import numpy as np

    from ..loop.runs import applicable

    summary, cost = js.summarise(problem, runs), np.asarray(runs.cost)
    values, crossed, counts = map(np.asarray, (summary.values, summary.crossed, summary.counts))
    applies = applicable(problem, runs.inputs.shape[1])
    unfailed = js.Status.SOLVED, js.Status.STOPPED
    return {
        "paths": len(cost),
        "steps": runs.inputs.shape[1],
        "partial": runs.partial,
        "mean_cost": cost.mean(),
        "median_cost": np.median(cost),
        "cost_95": np.quantile(cost, 0.95, method="higher"),
        "worst_cost": cost.max(),
        "largest_input": summary.largest_input,
        "failed_steps": int(runs.failed_steps),
        "failures": {s.word: counts[s] for s in js.Status if counts[s] and s not in unfailed},
        "constraints": [
            {
                "name": name,
                "least_mean": values[applies[:, i], i].min(),
                "largest_mean": values[applies[:, i], i].max(),
                "most_crossing": crossed[:, i].max(),
            }
            for i, name in enumerate(summary.names)
        ],
    }


def _report(summary: dict[str, Any], out: Path | None) -> None:
    if summary["partial"]:
        say("Interrupted. This is partial: only the paths that had finished.\n")
    labels = {"cost_95": "95th percentile"}
    keys = "paths steps mean_cost median_cost cost_95 worst_cost largest_input failed_steps"
    print_table([(labels.get(key, key.replace("_", " ")), summary[key]) for key in keys.split()])
    for word, number in summary["failures"].items():
        say(f"\n{number:,} steps ended as {word}. {js.Status[word.upper()].message}")
    if summary["constraints"]:
        say("")
        print_table(
            [
                (*list(row.values())[:3], f"{row['most_crossing']:.1%}")
                for row in summary["constraints"]
            ],
            header=["constraint", "least mean", "largest mean", "most paths across at one step"],
        )
    if out is not None:
        say(f"\nThe figures and trajectories are in {out}")
