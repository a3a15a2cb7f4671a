"""Move a sequence towards the worst one for a spread.

A step goes towards the members that the gradient favours, as in the Frank-Wolfe method. What the
whole step would add, to first order, is the *gap*. It is zero at a stationary sequence.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import program, xp
from ...backend.linalg import outer, select
from ...model.ambiguity import Ambiguity
from .passes import ClosedLoop, Sequence, StateForms, evaluate
from .thresholds import LEAST_STEP, SEARCH_STEPS, STEP_GROWTH


class Climb(NamedTuple):
    """A sequence, and the step that led to it; or one of each for several forms."""

    W: Float[Array, "*terms T q q"]
    move: Float[Array, "*terms T q q"]  # that step, taken whole
    gap: Float[Array, "*terms"]  # the slope along `move` where it began
    length: Float[Array, "*terms"]  # the share of it that was taken

    @staticmethod
    def at(W: Sequence) -> "Climb":
        return Climb(W, xp.zeros_like(W), xp.zeros(()), xp.ones(()))


def inner(a: Sequence, b: Sequence) -> Float[Array, ""]:
    return (a * b).sum(axis=(1, 2)).sum()


@program()
def step(ambiguity: Ambiguity, climb: Climb, gradient: Sequence) -> Climb:
    """The next sequence, from the `gradient` at this one, whose gap it holds."""
    move = flow.vmap(ambiguity.worst)(gradient) - climb.W
    # If the slope along the last step has turned, the secant rule says by how much it overshot.
    slope = inner(climb.move, gradient)
    overshot = (slope < 0) & (climb.gap > 0)
    factor = xp.where(overshot, climb.gap / xp.where(overshot, climb.gap - slope, 1), STEP_GROWTH)
    length = xp.clip(factor * climb.length, LEAST_STEP, 1)
    return Climb(climb.W + length * move, move, inner(move, gradient), length)


def search(
    ambiguity: Ambiguity, loop: ClosedLoop, Q: Float[Array, "n T p p"], aim: Float[Array, " n"]
) -> tuple[Float[Array, "n T q q"], Float[Array, " n"]]:
    """For each of these spreads, the worst sequence found and its value, to within `aim`.

    It starts from each noise's own largest member, and from the member for all noises together, in
    either sign of each pair. That is a heuristic, for when the proof fails.
    """
    q, T = ambiguity.q, Q.shape[1]
    directions = xp.concatenate([xp.eye(q), xp.ones((1, q)), 1 - 2 * xp.eye(q)[: q - (q < 3)]])

    def climb_from(best: tuple[Array, Array], direction: Array) -> tuple[tuple, None]:
        first = xp.broadcast_to(ambiguity.worst(outer(direction, direction)), (len(Q), T, q, q))
        found = _climb(ambiguity, loop, Q, first, aim)
        return flow.vmap(select)(found[1] > best[1], found, best), None

    nothing = xp.zeros((len(Q), T, q, q)), xp.full(len(Q), -xp.inf)
    return flow.scan(climb_from, nothing, directions)[0]


def _climb(ambiguity: Ambiguity, loop: ClosedLoop, Q: Array, W: Array, aim: Array) -> tuple:
    def advance(Q: StateForms, climb: Climb) -> tuple[Climb, Sequence, Array]:
        spread, gradient, *_ = evaluate(loop, Q, climb.W)
        return step(ambiguity, climb, gradient), climb.W, spread

    def unfinished(state: tuple) -> Array:
        count, (climb, *_) = state
        return (count == 0) | (xp.any(climb.gap > aim) & (count < SEARCH_STEPS))

    def advance_all(state: tuple) -> tuple:
        return state[0] + 1, flow.vmap(advance)(Q, state[1][0])

    start = xp.array(0), (flow.vmap(Climb.at)(W), W, xp.zeros(len(W)))
    return flow.while_loop(unfinished, advance_all, start)[1][1:]
