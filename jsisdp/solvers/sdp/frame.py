"""Coordinates in which a conic solver sees numbers near one, whatever the user's units.

The dual solver's plan at one member of the set is the guide: each stage is centred on its mean and
scaled by its spread. This is an invertible change of variables, so the guide cannot bias an answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.indexing import with_entries
from ...backend.linalg import diagonal, mv, padded, ratio
from ...forms.dynamics import Dense, as_dense
from ...forms.forms import Bounds, Forms, Start
from ...forms.moments import Gains, Moments, expectation, propagate
from ...forms.riccati import sweep
from ..solution import Solution

# A coordinate's unit is its deviation plus this share of its mean, by which the answer may differ.
_MEAN_SHARE = 0.3
# At no stage is it below this share of its largest, since the answer may decay more slowly.
_LEAST_UNIT = 1e-2
# A coordinate is at rest below this share of its worth: the size at which it would double the cost.
_AT_REST = 1e-9
_WORTH_SHARE = 0.1  # of that worth, which is then its unit
_ROUND_OFF = 1e-14  # a cost this far below its terms is zero, and cannot be a unit


class Frame(NamedTuple):
    """z = centre + unit · ζ, with cost measured in `cost_unit`."""

    centre: Float[Array, "T z"]
    unit: Float[Array, "T z"]
    cost_unit: Float[Array, ""]
    K: Gains  # the guide's, for directions that no noise excites

    @property
    def basis(self) -> Float[Array, "T z z"]:
        """z = basis ζ, where both begin with 1."""
        return with_entries(flow.vmap(xp.diag)(self.unit), np.s_[:, :, 0], self.centre)

    def into(self, z: Float[Array, "T z ..."]) -> Float[Array, "T z ..."]:
        """basis⁻¹ z, for as many leading coordinates as z has."""
        shape = z.shape[:2] + (1,) * (z.ndim - 2)
        centre, unit = (x[:, : z.shape[1]].reshape(shape) for x in (self.centre, self.unit))
        return (z - with_entries(centre, np.s_[:, 0], 0) * z[:, :1]) / unit

    def restated(self, forms: Forms) -> tuple[Forms, Float[Array, " R"]]:
        """The same problem in ζ, with each row's largest term one; and what divides each row."""
        basis, p = self.basis, 1 + forms.s
        ahead = self._replace(centre=_ahead(self.centre), unit=_ahead(self.unit))
        plant = (
            ahead.into(xp.einsum("t...z,tzy->t...y", x, basis)) for x in as_dense(forms.dynamics)
        )
        linear = forms.linear @ basis
        quadratic = forms.at_stages(basis).mT @ forms.quadratic @ forms.at_stages(basis)
        largest = abs(linear).max(axis=2).ravel(), abs(quadratic).max(axis=(1, 2))
        size = xp.concatenate(largest)
        size = xp.where(size > 0, size, 1)
        (lower, upper, penalty), (of_linear, of_quadratic) = forms.bounds, forms.split(size)
        unit = self.unit[0, 1:p]
        mean, cov = forms.start
        return forms.replace(
            dynamics=Dense(*plant),
            M=basis.mT @ forms.M @ basis / self.cost_unit,
            linear=linear / of_linear[..., None],
            quadratic=quadratic / of_quadratic[:, None, None],
            bounds=Bounds(lower / size, upper / size, penalty * size / self.cost_unit),
            start=Start((mean - self.centre[0, 1:p]) / unit, cov / xp.outer(unit, unit)),
        ), size

    def gains(self, s: int) -> Gains:
        """The guide's gains in ζ, without their feedforward."""
        return self.K[:, :, 1:] * self.unit[:, None, 1 : 1 + s] / self.unit[:, 1 + s :, None]

    def restored(self, solution: Solution, size: Float[Array, " R"]) -> Solution:
        """A solution in ζ, as one in z."""
        p = solution.K.shape[2]
        centre, unit, basis = self.centre, self.unit, self.basis
        slope = solution.K[:, :, 1:] * unit[:, p:, None] / unit[:, None, 1:p]
        offset = centre[:, p:] + unit[:, p:] * solution.K[:, :, 0] - mv(slope, centre[:, 1:p])
        mean, cov = solution.moments
        return solution._replace(
            K=xp.concatenate([offset[..., None], slope], axis=2),
            moments=Moments(mv(basis, mean), cov * unit[:, :, None] * unit[:, None, :]),
            multipliers=solution.multipliers * self.cost_unit / size,
            lower_bound=solution.lower_bound * self.cost_unit,
        )


def _ahead(array: Array) -> Array:
    return xp.concatenate([array[1:], array[-1:]])


def around(forms: Forms, K: Gains) -> tuple[Frame, Moments]:
    """The frame for the guide's policy `K`, and that policy's moments."""
    p = 1 + forms.s
    K = xp.where(xp.isfinite(K).all(), K, 0)
    moments = propagate(forms, K)
    cost_unit = abs(expectation(forms.M, moments)).sum()
    size = xp.sqrt(abs(diagonal(moments.cov))) + _MEAN_SHARE * abs(moments.mean)
    # A coordinate that the guide leaves at rest takes its unit from its cost, or from its causes.
    curvature = sweep(forms, xp.zeros(len(forms.quadratic))).law.curvature
    worth = xp.sqrt(
        ratio(xp.where(cost_unit > 0, cost_unit, 1), xp.maximum(curvature[:-1].max(axis=0), 0))
    )
    largest = size.max(axis=0)
    rests = largest <= _AT_REST * worth
    typical = xp.where(rests, _WORTH_SHARE * worth, largest)
    typical = xp.where((typical > 0) | (xp.arange(len(typical)) < p), typical, 1)
    caused = padded(mv(abs(forms.dynamics.F[0]), typical), (0, len(typical) - p))
    typical = xp.where(typical > _AT_REST * caused, typical, caused)
    typical = xp.where(typical > 0, typical, 1)
    unit = xp.maximum(size, xp.where(rests, typical, _LEAST_UNIT * typical)[None])
    unit = with_entries(unit, np.s_[:, 0], 1)
    # The last stage's input is a dummy, at unit cost.
    cost_unit = xp.where(
        cost_unit > _ROUND_OFF * (diagonal(forms.M)[:-1] * unit[:-1] ** 2).sum(), cost_unit, 1
    )
    return Frame(
        moments.mean, with_entries(unit, np.s_[-1, p:], xp.sqrt(cost_unit)), cost_unit, K
    ), moments
