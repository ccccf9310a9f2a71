"""Checks of the variance function, and of the noise that the user has stated."""

import numpy as np
from scipy import special

from fomlearn._checks.case import Case
from fomlearn._checks.levels import MATERIAL_VARIANCE, RULES
from fomlearn._checks.messages import message
from fomlearn._checks.standards_table import Check
from fomlearn._core.signal_noise import propagate
from fomlearn._core.typing import Array
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.request import Request
from fomlearn._uncertainty.stated_variance import counts_pvalue, has_floor
from fomlearn._uncertainty.variance_choice import is_wide
from fomlearn._uncertainty.variance_shapes import (
    FEWEST_DOF,
    FEWEST_READINGS,
    deviance,
    looks_constant,
)

# The logarithms of the variance at the bottom over that at the top.
_FALLS = np.append(0, np.geomspace(0.25, 8, 11))
# With fewer standards at an end, holding one out changes the fit there too much to test it.
_FEWEST_AT_AN_END = 10


def growing_noise(case: Case) -> Check | None:
    """Whether the figures ignore a growth of the error. The test is that of `Shapes`."""
    name, choice, pvalue = "growing noise", case.choice, case.choice.growth_pvalue
    if choice.function == "stated":
        return None
    if choice.function == "growing":
        return case.passed(name, pvalue, "followed", rise=choice.rise)
    if np.isnan(pvalue):
        if not (is_wide(case.c) and case.standards.variance == "auto"):
            return case.passed(name, how="too few")
        warn, needed = case.request.is_default, _fewest_standards(case)
        return case.failed(name, how="too few for the range", warn=warn, needed=needed)
    if pvalue >= case.level(name):
        return case.passed(name, pvalue)
    growth = choice.variance / choice.residuals.relative
    material = growth.max() > MATERIAL_VARIANCE * growth.mean()
    return case.failed(name, pvalue, "ignored", warn=material, rise=choice.rise)


def _fewest_standards(case: Case) -> float:
    """How many standards it takes to test a variance function."""
    return max(FEWEST_READINGS, case.choice.source.errors.n_parameters + FEWEST_DOF)


def falling_noise(case: Case) -> Check | None:
    """The likelihood ratio test of a variance that falls exponentially with the concentration."""
    residuals, c = case.residuals, case.residuals.concentration
    if case.choice.rise > 1 or len(c) < FEWEST_READINGS or residuals.spare < 3 or not np.ptp(c):
        return None
    shapes = np.exp(-np.outer(_FALLS, (c - c.min()) / np.ptp(c)))
    if looks_constant(residuals, case.variance, shapes):
        return case.passed("falling noise", 0.5)
    rss, volume = deviance(residuals, case.variance * shapes)
    gains = residuals.worth * (residuals.spare * np.log(rss[0] / rss) + volume[0] - volume)
    pvalue = special.chdtrc(1, gains.max()) / 2
    if pvalue >= case.level("falling noise"):
        return case.passed("falling noise", pvalue)
    ratio = 1 / shapes[gains.argmax()].mean()
    return case.failed("falling noise", pvalue, warn=ratio > MATERIAL_VARIANCE, ratio=ratio**0.5)


def ends_of_the_range(case: Case) -> Check | None:
    """The chi-square test of the held-out errors at each end, against their standard errors.

    A variance function can miss errors that are larger at both ends, for one. A constant variance
    has the tests of growing and falling noise instead.
    """
    name = "ends of the range"
    if case.choice.function != "growing" or case.choice.by_day or case.model.bias:
        return None
    found = case.choice.source.residuals.take(case.choice.kept)
    c, room = found.concentration, np.maximum(1 - found.leverage, 1e-9)
    edges = np.concatenate([np.quantile(c, [0.2, 0.8]), c.min() + np.ptp(c) * np.array([0.2, 0.8])])
    ends = [c <= edges[0], c >= edges[1], c <= edges[2], c >= edges[3]]
    sizes = np.sum(ends, axis=1)
    if sizes[:2].min() < _FEWEST_AT_AN_END:
        return None
    leverage = found.leverage / room / found.weights
    std = case.model.std_of(leverage[:, None], c[:, None])[:, case.index]
    ratios = ends @ (found.values / room / std) ** 2 / sizes
    dofs = sizes * found.worth
    pvalues = np.where(
        sizes >= _FEWEST_AT_AN_END, len(ends) * special.chdtrc(dofs, dofs * ratios), 1
    )
    worst = pvalues.argmin()
    if pvalues[worst] >= case.level(name) or ratios[worst] <= MATERIAL_VARIANCE:
        return case.passed(name, min(pvalues[worst], 1))
    rate = 2 * special.ndtr(special.ndtri(0.975) / np.sqrt(ratios[worst])) - 1
    side = "above" if worst % 2 else "below"
    warn = case.request.is_default
    return case.failed(name, pvalues[worst], warn=warn, side=side, edge=edges[worst], rate=rate)


