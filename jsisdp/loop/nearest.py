"""The point of a small convex set that is nearest to a target, and its derivative.

Linear rows take one run of Goldfarb and Idnani's dual active-set method. Quadratic rows are
linearised, and that run repeated, which is sequential quadratic programming. Further runs then
project the answer itself, until it is in the set: they remove the round-off of a far target.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from ..backend import flow
from ..backend.derivatives import stop_gradient
from ..backend.engine import xp
from ..backend.linalg import mm, mv, outer, padded, ratio, select, vm, whiten

# A row holds if its excess is below this share of its terms: about a hundred rounding errors.
_TOLERANCE = 1e-14
# A point this near a row is on it. Where all the terms vanish, as at a cone's tip, no share does.
_NEGLIGIBLE_DISTANCE = 1e-30
# A unit normal this near the span of the active normals depends on them.
_DEPENDENT = 1e-12
# Rows that conflict by less than this share of the distance moved may do so by round-off alone.
_CLEAR_CONFLICT = 1e-3
# A farther target is drawn in along its direction, so that its square cannot overflow.
_FARTHEST = 1e100
# Newton's method converges quadratically, so after a relative step this small it is exact.
_CONVERGED_STEP = 1e-9
# Far from a quadratic row, a run only halves the distance. These suffice to find the nearest point
# from 1e12 times the set's size, and some point of the set from `_FARTHEST`.
_MOST_NEWTON_RUNS = 60
_MOST_RUNS = 500
# The method is finite, and seldom takes a row twice. This only ends a cycle due to round-off.
_MOST_PIVOTS_PER_ROW = 10


class ConvexSet(NamedTuple):
    """The v with z'H z + f'z ≤ upper in every row, where z = v - origin.

    Only the first rows have an H, which is positive semidefinite. An infinite bound is no row.
    """

    H: Float[Array, "quadratic m m"] | None
    f: Float[Array, "k m"]
    upper: Float[Array, " k"]
    origin: Float[Array, "k m"]


class Nearest(NamedTuple):
    point: Float[Array, " m"]
    active: Bool[Array, " k"]  # the rows that hold it away from the target
    found: Bool[Array, ""]  # if not, the set is taken to be empty, and the rest means nothing


def contains(region: ConvexSet, v: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether `v` is in the set, up to round-off."""
    excess, _, allowed = _linearised(region, v)
    return xp.all((excess <= allowed) & (allowed < xp.inf))


class _Run(NamedTuple):
    """The state between runs of the active-set method."""

    number: Int[Array, ""]
    point: Float[Array, " m"]
    multipliers: Float[Array, " k"]  # of the last run that aimed at the target
    aiming: Bool[Array, ""]  # whether the next run aims at the target, or only at the set
    found: Bool[Array, ""]
    empty: Bool[Array, ""]


def nearest_point(region: ConvexSet, target: Float[Array, " m"]) -> Nearest:
    target = target * (_FARTHEST / xp.maximum(abs(target).max(), _FARTHEST))

    def run(last: _Run) -> _Run:
        excess, normals, allowed = _linearised(region, last.point)
        # A little room keeps round-off from emptying a set with no interior, such as an equality.
        slack = allowed / 4 - excess
        if region.H is None:  # the first run starts at the target, and one is enough
            step, multipliers, solved = _active_set(normals, slack, xp.zeros_like(target))
            aiming, empty = xp.array(False), ~solved
        else:
            W = _whitener(region, xp.where(last.aiming, last.multipliers, 0))
            goal = mv(W, xp.where(last.aiming, target - last.point, 0))
            step, multipliers, solved = _active_set(mm(normals, W.T), slack, goal)
            step = vm(step, W)
            moving = abs(step).max() > _CONVERGED_STEP * abs(last.point).max()
            aiming = last.aiming & solved & moving & (last.number < _MOST_NEWTON_RUNS)
            # A linearised row holds the row itself, so an empty linearisation proves the set empty.
            # Whitening can make normals seem dependent, so only a run without it is believed.
            empty = ~solved & ~last.aiming
        point = xp.where(solved, last.point + step, last.point)
        multipliers = xp.where(last.aiming & solved, multipliers, last.multipliers)
        found = ~aiming & contains(region, point)
        return _Run(last.number + 1, point, multipliers, aiming, found, empty)

    no = xp.array(False)
    first = _Run(xp.zeros((), int), target, xp.zeros_like(region.upper), ~no, no, no)
    end = flow.while_loop(lambda s: ~s.found & ~s.empty & (s.number < _MOST_RUNS), run, first)
    return Nearest(end.point, end.multipliers > 0, end.found)


