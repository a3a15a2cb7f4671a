"""The Newton system as an LQ problem of its own, solved in time linear in the horizon.

Its state is the change in x's mean and covariance, and its input the change in a stage's policy.
That input is whitened, so that it adds half its squared length to the Lagrangian. Each row adds its
stiffness and force, as a cost on the change in its mean and variance. One row's stiffness may be
indefinite, but the problem is convex, so the Riccati recursion needs no pivoting.

The state holds the covariance's upper triangle, so the work grows with the sixth power of the
number of states. Below, `x` counts that state's entries, `u` the input's and `r` a stage's rows.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.indexing import take
from ...backend.linalg import diagonal, mm, mv, outer, padded, root_of, symmetric, vm, whiten
from ...forms.dynamics import Dynamics
from ...forms.forms import Forms, join
from .equations import Pair
from .point import ChancePoint
from .thresholds import LEAST_PIVOT


class Factor(NamedTuple):
    """The Riccati recursion's result."""

    outputs: Float[
        Array, "T outputs causes"
    ]  # the rows' means, their variances, and the next state
    root: Float[Array, "T u u"]  # whitens the input's curvature
    gain: Float[Array, "T u x"]  # the optimal input is -root' gain times the state


def factorise(forms: Forms, point: ChancePoint, stiffness: Float[Array, "3 R"]) -> Factor:
    size = forms.s * (forms.s + 3) // 2

    def step(P: Array, stage: tuple) -> tuple[Array, Factor]:
        (on_mean, across, on_variance), *linearised = stage
        outputs = _outputs(*linearised)
        mean, variance, following = xp.split(outputs, [len(across), 2 * len(across)])
        weighted = [
            on_mean[:, None] * mean + across[:, None] * variance,
            across[:, None] * mean + on_variance[:, None] * variance,
            mm(P, following),
        ]
        H = mm(outputs.T, xp.concatenate(weighted))
        curvature = H[size:, size:] + xp.eye(len(H) - size)
        root, _ = whiten(curvature, LEAST_PIVOT * (1 + abs(diagonal(curvature))))
        gain = mm(root, H[size:, :size])
        return symmetric(H[:size, :size] - mm(gain.T, gain)), Factor(outputs, root, gain)

    quadratic = take(padded(forms.quadratic, (0, 1), (0, 0), (0, 0)), _quadratic_table(forms))
    laws = [(law.K[..., 1:], law.root) for law in (point.mean_law, point.deviation_law)]
    stages = forms.dynamics, forms.linear, quadratic, point.whole.moments, *laws
    start = xp.zeros((size, size))
    return flow.kernel_scan(step, start, (_by_stage(forms, stiffness), *stages), reverse=True)[1]


def _outputs(
    plant: Dynamics,
    linear: Float[Array, "L z"],
    quadratic: Float[Array, "most z z"],
    moments: tuple[Array, Array],
    mean_law: tuple[Array, Array],
    deviation_law: tuple[Array, Array],
) -> Float[Array, "outputs causes"]:
    """One stage's `Factor.outputs`. Each is <form, d cov(z)> + slope' d mean(z)."""
    (mean, cov), F, s = moments, plant.F[1:], len(plant.F) - 1
    first, second = np.triu_indices(s)
    noise = outer(take(plant.G[1:], first), take(plant.GW[1:], second))
    noise = symmetric(noise.sum(axis=1))
    carried = symmetric(outer(take(F, first), take(F, second)))
    forms = xp.concatenate([quadratic, outer(linear, linear), carried + noise])[:, 1:, 1:]
    slopes = xp.concatenate([linear, 2 * mv(quadratic, mean[None]), F, 2 * mv(noise, mean[None])])[
        :, 1:
    ]

    def on_mean(K: Array, root: Array) -> tuple[Array, Array]:
        from_input = mm(slopes[:, s:], root.T) * math.sqrt(0.5)
        return slopes[:, :s] + mm(slopes[:, s:], K), from_input

    def on_cov(K: Array, root: Array) -> tuple[Array, Array]:
        closed = (forms[..., :s] + mm(forms[..., s:], K)).mT
        from_state = (closed[..., :s] + mm(closed[..., s:], K)).reshape(len(forms), -1)
        from_state = take(from_state.T, first * s + second).T * (2.0 - (first == second))[None]
        from_input = mm(mm(closed[..., s:], root.T).mT, root_of(cov[1 : 1 + s, 1 : 1 + s]))
        return from_state, from_input.reshape(len(forms), -1) * math.sqrt(2)

    # A linear row's mean sees no covariance, and a variance sees no mean.
    L, r = len(linear), len(linear) + len(quadratic)

    def of_mean(block: Array) -> Array:
        return xp.concatenate([padded(block[:r], (0, r), (0, 0)), block[r:]])

    def of_cov(block: Array) -> Array:
        rows = padded(block[:r], (L, r - L + s), (0, 0))
        return xp.concatenate([rows, block[r:]])

    (a, b), (c, d) = on_mean(*mean_law), on_cov(*deviation_law)
    return xp.concatenate([of_mean(a), of_cov(c), of_mean(b), of_cov(d)], axis=1)


def response(forms: Forms, factor: Factor, force: Pair) -> Pair:
    """How the rows' means and variances move. It is linear in `force`, and can be transposed."""
    size, force = factor.gain.shape[-1], _by_stage(forms, force)

    def backward(costate: Array, stage: tuple[Factor, Array]) -> tuple[Array, Array]:
        (outputs, root, gain), force = stage
        slope = vm(xp.concatenate([force.ravel(), costate]), outputs)
        feedforward = mv(root, slope[size:])
        return slope[:size] - vm(feedforward, gain), feedforward

    def forward(state: Array, stage: tuple[Factor, Array]) -> tuple[Array, Array]:
        (outputs, root, gain), feedforward = stage
        moved = mv(outputs, xp.concatenate([state, -vm(feedforward + mv(gain, state), root)]))
        return moved[-size:], moved[:-size].reshape(2, -1)

    _, feedforward = flow.scan(backward, xp.zeros(size), (factor, force), reverse=True)
    _, moved = flow.scan(forward, xp.zeros(size), (factor, feedforward))
    return xp.stack([_by_row(forms, moved[:, 0]), _by_row(forms, moved[:, 1])])


def _quadratic_table(forms: Forms) -> np.ndarray:
    """Each stage's quadratic rows, filled up with the index that follows the last."""
    acts = forms.acts
    table = np.sort(np.where(acts, np.arange(acts.shape[1]), acts.shape[1]), axis=1)
    return table[:, : acts.sum(axis=1).max()]


def _by_stage(forms: Forms, rows: Float[Array, "k R"]) -> Float[Array, "T k r"]:
    T, L, _ = forms.linear.shape
    table = np.hstack([np.arange(T * L).reshape(T, L), T * L + _quadratic_table(forms)])
    return take(padded(rows, (0, 1)).T, table).mT


def _by_row(forms: Forms, table: Float[Array, "T r"]) -> Float[Array, " R"]:
    L = forms.linear.shape[1]
    places = np.argsort(_quadratic_table(forms).ravel())[: len(forms.quadratic)]
    return join(table[:, :L], take(table[:, L:].ravel(), places))
