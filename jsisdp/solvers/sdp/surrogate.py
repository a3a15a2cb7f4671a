"""A quadratic row that implies a chance constraint, for the conic methods.

They work on second moments, in which a deviation is not convex. Let y be a row's overshoot, with
mean μ and deviation σ. For any centre a and any width b > 0,

    μ + k σ  ≤  E[y + k ((y - a)² / (2 b) + b / 2)],

with equality at (a, b) = (μ, σ). The right side is an ordinary quadratic row. So a plan that keeps
it below zero is safe, whatever (a, b) are, and `chance_rounds` refits them until it is tight.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ...backend.engine import xp
from ...backend.indexing import scattered, take
from ...backend.linalg import outer, symmetric
from ...forms.chance import deviations, safety_factors
from ...forms.forms import Bounds, Forms
from ...forms.moments import Moments, row_sizes
from ..solution import Solution

# Relative to the row, the narrowest b. It is reached where the best plan has no spread at all.
NARROWEST = 1e-6
# An overshoot below this share of `tol` is the solver's error, and changes no fit.
_NEGLIGIBLE = 0.1

PerSide = Float[Array, " sides"]


class Fit(NamedTuple):
    """The surrogate of each side of each chance row."""

    in_use: Bool[Array, " sides"]  # if not, only μ ≤ 0 is asked, which rules out nothing feasible
    excess: PerSide  # the μ + k σ that a soft row is expected to pay for: a = excess - k b
    width: PerSide  # b


class ChanceSides:
    """Each bounded side of the chance rows of some forms, as an overshoot y = form'z."""

    def __init__(self, forms: Forms):
        self.forms = forms
        self.rows, self.signs = np.array(forms.layout.chances).T
        self.stages = self.rows // forms.linear.shape[1]
        self.k = take(safety_factors(forms), self.rows)
        lower, upper, self.penalty = (take(part, self.rows) for part in forms.bounds)
        bound = xp.where(self.signs > 0, upper, lower)
        self.finite = xp.isfinite(bound)
        slope = take(forms.linear.reshape(-1, forms.linear.shape[-1]), self.rows)
        self.one = xp.broadcast_to(xp.eye(1, slope.shape[1]), slope.shape)
        offset = xp.where(self.finite, bound, 0)[:, None] * self.one
        self.form = self.signs[:, None] * (slope - offset)

    def overshoot(self, moments: Moments) -> tuple[PerSide, PerSide]:
        """μ and σ."""
        mean = (self.form * take(moments.mean, self.stages)).sum(axis=1)
        return mean, take(deviations(self.forms, moments), self.rows)

    def sizes(self, moments: Moments) -> PerSide:
        """Of each side's terms and margin, and never zero."""
        margin = self.k * self.overshoot(moments)[1]
        size = take(row_sizes(self.forms, moments), self.rows) + margin
        return xp.where(size > 0, size, 1)

    def surrogate_values(self, fit: Fit, moments: Moments) -> PerSide:
        """The right side of the inequality."""
        mean, deviation = self.overshoot(moments)
        off_centre = mean - fit.excess + self.k * fit.width
        return mean + self.k * ((off_centre**2 + deviation**2) / fit.width + fit.width) / 2

    def refitted(self, fit: Fit, moments: Moments, tol: Any) -> Fit:
        """The fit that suits these moments. A side that they break comes into use."""
        (mean, deviation), size = self.overshoot(moments), self.sizes(moments)
        margin, negligible = self.k * deviation, _NEGLIGIBLE * tol * size
        joins = ~fit.in_use & self.finite & (xp.minimum(mean + margin, margin) > negligible)
        excess = xp.where(joins, mean, mean + margin)
        excess = xp.where((excess > negligible) & (self.penalty < xp.inf), excess, 0)
        # This width keeps a plan that meets the constraint feasible in the next round.
        safe = self.forms.risks * ((mean - excess) ** 2 + deviation**2)
        square = xp.maximum(xp.where(joins, deviation**2, safe), (NARROWEST * size) ** 2)
        return Fit(fit.in_use | joins, excess, xp.sqrt(square))

    def restated(self, fit: Fit) -> Forms:
        """The forms with a quadratic row added for each side, in place of those that are in use."""
        forms, k, layout = self.forms, self.k, self.forms.layout
        centred = self.form + (k * fit.width - fit.excess)[:, None] * self.one
        slope = self.form + (k * fit.width / 2)[:, None] * self.one
        quadratic = (k / fit.width / 2)[:, None, None] * outer(centred, centred)
        quadratic = quadratic + symmetric(outer(slope, self.one))
        kept = forms.bounds._replace(
            lower=xp.where(self._by_row(fit.in_use, -1), -xp.inf, forms.bounds.lower),
            upper=xp.where(self._by_row(fit.in_use, 1), xp.inf, forms.bounds.upper),
        )
        added = Bounds(xp.full(len(k), -xp.inf), xp.where(fit.in_use, 0, xp.inf), self.penalty)
        return forms.replace(
            quadratic=xp.concatenate([forms.quadratic, quadratic]),
            bounds=Bounds(*map(xp.concatenate, zip(kept, added, strict=True))),
            offsets=xp.concatenate([forms.offsets, xp.zeros(len(k))]),
            layout=dataclasses.replace(
                layout,
                stages=(*layout.stages, *self.stages.tolist()),
                on_input=(*layout.on_input, *(layout.on_input[row] for row in self.rows)),
            ),
        )

    def folded(self, solution: Solution) -> Solution:
        """A solution of the restated forms, with each added multiplier moved to its own row."""
        count = len(self.forms.offsets)
        own, added = xp.split(solution.multipliers, [count])
        displacement = solution.certificate.displacement[:count]
        return solution._replace(
            multipliers=own + self._by_row(added, 1) - self._by_row(added, -1),
            certificate=solution.certificate._replace(displacement=displacement),
        )

    def _by_row(self, values: Array, sign: int) -> Array:
        """The entries of the upper (1) or lower (-1) sides, with zeros for all other rows."""
        side = np.flatnonzero(self.signs == sign)
        return scattered(take(values, side), self.rows[side], len(self.forms.offsets))
