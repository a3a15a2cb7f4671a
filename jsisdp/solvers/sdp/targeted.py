"""The paper's Algorithm 2: search over tuples of covariances for the largest relaxed optimum.

The best tuple's policy is then judged against the whole set, like any other method's.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import under_jax, xp
from ...backend.linalg import symmetric
from ...checks import count, require_memory
from ...forms.forms import Forms
from ...model.ambiguity import Ambiguity, has_vertices, vertices_of
from ...sip.methods.budget import Stop, checked_stop
from ...sip.methods.driver import Score, maximise
from ...sip.sets import Box, Points
from ...status import Status, one_of
from ..solution import Solution, blank
from . import lmi
from .scaled_task import ScaledTask, marked

_BUDGET = Stop(150, stall=40)
# The level runs from 0 to this across the box, so a fifth of it maps to the greatest member.
_OVERSHOOT = 1.25


@dataclasses.dataclass(frozen=True)
class _RelaxedOptimum:
    """The paper's G: the relaxed optimum at a tuple of covariances."""

    forms: Forms
    solver: str | None

    def __call__(self, members: np.ndarray) -> Score:
        relaxed = lmi.relax(self.forms, members, self.solver)
        if relaxed.outcome.status == Status.INFEASIBLE:
            return Score(math.inf, payload=relaxed)
        solved = relaxed.outcome.status == Status.SOLVED
        return Score(relaxed.outcome.value if solved else -math.inf, payload=relaxed)


class _Members(eqx.Module):
    """Maps points of a box to members of the set."""

    ambiguity: Ambiguity

    def __call__(self, points: Float[Array, "k size"]) -> Float[Array, "k q q"]:
        return flow.vmap(self._member)(points)

    def _member(self, point: Array) -> Array:
        q, greatest = self.ambiguity.q, self.ambiguity.greatest
        square = point[1:].reshape(q, q)
        if greatest is None:  # every member that no other dominates is the worst for some M
            return self.ambiguity.worst(square @ square.T)
        # Shares in [0, I] of the greatest member. They reach I inside the box, not at a corner.
        level = _OVERSHOOT / 2 * (point[0] + 1)
        share = level * xp.eye(q) + xp.maximum(1 - level, 0) * symmetric(square)
        values, vectors = xp.linalg.eigh(share)
        variances, axes = xp.linalg.eigh(greatest)
        root = (axes * xp.sqrt(xp.maximum(variances, 0))[None]) @ vectors
        return xp.where(level >= 1, greatest, (root * xp.clip(values, 0, 1)[None]) @ root.T)


def by_search(task: ScaledTask) -> Solution:
    forms, ambiguity, options = task.forms, task.ambiguity, task.options
    q, vertices = ambiguity.q, len(vertices_of(ambiguity)) if has_vertices(ambiguity) else 0
    size: Any = options.tuple_size
    if isinstance(size, str):
        one_of("tuple_size", size, ["paper"])
        size = lmi.paper_size(forms)
    size = (vertices or 2 * q) if size is None else count("tuple_size", size)
    entries = len(forms.M) * size * ((1 + q) * (1 + forms.s)) ** 4
    require_memory("tuple_size", 16 * entries, "Give a smaller one.")
    if vertices > 1:
        first = np.asarray(vertices_of(ambiguity))[np.arange(size) % vertices]
        space: dict[str, Any] = {"index_sets": Points(vertices_of(ambiguity)), "initial": [first]}
    else:
        corner = np.ones(1 + q * q)
        space = {"index_sets": Box(-corner, corner), "assemble": _Members(ambiguity)}
    best = under_jax(
        maximise,
        _RelaxedOptimum(forms, options.solver),
        sizes=size,
        key=options.key,
        search=options.search,
        stop=checked_stop(options.stop, options.max_iterations, _BUDGET),
        executor=options.executor,
        progress=options.progress,
        **space,
    )
    if best.payload is None:
        return marked(blank(forms), best.status)
    solution, _ = task.judged(best.payload, len(best.history.bound))
    # An answer that the whole set refutes was not the maximum, so the search fell short.
    short = solution.status == Status.INACCURATE or best.status == Status.INTERRUPTED
    return marked(
        solution, best.status if short else Status(int(solution.status)), len(best.history.bound)
    )
