"""The active-set phase: guess which rows are at a bound, and take a Newton step on those alone.

This is the primal-dual active-set method, a semismooth Newton method. From a good start it ends in
one or two steps. It may also cycle or diverge, so it gets few.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.derivatives import zeros_of
from ...backend.engine import xp
from ...forms.forms import Bounds, Forms, join
from ...forms.riccati import Sweep
from ..stopping import Stopping
from .hessian import Hessian, back_substitute, factorise, hessian_at
from .point import Point, admissible, optimality, point_at
from .scale import Scale, measure
from .thresholds import ACTIVE_SET_STEPS, DIVERGED_COST, ROW_PINNED, STEPS_TO_RECOVER
from .verdict import Found


class ActiveSet(NamedTuple):
    """A guess at which rows are at a bound."""

    active: Bool[Array, " R"]
    bound: Float[Array, " R"]  # the bound that each active row is at
    multipliers: Float[Array, " R"]  # of the other rows: zero, or the penalty of a soft row


def guess(bounds: Bounds, point: Point, hessian: Hessian) -> ActiveSet:
    """Judge each row by where it would go if its own multiplier were released."""
    released = hessian.diagonal * point.multipliers + point.values
    above, below = released - bounds.upper, bounds.lower - released
    overshoot = xp.maximum(above, below)
    paying = ~bounds.hard & (overshoot > hessian.diagonal * bounds.penalty)
    active = ((overshoot > 0) | (bounds.lower == bounds.upper)) & ~paying
    bound = xp.where(active, xp.where(above >= below, bounds.upper, bounds.lower), 0)
    paid = xp.where(paying, xp.where(above >= below, bounds.penalty, -bounds.penalty), 0)
    return ActiveSet(active, bound, paid)


def _newton_step(forms: Forms, bounds: Bounds, point: Point, hessian: Hessian) -> Array:
    """The multipliers that bring the active rows to their bounds, to first order."""
    rows = guess(bounds, point, hessian)
    pinned = ROW_PINNED * xp.where(hessian.diagonal > 0, hessian.diagonal, 1)
    factor = factorise(forms, hessian, xp.where(rows.active, 0, pinned))
    to_known = pinned * (rows.multipliers - point.multipliers)
    step = back_substitute(
        forms, factor, xp.where(rows.active, point.values - rows.bound, to_known)
    )
    linear, quadratic = forms.split(
        xp.where(rows.active, point.multipliers + step, rows.multipliers)
    )
    # A negative weight on a quadratic row could make the Lagrangian unbounded.
    return join(linear, xp.maximum(quadratic, 0))


class _State(NamedTuple):
    trial: Float[Array, " R"]  # the multipliers to evaluate next
    best: Found
    hessian: Hessian  # at the last point; with only linear rows, at any
    scale: Scale  # zero until the unconstrained optimum has been found wanting
    steps: Int[Array, ""]  # the points evaluated so far
    done: Bool[Array, ""]


def search(
    forms: Forms, shared: Sweep | None, warm: Float[Array, " R"], stopping: Stopping
) -> Found:
    """Try no multipliers, then `warm` if it has any, and then take Newton steps."""
    warm = admissible(forms.bounds, warm)

    def advance(state: _State) -> _State:
        point, first = point_at(forms, state.trial, shared), state.steps == 0
        bounds = state.scale.without_redundant(forms.bounds)
        standing = optimality(bounds, point, state.scale.units(forms, point))
        if stopping.log:
            phase = xp.minimum(state.steps, 1)
            stopping.log.iteration(state.steps, ("unconstrained", "active set"), phase, *standing)
        displacement = state.scale.displacement(point)
        latest = Found(point, standing.error, displacement, state.steps, state.best.infeasible)
        best = flow.cond(latest.error <= state.best.error, lambda: latest, lambda: state.best)
        done = (best.error <= stopping.aim) | (state.steps >= stopping.budget)
        done = done | (first & point.law.indefinite.any()) | _has_failed(state, point)

        hessian = flow.cond(
            ~done & (first | (shared is None)),
            lambda: hessian_at(forms, point),
            lambda: state.hessian,
        )
        scale = flow.cond(
            ~done & first, lambda: measure(forms, point, hessian, stopping.tol), lambda: state.scale
        )
        trial = flow.cond(
            done | (first & xp.any(warm != 0)),
            lambda: warm,
            lambda: _newton_step(forms, scale.without_redundant(forms.bounds), point, hessian),
        )
        return _State(trial, best, hessian, scale, state.steps + 1, done)

    # The loop starts from placeholders, so that its body is compiled only once.
    none, zero, no = xp.zeros_like(warm), xp.zeros((), xp.int32), xp.array(False)
    point = zeros_of(lambda: point_at(forms, none, shared))
    hessian = zeros_of(lambda: hessian_at(forms, point))
    scale = zeros_of(lambda: measure(forms, point, hessian, stopping.tol))
    nothing = Found(point, xp.array(xp.inf), none, zero, no)
    start = _State(trial=none, best=nothing, hessian=hessian, scale=scale, steps=zero, done=no)
    end = flow.while_loop(lambda state: ~state.done, advance, start)
    return end.best._replace(steps=end.steps - 1)


def _has_failed(state: _State, point: Point) -> Bool[Array, ""]:
    """Whether the steps have diverged or are cycling, or no multipliers can help."""
    added_cost = (point.multipliers**2 * state.scale.sensitivity).sum()
    diverged = added_cost > DIVERGED_COST * state.scale.typical_cost
    diverged = (diverged & (state.steps >= STEPS_TO_RECOVER)) | ~xp.isfinite(point.cost)
    return diverged | (state.steps >= ACTIVE_SET_STEPS) | state.scale.unfixable
