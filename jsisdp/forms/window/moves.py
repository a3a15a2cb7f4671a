"""Move blocking: at a *held* step the input is the last one, on every path.

There, the plant, the cost and the rows read the last input from the state. The step's own input is
left with nothing to do but a cost on its distance from that one, so the policy copies it.
"""

import numpy as np
from jaxtyping import Bool

from ...backend import flow
from ...backend.derivatives import stop_gradient
from ...backend.engine import xp
from ...backend.linalg import diagonal, mm, sandwich
from ...model.problem import Problem
from ..dynamics import closed_by
from ..forms import Forms


def held_steps(problem: Problem) -> Bool[np.ndarray, " T"]:
    return ~np.isin(np.arange(problem.horizon + 1), [*(problem.moves or ()), problem.horizon])


def with_held_inputs(forms: Forms, problem: Problem) -> Forms:
    d, m, z = problem.system.d, problem.system.m, forms.M.shape[-1]
    move = np.eye(z)[-m:] - np.eye(z)[1 + d : 1 + d + m]
    moves = held_steps(problem)[:, None, None] * move
    reads = xp.asarray(np.eye(z) - np.pad(moves, ((0, 0), (z - m, 0), (0, 0))))

    # Any weight serves. One like the input's own adds no round-off to the cost.
    sizes, effects = abs(diagonal(forms.M)).max(axis=0), forms.dynamics.F[0, 1:, -m:] ** 2
    weight = abs(diagonal(forms.M)[0, -m:]) + (sizes[1:-m, None] * effects).sum(axis=0)
    weight = stop_gradient(xp.where(weight > 0, weight, 1))
    copying = flow.vmap(lambda move: mm(move.T * weight[None], move))(xp.asarray(moves))
    return forms.replace(
        dynamics=closed_by(forms.dynamics, reads),
        M=flow.vmap(sandwich)(reads.mT, forms.M) + copying,
        linear=flow.vmap(mm)(forms.linear, reads),
        quadratic=flow.vmap(sandwich)(forms.at_stages(reads).mT, forms.quadratic),
    )
