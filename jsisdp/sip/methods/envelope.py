"""All the cuts of a constraint that is affine in its index, as one convex constraint.

If a row is g₀(x) + s(x)'z in the coordinates z, its least value over the unit ball is
g₀(x) - ‖s(x)‖, and likewise over a cube or a polytope. Tangents take hundreds of rounds to wrap a
set of many dimensions, so the exchange method turns to this envelope when they are slow.
"""

import math

import cvxpy as cp
import numpy as np

from ..forall import MAX_CUT_SIZE
from ..oracle.exact import ExactOracle
from ..sets import Box, Budget, Hull, Polytope
from ..sets.base import IndexSet


def envelope(oracle: ExactOracle, x: cp.Expression) -> list[cp.Constraint]:
    """One inequality for each index of `oracle.lowest`, and then any that define its terms.

    There are none if there is no small envelope.
    """
    family = oracle.survey.family
    if not oracle.by_slope.any() or oracle.listed.size * math.prod(family.cut_shape) > MAX_CUT_SIZE:
        return []

    def rows(z: np.ndarray) -> np.ndarray:
        return oracle.survey.cuts(z).reshape(-1, family.size + 1)

    point, base = cp.hstack([x, np.ones(1)]), rows(oracle.listed)
    steps = np.eye(len(oracle.by_slope))
    least, start, defining = base @ point, 0, list[cp.Constraint]()
    for factor in family.index_set.factors:
        if oracle.by_slope[start]:
            slopes = [
                rows(oracle.listed + step) - base for step in steps[start : start + factor.dim]
            ]
            term, more = _least(factor, (np.vstack(slopes) @ point).reshape((factor.dim, -1), "C"))
            least, defining = least + term, defining + more
        start += factor.dim
    return [least >= 0, *defining]


def _least(factor: IndexSet, slopes: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The least product of each column with the factor's coordinates, and what defines that.

    For a polytope or a budget, it is the dual of that linear program.
    """
    if isinstance(factor, Box):
        first, last = (cp.multiply(end[:, None], slopes) for end in np.asarray(factor.ends))
        return cp.sum(cp.minimum(first, last), axis=0), []
    if isinstance(factor, Polytope):
        prices = cp.Variable((len(factor.offsets), slopes.shape[1]))
        balance = np.asarray(factor.normals).T @ prices == -slopes
        return -np.asarray(factor.offsets) @ prices, [balance, prices >= 0]
    if isinstance(factor, Budget):
        price = cp.Variable(slopes.shape[1])
        beyond = cp.pos(cp.abs(slopes) - np.ones((factor.dim, 1)) @ price[None])
        return -float(factor.budget) * price - cp.sum(beyond, axis=0), [price >= 0]
    return cp.min(slopes, axis=0) if isinstance(factor, Hull) else -cp.norm(slopes, 2, axis=0), []
