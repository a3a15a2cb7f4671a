"""What a careful CVXPY user would write, sharing no code with jsisdp's solvers.

Both models take a problem with constant data and no references, and are compiled once with the
initial state as a parameter. Each returns a function from that state to the optimal cost (NaN
if Clarabel fails), and whether Clarabel met its tolerance.
"""

import cvxpy as cp
import numpy as np


def _data(problem):
    system, cost = problem.system, problem.cost
    root = np.linalg.cholesky(np.asarray(problem.ambiguity.greatest))
    noises = np.einsum("kj,kab->jab", root, np.concatenate([system.C, system.D], axis=2))
    weight = np.block([[cost.Q, cost.cross], [cost.cross.T, cost.R]])
    return np.hstack([system.A, system.B]), noises, weight, np.asarray(cost.S)


def _limits(problem, t, mean, second):
    """The constraints at step t, on the first and second moments of (x, u)."""
    d = problem.system.d
    for constraint in problem.constraints:
        if t in constraint.steps_in(problem.horizon):
            v = slice(d, None) if constraint.on == "input" else slice(d)
            value = np.asarray(constraint.f) @ mean[v]
            if constraint.H is not None:
                value += cp.sum(cp.multiply(np.asarray(constraint.H), second[v, v]))
            yield value <= float(constraint.upper)


def _solver(cost, constraints, x0, square, chordal):
    model = cp.Problem(cp.Minimize(cost), constraints)

    def solve(state):
        x0.value = np.asarray(state)
        if square is not None:
            square.value = np.outer(state, state)
        # Clarabel often stalls short of its tolerance on these models. Its last point then counts.
        options = {"chordal_decomposition_enable": chordal, "accept_unknown": True}
        try:
            return model.solve(cp.CLARABEL, enforce_dpp=True, **options), model.status == cp.OPTIMAL
        except cp.SolverError:
            return np.nan, False

    return solve


def _column(vector):
    return cp.reshape(vector, (-1, 1), order="C")


def second_moment_sdp(problem, chordal=False):
    """Baseline (b): one block E[(1, x, u)(1, x, u)'] a step, and one in (1, u) at the first."""
    d, m, N = problem.system.d, problem.system.m, problem.horizon
    F, noises, weight, S = _data(problem)
    x0, square = cp.Parameter(d), cp.Parameter((d, d))
    first = cp.Variable((1 + m, 1 + m), PSD=True)
    cross = _column(x0) @ first[:1, 1:]
    mean = cp.hstack([x0, first[0, 1:]])
    second = cp.bmat([[square, cross], [cross.T, first[1:, 1:]]])
    upper = np.triu_indices(d)
    cost, constraints = 0, [first[0, 0] == 1]
    for t in range(N):
        cost += cp.sum(cp.multiply(weight, second))
        constraints += _limits(problem, t, mean, second)
        mean, second = F @ mean, sum(G @ second @ G.T for G in (F, *noises))
        Z = cp.Variable((1 + d + m * (t < N - 1),) * 2, PSD=True)
        constraints += [Z[0, 0] == 1, Z[0, 1 : 1 + d] == mean]
        constraints += [Z[1 : 1 + d, 1 : 1 + d][upper] == second[upper]]
        mean, second = Z[0, 1:], Z[1:, 1:]
    cost += cp.sum(cp.multiply(S, second))
    return _solver(cost, [*constraints, *_limits(problem, N, mean, second)], x0, square, chordal)


def _schur(corner, borders, diagonals):
    sizes = [diagonal.shape[0] for diagonal in diagonals]
    rows = [
        [border.T]
        + [diagonals[i] if i == j else np.zeros((sizes[i], n)) for j, n in enumerate(sizes)]
        for i, border in enumerate(borders)
    ]
    return cp.bmat([[corner, *borders], *rows]) >> 0


def paper_lmis(problem, chordal=False):
    """Baseline (a): the paper's LMIs, corrected, at the one covariance that matters."""
    d, m, N = problem.system.d, problem.system.m, problem.horizon
    F, noises, weight, S = _data(problem)
    x0, one = cp.Parameter(d), np.ones((1, 1))
    x, Sigma, cost, constraints = x0, None, 0, []
    for t in range(N):
        mean, P = cp.hstack([x, cp.Variable(m)]), cp.Variable((d + m, d + m), symmetric=True)
        spread = [] if Sigma is None else [cp.vstack([Sigma, cp.Variable((m, d))])]
        cost += cp.sum(cp.multiply(weight, P))
        constraints += [_schur(P, [*spread, _column(mean)], [Sigma] * len(spread) + [one])]
        constraints += _limits(problem, t, mean, P)
        borders = [G @ V for V in spread for G in (F, *noises)]
        diagonals = [Sigma] * len(borders) + [one] * len(noises)
        x, Sigma = cp.Variable(d), cp.Variable((d, d), symmetric=True)
        borders += [_column(G @ mean) for G in noises]
        constraints += [x == F @ mean, _schur(Sigma, borders, diagonals)]
    P = cp.Variable((d, d), symmetric=True)
    constraints += [_schur(P - Sigma, [_column(x)], [one]), *_limits(problem, N, x, P)]
    return _solver(cost + cp.sum(cp.multiply(S, P)), constraints, x0, None, chordal)


def numpy_rollouts(problem, K, paths, steps, seed, chunk=2**13):
    """Each path's cost, with the step-by-step averages that `rollout_summary` gives.

    Paths are the last axis and go in chunks that fit the cache, which is NumPy's quickest way.
    """
    F, _, weight, _ = _data(problem)
    system, rng = problem.system, np.random.default_rng(seed)
    close = np.vstack([np.eye(system.d), K])
    root = np.linalg.cholesky(np.asarray(problem.ambiguity.nominal))
    G = np.einsum("kj,kab->jab", root, np.concatenate([system.C, system.D], axis=2)) @ close
    A, Q = F @ close, close.T @ weight @ close
    limits = [
        (np.asarray(c.f), c.H if c.H is None else np.asarray(c.H), float(c.upper))
        for c in problem.constraints
    ]
    costs, largest = [], 0.0
    mean, second = np.zeros((steps + 1, system.d)), np.zeros((steps + 1, system.d, system.d))
    values, crossed = np.zeros((2, steps + 1, len(limits)))
    for first in range(0, paths, chunk):
        x = np.repeat(np.asarray(problem.x0)[:, None], min(chunk, paths - first), axis=1)
        cost = np.zeros(x.shape[1])
        for t in range(steps + 1):
            mean[t] += x.sum(axis=1)
            second[t] += x @ x.T
            for i, (f, H, upper) in enumerate(limits):
                if H is None or t == steps:  # the example's quadratic constraint is terminal
                    value = f @ x if H is None else np.einsum("ip,ip->p", H @ x, x)
                    values[t, i] += value.sum()
                    crossed[t, i] += np.count_nonzero(value > upper)
            if t < steps:
                cost += np.einsum("ip,ip->p", Q @ x, x)
                largest = max(largest, abs(K @ x).max())
                noise = rng.standard_normal((len(G), x.shape[1]))
                x = A @ x + sum((Gj @ x) * w for Gj, w in zip(G, noise, strict=True))
        costs.append(cost)
    return (
        np.concatenate(costs),
        [total / paths for total in (mean, second, values, crossed)],
        largest,
    )
