"""The dual's curvature 𝓗 (minus its Hessian), and solves with 𝓗 + diag(D).

Drive the closed loop with white input noise of covariance H_uu⁻¹ / 2. The covariance of the linear
rows' values is then their block of 𝓗, and D acts as measurement noise. So a Kalman filter is the
Cholesky factorisation of that block, in time linear in the horizon.

The quadratic rows border it. Each has a matrix tangent dH through the Riccati recursion, and

    𝓗_ij = 2 Σ_t tr(E_i' H_uu⁻¹ E_j X_t),    E_i = [0 I] dH_i [I; K],    X_t = E[(1, x)(1, x)'].
"""

import math
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ...backend import flow
from ...backend.engine import program, xp
from ...backend.linalg import diagonal, mm, mv, sandwich, symmetric, vm, whiten
from ...forms.forms import Forms, join
from ...forms.moments import at_quadratic_rows, closing
from ...forms.riccati import pull_back
from .point import Point
from .thresholds import DAMPING, LINEAR_CURVATURE_FLOOR, QUADRATIC_CURVATURE_FLOOR, ROW_LEFT_OUT


class Hessian(NamedTuple):
    """𝓗 in factored form. The `L + s` outputs of a stage are its linear rows and its next state."""

    from_state: Float[Array, "T L+s s"]  # the outputs' response to the state, in closed loop
    from_noise: Float[Array, "T L+s m"]  # and to the white input noise
    equivalent_noise: Float[Array, "T K m"]  # what moves the mean as each quadratic row does
    block: Float[Array, "K K"]  # the quadratic rows' own part of 𝓗
    diagonal: Float[Array, " R"]  # of 𝓗, and at least its round-off
    unmovable: Bool[Array, " R"]  # no input moves the row, beyond round-off


