"""Decide from held-out standards which analytes' peaks are fitted, and which are summed."""

from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._errors.folds import make_folds
from fomlearn._errors.noise import squared_norm
from fomlearn._interferents.peak_fit import with_shape
from fomlearn._interferents.peaks import StandardPeak
from fomlearn._interferents.runs import Separation
from fomlearn._models.line import line_errors, weighted_lines
from fomlearn._models.runs import RunModel
from fomlearn._records import PredictionErrors, Standards
from fomlearn._solvers.line import Line, fit_line
from fomlearn._typing import Array

# Each fold's shape then comes from at least four fifths of the standards.
_N_FOLDS = 5
# The share of calibrations with a steady shape that each of the two tests below rejects.
_LEVEL = 0.01


def with_best_shapes(
    model: RunModel,
    standards: Standards,
    summed: list[Separation],
    profiles: list[list[Array]],
    noise: Array,
    blank: Array,
    intercept: bool,
) -> RunModel:
    """The model, set to fit the peaks of those analytes that gain by it.

    ``standards`` and ``blank`` are one window, as the model takes it, and ``summed`` is what it
    reads in those standards. Per analyte, ``profiles`` holds each standard's elution profile, and
    ``noise`` the variance of one point of that.
    """
    Y, groups = standards.Y, standards.groups
    n, k = Y.shape
    if (n if groups is None else len(np.unique(groups))) - 1 - intercept < 2:
        return model
    train, test = make_folds(None, np.zeros((n, 1)), Y, groups, _N_FOLDS)
    held_out: dict[int, Separation] = {}
    for inside, outside in zip(train, test):
        shapes = list(model.shapes)
        for j in range(k):
            own = [profiles[j][i] for i in np.flatnonzero(inside)]
            peak = StandardPeak.of(own, noise[j], shapes[j].n_terms, 0.0)
            shapes[j] = with_shape(replace(peak, least=shapes[j].least), own)
        fold = replace(model, shapes=shapes)
        held_out |= {i: fold.separate(standards.X[i])[0] for i in np.flatnonzero(outside)}

    fitting = [with_shape(peak, own) for peak, own in zip(model.shapes, profiles)]
    with_fit = replace(model, shapes=fitting + model.shapes[k:])
    fitted = [held_out[i] for i in range(n)] + [with_fit.separate_blank(blank)]
    summed = [*summed, model.separate_blank(blank)]
    shapes = list(model.shapes)
    for j in range(k):
        own_standards = replace(standards, Y=Y[:, [j]], analytes=standards.analytes[[j]])
        in_every_fold = np.all(train @ np.abs(Y[:, j]) > 0)
        steady = in_every_fold and _is_steady(fitted[:n], j)
        if steady and _gains(fitted, summed, j, own_standards, intercept):
            shapes[j] = fitting[j]
    return replace(model, shapes=shapes)


def _is_steady(found: list[Separation], j: int) -> bool:
    """Whether the held-out peaks have the others' shape, by Fisher's rule for their p-values."""
    pvalues = np.array([np.asarray(each.shape_pvalues)[j] for each in found])
    logs = np.log(np.maximum(pvalues[~np.isnan(pvalues)], 1e-300))
    return bool(logs.size and special.chdtrc(2 * logs.size, -2 * logs.sum()) > _LEVEL)


def _gains(
    fitted: list[Separation],
    summed: list[Separation],
    j: int,
    standards: Standards,
    intercept: bool,
) -> bool:
    """Whether the fit has the smaller errors, and no higher limits. A blank ends each list."""
    c, both = standards.Y[:, 0], (fitted, summed)
    areas = np.array([[np.asarray(each.areas)[j] for each in found[:-1]] for found in both])
    cost = np.array([[_cost(each, j) for each in found] for found in both])
    if not (np.all(cost > 0) and np.ptp(areas, axis=1).all()):
        return False
    cost, blank = cost[:, :-1] / cost[1, -1], cost[:, -1] / cost[1, -1]

    def fit_sum(_: int, weights: Array) -> tuple[Line, PredictionErrors]:
        line = fit_line(c, areas[1], weights, intercept)
        found = line_errors(line, c, areas[1], weights, 1 + intercept)
        return line, replace(found, noise_factor=cost[1])

    def scatter(scores: Array, variance: Array) -> Line:
        given = 1.0 if standards.weights is None else standards.weights
        return fit_line(c, scores, given / variance, intercept)

    # An error that grows with concentration is the same for both, and must not hide a gain.
    weights = np.asarray(weighted_lines(fit_sum, 1 / cost[1][:, None], standards)[1][0].weights)
    variance = cost + (1 / weights - cost[1])
    if scatter(areas[0], variance[1]).rss >= scatter(areas[1], variance[1]).rss:
        return False
    # The limits take all scatter for noise, of which a blank has more than a fitted peak. So any
    # other source of error, such as the pipette, would raise them.
    noise = np.array([np.asarray(each.noise)[j] for each in fitted[:-1]])
    line = fit_line(c, areas[0], 1 / np.maximum(noise, 1e-300), intercept)
    at_blank = blank * [scatter(*each).rss for each in zip(areas, variance)]
    return bool(special.chdtrc(line.dof, line.rss) > _LEVEL or at_blank[0] <= at_blank[1])


def _cost(found: Separation, j: int) -> float:
    """The variance of an area, up to a factor that all runs share."""
    return float(squared_norm(found.gradient[None, [j]])[0, 0] * np.asarray(found.colour)[j])
