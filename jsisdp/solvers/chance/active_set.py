"""The active-set phase: guess the working set of sides that bind, and take a Newton step on it.

From a warm start it ends in a few steps. It may also cycle or diverge, so it gets few.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...backend import flow
from ...backend.derivatives import zeros_of
from ...backend.engine import xp
from ...forms.chance import tightened
from ...forms.forms import Bounds
from ..dual.point import admissible
from ..dual.thresholds import ACTIVE_SET_STEPS, DIVERGED_COST, STEPS_TO_RECOVER
from ..stopping import Stopping
from . import thresholds
from .bound import optimality
from .context import Context, has_bound, overshoot
from .equations import Equations, Residuals
from .newton import newton_solver
from .point import ChancePoint, Multipliers, Rows, Sides, minimise, signed


class Best(NamedTuple):
    """The best point of a phase."""

    point: ChancePoint
    error: Float[Array, ""]  # its `Optimality.error`
    dual_value: Float[Array, ""]  # the lower bound that it proves

    @staticmethod
    def none(context: Context) -> "Best":
        """A placeholder, so that a loop's body is compiled only once."""
        nothing = xp.zeros_like(context.k)
        point = zeros_of(lambda: minimise(context.forms, Multipliers(signed(nothing), nothing)))
        return Best(point, xp.array(xp.inf), xp.array(-xp.inf))

    def or_else(self, other: "Best") -> "Best":
        """The better of the two, or the other if neither has an error to go by."""
        return flow.cond(other.error <= self.error, lambda: other, lambda: self)


class WorkingSet(NamedTuple):
    """A guess at which sides bind."""

    binds: Bool[Array, "2 R"]
    paying: Bool[Array, " R"]  # soft rows that are exceeded, whose Y is their penalty
    sides: Sides  # the multipliers, made to agree with this guess

    def equations(self, context: Context, weight: Rows, radius: Rows, slack: Rows) -> Equations:
        """Binding sides are held at their bounds, and paying rows at their penalties."""
        stiffness = xp.where(self.binds, thresholds.BINDING / context.compliance[None], 0)
        paid = xp.where(self.paying, thresholds.PAYING * context.compliance, 0)
        return Equations(context.k, weight, radius, slack, stiffness, paid)


def guess(context: Context, bounds: Bounds, point: ChancePoint) -> WorkingSet:
    """Judge each side by the multiplier that would bring it alone to its bound."""
    beyond = overshoot(bounds, point.whole.values, context.k * point.deviations)
    sides = point.multipliers.sides
    wanted = xp.where(has_bound(bounds), sides + beyond / context.compliance[None], -xp.inf)
    leads = xp.stack([wanted[0] >= wanted[1], wanted[0] < wanted[1]])
    # Only a margin can press on both sides at once.
    binds = xp.where(leads, (wanted > 0) | (bounds.lower == bounds.upper)[None], wanted > 0)
    binds = binds & (leads | (context.k > 0)[None])
    # Where a soft row's sides are both exceeded, the lesser is covered by what the greater pays.
    paying = xp.where(binds, wanted, 0).sum(axis=0) > bounds.penalty
    share = xp.clip((1 + (wanted - wanted[::-1]) / bounds.penalty[None]) / 2, 0, 1)
    binds = binds & (~paying[None] | (share > 0))
    sides = xp.where(paying[None], share * bounds.prices[None], xp.where(binds, sides, 0))
    return WorkingSet(binds, paying, sides)


def _newton_step(context: Context, bounds: Bounds, point: ChancePoint) -> Multipliers:
    working, k, weight = guess(context, bounds, point), context.k, point.multipliers.variance
    narrowest = thresholds.NARROWEST_RADIUS * context.sizes
    radius, zero = xp.maximum(point.deviations, narrowest), xp.zeros_like(k)
    equations = working.equations(context, weight, radius, zero)
    residuals = Residuals(
        sides=overshoot(bounds, point.whole.values, k * point.deviations),
        weight=k * working.sides.sum(axis=0) - 2 * weight * radius,
        cone=zero,
        known=working.sides - point.multipliers.sides,
    )
    step, _ = newton_solver(context.forms, point, equations)(residuals)
    sides = xp.where(working.binds, point.multipliers.sides + step.sides, 0)
    # An equality's multiplier may change its sign. Any other that does has left the working set.
    crossed = xp.where((bounds.lower == bounds.upper)[None], xp.maximum(-sides[::-1], 0), 0)
    radius = xp.maximum(radius + step.radius, thresholds.FASTEST_SHRINKING * radius)
    return _balanced(context, xp.maximum(sides, 0) + crossed, radius)


def _balanced(context: Context, sides: Sides, radius: Rows) -> Multipliers:
    """With 2 ω t = k Y. A deviation is nearly linear in Y, though not in ω, so steps go by this."""
    radius = xp.maximum(radius, thresholds.NARROWEST_RADIUS * context.sizes)
    return Multipliers(sides, context.k * sides.sum(axis=0) / (2 * radius))


class _State(NamedTuple):
    trial: Multipliers  # to evaluate next
    best: Best
    steps: Int[Array, ""]  # those that led to `trial`
    done: Bool[Array, ""]


def search(context: Context, warm: Rows, stopping: Stopping) -> tuple[Best, Int[Array, ""]]:
    """Newton steps from the multipliers `warm`, unless none are needed, and how many it took."""
    forms, scale = context.forms, context.scale
    bounds = scale.without_redundant(forms.bounds)
    broken = xp.any(tightened(bounds, context.k * context.deviations).excess(scale.values) > 0)
    warm = xp.where(broken & ~context.indefinite, admissible(bounds, warm), 0)

    def advance(state: _State) -> _State:
        point = minimise(forms, state.trial)
        standing = optimality(context, bounds, point)
        if stopping.log:
            phase = xp.minimum(state.steps, 1)
            stopping.log.iteration(state.steps, ("unconstrained", "active set"), phase, *standing)
        best = state.best.or_else(Best(point, standing.error, standing.dual_value))
        done = (best.error <= stopping.aim) | (state.steps >= stopping.budget)
        done = done | _has_failed(context, point, state.steps)
        trial = flow.cond(done, lambda: state.trial, lambda: _newton_step(context, bounds, point))
        return _State(trial, best, state.steps + ~done, done)

    first = _balanced(context, xp.maximum(signed(warm), 0), context.deviations)
    steps = xp.any(warm != 0).astype(xp.int32)
    start = _State(first, Best.none(context), steps, xp.array(False))
    end = flow.while_loop(lambda state: ~state.done, advance, start)
    return end.best, end.steps


def _has_failed(context: Context, point: ChancePoint, steps: Array) -> Bool[Array, ""]:
    """Whether the steps have diverged or are cycling, or no multipliers can help."""
    added_cost = (point.multipliers.total**2 * context.compliance).sum()
    diverged = added_cost > DIVERGED_COST * context.scale.typical_cost
    diverged = (diverged & (steps >= STEPS_TO_RECOVER)) | ~xp.isfinite(point.whole.cost)
    no_help = context.indefinite | (context.scale.unfixable & (steps > 0))
    return diverged | no_help | (steps >= ACTIVE_SET_STEPS)