@program()
def hessian_at(forms: Forms, point: Point) -> Hessian:
    """𝓗 at `point`. With only linear rows it is the same everywhere."""
    s, L = forms.s, forms.linear.shape[1]

    def step(state_cov: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        rows, F, K, root = stage
        outputs = xp.concatenate([rows, F[1:]])
        from_input = outputs[:, 1 + s :]
        from_state = outputs[:, 1 : 1 + s] + mm(from_input, K[:, 1:])
        from_noise = mm(from_input, root.T) * math.sqrt(0.5)
        joint = _joint(from_state, from_noise, state_cov)
        return joint[L:, L:], (from_state, from_noise, diagonal(joint)[:L], diagonal(state_cov))

    stages = forms.linear, forms.dynamics.F, point.law.K, point.law.root
    _, (from_state, from_noise, variance, spread) = flow.kernel_scan(step, xp.zeros((s, s)), stages)
    equivalent_noise, block = _quadratic_rows(forms, point)

    # Where the terms of a row cancel, its curvature is their round-off.
    spread = xp.sqrt(abs(spread))
    noise = LINEAR_CURVATURE_FLOOR * mv(abs(from_state[:, :L]), spread) ** 2
    size = xp.sqrt(abs(diagonal(at_quadratic_rows(forms, point.moments).second)))
    slope = mv(abs(forms.quadratic), size)[:, 1 : 1 + s]
    noise = join(
        noise, QUADRATIC_CURVATURE_FLOOR * (slope * forms.at_stages(spread)).sum(axis=1) ** 2
    )
    total = join(variance, diagonal(block))
    return Hessian(
        from_state, from_noise, equivalent_noise, block, xp.maximum(total, noise), total <= noise
    )


def _joint(from_state: Array, from_noise: Array, state_cov: Array) -> Float[Array, "L+s L+s"]:
    """The covariance of a stage's outputs."""
    return symmetric(sandwich(from_state, state_cov) + mm(from_noise, from_noise.T))


def _quadratic_rows(forms: Forms, point: Point) -> tuple[Array, Array]:
    """`Hessian.equivalent_noise` and `Hessian.block`, by one backward pass of all the tangents."""
    (T, m, p), count = point.law.K.shape, len(forms.quadratic)
    if count == 0:
        return xp.zeros((T, 0, m)), xp.zeros((0, 0))

    def step(carry: tuple[Array, Array], stage: tuple) -> tuple[tuple[Array, Array], Array]:
        dP, block = carry
        plant, acts, K, root, z = stage
        dH = pull_back(plant, dP) + xp.where(acts[:, None, None], forms.quadratic, 0)
        closed = mm(dH, closing(K)).mT
        E = mm(closed[:, :, p:], root.T).mT
        weighted = mm(E, z.second[:p, :p])
        block = block + 2 * mm(weighted.reshape(count, -1), E.reshape(count, -1).T)
        return (mm(closed, closing(K)), block), math.sqrt(2) * weighted[:, :, 0]

    start = xp.zeros((count, p, p)), xp.zeros((count, count))
    stages = forms.dynamics, forms.acts, point.K, point.law.root, point.moments
    (_, block), equivalent_noise = flow.kernel_scan(step, start, stages, reverse=True)
    return equivalent_noise, symmetric(block)


class Factor(NamedTuple):
    """𝓗 + diag(D), factorised."""

    from_state: Float[Array, "T L+s s"]  # as in `Hessian`
    root: Float[Array, "T L L"]  # whitens a stage's innovations
    gain: Float[Array, "T L s"]  # the Kalman gain, from whitened innovations to the next state
    border: Float[Array, "K T*L"]  # the quadratic rows' cross terms, whitened
    corner: Float[Array, "K K"]  # whitens what is left of their own block


@program()
def factorise(forms: Forms, hessian: Hessian, D: Float[Array, " R"]) -> Factor:
    """Run the Kalman filter's covariance recursion, with the quadratic rows as a border."""
    s, (T, L, _), count = forms.s, forms.linear.shape, len(forms.quadratic)
    D = D + DAMPING * hessian.diagonal
    linear, quadratic = forms.split(xp.where(D > 0, D, ROW_LEFT_OUT))

    def step(carry: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, tuple]:
        state_cov, errors = carry
        from_state, from_noise, equivalent_noise, D = stage
        joint = _joint(from_state, from_noise, state_cov)
        root, _ = whiten(joint[:L, :L] + _on_diagonal(D), D)
        gain = mm(root, joint[:L, L:])
        outputs = mm(errors, from_state.T) + mm(equivalent_noise, from_noise.T)
        border = mm(outputs[:, :L], root.T)
        carry = joint[L:, L:] - mm(gain.T, gain), outputs[:, L:] - mm(border, gain)
        return carry, (root, gain, border)

    start = xp.zeros((s, s)), xp.zeros((count, s))
    stages = hessian.from_state, hessian.from_noise, hessian.equivalent_noise, linear
    _, (root, gain, border) = flow.kernel_scan(step, start, stages)
    border = border.swapaxes(0, 1).reshape(count, T * L)
    left = hessian.block + _on_diagonal(quadratic) - mm(border, border.T)
    return Factor(hessian.from_state, root, gain, border, whiten(left, quadratic)[0])


def _on_diagonal(D: Float[Array, " n"]) -> Float[Array, "n n"]:
    return xp.where(xp.eye(len(D), dtype=bool), D[None], 0)


@program()
def back_substitute(forms: Forms, factor: Factor, rhs: Float[Array, " R"]) -> Float[Array, " R"]:
    """(𝓗 + diag(D))⁻¹ rhs: filter the right side as if it were measurements, and then smooth."""
    linear, quadratic = forms.split(rhs)
    L = linear.shape[1]

    def filter_step(estimate: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        from_state, root, gain, measured = stage
        outputs = mv(from_state, estimate)
        innovation = mv(root, measured - outputs[:L])
        return outputs[L:] + vm(innovation, gain), innovation

    def smooth_step(costate: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        from_state, root, gain, innovation = stage
        answer = vm(innovation - mv(gain, costate), root)
        return vm(xp.concatenate([answer, costate]), from_state), answer

    kalman = factor.from_state, factor.root, factor.gain
    _, white = flow.kernel_scan(filter_step, xp.zeros(forms.s), (*kalman, linear))
    quadratic = vm(mv(factor.corner, quadratic - mv(factor.border, white.ravel())), factor.corner)
    white = white - vm(quadratic, factor.border).reshape(white.shape)
    _, linear = flow.kernel_scan(smooth_step, xp.zeros(forms.s), (*kalman, white), reverse=True)
    return join(linear, quadratic)
