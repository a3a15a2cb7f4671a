"""The active-set step: guess the working set of sides that bind, and take a Newton step on it."""

from typing import NamedTuple

from jaxtyping import Array, Bool

from ...backend.engine import xp
from ...forms.forms import Bounds
from . import thresholds
from .context import Context, has_bound, overshoot
from .equations import Equations, Pair, Residuals, Step
from .point import ChancePoint, Multipliers, Rows, Sides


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


class ActiveSetStep:
    def __init__(self, context: Context, bounds: Bounds, point: ChancePoint):
        self.context, self.bounds, self.point = context, bounds, point
        self.working, k, weight = (
            guess(context, bounds, point),
            context.k,
            point.multipliers.variance,
        )
        radius = xp.maximum(point.deviations, thresholds.NARROWEST_RADIUS * context.sizes)
        self.system = self.working.equations(context, weight, radius, xp.zeros_like(k))
        self.rhs = Residuals(
            sides=overshoot(bounds, point.whole.values, k * point.deviations),
            weight=k * self.working.sides.sum(axis=0) - 2 * weight * radius,
            cone=xp.zeros_like(k),
            known=self.working.sides - point.multipliers.sides,
        )

    def trial(self, solved: tuple[Step, Pair]) -> Multipliers:
        (step, _), radius, (lower, upper, _) = solved, self.system.radius, self.bounds
        sides = xp.where(self.working.binds, self.point.multipliers.sides + step.sides, 0)
        # An equality's multiplier may change its sign. Any other that does has left the set.
        crossed = xp.where((lower == upper)[None], xp.maximum(-sides[::-1], 0), 0)
        radius = xp.maximum(radius + step.radius, thresholds.FASTEST_SHRINKING * radius)
        return balanced(self.context, xp.maximum(sides, 0) + crossed, radius)


def balanced(context: Context, sides: Sides, radius: Rows) -> Multipliers:
    """With 2 ω t = k Y. A deviation is nearly linear in Y, though not in ω, so steps go by this."""
    radius = xp.maximum(radius, thresholds.NARROWEST_RADIUS * context.sizes)
    return Multipliers(sides, context.k * sides.sum(axis=0) / (2 * radius))
