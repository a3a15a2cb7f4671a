"""The second-moment SDP: one block Z_t = E[z z'] for each stage, in which everything is linear.

    Z_{t+1}[x, 1] = F Z_t e_1,    Z_{t+1}[x, x] ⪰ F Z_t F' + Σ_jk W_jk G_j Z_t G_k'  for each W.

With one member, equality serves and is quicker. The first block leaves out the directions in which
the start is known, which would make it singular, and the last leaves out the input.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from jaxtyping import Array, Float

from ...backend.engine import program, xp
from ...backend.indexing import with_entries
from ...backend.linalg import outer
from ...forms.forms import Forms
from ...forms.moments import Moments
from ..dual.point import admissible
from .dual_bound import dual_bound
from .rows import Relaxed, RowShape, as_quadratic, row_shape
from .staged_program import StagedProgram
from .triangle import matrix, on_triangle, places, square_root, within


class _Shape(NamedTuple):
    s: int
    m: int
    uncertain: int  # the rank of the start's covariance
    members: int
    tight: bool
    rows: RowShape

    def kept(self, t: int) -> np.ndarray:
        """The coordinates of z in stage t's block."""
        p = 1 + self.s
        states = np.arange(1 + self.uncertain if t == 0 else p)
        return states if t == len(self.rows) - 1 else np.r_[states, p : p + self.m]


@program()
def _data(forms: Forms, members: Float[Array, "N k q q"], first: Float[Array, "z z"]) -> tuple:
    """The cost, the rows, the mean maps and the second-moment maps, on upper triangles."""
    T, z, _ = forms.M.shape
    basis = with_entries(xp.broadcast_to(xp.eye(z), (T, z, z)), 0, first)
    F = (forms.dynamics.F[:, 1:] @ basis)[:-1]
    G = xp.einsum("tsqz,tzy->tsqy", forms.dynamics.G[:, 1:], basis)[:-1]
    a, b = np.triu_indices(forms.s)
    noise = xp.einsum("thjy,tkjl,thlz->tkhyz", G[:, a], members, G[:, b])
    second = noise + outer(F[:, a], F[:, b])[:, None]
    mean = outer(F, xp.broadcast_to(xp.eye(z)[0], F.shape))
    rows, stages = as_quadratic(forms)
    cost, rows = basis.mT @ forms.M @ basis, basis[stages].mT @ rows @ basis[stages]
    return tuple(map(on_triangle, (cost, rows, mean, second)))


class _SecondMoments(StagedProgram):
    def __init__(self, shape: _Shape):
        s, T, h = shape.s, len(shape.rows), shape.s * (shape.s + 1) // 2
        sizes = [len(shape.kept(t)) for t in range(T)]
        super().__init__(sizes, shape.rows)
        self.maps = [cp.Parameter((s + shape.members * h, y.size)) for y in self.blocks[:-1]]
        i, j = np.triu_indices(1 + shape.uncertain)
        constraints = [self.blocks[0][places(sizes[0])[i, j]] == (i == j)]
        constraints += [matrix(y, k) >> 0 for y, k in zip(self.blocks, sizes, strict=True)]
        self.covers: list[Any] = []  # for each step, and then for each member
        for t, step in enumerate(self.maps):
            image, place = step @ self.blocks[t], places(sizes[t + 1])[: 1 + s, : 1 + s]
            following = self.blocks[t + 1]
            constraints += [following[0] == 1, following[place[0, 1:]] == image[:s]]
            second = following[place[1:, 1:][np.triu_indices(s)]]
            for k in range(shape.members):
                room = second - image[s + k * h : s + (k + 1) * h]
                self.covers.append(room == 0 if shape.tight else matrix(room, s) >> 0)
        self.link(constraints + self.covers)


def relax(forms: Forms, members: Any, solver: str | None, *, tight: bool = False) -> Relaxed:
    """Solve for these covariances at each step. `forms` must be scaled to numbers near one."""
    s, (T, z, _) = forms.s, forms.M.shape
    root = square_root(forms.start.cov)
    uncertain = int(root.any(axis=0).sum())
    first = np.eye(z)
    first[1 : 1 + s, 0] = forms.start.mean
    first[1 : 1 + s, 1 : 1 + s] = root
    shape = _Shape(s, z - 1 - s, uncertain, members.shape[1], tight, row_shape(forms))
    program = _SecondMoments.of_shape(shape)

    cost, rows, mean, second = map(np.asarray, _data(forms, members, first))
    columns = [within(z, shape.kept(t)) for t in range(T)]
    for t, step in enumerate(program.maps):
        step.value = np.vstack([mean[t], *second[t]])[:, columns[t]]
    outcome = program.optimise(forms, cost, rows, columns, solver)
    if not np.isfinite(outcome.residual):
        return Relaxed(outcome, None, None)

    Z = np.zeros((T, z, z))
    for t, block in enumerate(program.blocks):
        kept = shape.kept(t)
        Z[t][np.ix_(kept, kept)] = block.value[places(len(kept))]
    Z[0] = first @ Z[0] @ first.T
    centre = Z[:, 0] / Z[:, 0, :1]
    cov = Z - centre[:, :, None] * centre[:, None, :]
    cov[:, 0] = cov[:, :, 0] = 0
    moments = Moments(xp.asarray(centre), xp.asarray(cov))
    multipliers = program.rows.multipliers()
    if tight:
        return Relaxed(outcome, moments, multipliers)
    splits = np.reshape([cover.dual_value for cover in program.covers], (T - 1, -1, s, s))
    priced, pressed = _priced_rows(forms, multipliers)
    bound = dual_bound(forms, np.asarray(priced), float(pressed), members, splits)
    return Relaxed(outcome, moments, multipliers, bound)


def _priced_rows(forms: Forms, multipliers: Any) -> tuple[Float[Array, "T z z"], Array]:
    """Each stage's rows times their multipliers, and the bounds that those press on, likewise."""
    multipliers, (rows, stages) = admissible(forms.bounds, multipliers), as_quadratic(forms)
    pressed = xp.where(multipliers > 0, forms.bounds.upper, forms.bounds.lower)
    acts = np.arange(len(forms.M))[:, None] == stages
    priced = xp.tensordot(xp.where(acts, multipliers[None], 0), rows, 1)
    return priced, xp.where(multipliers != 0, multipliers * pressed, 0).sum()
