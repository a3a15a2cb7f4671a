"""Independent answers, in NumPy and plain CVXPY, and small problems that several tests use."""

import itertools

import cvxpy as cp
import numpy as np

import jsisdp as js


def at(array, rank, t):
    array = np.asarray(array)
    return array if array.ndim == rank else array[min(t, len(array) - 1)]


def step(system, t, x, u, w):
    noise = at(system.C, 3, t) @ x + at(system.D, 3, t) @ u + at(system.E, 2, t)
    return at(system.A, 2, t) @ x + at(system.B, 2, t) @ u + at(system.c, 1, t) + w @ noise


def stage_cost(cost, t, x, u, u_prev):
    e, v, du = x - at(cost.x_ref, 1, t), u - at(cost.u_ref, 1, t), u - u_prev
    total = e @ at(cost.Q, 2, t) @ e + v @ at(cost.R, 2, t) @ v + 2 * e @ at(cost.cross, 2, t) @ v
    return total + (0 if cost.move is None else du @ at(cost.move, 2, t) @ du)


def enumerate_paths(problem, policy, root):
    """States and costs on every path of the noise w = root s, for signs s: all equally likely."""
    N, q = problem.horizon, len(root)
    states, costs = [], []
    for signs in itertools.product((-1.0, 1.0), repeat=N * q):
        path, total, last = [np.asarray(problem.x0)], 0.0, np.asarray(problem.u_prev)
        for t, s in enumerate(np.reshape(signs, (N, q))):
            x = path[-1]
            u = at(policy.feedforward, 1, t) + at(policy.gains, 2, t) @ (x - at(policy.mean, 1, t))
            total, last = total + stage_cost(problem.cost, t, x, u, last), u
            path.append(step(problem.system, t, x, u, root @ s))
        e = path[-1] - at(problem.cost.x_ref, 1, N)
        states.append(path)
        costs.append(total + e @ at(problem.cost.S, 2, N) @ e)
    return np.array(states), np.array(costs)


def optimum(problem, time=0):
    """The optimal cost, on the second moments of (1, x, u_prev, u). Infinite if infeasible."""
    system, cost, N = problem.system, problem.cost, problem.horizon
    d, m, W = system.d, system.m, np.asarray(problem.ambiguity.greatest)
    one, X, last, U = np.split(np.eye(1 + d + 2 * m), [1, 1 + d, 1 + d + m])
    picks = {"input": U, "rate": U - last, "stage": np.vstack([X, U])}
    values, axes = np.linalg.eigh(np.zeros((d, d)) if problem.x0_cov is None else problem.x0_cov)
    root = (axes * np.sqrt(abs(values)))[:, values > 1e-12]
    known = 1 + root.shape[1]
    mean = np.r_[1, problem.x0, problem.u_prev, np.zeros(m)]
    basis = np.column_stack([mean, X.T @ root, U.T])
    Y = cp.Variable((known + m, known + m), PSD=True)
    Z, total, rules = basis @ Y @ basis.T, 0, [Y[:known, :known] == np.eye(known)]
    for k in range(N + 1):
        t = time + k

        def expect(a, H, b=None, Z=Z):
            return cp.sum(cp.multiply(a.T @ H @ (a if b is None else b), Z))

        for rule in problem.constraints:
            if k not in rule.steps_in(N):
                continue
            v = picks.get(rule.on, X)
            box = isinstance(rule, js.Box)
            value = v @ Z[0] if box else at(rule.f, 1, t) @ v @ Z[0]
            if not box and rule.H is not None:
                value += expect(v, at(rule.H, 2, t))
            for sign, bound in ((1, rule.upper), (-1, rule.lower)):
                bound = np.inf if bound is None else at(bound, min(int(box), bound.ndim), t)
                if np.isfinite(bound).all() and rule.penalty is None:
                    rules.append(sign * (value - bound) <= 0)
                elif np.isfinite(bound).all():
                    total += float(rule.penalty) * cp.sum(cp.pos(sign * (value - bound)))
        e, v = X - at(cost.x_ref, 1, t)[:, None] @ one, U - at(cost.u_ref, 1, t)[:, None] @ one
        if k == N:
            total += expect(e, at(cost.S, 2, t)) + expect(U, np.eye(m))
            break
        total += expect(e, at(cost.Q, 2, t)) + expect(v, at(cost.R, 2, t))
        total += 2 * expect(e, at(cost.cross, 2, t), v)
        total += 0 if cost.move is None else expect(U - last, at(cost.move, 2, t))
        moved = at(system.A, 2, t) @ X + at(system.B, 2, t) @ U + at(system.c, 1, t)[:, None] @ one
        F = np.vstack([one, moved, U])
        G = at(system.C, 3, t) @ X + at(system.D, 3, t) @ U + at(system.E, 2, t)[..., None] @ one
        G = np.pad(G, ((0, 0), (1, m), (0, 0)))
        image = F @ Z @ F.T + sum(W[j, i] * G[j] @ Z @ G[i].T for j, i in np.ndindex(W.shape))
        Z = cp.Variable(one.shape[1:] * 2, PSD=True)
        rules += [Z[0, :-m] == image[0], Z[1:-m, 1:-m] >> image[1:, 1:]]
    model = cp.Problem(cp.Minimize(total), rules)
    tolerances = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-7)
    return model.solve(cp.CLARABEL, chordal_decomposition_enable=False, **tolerances)


def double_integrator(**changes):
    constraints = [
        js.Box("input", -1, 1, name="thrust"),
        js.Constraint("state", f=[1, 0], upper=0.5, name="position"),
    ]
    system, cost = js.System([[1, 0.1], [0, 1]], [0.005, 0.1]), js.Cost(np.eye(2), 1, np.eye(2))
    return js.Problem(system, cost, None, constraints, horizon=8, x0=[2, 0]).replace(**changes)


def integrator(constraints=(), horizon=6, x0=0.0, u_prev=None, **cost):
    """x⁺ = x + u, with Q = S = 1 and R = 0.1."""
    weights = js.Cost(**{"Q": 1, "R": 0.1, "S": 1} | cost)
    return js.Problem(
        js.System(1, 1), weights, None, constraints, horizon=horizon, x0=x0, u_prev=u_prev
    )
