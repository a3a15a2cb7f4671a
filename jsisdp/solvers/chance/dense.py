"""The Newton system with an unknown for each row's multiplier and each chance row's weight.

Its work is cubic in the number of states and in the number of rows, so it suits large plants with
few rows. In the whitened inputs of `stagewise`, the dual's curvature is the Gram matrix of the
rows' gradients, and one backward pass finds them all.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.indexing import scattered, take
from ...backend.linalg import mm, mv, outer, padded, root_of
from ...forms.forms import Forms
from ...forms.moments import closing
from .equations import Pair
from .point import ChancePoint


class Factor(NamedTuple):
    """With 𝓗 the dual's curvature and W the stiffness, I + 𝓗 W, scaled."""

    curvature: Float[Array, "n n"]  # 𝓗, with each row divided by its unit
    units: Float[Array, " n"]  # the square roots of its diagonal
    matrix: Float[Array, "n n"]


def _unknowns(forms: Forms) -> np.ndarray:
    """Their places in a flattened `Pair`."""
    count = len(forms.offsets)
    return np.concatenate([np.arange(count), count + forms.layout.chance_rows])


def factorise(forms: Forms, point: ChancePoint, stiffness: Float[Array, "3 R"]) -> Factor:
    H, count, rows = _curvature(forms, point), len(forms.offsets), forms.layout.chance_rows
    on_mean, across, on_variance = stiffness[:, None]
    by_mean = H[:, :count] * on_mean + scattered((H[:, count:] * across[:, rows]).T, rows, count).T
    by_variance = H[:, rows] * across[:, rows] + H[:, count:] * on_variance[:, rows]
    units = xp.sqrt(xp.where(xp.diag(H) > 0, xp.diag(H), 1))
    product = xp.concatenate([by_mean, by_variance], axis=1) * units[None] / units[:, None]
    return Factor(H / units[:, None], units, xp.eye(len(H)) + product)


def _curvature(forms: Forms, point: ChancePoint) -> Float[Array, "n n"]:
    """Minus the derivative of the rows' means and variances in the unknowns.

    Each is <form, cov(z)> + slope' mean(z) at its own stage. A linear row's mean has no form.
    """
    (T, L, z), p, rows = forms.linear.shape, 1 + forms.s, forms.layout.chance_rows
    linear, moments = forms.linear.reshape(-1, z), point.whole.moments
    risky = take(linear, rows)
    own_forms = xp.concatenate([forms.quadratic, outer(risky, risky)])
    of_quadratic = 2 * mv(forms.quadratic, forms.at_stages(moments.mean))
    own_slopes = xp.concatenate([linear, of_quadratic, xp.zeros_like(risky)])
    stages = np.r_[np.repeat(np.arange(T), L), forms.layout.stages, rows // L]

    def step(carry: tuple[Array, Array], stage: tuple) -> tuple[tuple, tuple]:
        (P, costate), (plant, acts, (mean, cov), mean_law, law) = carry, stage
        noise = plant.noise_cost(P)
        form = mm(mm(P, plant.F).mT, plant.F) + noise + acts[T * L :, None, None] * own_forms
        slope = mm(costate, plant.F) + acts[:, None] * own_slopes
        slope = slope + padded(2 * mv(noise, mean[None]), (T * L, 0), (0, 0))
        closed = mm(form, closing(law.K)).mT
        by_gain = mm(mm(closed[..., p:], law.root.T).mT, root_of(cov[:p, :p])) * math.sqrt(2)
        by_input = mm(slope[:, p:], mean_law.root.T) * math.sqrt(0.5)
        return (mm(closed, closing(law.K)), mm(slope, closing(mean_law.K))), (by_input, by_gain)

    end = xp.zeros((len(own_forms), p, p)), xp.zeros((len(own_slopes), p))
    acts = np.arange(T)[:, None] == stages
    inputs = forms.dynamics, acts, moments, point.mean_law, point.deviation_law
    _, gradients = flow.kernel_scan(step, end, inputs, reverse=True)
    by_input, by_gain = (part.swapaxes(0, 1).reshape(part.shape[1], -1) for part in gradients)
    return mm(by_input, by_input.T) + padded(mm(by_gain, by_gain.T), (T * L, 0), (T * L, 0))


def response(forms: Forms, factor: Factor, force: Pair) -> Pair:
    """How the rows' means and variances move. It is linear in `force`, and can be transposed."""
    places = _unknowns(forms)
    moved = xp.linalg.solve(factor.matrix, -factor.curvature @ take(force.ravel(), places))
    return scattered(moved * factor.units, places, force.size).reshape(force.shape)
