"""What the standards, or a stated noise, say about the noise in each channel."""

import numpy as np

from fomlearn._core.records import Standards
from fomlearn._core.signal_noise import NoiseEstimate, cell_std
from fomlearn._core.typing import Samples
from fomlearn._interferents import subspace
from fomlearn._interferents.cell_noise import CellNoise, learning_rows
from fomlearn._interferents.counting import count_above_noise
from fomlearn._solvers import tensor
from fomlearn._uncertainty.outlier_limits import rounding_floor
from fomlearn._weighting.whitening import Whitening
from fomlearn.noise import from_replicates as measured_noise

# Weights and components depend on each other, and settle within this many rounds.
_ROUNDS = 5
# The reciprocal of a variance has no finite variance below this many degrees of freedom.
_FEWEST_DOF = 6
# The median of a chi-square with one degree of freedom.
_MEDIAN_SQUARE = 0.455


def from_residuals(standards: Standards) -> Whitening | None:
    """Scales from what the principal components of the standards leave in each cell."""
    n, shape = len(standards.Y), standards.sample_shape
    flat = np.reshape(standards.X, (n, -1))
    seen = ~np.isnan(flat)
    # A cell that never changes was set to a constant, or saturated. It shows no noise.
    lowest = np.fmin.reduce(flat)
    live = np.fmax.reduce(flat) > lowest
    # Cells that are clipped at zero look quiet just where they stop following the concentration.
    clipped = live & (lowest == 0) & (np.sum(flat == 0, axis=0) > 1)
    if min(n - 1, live.sum()) <= 3 or (clipped.any() and not np.all(flat[seen] % 1 == 0)):
        return None
    live &= ~clipped  # in whole counts, a zero is true but says little about the noise
    seen, filled = seen[:, live], subspace.complete(flat[:, live], n // 2)
    centred, found = filled - filled.mean(axis=0), None
    for _ in range(_ROUNDS):
        scale = 1.0 if found is None else found.scale.ravel()[live]
        scaled = centred * scale
        values, axes = tensor.principal_axes(scaled.T, min(n - 1, live.sum()) // 2)
        axes = axes[:, : max(count_above_noise(values[: n - 1], (n - 1, live.sum())), 1)]
        squares = np.sum((scaled - scaled @ axes @ axes.T) ** 2, axis=0, where=seen)
        if squares.sum() <= rounding_floor(tensor.total(filled * scale)):
            break
        # The components follow a cell of high leverage, which then says little about its noise.
        room = np.maximum(1 - np.vecdot(axes, axes), 1e-6)
        free = seen.mean(axis=0) * (n - 1 - axes.shape[1]) * room
        variances, dof = np.zeros((2, len(live)))
        variances[live], dof[live] = squares / free / scale**2, free
        found = Whitening.of_variances(variances.reshape(shape), dof.reshape(shape))
    return found


def from_cell_noise(standards: Standards) -> Whitening | None:
    """Scales from the noise that also counts and flags interferents, if it grows with the signal.

    They suit a standard of a quarter of the strongest one's signal, since the limits of the method
    are set at the low end.
    """
    if isinstance(standards.X, list) or np.isnan(standards.X).any():
        return None
    X = standards.X[learning_rows(standards.X)]
    flat, n = X.reshape(len(X), -1), len(X)
    if min(n - 1, flat.shape[1]) <= 3:
        return None
    count = min(subspace.signal_rank(flat - flat.mean(axis=0), True)[0], (n - 1) // 2)
    scores = tensor.principal_axes(flat - flat.mean(axis=0), count)[1]
    hat = scores @ scores.T + 1 / n
    signal = (hat @ flat).reshape(X.shape)
    noise = CellNoise.of(signal, X - signal, np.minimum(np.diag(hat), 0.9))
    if noise is None or not noise.terms[1:].any():
        return None
    typical = noise.variance(signal.max(axis=0) / 4) + noise.floor * noise.gain**2
    return Whitening.of_variances(typical, np.inf)


def from_runs(runs: Samples) -> Whitening | None:
    """Scales from the second differences along time, whose median ignores the peaks."""
    squares = np.concatenate([np.diff(run, 2, axis=0) ** 2 for run in runs])
    live = np.any(squares > 0, axis=0)
    variances = np.full(live.shape, np.nan)
    variances[live] = np.nanmedian(squares[:, live], axis=0) / (6 * _MEDIAN_SQUARE)
    if len(squares) < 5 * _FEWEST_DOF or not np.any(variances > 0):
        return None
    # A median of overlapping differences is worth about a fifth of their number.
    return Whitening.of_variances(variances, len(squares) / 5).over_runs()


def from_replicates(standards: Standards) -> Whitening | None:
    """A whitening of spectra from readings that have one group and one composition."""
    if standards.groups is None:
        return None
    keys, X = np.column_stack([standards.Y, standards.groups]), np.asarray(standards.X)
    _, sets, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if np.sum(counts - 1) < _FEWEST_DOF:
        return None
    order = np.argsort(X.sum(axis=1))  # so that the order of the standards does not matter
    return from_stated_covariance(measured_noise(X[order], sets.ravel()[order], kind="covariance"))


def from_stated(noise: NoiseEstimate, shape: tuple[int, ...], runs: bool) -> Whitening | None:
    """Scales from the stated variance of each cell."""
    variances = cell_std(noise, shape).reshape(shape) ** 2
    if noise.kind == "pooled" or not variances.any():
        return None
    if runs:
        return Whitening.of_variances(variances.mean(axis=0), noise.dof * shape[0]).over_runs()
    return Whitening.of_variances(variances, noise.dof)


def from_stated_covariance(noise: NoiseEstimate) -> Whitening | None:
    assert noise.factors is not None
    factors = noise.factors.reshape(len(noise.factors), -1)
    white = noise._independent_variance().ravel()
    if is_measured_covariance(noise):
        return Whitening.of_replicates(factors) if len(factors) >= _FEWEST_DOF else None
    # Without any independent noise the covariance has no inverse, so each channel gets a little.
    return Whitening.of_covariance(np.maximum(white, 0.001 * np.sum(factors**2, axis=0)), factors)


def is_measured_covariance(noise: NoiseEstimate) -> bool:
    """Whether the factors are replicates, as `fomlearn.noise.from_replicates` gives them."""
    measured = noise.factors is not None and np.isfinite(noise.dof)
    return bool(measured and not noise._independent_variance().all())
