"""One window of a `Problem`, rewritten as `Forms`.

References, cross terms, rate limits and time axes end here. x and u are measured from their
references, so that a far set point costs no digits, and the last input joins x when it matters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import at_times
from ..model.problem import Problem
from .forms import Bounds, Dynamics, Forms, Layout, Start, join, take
from .linalg import mv, outer, padded, symmetric


def build(problem: Problem, start: Start, time: Any, W: Float[Array, "... q q"]) -> Forms:
    """The forms of the window that opens at `time`. The terminal weight must be a matrix."""
    times = time + jnp.arange(problem.horizon + 1)
    view = _View(problem, times)
    return Forms(
        dynamics=view.dynamics().under(W),
        M=view.cost(),
        start=Start(start.mean - view.origin[0, : view.s], symmetric(start.cov)),
        origin=view.origin,
        **view.rows(),
    )


class _View:
    """Rewrites forms in the user's (1, x, u) as forms in z."""

    def __init__(self, problem: Problem, times: Array):
        self.problem, self.times = problem, times
        self.d, self.m = d, m = problem.system.d, problem.system.m
        self.s = s = d + m * problem.remembers_input
        self.x_ref = at_times(problem.cost.x_ref, 1, times)
        self.u_ref = at_times(problem.cost.u_ref, 1, times)
        # The remembered input shares the input's origin, so that a move has none.
        self.origin = jnp.concatenate([self.x_ref, self.u_ref[:, : s - d], self.u_ref], axis=1)

    def spread(self, on: str, array: Array) -> Array:
        """Move a last axis over the vector that `on` picks to one over z."""
        d, m, s = self.d, self.m, self.s
        if on == "stage":
            return self.spread("state", array[..., :d]) + self.spread("input", array[..., d:])
        if on == "rate":
            return padded(jnp.concatenate([-array, array], axis=-1), (1 + d, 0))
        return padded(array, (1 + s, 0) if on == "input" else (1, s - d + m))

    def square(self, on: str, H: Array) -> Array:
        return self.spread(on, self.spread(on, symmetric(H)).mT)

    def affine(self, on: str, f: Float[Array, "T ... v"]) -> Float[Array, "T ... z"]:
        """The map v -> f v, with its value at the origin in the first column."""
        slope = self.spread(on, f)[..., 1:]
        origin = jnp.expand_dims(self.origin, tuple(range(1, f.ndim - 1)))
        return jnp.concatenate([(slope * origin).sum(-1, keepdims=True), slope], axis=-1)

    def dynamics(self) -> Dynamics:
        d, s, T = self.d, self.s, len(self.times)
        F, G = (
            self.affine("stage", part[..., 1:]) + padded(part[..., :1], (0, s + self.m))
            for part in self.problem.system.matrices(self.times)
        )
        if s > d:
            F = jnp.concatenate([F, self.affine("input", _tiled(jnp.eye(self.m), T))], axis=1)
        following = jnp.concatenate([self.origin[1:, :s], self.origin[-1:, :s]])
        F = F - padded(following[..., None], (0, s + self.m))
        F = jnp.concatenate([_tiled(jnp.eye(1, F.shape[-1]), T), F], axis=1)
        G = padded(G.swapaxes(1, 2), (1, s - d), (0, 0), (0, 0))
        return Dynamics(F, G, G)

    def cost(self) -> Float[Array, "T z z"]:
        cost, times = self.problem.cost, self.times[:-1]
        M = self.square("stage", cost.stage_weight(times))
        if cost.move is not None:
            M += self.square("rate", at_times(cost.move, 2, times))
        last = self.square("state", at_times(cost.S, 2, self.times[-1:]))
        return jnp.concatenate([M, last + self.square("input", jnp.eye(self.m)[None])])

    def rows(self) -> dict[str, Any]:
        """The fields of `Forms` that the constraints fill."""
        T, z = len(self.times), 1 + self.s + self.m
        linear, quadratic = [_Block.empty((T, 0), z)], [_Block.empty((0,), z, z)]
        columns: list[tuple[bool, int, tuple[int, ...]]] = []  # linear?, offset, steps
        stages: list[int] = []
        chances, risks, L = [], [jnp.zeros(0)], 0
        for constraint in self.problem.constraints:
            on, steps = constraint.on, constraint.steps_in(T - 1)
            rows = constraint.rows(constraint.size(self.d, self.m), self.times)
            applies = np.isin(np.arange(T), steps)[:, None]
            penalty = jnp.inf if constraint.penalty is None else constraint.penalty
            bounds = Bounds(
                jnp.where(applies, rows.lower, -jnp.inf),
                jnp.where(applies, rows.upper, jnp.inf),
                jnp.full(rows.upper.shape, penalty, dtype=float),
            )
            f, on_input = self.affine(on, rows.f), on in ("input", "rate")
            if rows.H is not None:
                Q = self._quadratic(on, rows.H[:, 0], f[:, 0])
                Q, bounds = jax.tree.map(
                    lambda x, steps=steps: take(x, steps), (Q, Bounds(*(b[:, 0] for b in bounds)))
                )
                quadratic.append(_Block(Q, bounds, np.full(len(steps), on_input)))
                columns.append((False, len(stages), steps))
                stages += steps
                continue
            width = f.shape[1]
            linear.append(_Block(f, bounds, np.full((T, width), on_input)))
            columns += [(True, L + i, steps) for i in range(width)]
            if constraint.risk is not None:
                sides = [(1, constraint.upper), (-1, constraint.lower)]
                signs = [sign for sign, bound in sides if bound is not None]
                new = [(t, L + i, sign) for t in steps for i in range(width) for sign in signs]
                chances += new
                risks.append(jnp.full(len(new), constraint.risk, dtype=float))
            L += width

        table = np.full((T, len(columns)), -1)
        for column, (is_linear, offset, steps) in enumerate(columns):
            for i, t in enumerate(steps):
                table[t, column] = t * L + offset if is_linear else T * L + offset + i
        first, second = _Block.joined(linear, axis=1), _Block.joined(quadratic, axis=0)
        layout = Layout(
            stages=tuple(stages),
            on_input=(*first.on_input.ravel().tolist(), *second.on_input.tolist()),
            table=tuple(map(tuple, table.tolist())),
            chances=tuple((t * L + i, sign) for t, i, sign in chances),
        )
        # With the origin's part moved to the bounds, a row's size is that of what can vary.
        offsets = join(first.forms[..., 0], jnp.zeros(len(stages)))
        lower, upper, penalty = map(join, first.bounds, second.bounds)
        return {
            "linear": padded(first.forms[..., 1:], (1, 0)),
            "quadratic": second.forms,
            "bounds": Bounds(lower - offsets, upper - offsets, penalty),
            "offsets": offsets,
            "risks": jnp.concatenate(risks),
            "layout": layout,
        }

    def _quadratic(self, on: str, H: Array, f: Float[Array, "T z"]) -> Float[Array, "T z z"]:
        square = self.square(on, H)
        origin = padded(self.origin, (1, 0))
        pull = mv(square, origin)
        one = _tiled(jnp.eye(1, f.shape[1])[0], len(f))
        slope = f + 2 * pull + one * (pull * origin).sum(-1, keepdims=True)
        return square + symmetric(outer(slope, one))


class _Block(NamedTuple):
    forms: Array
    bounds: Bounds
    on_input: np.ndarray

    @staticmethod
    def empty(rows: tuple[int, ...], *form: int) -> "_Block":
        none = jnp.zeros(rows)
        return _Block(jnp.zeros(rows + form), Bounds(none, none, none), np.zeros(rows, bool))

    @staticmethod
    def joined(blocks: list["_Block"], axis: int) -> "_Block":
        forms, bounds = jax.tree.map(lambda *x: jnp.concatenate(x, axis), *(b[:2] for b in blocks))
        return _Block(forms, bounds, np.concatenate([b.on_input for b in blocks], axis))


def _tiled(array: Array, length: int) -> Array:
    return jnp.broadcast_to(array, (length, *array.shape))
