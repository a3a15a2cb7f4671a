"""A problem's constraints one by one, as NumPy arrays to draw."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.problem import Problem


class Limit(NamedTuple):
    """One named constraint. Each array has a leading time axis."""

    name: str
    on: str
    H: np.ndarray
    f: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def limits_of(problem: Problem, times: np.ndarray) -> Iterator[Limit]:
    names = iter(problem.names)
    for constraint in problem.constraints:
        size = constraint.size(problem.system.d, problem.system.m)
        rows = constraint.rows(size, times)
        H = np.broadcast_to(0.0, (*rows.f.shape, size)) if rows.H is None else rows.H
        arrays = [np.asarray(array) for array in (H, rows.f, rows.lower, rows.upper)]
        for row in range(rows.f.shape[1]):
            yield Limit(next(names), constraint.on, *(array[:, row] for array in arrays))
