"""Checks of the mean: whether the predictions follow the concentration along a straight line."""

import numpy as np
from scipy import special

from fomlearn._checks.case import Case
from fomlearn._checks.levels import MATERIAL_BIAS
from fomlearn._checks.standards_table import Check
from fomlearn._core.typing import Array
from fomlearn._solvers.line import fit_line
from fomlearn._uncertainty.bias import blank_bias
from fomlearn._uncertainty.curvature import curvature, sigmoid_or_growth
from fomlearn._uncertainty.distributions import t_quantile

# Above this leverage, a standard that is ten standard errors off seems less than two off.
_UNCHECKED_LEVERAGE = 1 - (2 / 10) ** 2


def slope(case: Case) -> Check:
    """The t test of the slope of the predictions against the concentration."""
    if np.asarray(case.model.blind)[case.index]:
        return case.failed("slope", case.slope_pvalue, warn=case.request.is_default)
    return case.passed("slope", case.slope_pvalue)


def shape(case: Case, groups: Array | None) -> list[Check]:
    """The F tests of a curve, and without an intercept the t test of a constant.

    Either fault sets off both tests, so only the one with the smaller p-value fails. Errors
    within one of the ``groups`` count as one.
    """
    variance = case.choice.mean_variance[case.choice.kept]
    bend, change = curvature(case.residuals, variance, groups)
    if case.choice.function == "growing":
        other = sigmoid_or_growth(case.residuals, case.variance, groups)
        bend, change = other if other[0] < bend else (bend, change)
    # Weights fitted to the same errors make small p-values some four times as common.
    level = case.level("curvature") / (4 if case.choice.function == "growing" else 1)
    if case.standards.intercept:
        return [_curvature(case, bend, change, bend < level)]
    # An offset must stand out from the differences between days too.
    whole = case.choice.source.residuals.take(case.choice.kept) if case.choice.by_day else None
    constant = np.ones(len(case.variance))
    offset, shift = (whole or case.residuals).added_terms(constant[None], variance, groups)
    curved = bend < level and not offset < bend
    checks = [_curvature(case, bend, change, curved)]
    if offset < case.level("offset") and not curved:
        material = np.max(np.abs(shift) / case.std) > MATERIAL_BIAS
        return [case.failed("offset", offset, warn=material), *checks]
    return checks if np.isnan(offset) else [case.passed("offset", offset), *checks]


def _curvature(case: Case, pvalue: float, change: Array, curved: bool) -> Check:
    levels = np.unique(case.c if case.standards.intercept else np.append(case.c, 0))
    if np.isnan(pvalue) or len(levels) < 3:
        return case.failed("curvature", how="untested", warn=False)
    if not curved:
        return case.passed("curvature", pvalue)
    bias = float(np.max(np.abs(change) / case.std))
    # A wrapped model's limits already follow its bend.
    followed = case.choice.source.given.ladder is not None and case.model.bias is not None
    material = bias > (4 if followed else 2) * MATERIAL_BIAS
    return case.failed("curvature", pvalue, warn=material, bias=bias)


def shrinkage(case: Case) -> Check | None:
    """Whether predictions that shrink towards the mean would double either rate of error."""
    source, alpha = case.choice.source, case.request.alpha
    if not source.errors.held_out or case.model.bias:
        return None
    is_plain = case.choice.function != "growing" and not np.ptp(source.residuals.weights)
    if not is_plain and (trend := case.choice.shrinking_trend):
        return case.failed("shrinkage", how="too low", slope=1 + trend.slope)
    if case.choice.suspects.size:
        return None
    variance, dof = source.pooled
    # Among very few standards, holding one out itself looks like shrinkage. A fitted variance
    # function holds the bias.
    if dof <= 3 or case.choice.function == "growing":
        return case.passed("shrinkage")
    leverage = np.asarray(case.model.blanks.blank_leverage)[:, case.index].mean()
    std = np.sqrt(variance * (1 + leverage))
    weights = case.standards.weights_of(case.index) if source.stated else None
    mean = np.average(case.c, weights=weights) * case.standards.intercept
    bias, share = blank_bias(source.errors, case.c, mean, std, weights)
    rate = special.stdtr(dof, (bias - t_quantile(1 - alpha, dof)) / share)
    if rate <= 2 * alpha:
        return case.passed("shrinkage")
    # Standards far from zero have a check of their own.
    near_zero = case.model.bounds[0, case.index] <= 0
    return case.failed("shrinkage", warn=near_zero, rate=rate, alpha=alpha)


def pure_standards(case: Case) -> Check | None:
    """A wrapped model has no leverage for a mixture of what its standards hold one at a time."""
    held = np.count_nonzero(case.standards.Y, axis=1)
    is_wrapped = case.model.bias is not None and case.choice.source.given.design is None
    if not is_wrapped or case.standards.Y.shape[1] < 2 or held.max() > 1:
        return None
    return case.failed("pure standards", warn=case.request.is_default)


def lone_standard(case: Case) -> Check | None:
    """Whether the line passes through some standard wherever that lies."""
    if np.count_nonzero(case.c) < 2 or len(case.c) < 3:
        return None
    choice, same = case.choice, case.solutions
    residuals, c = choice.residuals, choice.residuals.concentration
    if not np.ptp(c):
        return case.passed("lone standard")
    ignored = choice.function != "growing" and choice.rise > 1
    weights = 1 / (residuals.relative if ignored else choice.variance)
    leverage: Array = weights * fit_line(c, c, weights, case.standards.intercept).leverage(c)
    if same is not None:
        leverage = np.bincount(same[residuals.rows], leverage)[same[residuals.rows]]
    if choice.function == "growing":  # the doubt about the lowest one's error is in the figures
        leverage = leverage * (c > c.min())
    if leverage.max() <= _UNCHECKED_LEVERAGE:
        return case.passed("lone standard")
    return case.failed("lone standard", warn=case.request.is_default, level=c[leverage.argmax()])
