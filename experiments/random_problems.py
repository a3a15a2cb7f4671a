"""Seeded random problems that use every term, for the stress run, the benchmark and the tests."""

from typing import NamedTuple

import numpy as np

import jsisdp as js

KINDS = ("plain", "unstable", "near-infeasible", "degenerate", "badly scaled")


class Shape(NamedTuple):
    d: int
    m: int
    q: int
    horizon: int
    quadratic: bool
    rate: bool


SHAPES = (
    Shape(2, 1, 1, 6, quadratic=True, rate=False),
    Shape(3, 2, 2, 8, quadratic=False, rate=True),
    Shape(3, 2, 3, 5, quadratic=True, rate=True),
    Shape(1, 1, 1, 1, quadratic=True, rate=False),
    Shape(4, 1, 2, 15, quadratic=False, rate=False),
    Shape(2, 3, 2, 10, quadratic=True, rate=False),
)


class Draw(NamedTuple):
    problem: js.Problem
    feasible: bool  # known to be, because a witness policy meets every bound


def _gram(rng, size, rank=None):
    root = rng.normal(size=(size, size + 1 if rank is None else rank))
    return root @ root.T / size


def _plant(rng, d, m, q, radius):
    A = rng.normal(size=(d, d))
    return {
        "A": A * radius / abs(np.linalg.eigvals(A)).max(),
        "B": rng.normal(size=(d, m)),
        "C": 0.2 * rng.normal(size=(q, d, d)) / np.sqrt(d * q),
        "D": 0.2 * rng.normal(size=(q, d, m)) / np.sqrt(q),
    }


def _witness(rng, system, horizon):
    """A sensible policy that is not the optimal one: an LQ gain for other weights, and a push."""
    A, B = (np.asarray(x)[0] if x.ndim == 3 else np.asarray(x) for x in (system.A, system.B))
    P, Q, R = np.eye(system.d), _gram(rng, system.d), _gram(rng, system.m) + 0.1 * np.eye(system.m)
    for _ in range(20):
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + K.T @ R @ K + (A + B @ K).T @ P @ (A + B @ K)
    return js.Policy(K, 0.3 * rng.normal(size=(horizon, system.m)))


