"""The `"exchange"` method: the second-moment SDP, with cuts added until no member is violated."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import program, xp
from ...backend.linalg import outer
from ...forms.dynamics import Dynamics
from ...forms.forms import Forms
from ...forms.moments import Moments
from ...model.ambiguity import Ambiguity, has_vertices
from ...progress import progress_bar
from ...sip.methods.budget import Stop, Tally, checked_stop
from ...status import Status
from ..solution import Solution, blank
from .rows import Relaxed
from .scaled_task import ScaledTask, marked
from .second_moments import relax
from .vertices import at_vertices
from .worst import Room, random_starts, worst_members

_BUDGET = Stop(60)
# The rounds end once the error is this far within `tol`, which leaves room for the final check...
_AIM = 0.25
# ...or after this many rounds with no gain: few if the error is within `tol` already.
_PATIENCE, _PATIENCE_WITHIN_TOL = 8, 2


@program()
def _cuts(
    forms: Forms, ambiguity: Ambiguity, moments: Moments, starts: Float[Array, "N starts s"]
) -> Float[Array, "N 2 q q"]:
    """For each step, the most violated member, and a violated one far from it."""
    p = 1 + forms.s

    def at_step(plant: Dynamics, z: Moments, bound: Array, starts: Array) -> Array:
        members, lowest = worst_members(ambiguity, Room.at(plant, z, bound), starts)
        distance = abs(members - members[:1]).sum(axis=(1, 2))
        return xp.stack([members[0], members[xp.argmin(lowest * distance)]])

    plant, z = jax.tree.map(lambda x: x[:-1], (forms.dynamics, moments))
    bounds = moments.cov[1:, 1:p, 1:p]
    return flow.vmap(at_step)(plant, z, bounds, starts)


def _first_members(ambiguity: Ambiguity, sequence: Any) -> Float[Array, "N k q q"]:
    """The saddle point's member at each step, and those that most excite each noise or all."""
    directions = xp.concatenate([xp.eye(ambiguity.q), xp.ones((1, ambiguity.q))])
    extremes = flow.vmap(ambiguity.worst)(outer(directions, directions))
    extremes = xp.broadcast_to(extremes, (len(sequence) - 1, *extremes.shape))
    return xp.concatenate([sequence[:-1, None], extremes], axis=1)


def by_cuts(task: ScaledTask) -> Solution:
    if has_vertices(task.ambiguity):
        return at_vertices(task)
    options, tally = task.options, Tally()
    stop = checked_stop(options.stop, options.max_iterations, _BUDGET)
    best, least, stale = blank(task.forms), np.inf, 0
    try:
        with progress_bar("Exchange", None, options.progress):
            for relaxed in _relaxations(task):
                solution, error = task.judged(relaxed, len(tally) + 1)
                tally.add(relaxed.outcome.value)
                if solution.status == Status.INFEASIBLE:
                    return marked(solution, Status.INFEASIBLE, len(tally))
                stale = 0 if error < least else stale + 1
                if error < least or least == np.inf:
                    best, least = solution, error
                patience = _PATIENCE_WITHIN_TOL if least < options.tol else _PATIENCE
                if least <= _AIM * options.tol or stale >= patience:
                    break
                if tally.spent(stop):
                    if best.status != Status.SOLVED:
                        best = marked(best, Status.ITERATION_LIMIT)
                    break
    except KeyboardInterrupt:
        return marked(best, Status.INTERRUPTED, len(tally))
    return marked(best, Status(int(best.status)), len(tally))


def _relaxations(task: ScaledTask) -> Iterator[Relaxed]:
    """Solve for the members so far, add those that the answer breaks most, and repeat."""
    forms, ambiguity, options = task.forms, task.ambiguity, task.options
    members = np.asarray(_first_members(ambiguity, task.sequence))
    for number in itertools.count(1):
        # Repeating members up to a power of two leaves few shapes to compile.
        width = max(8, 1 << (members.shape[1] - 1).bit_length())
        relaxed = relax(forms, members[:, np.arange(width) % members.shape[1]], options.solver)
        yield relaxed
        if relaxed.moments is None:
            return
        starts = random_starts(options.key, number, len(members), forms.s)
        cuts = _cuts(forms, ambiguity, relaxed.moments, starts)
        members = np.concatenate([members, cuts], axis=1)
