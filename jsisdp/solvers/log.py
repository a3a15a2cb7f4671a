"""The iteration log that `verbose=True` prints."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax

from ..backend import flow
from ..status import Status

_COLUMNS = ("objective", "dual bound", "excess", "gap")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Log:
    """Prints from inside compiled loops. Where there is no log, `None` stands in its place."""

    def header(self, method: str) -> None:
        titles = "".join(f"{title:>14}" for title in _COLUMNS)
        text = f"method {method!r}\n{'step':>5}  {'phase':<16}{titles}"
        flow.callback(lambda: _print(text))

    def iteration(self, step: Any, phases: Sequence[str], phase: Any, *figures: Any) -> None:
        """One line. `phase` indexes `phases`, and the figures are those of the columns."""
        flow.callback(functools.partial(_iteration, phases), step, phase, figures)

    def remark(self, when: Any, text: str) -> None:
        flow.callback(lambda when: _print(f"{'':>7}{text}") if when else None, when)

    def verdict(self, claimed: Any, status: Any, tol: Any, residuals: Sequence[Any]) -> None:
        flow.callback(_verdict, claimed, status, tol, tuple(residuals))


def _iteration(phases: Sequence[str], step: Any, phase: Any, figures: Sequence[Any]) -> None:
    objective, bound, excess, gap = map(float, figures)
    numbers = f"{objective:>14.7g}{bound:>14.7g}{excess:>14.1e}{gap:>14.1e}"
    _print(f"{int(step):>5}  {phases[int(phase)]:<16}{numbers}")


def _verdict(claimed: Any, status: Any, tol: Any, residuals: Sequence[Any]) -> None:
    excess, dual, gap = map(float, residuals)
    before, after = (Status(int(each)).word for each in (claimed, status))
    _print(
        f"check: excess {excess:.1e}, dual residual {dual:.1e}, gap {gap:.1e}, against tol "
        f"{float(tol):.1e}\nstatus: {after}" + f" (the method said {before})" * (before != after)
    )


def _print(line: str) -> None:
    print(line, flush=True)
