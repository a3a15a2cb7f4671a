"""The exchange method: solve a relaxation, cut off its solution at the worst indices, and repeat.

A relaxation that is unbounded proves nothing, since the missing cuts may bound it. It is solved
again inside a box, whose solution runs into them. The box grows whenever it holds no more cuts to
find. The problem is unbounded if it has a feasible point and no cut stops the growth.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..status import Status
from .batches import fitting, over
from .budget import Stop, Tally
from .relaxation import NO_SOLUTION, Program, Relaxation, Solution
from .result import Iterate, pull
from .sets import Ball, Sphere
from .survey import Survey, space_filling
from .worst import Exact, Oracle, Worst, measure

# The error in the value is the violation times the multipliers, so aim well inside the tolerance.
_AIM = 1e-2
_BOXES = (1e2, 1e5, 1e8, 1e11)  # times the variables' natural magnitude
_PATIENCE = 4  # rounds in which the conic solver's own error is most of the violation


@dataclasses.dataclass(frozen=True)
class Task:
    """A checked problem, with the tolerance and the source of fresh samples for one solve."""

    program: Program
    oracles: Sequence[Oracle]
    tol: float
    rng: np.random.Generator

    @property
    def surveys(self) -> list[Survey]:
        return [oracle.survey for oracle in self.oracles]

    def refreshed(self) -> "Task":
        """With searches that are new, and denser."""
        return dataclasses.replace(self, oracles=[s.fresh(self.rng) for s in self.oracles])

    def examine(self, solution: Solution, z: Sequence[np.ndarray]) -> Iterate:
        """Search for the worst indices at the solution of the relaxation with cuts at z."""
        if not solution.point:
            return Iterate(solution)
        each = zip(self.oracles, solution.x, z, solution.multipliers, strict=True)
        worst = [s(x, known[np.argsort(pull(s.survey, x, known, m))]) for s, x, known, m in each]
        return Iterate(solution, z, worst)


def first_cuts(task: Task) -> list[np.ndarray]:
    """Coordinates spread over each set: enough of them that the relaxation is likely bounded."""
    chosen = []
    for oracle in task.oracles:
        family = oracle.survey.family
        count = 16 + 2 * family.size // family.cut_shape[0]
        count = min(count, 8 * fitting(math.prod(family.cut_shape), count))
        if isinstance(oracle, Exact) and not oracle.solved.any() and len(oracle.z) <= 4 * count:
            chosen.append(oracle.z)
        else:
            chosen.append(space_filling(family.index_set, 2 * count, task.rng)[:count])
    return chosen


def exchange(
    task: Task,
    z: Sequence[np.ndarray],
    stop: Stop,
    tally: Tally,
    ceiling: float = math.inf,
) -> tuple[Status, Iterate]:
    """Exchange from the cuts at z, until a verdict, `stop`, or a bound above `ceiling`."""
    x = [survey.units for survey in task.surveys]
    magnitude = max([1.0, *(units.max() for units in x)])
    boxes = [magnitude * box for box in _BOXES]
    latest = Iterate(NO_SOLUTION)
    unboxed, boxed, feasible, strikes = Status.SOLVED, False, False, 0
    try:
        while not tally.spent(stop) and tally.best <= ceiling:
            solution = relax(task, z, x, boxes[0] if boxed else math.inf)
            tally.add(-math.inf if boxed else solution.bound)
            if not boxed:
                unboxed = solution.status
                if unboxed == Status.INFEASIBLE:
                    return unboxed, Iterate(solution)
                if not solution.point:
                    boxed = True
                    continue
            if solution.point:
                x, latest = solution.x, task.examine(solution, z)
                strikes += _limited_by_solver(task, latest)
                if _settled(task, latest, strikes):
                    checked = task.refreshed()
                    latest = checked.examine(solution, z)
                    if not _settled(task, latest, strikes):
                        task = checked  # the first samples missed something
                if not _settled(task, latest, strikes):
                    z, boxed = [_next_cuts(task, latest, i) for i in range(len(z))], False
                    continue
                holds = latest.largest("excess") <= task.tol
                if not boxed:
                    solved = holds and solution.status == Status.SOLVED
                    return Status.SOLVED if solved else Status.INACCURATE, latest
                feasible |= holds
            boxes, strikes = boxes[1:], 0
            if not boxes:
                return _beyond_every_box(unboxed, solution, feasible, latest)
    except KeyboardInterrupt:
        return Status.INTERRUPTED, latest
    return Status.ITERATION_LIMIT, latest


def relax(
    task: Task, z: Sequence[np.ndarray], x: Sequence[np.ndarray], box: float = math.inf
) -> Solution:
    """Solve the relaxation with cuts at z, weighted for a solution of about the size of x."""
    surveys = task.surveys
    weights = [survey.weights(near) for survey, near in zip(surveys, x, strict=True)]
    cuts = [s.cuts(at) * w[..., None] for s, at, w in zip(surveys, z, weights, strict=True)]
    return Relaxation(task.program, cuts, reusable=False, box=box).solve().unweighted(weights)


def _beyond_every_box(
    unboxed: Status, boxed: Solution, feasible: bool, latest: Iterate
) -> tuple[Status, Iterate]:
    if unboxed == Status.UNBOUNDED and feasible:
        return unboxed, Iterate(Solution(unboxed, -math.inf, -math.inf))
    if boxed.status == Status.INFEASIBLE and not feasible:
        return boxed.status, Iterate(boxed)
    return Status.NUMERICAL_FAILURE, latest


def _held(task: Task, iterate: Iterate, i: int) -> Worst:
    """How the solution stands against the cuts that it was meant to satisfy."""
    survey, z = task.surveys[i], iterate.z[i]
    return measure(survey, iterate.solution.x[i], z, survey.cuts(z))


def _limited_by_solver(task: Task, iterate: Iterate) -> bool:
    errors = [_held(task, iterate, i).strict.max() for i in range(len(iterate.z))]
    return 2 * max(errors, default=0.0) >= iterate.largest("strict")


def _settled(task: Task, iterate: Iterate, strikes: int) -> bool:
    """Whether more cuts are needless, or futile."""
    if iterate.largest("strict") <= _AIM * task.tol:
        return True
    patience = 1 if iterate.largest("excess") <= _AIM * task.tol else _PATIENCE
    return strikes >= patience and _limited_by_solver(task, iterate)


def _next_cuts(task: Task, iterate: Iterate, i: int) -> np.ndarray:
    """The cuts that still matter, and the violated ones."""
    oracle, z, worst = task.oracles[i], iterate.z[i], iterate.worst[i]
    family = oracle.survey.family
    pulls = pull(oracle.survey, iterate.solution.x[i], z, iterate.solution.multipliers[i])
    binding = pulls > 1e-4 * pulls.max()
    tightest = np.argsort(-_held(task, iterate, i).excess, kind="stable")
    keep = binding.copy()
    keep[tightest[: 32 + 4 * family.size // family.cut_shape[0]]] = True
    new = worst.z[worst.strict > _AIM * task.tol][: 16 if family.is_matrix else None]
    space = family.index_set
    if len(new) and isinstance(oracle, Exact) and isinstance(space, Ball | Sphere):
        # One tangent a round is slow to wrap a sphere of many dimensions. The binding cuts surround
        # the active index, which their multipliers estimate, so draw them all in towards it.
        centre = np.average(z, axis=0, weights=pulls + 1e-300)
        closer = centre / max(np.linalg.norm(centre), 1e-300) + z[binding] / 2
        new = np.vstack([new, over(type(space).lowest, (space,), -closer, 64)])
    return np.unique(np.vstack([z[keep], new]), axis=0)
