"""Run the checks of a calibration and of its results, and warn of those that matter."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fomlearn._checks import detector, linearity, replicates, standards_table, variance
from fomlearn._checks.case import Case
from fomlearn._checks.levels import RULES
from fomlearn._checks.limits_and_range import limits_exist, limits_in_range
from fomlearn._checks.standards_table import Check, StandardsTable
from fomlearn._checks.suspects import Refit, Suspects, refitted
from fomlearn._core.input_checks import warn_proportional
from fomlearn._core.records import Calibration, Model, Standards
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.estimation import estimate
from fomlearn._uncertainty.limits import Limits
from fomlearn._uncertainty.no_peak import with_threshold
from fomlearn._uncertainty.repeated_readings import solutions
from fomlearn._uncertainty.request import Request
from fomlearn.exceptions import NoiseWarning

_skipping = ContextVar("skipping", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """Skip the checks in estimators whose own figures nobody will see."""
    token = _skipping.set(True)
    try:
        yield
    finally:
        _skipping.reset(token)


@dataclass(frozen=True)
class Review:
    errors: ErrorModel
    #: Those of the easiest and the hardest blank.
    limits: Limits
    table: StandardsTable
    checks: list[Check]
    #: The model of the standards that are no suspects. Its outlier flag is unharmed by them.
    without_suspects: Model | None = None


def review(
    found: Calibration,
    standards: Standards,
    every: Standards,
    request: Request,
    refit: Refit | None,
) -> Review:
    """The error model of a calibration, and what its checks find.

    ``every`` includes the standards that were not used.
    """
    estimation = estimate(found, standards)
    choices = estimation.choices
    errors, lost = with_threshold(estimation.errors, found.model, every)
    table, pvalues, odd_signal = standards_table.tabulate(list(found.errors), choices, standards)
    limits = errors.blank_limits(request)
    if _skipping.get():
        return Review(errors, limits, table, [])
    _warn_of_design(found, errors, standards, request)
    levels = replicates.same_composition(standards) if standards.groups is None else None

    @cache
    def grouped_variance() -> Array:
        groups = replicates.blanks_apart(standards, levels)
        other = refitted(refit, replace(standards, groups=groups))
        grouped = other[1].choices if other else [None] * len(choices)
        return np.array([each.source.pooled[0] if each else np.nan for each in grouped])

    lod, same_solution = limits.lod.min(axis=0), solutions(standards)
    checks = detector.at_ceiling(every.detector, every, every.X)
    checks += detector.without_peaks(every, errors, lost)
    for i, choice in enumerate(choices):
        if choice is not None:
            case = Case(
                standards=standards,
                choice=choice,
                model=errors,
                request=request,
                lod=lod[i],
                slope_pvalue=estimation.slope_pvalues[i],
                solutions=same_solution,
                advice=found.advice,
                grouped_variance=grouped_variance,
            )
            checks += filter(None, _checks_of(case, levels))
    suspects = Suspects(standards, request, refit, choices, odd_signal)
    table, named, clean = suspects.confirmed(table, pvalues, lod)
    checks += named
    causes = ("slope", "noise", "curvature", "ceiling")
    explained = {each.analyte for each in checks if each.warned and each.name in causes}
    for i, analyte in enumerate(map(str, standards.analytes)):
        if analyte not in explained and (
            check := limits_exist(errors, limits, request, analyte, i)
        ):
            checks.append(check)
    warn_of(checks)
    return Review(errors, limits, table, checks, clean)


def _checks_of(case: Case, levels: Array | None) -> Iterator[Check | None]:
    """One analyte's checks. One that does not apply gives None.

    ``levels`` numbers the standards by composition, if some are equal and no groups were given.
    """
    yield linearity.slope(case)
    yield limits_in_range(case)
    if case.request.stated is not None:
        yield variance.stated_noise(case.model, case.analyte, case.index, case.request)
    if not case.choice.source.has_noise:
        yield case.failed("noise") if case.request.is_default else None
        return
    shared = case.solutions
    if levels is not None and case.is_mostly_rounding:
        shared = levels
    elif levels is not None:
        yield (repeated := replicates.repeated_readings(case, levels))
        shared = None if repeated.passed else levels
    yield from linearity.shape(case, shared)
    yield detector.clipped(case)
    yield variance.weights(case)
    yield variance.growing_noise(case)
    yield None if case.is_mostly_rounding else variance.falling_noise(case)
    yield variance.ends_of_the_range(case)
    yield replicates.days(case)
    yield linearity.lone_standard(case)
    yield linearity.pure_standards(case)
    yield linearity.shrinkage(case)
    yield variance.reference_std(case)
    yield variance.own_standards(case)


def warn_of(checks: list[Check]) -> None:
    for text, name in {each.message: each.name for each in checks if each.warned}.items():
        warn(text, RULES[name].warning)


def _warn_of_design(
    found: Calibration, errors: ErrorModel, standards: Standards, request: Request
) -> None:
    if not found.separates_analytes:
        remedy = (
            "Predictions fail for samples with any other proportion. Add standards that vary it, "
            "or known spectra of the pure compounds as standards."
        )
        warn_proportional(standards.Y, standards.analytes, remedy)
    if request.stated is not None or (request.is_default and errors.observed.exists):
        return
    if errors.residual_dof <= 0:
        warn(
            "The standards leave no residual to estimate the noise from, so lod_interval_ is NaN. "
            "A test sample's noise comes from its own residual if the model leaves one, which "
            "holds for white noise only. Add standards, or state signal_std.",
            NoiseWarning,
        )
    elif request.is_default:
        warn(
            f"Too few standards ({len(standards.Y)}) to estimate the error of a prediction, so the "
            "noise comes from signal residuals. That misses errors of preparation and drift: "
            "std and the limits may be far too small. Add standards, or state signal_std.",
            NoiseWarning,
        )


def check_stated_noise(
    errors: ErrorModel, analytes: Array, request: Request, raw: Array | None
) -> None:
    """Check a noise that is stated in a call, as ``fit`` checks one stated in the constructor."""
    tested = np.flatnonzero(errors.observed.dof > 0).tolist()
    warn_of([variance.stated_noise(errors, analytes[i], i, request, raw) for i in tested])
