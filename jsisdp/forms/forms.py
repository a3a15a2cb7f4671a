"""A problem as linear and quadratic forms in z = (1, x, u): what every solver starts from.

    (1, x⁺) = F z + Σ_j w_j G_j z,    cost Σ_t E[z'M z],    rows lower ≤ E[f'z] or E[z'Q z] ≤ upper

There are T = N + 1 stages; the last has an input that only costs, and so is zero. Sizes: s states,
p = 1 + s, n = s + m, z = 1 + n.

The rows form one vector: `L` linear ones for each stage in turn, then the `K` quadratic ones. A
linear row that does not apply at a stage has infinite bounds there.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ..backend.engine import xp
from ..backend.indexing import take
from ..backend.part import Part, replaced
from .dynamics import Dynamics


class Start(NamedTuple):
    """The moments of the first state, with the last input after it if the problem remembers it."""

    mean: Float[Array, " s"]
    cov: Float[Array, "s s"]

    @staticmethod
    def at_origin(s: int) -> "Start":
        return Start(xp.zeros(s), xp.zeros((s, s)))


class Bounds(NamedTuple):
    """The limits on each row, and the price of a unit of excess: infinite if the row is hard."""

    lower: Float[Array, "*R"]
    upper: Float[Array, "*R"]
    penalty: Float[Array, "*R"]

    def excess(self, values: Float[Array, " R"]) -> Float[Array, " R"]:
        return xp.maximum(xp.maximum(values - self.upper, self.lower - values), 0)

    def violation(self, excess: Float[Array, " R"]) -> Float[Array, ""]:
        """The largest excess of a hard row."""
        return xp.where(self.hard, excess, 0).max(initial=0)

    @property
    def prices(self) -> Float[Array, " R"]:
        """What a unit of each row's excess adds to the cost."""
        return xp.where(self.hard, 0, self.penalty)

    def charge(self, values: Float[Array, " R"]) -> Float[Array, ""]:
        """What the soft rows add to the cost."""
        return (self.prices * self.excess(values)).sum()

    @property
    def size(self) -> Float[Array, " R"]:
        """That of the bound nearer zero, so that 1e20 written for infinity does not count."""
        nearer = xp.minimum(abs(self.lower), abs(self.upper))
        return xp.where(nearer < xp.inf, nearer, 0)

    @property
    def hard(self) -> Bool[Array, " R"]:
        return self.penalty == xp.inf


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which row is which. It holds no numbers, so new data never recompile."""

    stages: tuple[int, ...]  # the stage of each quadratic row
    on_input: tuple[bool, ...]  # for each row, whether it limits the input alone
    table: tuple[tuple[int, ...], ...]  # the row for each stage and named constraint, or -1
    chances: tuple[tuple[int, int], ...]  # the row and sign (+1: upper) of each chance constraint

    @property
    def chance_rows(self) -> np.ndarray:
        return np.array(sorted({row for row, _ in self.chances}), dtype=int)


class Forms(Part):
    """One window of a problem, from one start, under one noise covariance."""

    dynamics: Dynamics
    M: Float[Array, "T z z"]
    linear: Float[Array, "T L z"]
    quadratic: Float[Array, "K z z"]
    bounds: Bounds
    offsets: Float[Array, " R"]  # what was taken off each row and its bounds
    risks: Float[Array, " chances"]
    start: Start  # from the origin
    origin: Float[Array, "T n"]
    layout: Layout = eqx.field(static=True)

    @property
    def s(self) -> int:
        return len(self.start.mean)

    def split(self, rows: Array) -> tuple[Float[Array, "T L"], Float[Array, " K"]]:
        """A vector over all rows, as its linear and its quadratic part."""
        T, L, _ = self.linear.shape
        return rows[: T * L].reshape(T, L), rows[T * L :]

    def at_stages(self, array: Float[Array, "T ..."]) -> Float[Array, "K ..."]:
        """The entry at each quadratic row's stage."""
        return take(array, self.layout.stages)

    @property
    def acts(self) -> Bool[np.ndarray, "T K"]:
        """Whether each quadratic row is at each stage."""
        return np.arange(len(self.M))[:, None] == np.array(self.layout.stages, dtype=int)

    def replace(self, **changes: Any) -> "Forms":
        return replaced(self, **changes)


def join(linear: Shaped[Array, "T L"], quadratic: Shaped[Array, " K"]) -> Shaped[Array, " R"]:
    """The inverse of `Forms.split`."""
    return xp.concatenate([linear.ravel(), quadratic])


def over_time(forms: Forms, rows: Float[Array, " R"]) -> Float[Array, " R"]:
    """For each linear row, the largest entry that its constraint has at any stage."""
    linear, quadratic = forms.split(rows)
    return join(xp.broadcast_to(linear.max(axis=0, keepdims=True), linear.shape), quadratic)
