"""The lower bound that a point proves, and its distance from the optimum.

The policy that minimises cost + λ'μ + ω'σ² also minimises cost + λ'μ + ν'σ, with ν = 2 ω σ: both
are convex in the input process, and ν σ has the slope of ω σ² there. Where ν ≤ k Y, row by row, the
second is at most the Lagrangian of the chance constraints, so its minimum is a lower bound.

Newton's method meets ν = k Y only in the limit, so two corrections make every point a proof.

1. Where ν > k Y, raise a multiplier by the shortfall δ. The cost's curvature keeps the minimum from
   falling by more than (Σ δ √sensitivity)² / 2 below its tangent.
2. If a multiplier is then above its soft row's penalty, scale all of them down. The dual is
   concave, so it stays above its chord from the unconstrained optimum.
"""

from jaxtyping import Array, Float

from ...backend.engine import program, xp
from ...backend.linalg import ratio
from ...forms.chance import tightened
from ...forms.forms import Bounds
from ..accept import SHARE_OF_PULL
from ..dual.point import Optimality
from ..dual.thresholds import COST_ROUND_OFF, VALUE_ROUND_OFF
from .context import Context, has_bound, overshoot
from .point import ChancePoint


@program()
def optimality(context: Context, bounds: Bounds, point: ChancePoint) -> Optimality:
    """As `dual.point.optimality`, with margins. Its `dual_value` is the proved bound."""
    k, scale, whole, multipliers = context.k, context.scale, point.whole, point.multipliers
    margins = k * point.deviations
    needed = ratio(2 * multipliers.variance * point.deviations, k)
    shortfall = xp.maximum(needed - multipliers.total, 0)
    total = multipliers.total + shortfall

    beyond = overshoot(bounds, whole.values, margins)
    nearest = xp.where(has_bound(bounds), beyond, -xp.inf).max(axis=0)
    excess = tightened(bounds, margins).excess(whole.values)
    charges = bounds.prices * excess
    # Each row's share of the duality gap: from its bounds, and from the weight on its variance.
    of_bounds = charges - (multipliers.sides * beyond).sum(axis=0)
    of_bounds = of_bounds - shortfall * xp.where(shortfall > 0, nearest, 0)
    of_variance = (total - needed) * margins
    curvature = (shortfall * xp.sqrt(scale.sensitivity)).sum() ** 2 / 2
    objective = whole.cost + charges.sum()
    value = objective - (of_bounds + of_variance).sum() - curvature
    share = 1 - 1 / xp.maximum((total / bounds.penalty).max(), 1)
    scaled_away = share * (value - scale.free_cost)

    # A singular cost has no curvature to pay for a shortfall. And a variance so heavy that the
    # recursion needs its ridge has not been minimised.
    short = xp.any(shortfall > COST_ROUND_OFF * total)
    unproved = xp.where(context.singular, short, point.deviation_law.singular.any())
    unit = scale.units(context.forms, whole)
    pull = total * unit
    gap = xp.maximum(abs(of_bounds) + of_variance - VALUE_ROUND_OFF * pull, 0).sum()
    gap = gap + curvature + abs(scaled_away)
    size = xp.maximum(xp.minimum(abs(whole.cost), pull.sum()), SHARE_OF_PULL * pull.sum())
    return Optimality(
        objective=objective,
        dual_value=xp.where(unproved, -xp.inf, value - scaled_away),
        excess=bounds.violation(ratio(excess, unit)),
        gap=xp.where(unproved, xp.inf, ratio(gap, size + charges.sum())),
    )


def dual_residual(point: ChancePoint) -> Float[Array, ""]:
    """By how much the forward pass misses the minimum that the backward pass promised."""
    whole, multipliers = point.whole, point.multipliers
    terms = multipliers.mean * whole.values + multipliers.variance * point.deviations**2
    return abs(whole.cost + terms.sum() - whole.least)
