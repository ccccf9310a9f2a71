"""Latent-variable regression for all folds and all component counts in one pass.

PLS, N-PLS and PCR differ only in how they pick the next weight vector. Given the weights, each
regresses y on the orthonormalised scores.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fomlearn._resources import check_memory
from fomlearn._solvers.deflation import OnGrams, OnScores, with_full_fit
from fomlearn._typing import Array

#: (index of the component, covariance of X with the residual y) -> weights, each a row per fold
NextWeights = Callable[[int, Array], Array]

# An automatic search covers this many counts, and goes on while the minimum is recent.
_FIRST_COUNTS, _PATIENCE = 20, 4
#: Cells above which speed matters more than the last digits.
LARGE = 2**18


@dataclass
class Path:
    """Cross-validation results. The held-out samples are in the order of ``nonzero(test)``."""

    errors: Array  # (n_counts, n_held_out), predicted less reference
    leverage: Array  # (n_counts, n_held_out)
    weights: Array  # (n_counts, n_channels), of the fit to all samples
    #: For a count, each held-out signal's residual sum of squares under its fold's centred model.
    residuals: Callable[[int], Array]


def score_path(
    X: Array,
    y: Array,
    train: Array,
    test: Array,
    next_weights: NextWeights,
    most: int,
    *,
    centre: bool = True,
    stop_early: bool = False,
) -> Path:
    """Add components until ``most``, or until the data support no more."""
    tall = len(train) * X.shape[1] <= 2 * len(X) and X.size > LARGE and np.all(train != test)
    engine = (OnGrams if tall else OnScores)(X, y, train, test, most, centre)
    weights: list[Array] = []

    def errors() -> Array:
        scores, y_loadings = engine.held_out(len(weights))
        return np.cumsum(scores * y_loadings, axis=0) - engine.held_out_y

    for a in range(most):
        covariance = engine.covariance()
        if covariance is None or not engine.add(a, w := next_weights(a, covariance)):
            break
        weights.append(w[-1] / np.linalg.norm(w[-1]))
        if stop_early and a + 1 >= _FIRST_COUNTS:
            press = np.sum(errors() ** 2, axis=1)
            if haaland_thomas(press, len(y)) + _PATIENCE <= a + 1:
                break
    leverage = np.cumsum(engine.held_out(len(weights))[0] ** 2, axis=0)
    leverage += centre / train.sum(axis=1)[np.nonzero(test)[0]]
    return Path(errors(), leverage, np.array(weights), engine.residuals)


def haaland_thomas(press: Array, n_samples: int) -> Array:
    """Per column, the fewest components whose PRESS is not significantly above the lowest."""
    bound = press.min(axis=0) * special.fdtri(n_samples, n_samples, 0.75)
    return np.argmax(press <= bound, axis=0) + 1


def held_out_errors(path: Path, test: Array, count: int, chosen: bool) -> tuple[Array, Array]:
    """Errors and leverages that tell what to expect of the model with ``count`` components.

    If these errors also chose the count, they flatter it. Then each fold's are taken at the count
    that the other folds would choose, unless that flatters more.
    """
    own = path.errors[count - 1], path.leverage[count - 1]
    if not chosen or len(test) < 2:
        return own
    fold, n = np.nonzero(test)[0], test.shape[1]
    by_fold = np.array([np.bincount(fold, errors**2, len(test)) for errors in path.errors])
    press = by_fold.sum(axis=1, keepdims=True) - by_fold
    where = haaland_thomas(press, n)[fold] - 1, np.arange(len(fold))
    nested = path.errors[where], path.leverage[where]
    return max(own, nested, key=lambda pair: np.sum(pair[0] ** 2 / (1 + pair[1])))


def fold_precision(X: Array, train: Array) -> Array:
    """Reciprocal variance of each autoscaled channel in each fold; zero where it is constant."""
    mask = with_full_fit(train)
    mask /= mask.sum(axis=1, keepdims=True)
    variance = mask @ X**2 - (mask @ X) ** 2
    return (variance > 1e-12) / np.maximum(variance, 1e-12)


def pls_weights(precision: Array | float) -> NextWeights:
    """Each PLS weight is the covariance of X with what is left of y."""
    return lambda _, covariance: covariance * precision


def pcr_weights(X: Array, train: Array, precision: Array | float, most: int) -> NextWeights:
    """Each PCR weight is the next principal axis of the fold."""
    mask = with_full_fit(train).astype(bool)
    remedy = "Use fewer folds, as cv=10, or set n_components."
    check_memory((most + 7.0) * len(mask) * X.shape[1], "This cross-validation", remedy)
    scales = np.broadcast_to(np.sqrt(precision), (len(mask), X.shape[1]))
    axes = np.zeros((most, len(mask), X.shape[1]))
    for i, (rows, scale) in enumerate(zip(mask, scales)):
        block = (X[rows] - X[rows].mean(axis=0)) * scale
        if i == len(train):  # the model itself gets the precision of an SVD
            leading = np.linalg.svd(block, full_matrices=False)[2][:most]
        elif len(block) > block.shape[1]:
            leading = np.linalg.eigh(block.T @ block)[1].T[::-1][:most]
        else:
            leading = np.linalg.eigh(block @ block.T)[1].T[::-1][:most] @ block
        axes[: len(leading), i] = leading * scale
    return lambda a, _: axes[a]


def least_squares_cv(design: Array, y: Array, train: Array, test: Array) -> tuple[Array, Array]:
    """Held-out errors and leverages of the regression of y on a full-rank design."""
    basis = np.linalg.qr(design)[0]
    if np.all(test.sum(axis=1) == 1) and np.all(train != test):  # leave-one-out has a closed form
        row = np.nonzero(test)[1]
        hat = np.vecdot(basis, basis)[row]
        if hat.max() < 1 - 1e-9:
            return (basis @ (basis.T @ y) - y)[row] / (1 - hat), hat / (1 - hat)
    errors, leverage = [], []
    for inside, outside in zip(train, test):
        gram = np.eye(basis.shape[1]) - basis[~inside].T @ basis[~inside]
        values, vectors = np.linalg.eigh(gram)
        whiten = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        held = basis[outside] @ whiten
        errors.append(held @ (whiten.T @ (basis.T @ (y * inside))) - y[outside])
        leverage.append(np.vecdot(held, held))
    return np.concatenate(errors), np.concatenate(leverage)


def regress_on_scores(X: Array, y: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Orthonormal scores, rotations (scores = X @ rotations), loadings and the y loadings."""
    scores, triangle = np.linalg.qr(X @ weights.T)
    rotations = np.linalg.solve(triangle.T, weights).T
    return scores, rotations, scores.T @ X, scores.T @ y


def compress(X: Array) -> tuple[Array, Array | None]:
    """Wide X as ``small @ basis``, with orthonormal rows in the basis. Tall X stays as it is."""
    if X.shape[1] <= len(X):
        return X, None
    basis, triangle = np.linalg.qr(X.T)
    return np.ascontiguousarray(triangle.T), basis.T
