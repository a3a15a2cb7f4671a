"""Fit x⁺ = F z + noise, where the noise is on chosen entries of F and has the covariance W.

At a step, the noise's covariance is Σ = H W H', where column j of H is z_b e_a for the entry
(a, b). Each round takes the last round's Σ as weights, and fits

- F, by generalised least squares;
- W ⪰ 0, by least squares between the residuals' outer products and Σ, both whitened.

For Gaussian noise these are the likelihood's own equations, and for any other they are unbiased.
Only the map from z to Σ is identifiable, and W is one of the matrices that give it (Xing, Gravell,
He, Johansson and Summers, 2021).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .log import Steps
from .unknowns import Unknowns

_ROUNDS = 3  # The weights need not be exact: an error in them costs only a little accuracy.
_SCALE_ROUNDS = 10
# A state equation may have no noise at all. It is weighted as if it had this much variance,
# relative to the residuals' and to the state's own.
_LEAST_OF_RESIDUAL, _LEAST_OF_STATE = 1e-9, 1e-20
_LEAST_SIZE = 1e-12  # of a step, relative to the mean one
_CHUNK_CELLS = 2**21  # Sums over the steps are made in chunks of about 16 MB.


class Entries(NamedTuple):
    """The noisy entries of F."""

    rows: Int[np.ndarray, " q"]
    columns: Int[np.ndarray, " q"]


class Regression(NamedTuple):
    F: Float[np.ndarray, "d z"]
    F_cov: Float[np.ndarray, "d z d z"]  # of its error
    # In the basis in which a step's mean information on the noises, H'Σ⁻¹H, is the identity:
    basis: Float[np.ndarray, "q q"]  # w = basis · those noises
    W: Float[np.ndarray, "q q"]
    W_error: Float[np.ndarray, "unknowns unknowns"]  # a root of the covariance of its error
    residuals: Float[np.ndarray, "steps d"]  # whitened


def regress(
    steps: Steps,
    known: Float[np.ndarray, "d z"],
    free: Bool[np.ndarray, " z"],
    entries: Entries,
    unknowns: Unknowns,
) -> Regression:
    """`known` has the given columns of F, and zeros in the `free` ones."""
    z, targets = steps.z, steps.following - steps.z @ known.T
    (count, d), signals = targets.shape, z[:, entries.columns]
    sizes = _sizes(z[:, np.unique(entries.columns)])
    # The first fit takes Σ to grow with the size of z. It also gives well-scaled coordinates.
    regressors, triangle = np.linalg.qr(z[:, free] / np.sqrt(sizes)[:, None])
    scaled = targets / np.sqrt(sizes)[:, None]
    first = scaled.T @ regressors
    rest = scaled - regressors @ first.T
    floor = _LEAST_OF_RESIDUAL * (rest**2).mean(axis=0) + _LEAST_OF_STATE * (scaled**2).mean(axis=0)
    root = np.linalg.cholesky(rest.T @ rest / count + np.diag(np.where(floor > 0, floor, 1)))
    white = np.linalg.inv(root)
    rest = rest @ white.T
    H = white[None, :, entries.rows] * (signals / np.sqrt(sizes)[:, None])[:, None, :]

    # Estimated weights are trusted only as far as the data determine them.
    caution = min(1.0, np.sqrt(unknowns.size / count))
    weights = np.broadcast_to(np.eye(d), (count, d, d))
    inflation = np.sqrt(count / (count - free.sum()))  # for what the fit of F takes up
    for done in range(1, _ROUNDS + 1):
        change, inverse = _generalised_least_squares(regressors, rest, weights)
        residuals = inflation * (weights @ (rest - regressors @ change.T)[..., None])[..., 0]
        h = weights @ H
        basis = unknowns.whitening(np.tensordot(h, h, ((0, 1), (0, 1))) / count)
        h = h @ basis
        seen = (residuals[:, None] @ h)[:, 0]
        normal = unknowns.normal_matrix(part.mT @ part for part in _chunks(h))
        W = unknowns.least_squares(normal, seen.T @ seen)
        if done < _ROUNDS:
            cov = H @ (basis @ W @ basis.T) @ H.mT + caution * np.eye(d)
            weights = np.linalg.inv(np.linalg.cholesky(cov))

    # The errors are by the sandwich formula, which assumes neither Gaussian noise nor right
    # weights.
    pulls = (residuals[:, None] @ weights)[:, 0, :, None] * regressors[:, None]
    to_F = np.kron(root, np.linalg.inv(triangle))
    influence = pulls.reshape(count, -1) @ (to_F @ inverse).T
    F, F_cov = known.copy(), np.zeros(known.shape * 2)
    F[:, free] = np.linalg.solve(triangle, (first + root @ change).T).T
    estimated = np.ix_(*[np.arange(d), np.flatnonzero(free)] * 2)
    F_cov[estimated] = (influence.T @ influence).reshape(change.shape * 2)
    scores = (
        unknowns.vector(u[:, :, None] * u[:, None] - part.mT @ (part @ W @ part.mT) @ part)
        for part, u in zip(_chunks(h), _chunks(seen), strict=True)
    )
    W_error = unknowns.error_root(normal, sum((score.T @ score for score in scores), 0 * normal))
    return Regression(F, F_cov, basis, W, W_error, residuals)


def _sizes(signals: Float[np.ndarray, "steps k"]) -> Float[np.ndarray, " steps"]:
    """Each step's squared size in Tyler's metric, which a few very large steps do not distort."""
    signals = signals / np.abs(signals).max(axis=0)
    sizes = (signals**2).sum(axis=1)
    for _ in range(_SCALE_ROUNDS):
        sizes = np.where(sizes > 0, sizes, 1)
        sizes = sizes * (np.linalg.qr(signals / np.sqrt(sizes)[:, None])[0] ** 2).sum(axis=1)
        sizes /= np.median(sizes[sizes > 0])
    return np.maximum(sizes, _LEAST_SIZE)


def _generalised_least_squares(
    regressors: Float[np.ndarray, "steps k"],
    targets: Float[np.ndarray, "steps d"],
    weights: Float[np.ndarray, "steps d d"],
) -> tuple[Float[np.ndarray, "d k"], Float[np.ndarray, "d*k d*k"]]:
    """The X with the least Σ ‖weights (target - X regressor)‖², and the normal matrix's inverse."""
    (count, k), d, precision = regressors.shape, targets.shape[1], weights.mT @ weights
    products = (regressors[:, :, None] * regressors[:, None]).reshape(count, k * k)
    normal = (precision.reshape(count, -1).T @ products).reshape(d, d, k, k).swapaxes(1, 2)
    inverse = np.linalg.inv(normal.reshape(d * k, d * k))
    right = (precision @ targets[..., None])[..., 0].T @ regressors
    return (inverse @ right.ravel()).reshape(d, k), inverse


def _chunks(array: np.ndarray) -> list[np.ndarray]:
    """Runs of steps, few enough that a q x q matrix for each fits in the cache."""
    q = array.shape[-1]
    return np.array_split(array, 1 + len(array) * q * q // _CHUNK_CELLS)
