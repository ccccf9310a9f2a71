"""Tests of a straight response: against a bend, and against an S-shaped curve."""

from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._uncertainty.residuals import Residuals

# S-shaped responses are the rarer kind, so they are tested at this share of the level.
_SIGMOID_SHARE = 0.2
# The search for a sigmoid is slow. It is skipped unless a cubic explains this share of the errors,
# or, against growing noise, unless the errors reach this share of the top standard.
_HINT, _GROSS = 0.25, 0.02
# A steep logistic curve can also follow a few large errors, for which the F test does not allow. So
# it must at least halve the standard deviation, and leave no more than this share of the variance.
_LEFT = 0.25
# The midpoints, and the logarithms of the steepness, that are tried on an axis from 0 to 1.
_MIDPOINTS, _STEEPNESS = (-0.1, 1.1), (np.log(2), np.log(30))
# A line and a sigmoid have five parameters, so it takes more levels than that to test them.
_FEWEST_LEVELS = 6
_GRID, _ZOOMS = np.linspace(-0.5, 0.5, 9), 3


def curvature(residuals: Residuals, variance: Array, groups: Array | None) -> tuple[float, Array]:
    """The p-value of a straight response, and the change that a curve makes to each error.

    Mandel's test adds a square term. That does not follow a sigmoid, so the logistic curve of an
    immunoassay is tried as well.
    """
    level = _level(residuals) / residuals.top
    bend, change = residuals.added_terms(level[None] ** 2, variance, groups)
    rank = np.unique(residuals.concentration, return_inverse=True)[1]
    if rank.max() + 1 < _FEWEST_LEVELS or np.isnan(bend):
        return bend, change
    found = [(bend, change)]
    rank = rank / rank.max()
    cubic = residuals.added_terms(level * [rank, rank**2], variance, groups)[1]
    if np.sum(cubic**2 / variance) > _HINT * residuals.mean_square(variance) * residuals.divisor:
        sigmoids = _sigmoids(residuals, variance, groups)
        for pvalue, other, left in sigmoids:
            if left < _LEFT * residuals.mean_square(variance):
                found.append((pvalue * len(sigmoids) / _SIGMOID_SHARE, other))
    return min(found, key=lambda each: each[0])


def sigmoid_or_growth(
    residuals: Residuals, variance: Array, groups: Array | None
) -> tuple[float, Array]:
    """The p-value of a line with this growing variance, against a sigmoid with a constant one.

    A gross misfit passes for growing noise, and the weights that follow then hide it from
    `curvature`. Neither model holds the other, so their likelihoods are compared. The logarithm of
    that ratio counts only as far as the sigmoid leaves degrees of freedom.
    """
    found, even, n = [(1.0, np.zeros(len(variance)))], residuals.relative, len(variance)
    n_independent = n if groups is None else len(np.unique(groups[residuals.rows]))
    share = (n_independent - residuals.design.shape[1] - 3) / n
    is_gross = np.sqrt(np.mean(residuals.values**2)) > _GROSS * residuals.top
    if share <= 0 or not is_gross or len(np.unique(residuals.concentration)) < _FEWEST_LEVELS:
        return found[0]
    sigmoids = _sigmoids(residuals, even, groups)
    for pvalue, change, left in sigmoids:
        ratio = residuals.mean_square(variance) / max(left, 1e-300)
        gain = n * np.log(ratio) + np.log(variance / even).sum()
        pvalue = max(pvalue, np.exp(-share * max(gain, 0) / 2))
        found.append((pvalue * len(sigmoids) / _SIGMOID_SHARE, change))
    return min(found, key=lambda each: each[0])


def _sigmoids(
    residuals: Residuals, variance: Array, groups: Array | None
) -> list[tuple[float, Array, float]]:
    """Per axis, the best logistic curve's p-value, change to each error, and variance left."""
    found = []
    for axis in _axes(residuals):
        term = _logistic(residuals, axis, variance, groups)
        pvalue, change = residuals.added_terms(term[None], variance, groups, n_searched=2)
        curved = replace(residuals, values=residuals.values - change)
        found.append((pvalue, change, curved.mean_square(variance)))
    return found


def _level(residuals: Residuals) -> Array:
    """The part of the concentration that the model reproduces.

    The rest is the residual itself, so any function of the given concentration would explain it.
    """
    return residuals.design @ (residuals.design.T @ residuals.concentration)


def _axes(residuals: Residuals) -> list[Array]:
    """The levels on a linear and on a logarithmic axis, each scaled from 0 to 1."""
    c, level = residuals.concentration, _level(residuals)
    axes = [(level - c.min()) / np.ptp(c)]
    if c.min() >= 0:
        lowest = c[c > 0].min()
        axes.append(np.log(np.maximum(level / lowest, 1e-6)) / np.log(c.max() / lowest))
    return axes


def _logistic(residuals: Residuals, axis: Array, variance: Array, groups: Array | None) -> Array:
    """The logistic curve on this axis that explains most, from ever finer grids."""
    bounds = np.array([_MIDPOINTS, _STEEPNESS])
    best, span = bounds.mean(axis=1), np.ptp(bounds, axis=1)
    for _ in range(_ZOOMS):
        tried = np.clip(best[:, None] + np.outer(span, _GRID), bounds[:, :1], bounds[:, 1:])
        middle, steepness = (each.ravel() for each in np.meshgrid(*tried))
        terms = special.expit(np.exp(steepness)[:, None] * (axis - middle[:, None]))
        row = residuals.explained_by(terms, variance, groups).argmax()
        best, span = np.array([middle[row], steepness[row]]), span / 3
    return np.asarray(terms[row])
