"""An exact lower bound on the second-moment SDP, from a solver's inexact multipliers.

Each member W_k at a step has a matrix multiplier Λ_k ⪰ 0, and at the optimum they sum to the next
cost-to-go P. Many nearly equal members leave a conic solver's multipliers with few correct digits.
But any way of splitting P among the members is dual feasible. So keep the solver's split, and find
P afresh by a Riccati recursion in which each part pays for the noise of its own member.
"""

import numpy as np
from jaxtyping import Float

from ...forms.forms import Forms

# Relative to their sum, what is added to each Λ_k so that every direction of P has an owner.
_FLOOR = 1e-13


def dual_bound(
    forms: Forms,
    rows: Float[np.ndarray, "T z z"],
    pressed: float,
    members: Float[np.ndarray, "N k q q"],
    splits: Float[np.ndarray, "N k s s"],
) -> float:
    """`rows` is each stage's rows times their multipliers, and `pressed` their bounds likewise."""
    F, G, p = np.asarray(forms.dynamics.F), np.asarray(forms.dynamics.G)[:, 1:], 1 + forms.s
    lagrangian = np.asarray(forms.M) + rows
    P = lagrangian[-1, :p, :p]
    for t in reversed(range(len(members))):
        parts = _rescaled(splits[t], P[1:, 1:])
        weights = np.einsum("kab,kij->aibj", parts, members[t]).reshape(G[t][..., 0].size, -1)
        noise = G[t].reshape(len(weights), -1)
        H = lagrangian[t] + F[t].T @ P @ F[t] + noise.T @ weights @ noise
        try:
            half = np.linalg.solve(np.linalg.cholesky(H[p:, p:]), H[p:, :p])
        except np.linalg.LinAlgError:
            return -np.inf
        P = H[:p, :p] - half.T @ half
    mean = np.r_[1, forms.start.mean]
    return float(mean @ P @ mean + (P[1:, 1:] * np.asarray(forms.start.cov)).sum() - pressed)


def _rescaled(parts: Float[np.ndarray, "k s s"], total: Float[np.ndarray, "s s"]) -> np.ndarray:
    """Semidefinite matrices near `parts` that sum to `total`."""
    parts = _power(parts, 1)
    parts = parts + _FLOOR * max(np.trace(parts.sum(axis=0)), _FLOOR) * np.eye(len(total))
    change = _power(total, 0.5) @ _power(parts.sum(axis=0), -0.5)
    return change @ parts @ change.T


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * (np.maximum(values, 0) ** exponent)[..., None, :]) @ vectors.swapaxes(-1, -2)
