"""What the three conic methods are given, and how each one's answer is judged."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...backend.codes import code
from ...backend.engine import xp
from ...forms.forms import Forms
from ...model.ambiguity import Ambiguity
from ...status import Status
from ..options import Options
from ..solution import Solution, blank
from .recovery import WIDENINGS, policy_of
from .rows import Relaxed
from .worst import random_starts


class ScaledTask(NamedTuple):
    """A problem in scaled coordinates."""

    forms: Forms
    ambiguity: Ambiguity
    guide: Float[Array, "T m s"]  # the gains of the "riccati" plan, for directions with no noise
    sequence: Float[Array, "T q q"] | None  # where the saddle method's ascent ended, if it ran
    cost_unit: Float[Array, ""]  # what a scaled cost of one is to the user
    options: Options

    def judged(self, relaxed: Relaxed, number: int = 1) -> tuple[Solution, float]:
        """The solution with its status, and its error. `number` is the solve's, for the log."""
        outcome, moments, multipliers, bound = relaxed
        log = self.options.stopping.log
        if moments is None:
            # The guide would have found it unbounded, so here that is only the solver's trouble.
            known = outcome.status in (Status.INFEASIBLE, Status.ITERATION_LIMIT)
            status = outcome.status if known else Status.NUMERICAL_FAILURE
            if log:
                log.remark(True, f"conic solve {number}: {outcome.status.word}")
            return marked(blank(self.forms), status), np.inf
        trusted = outcome.status == Status.SOLVED
        claimed = outcome.value - outcome.gap
        value = np.float64(claimed if trusted or bound == -np.inf else bound)
        starts = random_starts(self.options.key, 0, len(self.guide), WIDENINGS, self.forms.s)
        arguments = moments, multipliers, value, self.guide, starts
        solution, (cost, excess, gap) = policy_of(self.forms, self.ambiguity, *arguments)
        error = np.maximum(excess, gap)
        if log:
            costs = self.cost_unit * cost, self.cost_unit * value
            log.iteration(number, ["conic solve"], 0, *costs, excess, gap)
        if not np.isfinite(error):
            return marked(blank(self.forms), Status.NUMERICAL_FAILURE), np.inf
        good = (trusted or bound > -np.inf) and error <= self.options.tol
        return marked(solution, Status.SOLVED if good else Status.INACCURATE), float(error)


def marked(solution: Solution, status: Status, iterations: Any = None) -> Solution:
    if iterations is not None:
        solution = solution._replace(iterations=xp.asarray(iterations, xp.int32))
    return solution._replace(status=code(status))
