"""The paper's LMIs, corrected, in its own variables: mean μ, feedforward ū, Σ, U = K Σ and P.

With V = [Σ; U], v = (μ, ū), z̄ = (1, v) and, for a member W = L L', H_j = Σ_k L_kj G_k:

    ⎡ P   V  v ⎤             ⎡ Σ⁺  [A B] V   H_j V   H_j z̄ ⎤
    ⎢ V'  Σ  0 ⎥ ⪰ 0,        ⎢ *      Σ        0       0   ⎥ ⪰ 0,
    ⎣ v'  0  1 ⎦             ⎢ *      0        Σ       0   ⎥
                             ⎣ *      0        0       1   ⎦

where each noise j has blocks of its own. Σ_0 is data and may be singular, so the first step has a
square root of it in V, and I in place of Σ.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Float

from ...backend import flow
from ...backend.engine import xp
from ...backend.linalg import root_of
from ...forms.forms import Forms
from ...forms.moments import Moments
from .rows import Relaxed, RowShape, as_quadratic, row_shape
from .staged_program import StagedProgram
from .triangle import matrix, on_triangle, places, square_root, within


def _bordered(corner: Any, blocks: list[tuple[Any, Any]]) -> Any:
    """[[corner, B_1, B_2, ..], [B_1', D_1, 0, ..], ..] ⪰ 0, from the pairs (B_i, D_i)."""
    rows = [[corner, *(border for border, _ in blocks)]]
    for i, (border, diagonal) in enumerate(blocks):
        zeros = [np.zeros((diagonal.shape[0], other.shape[0])) for _, other in blocks]
        rows.append([border.T, *zeros[:i], diagonal, *zeros[i + 1 :]])
    return cp.bmat(rows) >> 0


class _PaperLMIs(StagedProgram):
    def __init__(self, s: int, m: int, q: int, rank: int, members: int, rows: RowShape):
        N, z, one = len(rows) - 1, 1 + s + m, np.ones((1, 1))
        super().__init__([z] * N + [1 + s], rows)
        P = self.blocks
        self.Sigma: list[Any] = [None] + [cp.Variable((s, s), symmetric=True) for _ in range(N)]
        self.U = [cp.Variable((m, s if t else rank)) if t or rank else None for t in range(N)]
        self.F = [cp.Parameter((s, z)) for _ in range(N)]
        self.H = [cp.Parameter((members * q * s, z)) for _ in range(N)]
        self.mean = cp.Parameter(s)
        self.root = cp.Parameter((s, rank)) if rank else None
        constraints = [P[0][1 : 1 + s] == self.mean, *(block[0] == 1 for block in P)]
        for t in range(N):
            full = matrix(P[t], z)
            mean, spread = full[:, :1], []
            if t:
                spread = [(cp.vstack([self.Sigma[t], self.U[t]]), self.Sigma[t])]
            elif rank:
                root = cp.Variable((s, rank))  # a product of two parameters would recompile
                constraints.append(root == self.root)
                spread = [(cp.vstack([root, self.U[0]]), np.eye(rank))]
            constraints.append(_bordered(full[1:, 1:], [*spread, (mean[1:], one)]))
            constraints.append(P[t + 1][1 : 1 + s] == self.F[t] @ P[t][:z])
            for member in range(members):
                blocks = [(self.F[t][:, 1:] @ V, Sigma) for V, Sigma in spread]
                for j in range(member * q, (member + 1) * q):
                    H = self.H[t][j * s : (j + 1) * s]
                    blocks += [*((H[:, 1:] @ V, Sigma) for V, Sigma in spread), (H @ mean, one)]
                constraints.append(_bordered(self.Sigma[t + 1], blocks))
        last = matrix(P[N], 1 + s)
        constraints.append(_bordered(last[1:, 1:] - self.Sigma[N], [(last[1:, :1], one)]))
        constraints.append(self.Sigma[N] >> 0)
        self.link(constraints)


def paper_size(forms: Forms) -> int:
    """The paper's tuple size: one more than the number of these variables."""
    (T, z, _), s = forms.M.shape, forms.s
    n, m = z - 1, z - 1 - s
    return 1 + (T - 1) * (n + n * (n + 1) // 2 + s * (s + 1) // 2 + m * s)


def relax(forms: Forms, members: Float[np.ndarray, "k q q"], solver: str | None) -> Relaxed:
    """Solve with the covariance LMI at each of `members`. `forms` must be scaled."""
    (T, z, _), s, p = forms.M.shape, forms.s, 1 + forms.s
    root = square_root(forms.start.cov)
    root = root[:, root.any(axis=0)]
    shape = s, z - p, members.shape[1], root.shape[1], len(members), row_shape(forms)
    program = _PaperLMIs.of_shape(*shape)

    F, G = np.asarray(forms.dynamics.F)[:, 1:], np.asarray(forms.dynamics.G)[:, 1:]
    H = np.einsum("ikj,tskz->tijsz", flow.vmap(root_of)(members), G)
    cost, rows = (np.asarray(on_triangle(form)) for form in (forms.M, as_quadratic(forms)[0]))
    columns = [within(z, np.arange(z if t < T - 1 else p)) for t in range(T)]
    for t in range(T - 1):
        program.F[t].value, program.H[t].value = F[t], H[t].reshape(-1, z)
    program.mean.value = np.asarray(forms.start.mean)
    if program.root is not None:
        program.root.value = root
    outcome = program.optimise(forms, cost, rows, columns, solver)
    if not np.isfinite(outcome.residual):
        return Relaxed(outcome, None, None)

    mean, cov = np.zeros((T, z)), np.zeros((T, z, z))
    for t, (P, Sigma, U) in enumerate(
        zip(program.blocks, program.Sigma, [*program.U, None], strict=True)
    ):
        size = z if t < T - 1 else p
        mean[t, :size] = P.value[places(size)[0]]
        cov[t, 1:p, 1:p] = root @ root.T if Sigma is None else Sigma.value
        if U is not None:
            cov[t, p:, 1:p] = U.value if t else U.value @ root.T
    return Relaxed(outcome, Moments(xp.asarray(mean), xp.asarray(cov)), program.rows.multipliers())
