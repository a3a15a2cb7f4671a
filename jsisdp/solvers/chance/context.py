"""What stays the same throughout a solve. It is measured at the unconstrained optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ...backend.engine import program, xp
from ...backend.linalg import ratio
from ...forms import chance
from ...forms.forms import Bounds, Forms, over_time
from ..dual.hessian import hessian_at
from ..dual.point import point_at, whole_moments
from ..dual.scale import Scale, dearest_repair, measure
from .point import Rows, Sides, signed
from .thresholds import MEAN_MOVES


class Context(NamedTuple):
    forms: Forms
    k: Rows  # the safety factors, with zero for a row that is unbounded or known in advance
    scale: Scale
    deviations: Rows  # at the unconstrained optimum
    sizes: Rows  # of each row with its margin there, at any stage, and never zero
    compliance: Rows  # about how far a unit multiplier moves its row and margin, and never zero
    singular: Bool[Array, ""]  # some input direction costs nothing, or nearly
    indefinite: Bool[Array, ""]  # the cost is not convex


@program()
def context_of(forms: Forms, tol: Float[Array, ""]) -> Context:
    bounds, L = forms.bounds, forms.linear.shape[1]
    free = point_at(forms, xp.zeros_like(bounds.upper))
    scale = measure(forms, free, hessian_at(forms, free), tol)
    deviations = chance.deviations(forms, whole_moments(forms, free))
    first_stage = np.arange(len(forms.offsets)) < L
    certain = first_stage & xp.all(forms.start.cov == 0)
    k = xp.where(has_bound(bounds).any(axis=0) & ~certain, chance.safety_factors(forms), 0)

    margins = k * deviations
    tight = chance.tightened(bounds, margins)
    repair_cost = ratio(tight.excess(free.values) ** 2, scale.sensitivity)
    # Where no input moves the mean, only the margin can give, at a cost that is not known yet.
    mean_moves = scale.sensitivity * scale.typical_cost > MEAN_MOVES * margins**2
    repair_cost = xp.where((k > 0) & mean_moves, repair_cost, scale.repair_cost)
    cost = xp.maximum(
        scale.typical_cost, abs(free.cost) + dearest_repair(tight, free.values, repair_cost)
    )
    scale = scale._replace(
        repair_cost=repair_cost, typical_cost=cost, redundant=scale.redundant & (k == 0)
    )
    sizes = over_time(forms, free.sizes + margins)
    sizes = xp.where(sizes > 0, sizes, 1)
    compliance = scale.sensitivity + margins**2 / cost
    compliance = xp.where(compliance > 0, compliance, sizes**2 / cost)
    singular, indefinite = free.law.singular.any(), free.law.indefinite.any()
    return Context(forms, k, scale, deviations, sizes, compliance, singular, indefinite)


def has_bound(bounds: Bounds) -> Bool[Array, "2 R"]:
    return xp.stack([bounds.upper < xp.inf, bounds.lower > -xp.inf])


def overshoot(bounds: Bounds, values: Rows, margins: Rows) -> Sides:
    """How far each side is beyond its bound, with its margin. It is zero where there is none."""
    beyond = signed(values) + margins[None] - xp.stack([bounds.upper, -bounds.lower])
    return xp.where(has_bound(bounds), beyond, 0)
