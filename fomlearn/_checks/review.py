"""Run the checks of a calibration and of its results, and warn of those that matter."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fomlearn._checks import assumptions, standards_table
from fomlearn._checks import limits as no_limit
from fomlearn._checks.standards_table import Check, StandardsTable
from fomlearn._checks.suspects import Inquiry, Refit, tried
from fomlearn._core.input_checks import warn_proportional
from fomlearn._core.records import Calibration, Model, Standards
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._uncertainty.cross_validation import Scatter
from fomlearn._uncertainty.error_model import ErrorModel, Request, own_errors, slope_pvalue
from fomlearn._uncertainty.variance_choice import diagnose
from fomlearn.exceptions import ModelWarning, NoiseWarning

_ABOUT_NOISE = ("noise", "repeated readings", "reference_std", "weights", "own standards")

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
    #: Critical level, LOD and LOQ of the easiest and the hardest blank.
    limits: tuple[Array, Array, Array]
    table: StandardsTable
    checks: list[Check]
    #: The model of the standards that are no suspects. Its outlier flag is unharmed by them.
    without_suspects: Model | None = None


def review(
    found: Calibration, standards: Standards, request: Request, refit: Refit | None
) -> Review:
    """The error model of a calibration, and what its checks find."""
    own = own_errors(found, standards)
    diagnoses = diagnose(own, standards)
    errors = ErrorModel.of(found, standards, diagnoses)
    table, pvalues, odd_signal = standards_table.tabulate(list(found.errors), diagnoses, standards)
    limits = errors.blank_limits(request)
    if _skipping.get():
        return Review(errors, limits, table, [])
    _warn_of_design(found, errors, standards, request)

    @cache
    def grouped() -> Array:
        other = tried(refit, replace(standards, groups=assumptions.same_composition(standards)))
        if other is None:
            return np.full(len(own), np.nan)
        return Scatter.of(own_errors(other, standards), None).variance

    lod = limits[1].min(axis=0)
    checks: list[Check] = []
    for i, (each, diagnosis) in enumerate(zip(own, diagnoses)):
        if each is not None:
            context = errors, request, found.advice, lambda i: float(grouped()[i])
            analyte = assumptions.Analyte(i, standards, each, diagnosis, *context)
            checks += analyte.checks(lod[i], slope_pvalue(found.errors[i], analyte.c, standards))
    inquiry = Inquiry(standards, request, refit, own, diagnoses, odd_signal)
    table, named, clean = inquiry.run(table, pvalues, lod)
    checks += [*named, *no_limit.explain(errors, *limits[1:], standards.analytes, checks)]
    warn_of(checks)
    return Review(errors, limits, table, checks, clean)


def warn_of(checks: list[Check]) -> None:
    for check in checks:
        if check.warned:
            warn(check.message, NoiseWarning if check.name.endswith(_ABOUT_NOISE) else ModelWarning)


def _warn_of_design(
    found: Calibration, errors: ErrorModel, standards: Standards, request: Request
) -> None:
    if not found.separates_analytes:
        remedy = (
            "Predictions hold only for samples with that proportion. Add standards that vary it, "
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
    warn_of([assumptions.stated_noise(errors, analytes[i], i, request, raw) for i in tested])