def point_change(
    point: Float[Array, " m"],
    active: Bool[Array, " k"],
    task: tuple[ConvexSet, Array],
    task_change: tuple[ConvexSet, Array],
) -> Float[Array, " m"]:
    """The derivative of the nearest point along a change of the set and the target.

    The active rows stay at their bounds, and the Lagrangian stays stationary.
    """
    region, target = task
    lengths = stop_gradient(_lengths(_linearised(region, point)[1]))
    weights = xp.where(active, ratio(1.0, lengths), 0)  # they give active rows unit normals

    def active_rows(region: ConvexSet) -> tuple[Array, Array]:
        excess, normals, _ = _linearised(region, point)
        return weights * xp.where(active, excess, 0), weights[:, None] * normals

    normals = active_rows(region)[1]
    multipliers = (target - point) @ xp.linalg.pinv(normals)

    def conditions(region: ConvexSet, target: Array) -> tuple[Array, Array]:
        excess, normals = active_rows(region)
        return target - multipliers @ normals, excess

    _, (pull, drift) = jax.jvp(conditions, task, task_change)
    W = xp.eye(len(point)) if region.H is None else _whitener(region, weights * multipliers)
    normals, pull = normals @ W.T, W @ pull
    return (pull - xp.linalg.pinv(normals) @ (normals @ pull + drift)) @ W


def _linearised(region: ConvexSet, v: Array) -> tuple[Array, Array, Array]:
    """Each row's excess at `v`, its gradient there, and the excess that round-off explains."""
    z = v[None] - region.origin
    slope, normals, sizes = region.f, region.f, abs(region.f)
    if region.H is not None:
        curved, others = z[: len(region.H)], ((0, len(z) - len(region.H)), (0, 0))
        Hz = padded(mv(region.H, curved), *others)
        slope, normals = slope + Hz, normals + 2 * Hz
        sizes = sizes + 2 * padded(mv(abs(region.H), abs(curved)), *others)
    present = region.upper < xp.inf
    excess = xp.where(present, (slope * z).sum(axis=1) - region.upper, -xp.inf)
    terms = _TOLERANCE * (abs(v)[None] + abs(region.origin)) + _NEGLIGIBLE_DISTANCE
    allowed = (sizes * terms).sum(axis=1) + _TOLERANCE * abs(region.upper)
    return excess, normals, xp.where(present, allowed, 0)


def _whitener(region: ConvexSet, multipliers: Array) -> Float[Array, "m m"]:
    """W such that W'W is the inverse of the Lagrangian's Hessian, whose pivots are at least 1."""
    assert region.H is not None
    quadratic, m, _ = region.H.shape
    hessian = xp.eye(m) + 2 * (multipliers[:quadratic, None, None] * region.H).sum(axis=0)
    return whiten(hessian, xp.ones(m))[0]


def _lengths(normals: Array) -> Array:
    return xp.sqrt((normals * normals).sum(axis=1))


