"""`jsisdp demo`: the paper's example, from its problem file to its figures."""

from pathlib import Path
from typing import Annotated

import typer

import jsisdp as js

from ..files import replacing
from .closed_loop import run_and_report
from .options import JsonFlag
from .output import remark, require_folder, say


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")] = Path(
        "jsisdp-demo"
    ),
    as_json: JsonFlag = False,
) -> None:
    """Run the paper's example, and write its problem file and figures."""
    from ..examples import example_file

    require_folder(out)
    source, copy = example_file("paper").read_bytes(), out / "paper.toml"
    if copy.is_file() and copy.read_bytes() != source:
        remark(f"{copy} has been changed, so it is left as it is, and not used.")
    else:
        with replacing(copy) as scratch:
            scratch.write_bytes(source)
    problem = js.example("paper")
    plan = js.solve(problem)
    js.plot.save(out / "plan.png", js.plot.ellipses(problem, plan))
    if not as_json:
        say(f"The first plan guarantees an expected cost of {plan.cost:.4f}.\n")
    # The paper's true noise has variance 1. The model has only the estimate, 1.04.
    run_and_report(problem, None, 0, out, as_json, paths=40, steps=80, noise=js.Gaussian(1.0))
