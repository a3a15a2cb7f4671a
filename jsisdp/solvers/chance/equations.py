"""Each row's optimality conditions, linearised. Both phases and the derivative solve these.

A row has a radius t ≥ σ, which both sides share, and which stands for σ in their margins. Then

    ±μ + k t ≤ bound,    2 ω t = k Y,    c = t - σ² / t ≥ 0,    2 ω t c = 0.

The last two are the cone's own inequality and complementarity. Unlike σ, they are smooth at the
cone's apex, where σ = 0. Each row's own unknowns can be eliminated, which leaves

    (dλ, dω) = stiffness · (dμ, dσ²) + force

with a symmetric 2 x 2 stiffness. What couples the rows is how the policy answers (dλ, dω).
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ...backend.engine import xp
from ...backend.linalg import ratio
from .point import Rows, Sides, signed

Pair = Float[Array, "2 R"]  # for each row's mean, and then for its variance


class Residuals(NamedTuple):
    """The right side of the equations. A step is linear in it."""

    sides: Sides  # the overshoot that each side should lose
    weight: Rows  # k Y - 2 ω t, with `known` already in Y
    cone: Rows  # by how much t² should grow beyond σ²
    known: Sides  # changes of the multipliers that are settled in advance


class Step(NamedTuple):
    sides: Sides
    radius: Rows
    pull: Rows  # the change in 2 ω t
    variance: Rows  # the change in ω


class Equations(NamedTuple):
    """The left side."""

    k: Rows
    weight: Rows  # ω
    radius: Rows  # t, which is positive
    cone_slack: Rows  # c
    side_stiffness: Sides  # how fast a multiplier grows with its overshoot; zero leaves it out
    paid_compliance: Rows  # how fast a soft row's paid excess grows with Y

    def _terms(self) -> tuple[Rows, Rows, Rows, Rows]:
        """The stiffness of Y against the margin and against the mean, and the cone's two terms."""
        upper, lower = self.side_stiffness
        damping = 1 + (upper + lower) * self.paid_compliance
        to_margin, to_mean = (upper + lower) / damping, (upper - lower) / damping
        t, c = self.radius, self.cone_slack
        cone_compliance = ratio(t * c, self.weight)
        pivot = 2 * t * (2 * t - c) + cone_compliance * self.k**2 * to_margin
        return to_margin, to_mean, cone_compliance, pivot

    @property
    def stiffness(self) -> Float[Array, "3 R"]:
        """The entries for (mean, mean), (mean, variance) and (variance, variance).

        They are the derivatives of `force`, rearranged so that no large terms cancel.
        """
        to_margin, to_mean, cone_compliance, pivot = self._terms()
        (upper, lower), k, t = self.side_stiffness, self.k, self.radius
        both = 4 * upper * lower / (1 + (upper + lower) * self.paid_compliance)
        mean = (to_margin + both * self.paid_compliance) * 2 * t * (2 * t - self.cone_slack)
        mean = mean + cone_compliance * k**2 * both
        entries = mean, 2 * t * k * to_mean, k**2 * to_margin - 2 * self.weight
        return xp.stack(entries) / pivot[None]

    def step(self, residuals: Residuals, moved: Pair) -> Step:
        """Each row's step, if the policy moves its mean and variance so."""
        _, _, cone_compliance, pivot = self._terms()
        k, t, beyond = self.k, self.radius, residuals.sides + signed(moved[0])
        unbalanced = residuals.weight + k * self._side_step(beyond).sum(axis=0)
        radius = (2 * t * (moved[1] + residuals.cone) - cone_compliance * unbalanced) / pivot
        sides = self._side_step(beyond + (k * radius)[None])
        pull = residuals.weight + k * sides.sum(axis=0)
        variance = (pull - 2 * self.weight * radius) / (2 * t)
        return Step(sides + residuals.known, radius, pull, variance)

    def force(self, residuals: Residuals) -> Pair:
        """(dλ, dω) if the policy did not move."""
        step = self.step(residuals, xp.zeros_like(residuals.sides))
        return xp.stack([step.sides[0] - step.sides[1], step.variance])

    def _side_step(self, beyond: Sides) -> Sides:
        """The multipliers' answer to these overshoots. A soft row's sides share its penalty."""
        stiffness, paid = self.side_stiffness, self.paid_compliance[None]
        exchange = paid * stiffness[::-1] * (beyond - beyond[::-1])
        return stiffness * (beyond + exchange) / (1 + stiffness.sum(axis=0, keepdims=True) * paid)


def radius_of(deviations: Rows, cone_slack: Rows) -> Rows:
    """The t for which t - σ² / t is this slack."""
    return cone_slack / 2 + xp.sqrt(cone_slack**2 / 4 + deviations**2)
