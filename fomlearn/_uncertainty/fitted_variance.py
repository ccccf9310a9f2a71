"""The variance function that the weighted shapes give, with what a result inherits from the fit.

Under one shape g with the scale a, a result at concentration c has the variance

    a * g(c) + max(a * sum(p_j(c)**2 * g(c_j)),  a * L(c) + D(c)**2)

The first term of the maximum is what the fit is expected to inherit, where p_j is how far standard
j pulls it. The second is what it is seen to inherit. L is the leverage of the best line, which is
weighted by 1 / g, and D is how far the model that predicts lies from that line. So the figures
describe the model as it was fitted, whatever its weights and its misfit.

A model with further terms, such as PLS, inherits in the same two ways along a sample's background.
"""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.constant_variance import Estimate
from fomlearn._uncertainty.curves import pull, steepness
from fomlearn._uncertainty.distributions import satterthwaite
from fomlearn._uncertainty.residuals import Residuals
from fomlearn._uncertainty.solution_means import numbered
from fomlearn._uncertainty.stated_variance import level_variances
from fomlearn._uncertainty.variance_function import VarianceFunction
from fomlearn._uncertainty.variance_shapes import (
    Borrowed,
    Posterior,
    Shapes,
    deviance,
    growth,
    shape_variances,
    weighted_fits,
)

# The concentrations, as shares of the highest, at which the function is tabulated.
_LEVELS = np.append(0, np.geomspace(1e-6, 1e3, 181))
# The scatter of repeated readings is taken to grow at this level. It is loose, since by then the
# variance as a whole is known to grow.
_READINGS_LEVEL = 0.2


def fit_variance_function(
    posterior: Posterior, residuals: Residuals, line: Line | Curve, overlap: float
) -> tuple[Estimate, VarianceFunction]:
    """A blank's own variance with its dof, and the function relative to that.

    ``residuals`` are those of the model that predicts, on one line for all days. ``line`` has that
    model's leverage. ``overlap`` is how many of its standards count as one. The arrays here have a
    row per shape, and are relative to that shape's scale.
    """
    c, levels = residuals.concentration, residuals.top * _LEVELS
    variances = shape_variances(residuals)
    scale = posterior.rss[:, None] / posterior.dof
    steep = steepness(line, c)
    own = 1 + growth(residuals, levels) * steepness(line, levels) ** 2

    pulls = (residuals.weights / steep)[:, None] * pull(line, c, levels)
    expected = overlap * variances @ pulls**2
    design, terms = residuals.terms(c) / steep[:, None], residuals.terms(levels)
    gram, coefficients = weighted_fits(design, residuals.values, variances)
    leverage = np.vecdot(terms @ np.linalg.inv(gram), terms)
    seen = overlap * leverage + (coefficients @ terms.T) ** 2 / scale
    along = np.maximum(expected, seen)

    # The part of each standard's leverage, at a weight of 1, that its background causes.
    beside = residuals.leverage / residuals.weights - line.leverage(c) / steep**2
    beside = np.maximum(beside, 1e-12 / residuals.weights)
    about_line = residuals.values - coefficients @ design.T
    across = _per_background(residuals, variances, about_line, beside, scale, terms.shape[1])

    whole = own + along + np.average(beside, weights=residuals.weights) * across
    total, dof = posterior.average(whole)
    own, along, across = (
        total * (posterior.probability @ (part / whole)) for part in (own, along, across)
    )
    floor = float(own[0])
    function = VarianceFunction(
        levels=levels,
        own=own / floor if posterior.probability[0] < 1 else np.ones(len(levels)),
        dof=dof / dof[0],
        line=along / floor / np.maximum(overlap * line.leverage(levels), 1e-300),
        background=across / floor,
    )
    return (floor, float(dof[0])), function


def with_readings(
    blank: Estimate,
    of_means: VarianceFunction,
    readings: Shapes,
    counted: Residuals,
    line: Line | Curve,
    may_grow: bool,
) -> tuple[Estimate, VarianceFunction]:
    """The variance of one reading, from that of a solution's mean and the scatter about it.

    With N readings per solution and the variance r of their scatter, a mean holds r / N of it. The
    rest of the mean's variance is shared. ``counted`` has a residual for every reading.
    """
    levels, (floor, floor_dof) = of_means.levels, blank
    grows = may_grow and readings.growth_pvalue < _READINGS_LEVEL
    posterior = readings.growing(Borrowed()) if grows else readings.constant()
    factors = 1 + growth(readings.source, levels) * steepness(line, levels) ** 2
    scatter, scatter_dof = posterior.average(factors)
    first, _, count = numbered(counted)
    share = np.full(len(levels), np.mean(1 / count))
    if may_grow:
        share = np.interp(levels, *level_variances(counted.concentration[first], count))
        # Below the repeated standards, only the means show how far the scatter falls.
        is_below = levels < readings.source.concentration.min()
        scatter = np.where(is_below, np.minimum(scatter, floor * of_means.own / share), scatter)
    held = scatter * np.minimum(share, 1)
    # A mean that seems more precise than its readings allow is so by chance.
    scale = floor * np.maximum(held / (floor * of_means.own), 1)
    mean, mean_dof = scale * of_means.own, floor_dof * of_means.dof
    own = mean + scatter - held
    whole_mean = mean + scale * of_means.line * line.leverage(levels)
    dof = satterthwaite([whole_mean, scatter - held], [mean_dof, scatter_dof])
    function = VarianceFunction(
        levels=levels,
        own=own / own[0],
        dof=dof / dof[0],
        line=scale * of_means.line / own[0],
        background=scale * of_means.background / own[0],
        shared=1 - scatter / own,
        mean_dof=mean_dof / dof[0],
    )
    return (float(own[0]), float(dof[0])), function


def _per_background(
    residuals: Residuals,
    variances: Array,
    about_line: Array,
    beside: Array,
    scale: Array,
    n_terms: int,
) -> Array:
    """What a result inherits per unit of its background's leverage: as expected, or as seen.

    What is seen is the scatter about the best line that the model's other terms could explain.
    """
    share = residuals.weights * beside
    expected = variances @ (residuals.weights * share / share.sum())[:, None]
    n_others = residuals.design.shape[1] - n_terms
    if n_others < 1:
        return expected
    explained = np.sum(about_line**2 / variances, axis=1) - deviance(residuals, variances)[0]
    seen = (n_others + explained[:, None] / scale) / np.sum(beside / variances, 1, keepdims=True)
    return np.maximum(expected, seen)
