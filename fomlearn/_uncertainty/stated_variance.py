"""Variances that the user states: by ``sample_weight``, ``variance="counts"`` or per standard."""

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.optimize import nnls

from fomlearn._core.records import Standards
from fomlearn._core.typing import Array
from fomlearn._core.weights import by_power
from fomlearn._solvers.line import Curve, Line, fit_line
from fomlearn._uncertainty.curves import pull
from fomlearn._uncertainty.variance_function import VarianceFunction


def with_stated_variance(standards: Standards) -> Standards:
    """Add each analyte's stated variance function, and its weights relative to a blank's."""
    if standards.variance == "counts":
        functions = [_of_counts(standards)]
        weights = 1 / functions[0].own_at(standards.Y)
    elif (given := _given_weights(standards)) is not None:
        curves = [_variance_curve(c, own) for c, own in zip(standards.Y.T, given.T)]
        blanks = [np.interp(0, *curve) for curve in curves]
        functions = [
            VarianceFunction.through(levels, variances / blank)
            for (levels, variances), blank in zip(curves, blanks)
        ]
        weights = given * blanks
    else:
        return standards
    return replace(standards, analyte_weights=weights, stated_variance=functions)


def _given_weights(standards: Standards) -> Array | None:
    """A column per analyte. Weights that were named follow each analyte's own concentrations."""
    if standards.weights is None:
        return None
    if standards.weight_power:
        return by_power(standards.Y, standards.weight_power)
    return np.broadcast_to(standards.weights[:, None], standards.Y.shape)


def level_variances(c: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct concentrations, and the mean variance that the weights imply at each."""
    levels, level = np.unique(c, return_inverse=True)
    return levels, np.bincount(level, 1 / weights) / np.bincount(level)


def has_floor(stated: VarianceFunction) -> bool:
    """False if the variance still falls about in step with the concentration at the low end.

    Weights such as 1/c or 1/c**2 do that, and so say nothing about the noise of a blank, whichever
    weight the blank itself was given.
    """
    levels, own = stated.levels[stated.levels > 0], stated.own[stated.levels > 0]
    return len(levels) < 2 or bool(own[1] / own[0] < 0.9 * levels[1] / levels[0])


def counts_pvalue(standards: Standards) -> float:
    """The p-value of the hypothesis that the counts scatter no more than counts do."""
    weights = np.asarray(standards.weights_of(0))
    line = fit_line(standards.Y[:, 0], np.asarray(standards.X)[:, 0], weights, standards.intercept)
    return float(special.chdtrc(line.dof, line.rss / (max(line.intercept, 0) + 1)))


def of_references(variances: Array, c: Array, line: Line | Curve) -> VarianceFunction:
    """What a result inherits from references with these variances, relative to their mean."""
    levels = np.abs(c).max() * np.append(0, np.geomspace(1e-4, 10, 100))
    squares = pull(line, c, levels).T ** 2
    share = squares @ variances / np.maximum(squares.sum(axis=1) * variances.mean(), 1e-300)
    return replace(VarianceFunction.of_own(levels, np.ones(len(levels))), line=share)


def _variance_curve(c: Array, weights: Array) -> tuple[Array, Array]:
    """Concentrations, and the variance of a test sample at each.

    Weights that rise or fall with the concentration, or that are given level by level, are
    interpolated. Others, such as numbers of readings, say nothing about one concentration, so a
    smooth curve is drawn through them.
    """
    levels, variances = level_variances(c, weights)
    steps = np.diff(variances) / variances[1:]
    by_level = len(c) >= 2 * len(levels) and np.allclose(
        np.interp(c, levels, variances) * weights, 1
    )
    if not (by_level or np.all(steps > -1e-9) or np.all(steps < 1e-9)):
        variances = _smooth(np.abs(levels), variances)
    return levels, variances


def _smooth(c: Array, variances: Array) -> Array:
    """The gamma regression ``a + b * c + d * c**2``, or the mean if that fits about as well."""
    terms = np.vander(c / c.max(), 3)
    mean = fitted = np.full(len(c), variances.mean())
    for _ in range(10):
        fitted = terms @ nnls(terms / fitted[:, None], variances / fitted)[0]
        fitted = np.maximum(fitted, variances.min())
    flat, curved = (np.sum(variances / f - 1 - np.log(variances / f)) for f in (mean, fitted))
    # Schwarz's criterion for two more parameters.
    return fitted if flat > curved * len(c) ** (2 / len(c)) else mean


def _of_counts(standards: Standards) -> VarianceFunction:
    """A count's variance follows its mean, so the intercept gives the noise of a blank."""
    X, c = np.asarray(standards.X), standards.Y[:, 0]
    if X.shape[1:] != (1,) or standards.Y.shape[1] != 1:
        raise ValueError(
            "variance='counts' takes one signal per sample and one analyte; got X of shape "
            f"{X.shape}. Sum the counts over the peak, or use variance='auto'."
        )
    if standards.weights is not None or standards.noise is not None:
        raise ValueError(
            "variance='counts' states the noise, and so do sample_weight and signal_std. Give "
            "only one of the three."
        )
    counts = X[:, 0]
    if not np.array_equal(counts, np.abs(counts).round()) or c.min() < 0:
        raise ValueError(
            "variance='counts' needs raw counts, which are whole numbers of zero or more, and "
            "concentrations of zero or more. Do not subtract a blank or divide by the counting "
            "time, or else use variance='auto'."
        )
    # One more count keeps the false positives of a low background in check.
    expected = counts + 1
    for _ in range(4):
        line = fit_line(c, counts, 1 / expected, standards.intercept)
        floor, slope = max(line.intercept, 0) + 1, line.slope
        expected = np.maximum(floor + slope * c, 1)
    if slope < 0:  # a count that falls, as in absorption, ends at zero
        return VarianceFunction.through(
            np.array([0, (1 - floor) / slope]), np.array([1, 1 / floor])
        )
    levels = np.array([0, 1e6 * c.max()])
    return VarianceFunction.of_own(levels, 1 + slope * levels / floor)