def draw(seed: int, shape: Shape, kind: str = "plain") -> Draw:
    """Bounds are set around what a witness policy achieves, so that many of them bind."""
    rng = np.random.default_rng(seed)
    d, m, q, N = shape[:4]
    degenerate = kind == "degenerate"

    def sometimes(chance=0.3):
        return degenerate and rng.random() < chance

    plant = _plant(
        rng, d, m, q, rng.uniform(1.2, 2.5) if kind == "unstable" else rng.uniform(0.5, 1.2)
    )
    plant["A"] = plant["A"] + 0.03 * rng.normal(size=(3, d, d))
    plant |= {"E": 0.1 * rng.normal(size=(q, d)), "c": 0.1 * rng.normal(size=d)}
    joint = _gram(rng, d + m)
    if sometimes():  # a singular weight, but one that still gives each input some curvature
        joint = np.diag(np.r_[np.ones(d), np.zeros(1), np.ones(m - 1)])
    elif sometimes():
        joint = np.diag(np.r_[np.ones(1), np.zeros(d - 1), np.ones(m)])
    cost = {"Q": joint[:d, :d], "R": joint[d:, d:], "cross": joint[:d, d:], "S": _gram(rng, d)}
    cost |= {"x_ref": 0.5 * rng.normal(size=(2, d)), "u_ref": 0.2 * rng.normal(size=m)}
    if shape.rate:
        cost["move"] = 0.3 * _gram(rng, m)
    cov = _gram(rng, q, rank=rng.integers(q) if sometimes() else None)
    ambiguity = js.Scaled(cov, rng.uniform(1, 2))
    start = {"x0": 2 * rng.normal(size=d), "u_prev": rng.normal(size=m)}
    start["x0_cov"] = 0.05 * _gram(rng, d, rank=rng.integers(d + 1))

    wall = rng.normal(size=d)
    twin = rng.choice([1.0, -1.0, 0.0, 3.0]) * wall if sometimes(0.7) else rng.normal(size=d)
    rows = [{"on": "state", "f": wall}, {"on": "state", "f": twin}]
    rows += [{"on": "input", "f": f} for f in np.eye(m)]
    rows += [{"on": "stage", "f": rng.normal(size=d + m), "penalty": 10 ** rng.uniform(-1, 2)}]
    rows += [{"on": "terminal", "f": rng.normal(size=d)}]
    if shape.rate:
        rows += [{"on": "rate", "f": rng.normal(size=m)}]
    if shape.quadratic:
        rows += [{"on": "input", "H": _gram(rng, m), "f": 0.1 * rng.normal(size=m)}]
        rows += [{"on": "terminal", "H": _gram(rng, d, rank=1 if sometimes() else None)}]
        rows += [{"on": "stage", "H": _gram(rng, d + m), "steps": [N // 2], "penalty": 2.0}]

    system = js.System(**plant)
    loose = [js.Constraint(**row, upper=np.zeros(N + 1)) for row in rows]
    probe = js.Problem(system, js.Cost(**cost), ambiguity, loose, horizon=N, **start)
    witness = _witness(rng, system, N)
    values = np.asarray(js.evaluate(probe, None, witness, cov=ambiguity.greatest).values)

    feasible = kind == "degenerate" or rng.random() < 0.7
    squeeze = 10 ** rng.uniform(-6, -1) if kind == "near-infeasible" else rng.uniform(0.1, 1)
    for row, value in zip(rows, values.T, strict=True):
        width = abs(value).mean() + 0.1
        above, below = squeeze * width * rng.uniform(0, 1, size=(2, N + 1))
        if not feasible and "H" in row:
            above = -above * (rng.random() < 0.5) * abs(value) / width
        shift = (
            0 if feasible else 2 * squeeze * width * rng.normal(size=N + 1) * (rng.random() < 0.5)
        )
        if "H" not in row:
            if sometimes(0.2) or (row["on"] == "terminal" and rng.random() < 0.3):
                above = below = np.zeros(N + 1)
            row["lower"] = value + shift - below - np.where(rng.random() < 0.4, np.inf, 0)
            value = value + shift
        if "penalty" in row:
            above, row["upper"] = None, value + above - 0.5 * below
            row["upper"] = np.maximum(row["upper"], row.get("lower", -np.inf))
        else:
            row["upper"] = value + above + np.where(sometimes(0.1), np.inf, 0)
    constraints = [js.Constraint(**row) for row in rows]
    problem = js.Problem(system, js.Cost(**cost), ambiguity, constraints, horizon=N, **start)
    if kind == "badly scaled":
        x, u, w = (10 ** rng.uniform(-5, 5, size=n) for n in (d, m, q))
        problem = rescaled(
            problem, x, u, w, 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-6, 6, len(rows))
        )
    return Draw(problem, feasible)


def rescaled(problem, x, u, w, money, rows) -> js.Problem:
    """The same problem with its states, inputs, noises, cost and rows times these factors."""
    s, c = problem.system, problem.cost
    A, B, C, D, E, offset = (np.asarray(part) for part in (s.A, s.B, s.C, s.D, s.E, s.c))
    left, noise = x[:, None], w[:, None, None]
    system = js.System(
        left * A / x, left * B / u, left * C / x / noise, left * D / u / noise,
        E * x / w[:, None], offset * x,
    )  # fmt: skip

    def form(H, a, b=None, factor=money):
        return None if H is None else factor * np.asarray(H) / np.outer(a, a if b is None else b)

    cost = js.Cost(
        form(c.Q, x), form(c.R, u), form(c.S, x), cross=form(c.cross, x, u),
        x_ref=np.asarray(c.x_ref) * x, u_ref=np.asarray(c.u_ref) * u, move=form(c.move, u),
    )  # fmt: skip

    def constraint(old, factor):
        v = {"state": x, "terminal": x, "stage": np.r_[x, u]}.get(old.on, u)
        lower, upper, penalty = (
            None if value is None else times * np.asarray(value)
            for value, times in (
                (old.lower, factor),
                (old.upper, factor),
                (old.penalty, money / factor),
            )
        )
        return js.Constraint(
            old.on, H=form(old.H, v, factor=factor), f=factor * np.asarray(old.f) / v, lower=lower,
            upper=upper, steps=old.steps, penalty=penalty, risk=old.risk, name=old.name,
        )  # fmt: skip

    ambiguity = js.Scaled(form(problem.ambiguity.cov, 1 / w, factor=1), problem.ambiguity.gamma)
    return js.Problem(
        system, cost, ambiguity, list(map(constraint, problem.constraints, rows)),
        horizon=problem.horizon, x0=np.asarray(problem.x0) * x,
        x0_cov=form(problem.x0_cov, 1 / x, factor=1), u_prev=np.asarray(problem.u_prev) * u,
    )  # fmt: skip


def regulation(
    seed: int, d: int, m: int, q: int, horizon: int, quadratic: bool = False
) -> js.Problem:
    """A plant to steer to the origin, under four linear constraints a step of which several bind.

    Two bound inputs at 40% of the free plan's largest. Two are walls that cut 30% off its largest
    excursions. With `quadratic`, the input's power is also held to half its largest.
    """
    rng = np.random.default_rng(seed)
    system = js.System(**_plant(rng, d, m, q, 1.0))
    cost = js.Cost(np.eye(d), np.eye(m), 5 * np.eye(d))
    free = js.Problem(
        system, cost, js.Scaled(_gram(rng, q), 1.5), horizon=horizon, x0=2 * rng.normal(size=d)
    )
    plan = js.evaluate(free, None, js.solve(free), cov=free.ambiguity.greatest)
    constraints = []
    for on, path, share in (("input", plan.input_mean, 0.4), ("state", plan.mean[1:], 0.7)):
        for f in rng.normal(size=(2, path.shape[1])):
            values = np.asarray(path) @ f
            peak = values[abs(values).argmax()]
            constraints.append(js.Constraint(on, f=np.sign(peak) * f, upper=share * abs(peak)))
    if quadratic:
        power = (np.asarray(plan.input_mean) ** 2).sum(1) + np.trace(
            plan.input_cov, axis1=1, axis2=2
        )
        constraints.append(js.Constraint("input", H=np.eye(m), upper=0.5 * power.max()))
    return free.replace(constraints=constraints)
