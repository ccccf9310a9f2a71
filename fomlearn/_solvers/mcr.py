"""Curve resolution of a matrix: a start from the purest variables, then constrained ALS."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import cp

# Intensity, as a share of the largest, below which a variable is too noisy to count as pure.
_NOISE_OFFSET = 0.03
_TRIAL_ITERATIONS = 6


def purest(scores: Array, intensity: Array, count: int, known: Array | None = None) -> Array:
    """Indices of the rows that are least like mixtures of the others, by successive projection."""
    left = scores / (intensity + _NOISE_OFFSET * intensity.max() + 1e-300)[:, None]
    if known is not None and known.size:
        basis = np.linalg.qr(known.T)[0]
        left = left - left @ basis @ basis.T
    chosen = []
    for _ in range(count):
        chosen.append(int(np.vecdot(left, left).argmax()))
        pivot = left[chosen[-1]]
        left = left - np.outer(left @ pivot, pivot) / max(pivot @ pivot, 1e-300)
    return np.array(chosen, dtype=int)


def starts(D: Array, rank: int, known: dict[int, Array]) -> tuple[list[Array], float]:
    """First spectra from the purest times and from the purest channels, and the least residual."""
    axes = tensor.leading_rows(D[None], min(rank + 1, *D.shape), 2)[0]
    scores, values, rotation = np.linalg.svd(D @ axes.T, full_matrices=False)
    scores, axes = (scores * values)[:, :rank], (rotation @ axes)[:rank]
    least = max(tensor.total(D) - np.sum(values[:rank] ** 2), 0)
    given = np.reshape(list(known.values()), (len(known), D.shape[1]))
    free = [column for column in range(rank) if column not in known]

    by_time = np.empty((rank, D.shape[1]))
    by_time[list(known)] = given
    total = np.abs(scores @ axes.sum(axis=1))
    intensity = np.maximum(total, np.linalg.norm(scores, axis=1))
    by_time[free] = scores[purest(scores, intensity, len(free), given @ axes.T)] @ axes
    if known:
        return [by_time.T], least
    loadings = axes.T * values[:rank]
    intensity = np.maximum(np.abs(scores.sum(axis=0) @ axes), np.linalg.norm(loadings, axis=1))
    channels = purest(loadings, intensity, rank)
    by_channel = np.linalg.pinv(axes[:, channels]) @ axes
    # Channels that one compound has to itself, as in mass spectra, are purer than any time point.
    share = np.abs(tensor.unit_columns(by_channel.T)[0].T)
    own = (share > 0.99 * share.sum(axis=0)) & (share > 0.1 * share.max(axis=1, keepdims=True))
    selective = np.all(np.sum(own * share**2, axis=1) > 0.2) and own.sum(axis=1).min() >= 3
    return [by_channel.T, by_time.T] if selective else [by_time.T, by_channel.T], least


def first_fit(D: Array, mask: Array | None, rank: int, rules: cp.Constraints) -> cp.Decomposition:
    """A few iterations without unimodality, from the better start."""
    filled = D if mask is None else cp.fill_missing(D, mask, rank)
    loose = cp.Constraints(rules.non_negative, [False, False], rules.known)
    candidates, least = starts(filled, rank, rules.known)
    fits = []
    for spectra in candidates:
        factors = cp.standard_form([np.zeros((len(D), rank)), spectra])
        fits.append(cp.alternate(D, mask, factors, loose, _TRIAL_ITERATIONS, 1e-2))
        if fits[-1].rss <= 1.05 * least:
            break
    return min(fits, key=lambda fit: fit.rss)


def recognisable(factors: list[Array]) -> list[Array]:
    """Unit profiles of one sample's interferents, largest first.

    Two or more in a matrix are determined only up to a rotation. If their sum is non-negative,
    the non-negative rotation is returned.
    """
    rank = factors[0].shape[1]
    if len(factors) == 2 and rank > 1:
        signal = tensor.compose(factors)
        if np.sum(np.minimum(signal, 0) ** 2) < 0.01 * np.sum(signal**2):
            rules = cp.Constraints([True, True], [False, False], {})
            start = first_fit(signal, None, rank, rules).factors
            factors = cp.alternate(signal, None, start, rules, 30, 1e-3).factors
    factors = cp.standard_form(factors)
    first, size = tensor.unit_columns(factors[0])
    return [factor[:, np.argsort(-size)] for factor in (first, *factors[1:])]