def weights(case: Case) -> Check | None:
    """Whether the errors have the variances that the weights state. The test is in `Shapes`."""
    choice, pvalue = case.choice, case.choice.stated_pvalue
    if choice.source.stated is None:
        return None
    setting = "sample_weight"
    if case.standards.variance == "counts":  # their size is stated too, and not only their ratios
        setting, pvalue = "variance='counts'", counts_pvalue(case.standards)
    believed = choice.function == "stated"
    if believed and np.isnan(pvalue):
        # Without a blank, results near zero are marked as extrapolated instead.
        is_guess = case.c.min() == 0 and not has_floor(choice.source.stated)
        if is_guess and case.standards.variance == "auto" and case.request.is_default:
            return case.failed("weights", how="no floor", needed=_fewest_standards(case))
        return case.passed("weights", how="too few", setting=setting)
    if pvalue < case.level("weights"):
        how = "failed" if believed else "replaced"
        return case.failed("weights", pvalue, how, warn=believed, setting=setting)
    how = "passed" if believed else "only for the fit"
    return case.passed("weights", pvalue, how, setting=setting)


def own_standards(case: Case) -> Check | None:
    """Whether anything shows the relative error of an analyte that one standard alone holds."""
    if not (case.request.is_default and np.count_nonzero(case.c) == 1 < len(case.c)):
        return None
    informed = np.count_nonzero(case.standards.Y, axis=0).max() > 1 and case.choice.shapes
    return case.passed("own standards") if informed else case.failed("own standards")


def reference_std(case: Case) -> Check | None:
    """The chi-square test of whether the errors leave room for the stated reference error."""
    stated = case.request.reference_variance[case.index]
    if not (case.request.is_default and stated):
        return None
    seen = case.model.observed.variance[case.index]
    dof = case.model.observed.dof[case.index]
    white = case.model.white_variance[case.index]
    pvalue = special.chdtr(dof, dof * seen / (stated + min(white, seen)))
    too_large = pvalue < RULES["reference_std"].level and stated > seen / 4
    if too_large or (not white and stated >= seen):
        return case.failed("reference_std", pvalue, seen=seen**0.5, stated=stated**0.5)
    return case.passed("reference_std", pvalue)


def stated_noise(
    model: ErrorModel, analyte: str, i: int, request: Request, raw: Array | None = None
) -> Check:
    """The F test of the standards' errors against those that a stated noise implies.

    ``raw`` is a typical sample's gradient, if the noise describes the signal before steps.
    """
    assert request.stated is not None
    signal, dof = propagate(request.stated, model.blanks.gradient if raw is None else raw)
    expected = (signal * model.noise_inflation)[0, i] + request.reference_variance[i]
    seen = model.observed.variance[i]
    ratio = seen / expected if expected else np.inf
    below = special.fdtr(model.observed.dof[i], min(dof[0, i], 1e7), min(ratio, 1e30))
    pvalue = float(2 * min(below, 1 - below))
    material = ratio > 1.5 if below > 0.5 else ratio < 1 / 9
    has_noise = seen > model.rounding[i]  # the standards of a plan have none
    failed = bool(pvalue < RULES["stated noise"].level and material and has_noise)
    outcome = "failed" if failed else "passed"
    text = message("stated noise", outcome, analyte, expected=expected**0.5, seen=seen**0.5)
    return Check(
        "stated noise", analyte, passed=not failed, pvalue=pvalue, message=text, warned=failed
    )
