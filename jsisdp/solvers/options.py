"""The settings of `solve`, which `step` and `simulate` pass on."""

from concurrent.futures import Executor
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ..model.problem import Problem
from .log import Log
from .stopping import Stopping

# The default budget. The interior-point phase takes 10 to 30 steps, and more near infeasibility.
NEWTON_STEPS = 150


class Settings(TypedDict, total=False):
    """The keywords of `solve` that a closed loop takes."""

    method: str
    tol: Any
    max_iterations: Any
    solver: str | None
    tuple_size: int | str | None
    search: Any
    stop: Any
    verbose: bool


class Options(NamedTuple):
    """All of them. `methods.settled` checks them, and a conic search checks its own."""

    method: str = "auto"
    tol: Any = 1e-6
    max_iterations: Any = None
    solver: str | None = None
    key: Any = None
    tuple_size: int | str | None = None
    search: Any = None
    stop: Any = None
    executor: Executor | None = None
    progress: bool = False
    verbose: bool = False

    @staticmethod
    def of(problem: Problem, stopping: Stopping) -> "Options":
        """The settled options inside a compiled program, where only one method suits each set."""
        method = "riccati" if problem.ambiguity.has_greatest else "saddle"
        return Options(method, stopping.tol, stopping.budget, verbose=bool(stopping.log))

    @property
    def stopping(self) -> Stopping:
        """The part of settled options that compiled code needs."""
        budget = self.max_iterations
        if budget is None or isinstance(budget, int):
            budget = np.int32(budget or NEWTON_STEPS)
        return Stopping(self.tol, budget, Log() if self.verbose else None)