class _Pivot(NamedTuple):
    """The state of the active-set method. `y` is the nearest point under the active rows alone."""

    number: Int[Array, ""]
    y: Float[Array, " m"]
    multipliers: Float[Array, " k"]
    active: Bool[Array, " k"]
    inverse: Float[Array, "k m"]  # the transposed pseudo-inverse of the active normals
    entering: Bool[Array, " k"]  # the one violated row that is being made active, if any
    infeasible: Bool[Array, ""]


def _active_set(normals: Array, slack: Array, goal: Array) -> tuple[Array, Array, Array]:
    """The y nearest `goal` with normals y ≤ slack, its multipliers, and whether there is one."""
    lengths = _lengths(normals)
    lengths = xp.where(lengths > 0, lengths, 1)
    normals, slack = normals / lengths[:, None], slack / lengths

    def most_violated(y: Array, active: Array) -> Array:
        excess = xp.where(active, -xp.inf, mv(normals, y) - slack)
        round_off = _TOLERANCE * (abs(y) + abs(goal)).max()
        return _first((excess == excess.max()) & (excess > round_off))

    def pivot(state: _Pivot) -> _Pivot:
        y, multipliers, active, inverse, entering = state[1:6]
        normal = _row(normals, entering)
        # Split the normal into a combination of the active ones and a direction across them.
        # Doing it twice restores the orthogonality that cancellation loses.
        combination = mv(inverse, normal)
        combination = combination + mv(inverse, normal - vm(combination, normals))
        direction = normal - vm(combination, normals)
        square = (direction * direction).sum()
        independent = (square > _DEPENDENT**2) & (active.sum() < len(y))
        direction = xp.where(independent, direction, 0)

        # Step until the entering row holds, or until an active row's multiplier reaches zero.
        excess = (normal * y).sum() - xp.where(entering, slack, 0).sum()
        full = xp.where(independent, excess / square, xp.inf)
        blocking = xp.where(active & (combination > 0), multipliers / combination, xp.inf)
        length, enters = xp.minimum(full, blocking.min()), full <= blocking.min()
        leaving = _first(blocking == length) & ~enters
        stuck = ~(length < xp.inf)
        length = xp.where(stuck, 0, length)
        y = y - length * direction
        multipliers = xp.maximum(multipliers + length * (entering - combination), 0)

        # Either event changes the pseudo-inverse by rank one (Greville, 1960).
        left = _row(inverse, leaving)
        change = select(
            enters,
            (entering - combination, direction / square),
            (-mv(inverse, left), left / (left * left).sum()),
        )
        active = (active | (entering & enters)) & ~leaving
        return _Pivot(
            number=state.number + 1,
            y=y,
            multipliers=xp.where(leaving, 0, multipliers),
            active=active,
            inverse=xp.where(active[:, None], inverse + outer(*change), 0),
            entering=xp.where(enters, most_violated(y, active), entering) & ~stuck,
            infeasible=stuck & ~(excess < _CLEAR_CONFLICT * (abs(y) + abs(goal)).max()),
        )

    def unfinished(state: _Pivot) -> Array:
        in_budget = state.number < _MOST_PIVOTS_PER_ROW * len(slack)
        return state.entering.any() & in_budget

    none = xp.zeros(len(slack), bool)
    first = _Pivot(
        number=xp.zeros((), int),
        y=goal,
        multipliers=xp.zeros_like(slack),
        active=none,
        inverse=xp.zeros_like(normals),
        entering=most_violated(goal, none),
        infeasible=xp.array(False),
    )
    end = flow.while_loop(unfinished, pivot, first)
    return end.y, end.multipliers / lengths, ~end.infeasible


def _first(mask: Bool[Array, " k"]) -> Bool[Array, " k"]:
    """The mask with only its first true entry. `argmax` cannot be in a kernel."""
    index = xp.arange(len(mask))
    return index == xp.where(mask, index, len(mask)).min()


def _row(matrix: Float[Array, "k m"], chosen: Bool[Array, " k"]) -> Float[Array, " m"]:
    return xp.where(chosen[:, None], matrix, 0).sum(axis=0)
