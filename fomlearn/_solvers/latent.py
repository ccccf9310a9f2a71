"""Latent-variable regression for all folds and all component counts in one pass.

PLS, N-PLS and PCR differ only in how they pick the next weight vector. Given the weights, each
regresses y on the orthonormalised scores.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fomlearn._core.memory import check_memory
from fomlearn._core.typing import Array
from fomlearn._solvers.deflation import FIRST_COUNTS, OnGrams, OnScores, with_full_fit

#: (index of the component, covariance of X with the residual y) -> weights, each a row per fold
NextWeights = Callable[[int, Array], Array]

# An automatic search goes on while its minimum lies within this many counts of the last one.
_PATIENCE = 4
#: Cells above which speed matters more than the last digits.
LARGE = 2**18


@dataclass
class Path:
    """Cross-validation results. The held-out samples are in the order of ``nonzero(test)``."""

    errors: Array  # (n_counts, n_held_out), predicted less reference
    leverage: Array  # (n_counts, n_held_out)
    weights: Array  # (n_counts, n_channels), of the fit to all samples
    #: For a count, each held-out signal's residual sum of squares under its fold's centred model,
    #: over one plus its leverage.
    residuals: Callable[[int], Array]
    #: The weight of each held-out sample. The leverage is that of a sample with a weight of 1.
    importance: Array | float = 1.0

    @property
    def squares(self) -> Array:
        return self.errors**2 * self.importance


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
    fewest: int = FIRST_COUNTS,
    importance: Array | None = None,
    steers: bool = False,
) -> Path:
    """Add components until ``most``, or until the data support no more.

    With ``stop_early``, it stops after ``fewest`` components once the best count lies well behind.
    ``importance`` weights the samples in the regression on the scores. If it ``steers``, it also
    weights them in the choice of components, which gives weighted PLS. The model of the signals is
    never weighted.
    """
    tall = len(train) * X.shape[1] <= 2 * len(X) and X.size > LARGE and np.all(train != test)
    plain = (OnGrams if tall else OnScores)(X, y, train, test, most, centre)
    fit = plain if importance is None else OnScores(X, y, train, test, most, centre, importance)
    (fold, row), weights = np.nonzero(test), list[Array]()
    held = 1.0 if importance is None else importance[row]

    def errors() -> Array:
        scores, y_loadings = fit.held_out(len(weights))
        return np.cumsum(scores * y_loadings, axis=0) - fit.held_out_y

    def leverage(engine: OnGrams | OnScores, sizes: Array) -> Array:
        return np.cumsum(engine.held_out(len(weights))[0] ** 2, axis=0) + centre / sizes[fold]

    def residuals(count: int) -> Array:
        return plain.residuals(count) / (1 + leverage(plain, train.sum(axis=1))[count - 1])

    for a in range(most):
        covariance = (fit if steers else plain).covariance()
        if covariance is None or not plain.add(a, w := next_weights(a, covariance)):
            break
        if fit is not plain and not fit.add(a, w):
            break
        weights.append(w[-1] / np.linalg.norm(w[-1]))
        del covariance, w  # each has a row per fold
        if stop_early and a + 1 >= fewest:
            press = np.sum(errors() ** 2 * held, axis=1)
            if haaland_thomas(press, len(y)) + _PATIENCE <= a + 1:
                break
    sizes = train.sum(axis=1) if importance is None else train @ importance
    return Path(errors(), leverage(fit, sizes), np.array(weights), residuals, held)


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
    by_fold = np.array([np.bincount(fold, squares, len(test)) for squares in path.squares])
    press = by_fold.sum(axis=1, keepdims=True) - by_fold
    where = haaland_thomas(press, n)[fold] - 1, np.arange(len(fold))
    nested = path.errors[where], path.leverage[where]
    noise = 1 / path.importance
    return max(own, nested, key=lambda pair: np.sum(pair[0] ** 2 / (noise + pair[1])))


def fold_precision(X: Array, train: Array, importance: Array | None = None) -> Array:
    """Reciprocal variance of each autoscaled channel in each fold; zero where it is constant."""
    mask = with_full_fit(train, importance)
    mask /= mask.sum(axis=1, keepdims=True)
    variance = mask @ X**2 - (mask @ X) ** 2
    return (variance > 1e-12) / np.maximum(variance, 1e-12)


def pls_weights(precision: Array | float) -> NextWeights:
    """Each PLS weight is the covariance of X with what is left of y."""
    return lambda _, covariance: covariance * precision


def pcr_weights(
    X: Array, train: Array, precision: Array | float, most: int, importance: Array | None = None
) -> NextWeights:
    """Each PCR weight is the next principal axis of the fold."""
    mask = with_full_fit(train).astype(bool)
    remedy = "Use fewer folds, as cv=10, or set n_components."
    check_memory((most + 7.0) * len(mask) * X.shape[1], "This cross-validation", remedy)
    scales = np.broadcast_to(np.sqrt(precision), (len(mask), X.shape[1]))
    axes = np.zeros((most, len(mask), X.shape[1]))
    for i, (rows, scale) in enumerate(zip(mask, scales)):
        own = None if importance is None else importance[rows]
        block = (X[rows] - np.average(X[rows], axis=0, weights=own)) * scale
        block = block if own is None else block * np.sqrt(own)[:, None]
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


def orthonormal_scores(X: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The scores, the rotations (scores = X @ rotations), and the norms that the scores had."""
    scores, triangle = np.linalg.qr((weights @ X.T).T)
    return scores, np.linalg.solve(triangle.T, weights).T, np.diag(triangle)


def compress(X: Array) -> tuple[Array, Array | None]:
    """Wide X as ``small @ basis``, with orthonormal rows in the basis. Tall X stays as it is."""
    if X.shape[1] <= len(X):
        return X, None
    basis, triangle = np.linalg.qr(X.T)
    return np.ascontiguousarray(triangle.T), basis.T
