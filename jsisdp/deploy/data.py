"""The numbers of an exported controller, under the names that the sources in `c/` use."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..backend import flow
from ..backend.engine import xp
from ..backend.indexing import take
from ..backend.linalg import root_of
from ..backend.part import replaced
from ..forms.forms import Start
from ..forms.stationary import with_terminal_weight
from ..forms.window import build
from ..loop.kalman import prior
from ..loop.limits import limits_at
from ..loop.offset_free import retargeting, under_load
from ..model.ambiguity import largest_member
from ..model.changes import Aims, matrices_vary, vectors_vary, with_aims, without_start
from ..model.memory import first_memory
from ..model.problem import Problem
from ..solvers.condensed.prepared import Prepared, can_prepare, prepare, window_at
from ..solvers.condensed.qp import kept_rows, whitened_rows
from ..status import InputError

# The Riccati recursion must reproduce its own cost to the default `tol`.
_RICCATI_ERROR = 1e-6
# A row may enter and leave a few times. With this many iterations for each, the method is cycling.
_PER_SLOT, _PER_ROW, _SPARE = 6, 2, 30

Arrays = dict[str, np.ndarray | Array]


class Data(NamedTuple):
    sizes: dict[str, int]  # for the header
    private_sizes: dict[str, int]
    arrays: Arrays
    example: Arrays


def require_exportable(problem: Problem) -> None:
    for number, each in enumerate(problem.constraints, start=1):
        what = "is quadratic" if getattr(each, "H", None) is not None else "has a risk"
        if each.risk is not None or getattr(each, "H", None) is not None:
            raise InputError(
                f"constraint {each.name or number!r} {what}, and C code takes only linear "
                "constraints. Drop it, or put a Box or a Polytope in its place."
            )
    if matrices_vary(problem) or vectors_vary(problem):
        raise InputError(
            "problem: some data change with time, which C code cannot follow. Give each without "
            "a time axis; references can be set at run time."
        )
    if not problem.ambiguity.has_greatest:
        raise InputError(
            f"ambiguity: a {type(problem.ambiguity).__name__} set has no greatest member, so its "
            "gains change with the state. Use a Scaled set."
        )
    if not can_prepare(problem):
        raise InputError("horizon: there are too many rows for C code. Shorten it, or use steps=.")


def data_of(problem: Problem, max_iterations: int | None) -> Data:
    """For a problem that `require_exportable` accepts. It is for use `on_host`."""
    d, m, observer = problem.system.d, problem.system.m, problem.observer
    arrays, riccati_error = _program_arrays(problem)
    if not riccati_error <= _RICCATI_ERROR:
        raise InputError(
            "cost.R: some input has no quadratic cost, or the data are not valid. Give every "
            "input a weight; js.solve(problem).message may say more."
        )
    rows, variables = len(arrays["NORMS"]), problem.horizon * m
    slots, memory = min(rows, variables), first_memory(problem)
    estimate = np.zeros(d) if problem.x0 is None else problem.x0
    arrays |= {"X_REF": problem.cost.x_ref, "U_REF": problem.cost.u_ref}
    arrays |= {"FIRST_MEMORY": memory, "FIRST_ESTIMATE": estimate}
    arrays |= _limit_arrays(limits_at(problem, 0), m)
    if observer is not None:
        arrays |= _filter_arrays(problem, estimate)
    sensor = np.eye(d) if observer is None else observer.H
    estimated, coupled = len(arrays["FIRST_ESTIMATE"]), len(arrays.get("LIMIT_LOWER", ()))
    sizes = {
        "STATES": d,
        "INPUTS": m,
        "MEASURED": len(sensor),
        "HAS_OBSERVER": int(observer is not None),
        "ESTIMATED": estimated,
        "DELAY": problem.delay,
        "MEMORY": len(memory),
        "ROWS": rows,
        "VARIABLES": variables,
        "SLOTS": slots,
        "SCRATCH": estimated * max(estimated, len(sensor)),
        "MOST_ITERATIONS": max_iterations or _iteration_limit(slots, rows),
    }
    private = {
        "CONSTRAINTS": len(problem.names),
        "NOISES": problem.system.q,
        "COUPLED_LIMITS": coupled,
        "LIMIT_ITERATIONS": _iteration_limit(m, coupled),
    }
    system = problem.system
    example: dict[str, Any] = {"A": system.A, "B": system.B, "OFFSET": system.c, "SENSOR": sensor}
    return Data(sizes, private, arrays, example)


def _iteration_limit(slots: int, rows: int) -> int:
    return _PER_SLOT * slots + _PER_ROW * rows + _SPARE


def _program_arrays(problem: Problem) -> tuple[Arrays, float]:
    """The condensed program, with its bounds as the user gave them, and not from the reference."""
    (d, m), plain = problem.system.B.shape, without_start(problem)
    prepared, V, bounds = _prepared(plain)
    layout, norms, rows = prepared.layout, prepared.matrices.norms, kept_rows(prepared.layout)
    # A row sees only the inputs before it, so the zeros at its end are left out.
    kept = np.cumsum(V[:, ::-1] != 0, axis=1)[:, ::-1] > 0
    constraint_of = {row: column for step in layout.table for column, row in enumerate(step)}
    lower, upper, penalty = bounds
    arrays = {
        "STARTS": np.r_[0, np.cumsum(kept.sum(axis=1))],
        "SLOPES": V[kept],
        "LOWER": lower / norms,
        "UPPER": upper / norms,
        "PENALTIES": penalty * norms,
        "NORMS": norms,
        "CONSTRAINT_OF": np.array([constraint_of[row] for row in rows], int),
        "ON_INPUT": np.array(layout.on_input, int)[rows],
        "FIRST_INPUT": np.sqrt(0.5) * prepared.sweep.law.root[0].T,
        "COST": prepared.sweep.P[0, 1 : 1 + d, 1 : 1 + d],
        "FREE": _free_lines(problem, prepared, d, m),
    }
    return arrays, float(prepared.riccati_error)


def _prepared(problem: Problem) -> tuple[Prepared, Array, tuple[Array, ...]]:
    prepared, s, (d, m) = prepare(problem), problem.state_size, problem.system.B.shape
    aims = Aims(xp.zeros(d), xp.zeros(m), problem.system.c)
    at_origin = with_aims(with_terminal_weight(problem), aims)
    forms = build(at_origin, Start.at_origin(s), 0, largest_member(problem.ambiguity))
    bounds = tuple(take(part, kept_rows(forms.layout)) for part in forms.bounds)
    return prepared, whitened_rows(forms, prepared.sweep.law).V, bounds


def _free_lines(problem: Problem, prepared: Prepared, d: int, m: int) -> np.ndarray:
    """How the free outputs follow from (1, x, any load, the past inputs, x_ref, u_ref)."""
    loads = m if problem.observer and problem.observer.disturbance else 0
    causes = xp.vstack([xp.zeros(d + m + loads), xp.eye(d + m + loads)])
    constant, *others = _free_outputs(problem, prepared, causes)
    of_references, of_loads = np.split(np.array(others), [d + m])
    of_state = prepared.matrices.from_state
    of_memory = of_state[d:] if problem.lags else np.zeros((m, len(constant)))
    return np.vstack([constant, of_state[:d], of_loads, of_memory, of_references])


def _free_outputs(problem: Problem, prepared: Prepared, causes: Array) -> Array:
    """At a zero state, for each (x_ref, u_ref, load). Only the first has the problem's offsets, so
    that the others are exactly linear.
    """
    (d, m), observer = problem.system.B.shape, problem.observer

    def outputs(cause: Array) -> Array:
        offsets = ~cause.any()
        cost, system = problem.cost, problem.system
        prices = {
            name: offsets * price
            for name in ("x_price", "u_price")
            if (price := getattr(cost, name)) is not None
        }
        own = replaced(
            without_start(problem),
            cost=replaced(cost, **prices),
            system=system.with_vectors(lambda vector: offsets * vector),
        )
        aims = Aims(cause[:d], cause[d : d + m], offsets * system.c)
        if observer and observer.disturbance:
            aims = under_load(own, retargeting(own, observer), aims, cause[d + m :])
        window = window_at(prepared, with_aims(own, aims), 0)
        origin, s = window.first.origins[0], problem.state_size
        from_origin = xp.concatenate([window.offsets, origin[s:]])
        return window.free + from_origin - origin[:s] @ prepared.matrices.from_state

    return flow.each(outputs, causes)


def _limit_arrays(limits: Any, m: int) -> Arrays:
    arrays, unlimited = {}, (np.full(m, -np.inf), np.full(m, np.inf))
    for name, interval in (("INPUT", limits.input), ("RATE", limits.rate)):
        arrays[f"{name}_LOWER"], arrays[f"{name}_UPPER"] = interval or unlimited
    if limits.rows is None:
        return arrays
    norms = np.linalg.norm(limits.rows.f, axis=1)
    kept = (norms > 0) & np.isfinite(limits.rows.upper)
    if not (np.count_nonzero(limits.rows.f[kept], axis=1) > 1).any():
        return arrays
    return arrays | {
        "LIMIT_STARTS": m * np.arange(kept.sum() + 1),
        "LIMIT_ROWS": limits.rows.f[kept] / norms[kept, None],
        "LIMIT_LOWER": np.full(kept.sum(), -np.inf),
        "LIMIT_UPPER": limits.rows.upper[kept] / norms[kept],
        "LIMIT_ON_RATE": limits.on_rate[kept].astype(int),
    }


def _filter_arrays(problem: Problem, x0: Any) -> Arrays:
    d, observer = problem.system.d, problem.observer
    assert observer is not None
    cov = xp.zeros((d, d)) if problem.x0_cov is None else problem.x0_cov
    belief = prior(problem, observer, x0, cov)
    (F, G), loads = problem.system.matrices(0), len(belief.mean) - d
    maps = xp.concatenate([F[None], xp.tensordot(root_of(problem.ambiguity.nominal).T, G, 1)])
    of_load = xp.concatenate([F[:, 1 + d :][:, :loads], xp.eye(loads)])
    of_load = xp.pad(of_load[None], ((0, len(maps) - 1), (0, 0), (0, 0)))
    maps = xp.pad(maps, ((0, 0), (0, loads), (0, 0)))
    return {
        "PLANT": xp.concatenate([maps[..., : 1 + d], of_load, maps[..., 1 + d :]], axis=2),
        "DRIFT": belief.drift,
        "SENSOR": xp.pad(observer.H, ((0, 0), (0, loads))),
        "SENSOR_COV": observer.cov,
        "FIRST_ESTIMATE": belief.mean,
        "FIRST_COV": belief.cov,
    }
