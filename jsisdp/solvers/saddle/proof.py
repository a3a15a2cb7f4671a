"""A bound on a spread J over every sequence from the set.

With δ = W - W*, for the sequence W* that was found and its gradient M, exactly

    J(W) - J(W*) = <δ, M> + <δ, 𝓑(W) δ>,

where 𝓑 is `passes.coupling`. Two facts bound the two terms.

1. The set is curved. With Ŵ = worst(M), <W - Ŵ, M> ≤ -‖W - Ŵ‖² in a norm that the set gives.
2. 𝓑 keeps the semidefinite order and grows with W. So the second term is at most r ‖δ‖², where r
   is the norm of 𝓑 at a *ceiling* above the whole set. Any Y ≻ 0 with 𝓑 Y ⪯ r Y bounds that norm
   (Collatz and Wielandt), and power iteration finds a good one.

Write y = ‖W - Ŵ‖ and gap = <Ŵ - W*, M>. By the first fact, ‖Ŵ - W*‖² ≤ gap and y² ≤ <Ŵ, M>. So

    J(W) - J(W*) ≤ max over y of  gap - y² + r (y + √gap)².

If r < 1, that is gap / (1 - r), and W* is the worst sequence. J at the ceiling is a bound too.
"""

from jaxtyping import Array, Bool, Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.linalg import diagonal, lower_inverse, ratio, symmetric
from ...model.ambiguity import Ambiguity
from .ascent import inner
from .passes import ClosedLoop, Evaluation, Sequence, StateForms, coupling, evaluate
from .thresholds import CLEAR_NORM, DEFINITE, POWER_ITERATIONS


def bound(
    ambiguity: Ambiguity, loop: ClosedLoop, Q: StateForms, W: Sequence, enough: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The spread under W, and a bound on it. Work stops at a bound that is low `enough`."""
    at = evaluate(loop, Q, W)
    ceiling = flow.vmap(ambiguity.ceiling)(at.gradient)
    above = evaluate(loop, Q, ceiling)
    axes = flow.vmap(ambiguity.curvature_axes)(at.gradient)
    if axes is None:
        return at.spread, above.spread

    # Where the gradient vanishes the set gives no curvature, unless that step's W cannot matter.
    flat = ~xp.any(at.gradient != 0, axis=(1, 2))
    uncurved = xp.any(flat & xp.any(above.gradient != 0, axis=(1, 2)))
    wanted = ~uncurved & (above.spread > enough)

    def in_next_norm(least: Array, axes: Sequence) -> tuple[Array, None]:
        axes = xp.where(flat[:, None, None], 0, axes)
        return xp.minimum(
            least, _norm(loop, at, ceiling, axes, wanted & (least > CLEAR_NORM))
        ), None

    r, _ = flow.scan(in_next_norm, xp.array(xp.inf), axes.swapaxes(0, 1))

    favoured = flow.vmap(ambiguity.worst)(at.gradient)
    gap = xp.maximum(inner(favoured - W, at.gradient), 0)
    peak = xp.where(r < 1, r * xp.sqrt(gap) / (1 - r), xp.inf)
    y = xp.minimum(peak, xp.sqrt(abs(inner(favoured, at.gradient))))
    rise = gap - y**2 + r * (y + xp.sqrt(gap)) ** 2
    return at.spread, xp.fmin(xp.where(r < xp.inf, at.spread + rise, xp.inf), above.spread)


def _norm(
    loop: ClosedLoop, at: Evaluation, ceiling: Sequence, axes: Sequence, wanted: Bool[Array, ""]
) -> Float[Array, ""]:
    """r, or infinity if it is not wanted. In the `axes`, the set's norm is the Frobenius norm."""
    identity = xp.broadcast_to(xp.eye(axes.shape[-1]), axes.shape)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        Y, least, count = state
        image = symmetric(axes.mT @ coupling(loop, at, ceiling, axes @ Y @ axes.mT) @ axes)
        root = lower_inverse(xp.linalg.cholesky(Y))
        ratios = xp.linalg.eigvalsh(root @ image @ root.mT)
        r = xp.where(xp.isfinite(ratios.sum()), xp.maximum(ratios.max(), 0), xp.inf)
        # With two steps the coupling is cyclic, and plain power iteration would alternate.
        sizes = diagonal(image).sum(axis=1), diagonal(Y).sum(axis=1)
        Y = ratio(image, sizes[0].max()) + Y / sizes[1].max() / 2
        Y = Y + DEFINITE * diagonal(Y).sum(axis=1)[:, None, None] * identity
        return Y, xp.minimum(r, least), count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        return wanted & (state[1] > CLEAR_NORM) & (state[2] < POWER_ITERATIONS)

    return flow.while_loop(unfinished, iterate, (identity, xp.array(xp.inf), xp.array(0)))[1]
