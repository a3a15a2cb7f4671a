"""Restate a problem for Clarabel in units of its own.

Clarabel's tolerances are absolute for data below 1, and its equilibration spans only a factor of
10⁴. Data in unknown units need more.
"""

import types
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .residuals import Data, largest_entry, of_clarabel


def run_balanced(run: Callable[[Data], Any], data: Data, tol: float) -> Any:
    """Clarabel's answer, found in units where the data, the point and the cost are near 1.

    The sizes of the point and the cost are guessed from the data. If the answer is far smaller, it
    has few correct digits, and the solve is repeated at the sizes that it shows.
    """
    A = data["A"].tocoo()
    sizes, cone = np.abs(A.data), _cone_of_row(data["dims"], A.shape[0])

    def by_cone(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _largest(cone[rows], values, len(cone))[cone]

    # A bound on one variable says nothing of how the variables' units compare.
    coupled = np.bincount(A.row, sizes > 0, len(cone)) > 1
    relative = sizes / _or_one(by_cone(A.row, sizes))[A.row]
    units = 1 / _or_one(_largest(A.col, relative * coupled[A.row], A.shape[1]))
    norms = by_cone(A.row, sizes * units[A.col])
    demands = by_cone(np.arange(len(cone)), np.abs(data["b"]))
    reach = np.where(norms > 0, demands / norms, 0.0)
    point, cost = largest_entry(reach[coupled]) or largest_entry(reach) or 1.0, 1.0

    answer = None
    for _ in range(3):
        rows = 1 / _or_one(np.maximum(norms * point, demands))
        latest, small = _run_scaled(run, data, rows, units * point, cost)
        if answer is not None and (small is None or not latest.residual <= tol):
            break
        answer = latest
        if small is None or min(small) > 1e-2:
            break
        # An answer of zero never grows, so the steps are limited.
        shrink = [max(ratio, 1e-6) if ratio <= 1e-2 else 1.0 for ratio in small]
        point, cost = point * shrink[0], cost * (shrink[1] if shrink[0] == 1 else 1.0)
    return answer


def _run_scaled(
    run: Callable[[Data], Any],
    data: Data,
    rows: np.ndarray,
    columns: np.ndarray,
    cost: float,
) -> tuple[Any, tuple[float, float] | None]:
    """The answer in the original units, and the sizes that its point and cost had when scaled."""
    A = _scale(data["A"], rows, columns)
    c, P = data["c"] * columns, data.get("P")
    quadratic = {} if P is None else {"P": _scale(P, columns, columns)}
    largest = largest_entry(c, *(matrix.data for matrix in quadratic.values()))
    cost *= largest or 1.0
    scaled = data | {"A": A, "b": rows * data["b"], "c": c / cost}
    scaled |= {key: matrix / cost for key, matrix in quadratic.items()}
    raw = run(scaled)
    x, z = np.asarray(raw.x), np.asarray(raw.z)
    residual, gap = of_clarabel(scaled, raw)
    has_point = str(raw.status) in ("Solved", "AlmostSolved")
    answer = types.SimpleNamespace(
        **{key: getattr(raw, key) for key in ("status", "solve_time", "iterations")},
        x=x * columns,
        z=z * rows * cost,
        obj_val=raw.obj_val * cost,
        residual=residual,
        gap=gap * cost,
    )
    terms = largest_entry(scaled["c"] * x, raw.obj_val) if largest else 1.0
    return answer, (largest_entry(x), terms) if has_point else None


def _cone_of_row(dims: Any, rows: int) -> np.ndarray:
    """Number the cones. A cone survives scaling only if all its rows share the factor."""
    lengths = [1] * (dims.zero + dims.nonneg) + [*dims.soc, *(k * (k + 1) // 2 for k in dims.psd)]
    lengths += [3] * (dims.exp + len(dims.p3d))
    lengths.append(rows - sum(lengths))
    return np.repeat(np.arange(len(lengths)), lengths)


def _scale(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    out = scipy.sparse.csc_array(matrix, copy=True)
    out.data *= rows[out.indices] * np.repeat(columns, np.diff(out.indptr))
    return out


def _largest(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    out = np.zeros(count)
    np.maximum.at(out, groups, values)
    return out


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
