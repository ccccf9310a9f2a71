"""Checks of what the figures assume."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._errors.model import ErrorModel, Request
from fomlearn._errors.noise import propagate
from fomlearn._records import Calibration, Standards
from fomlearn._typing import Array
from fomlearn._validation import listed, warn, warn_proportional
from fomlearn.exceptions import AmbiguityWarning, ModelWarning, NoiseWarning

Refit = Callable[[Standards], ErrorModel]


_skipping = ContextVar("skipping", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """Skip the checks in estimators whose own figures nobody will see."""
    token = _skipping.set(True)
    try:
        yield
    finally:
        _skipping.reset(token)


def check_calibration(
    found: Calibration,
    errors: ErrorModel,
    standards: Standards,
    request: Request,
    refit: Refit | None,
) -> None:
    if _skipping.get():
        return
    if not found.separates_analytes:
        remedy = (
            "Predictions hold only for samples with that proportion. Add standards that vary it, "
            "or known spectra of the pure compounds as standards."
        )
        warn_proportional(standards.Y, standards.analytes, remedy)
    if request.stated is not None:
        check_stated_noise(errors, standards.analytes, request)
    elif errors.residual_dof <= 0 and (request.from_residuals or not errors.observed.exists):
        warn(
            "The standards leave no residual to estimate the noise from, so lod_interval_ is NaN. "
            "A test sample's noise comes from its own residual if the model leaves one, which "
            "holds for white noise only. Add standards, or state signal_std.",
            NoiseWarning,
        )
    elif request.is_default and not errors.observed.exists:
        warn(
            f"Too few standards ({len(standards.Y)}) to estimate the error of a prediction, so the "
            "noise comes from signal residuals. That misses errors of preparation and drift: "
            "std and the limits may be far too small. Add standards, or state signal_std.",
            NoiseWarning,
        )
    elif request.is_default and _repeats_share_errors(found, errors, standards, refit):
        warn(
            "Standards of equal concentration share their errors, as repeated readings of "
            "one solution do, so std and the limits are too small. Pass groups to fit (in "
            "a pipeline, as <step>__groups), or average the readings.",
            NoiseWarning,
        )


def check_stated_noise(
    errors: ErrorModel, analytes: Array, request: Request, raw: Array | None = None
) -> None:
    """``raw`` is a typical sample's gradient, if the noise describes the signal before steps."""
    assert request.stated is not None
    signal, dof = propagate(request.stated, errors.blanks.gradient if raw is None else raw)
    expected, observed = signal[0] + request.reference_variance, errors.observed
    for i in np.flatnonzero(observed.dof > 0):
        seen = observed.variance[i]
        if seen <= errors.rounding[i]:  # noise-free standards, as in a plan
            continue
        ratio = seen / expected[i] if expected[i] else np.inf
        below = special.fdtr(observed.dof[i], min(dof[0, i], 1e7), min(ratio, 1e30))
        if (ratio > 1.5 and below > 0.999) or (ratio < 1 / 9 and below < 0.001):
            warn(
                f"The stated noise implies an error of {expected[i] ** 0.5:.3g} for analyte "
                f"'{analytes[i]}', but the standards show {seen**0.5:.3g}, so the stated "
                "error rates will not hold. Check signal_std and reference_std, or use "
                "signal_std=None to estimate the error from the standards.",
                NoiseWarning,
            )


def _repeats_share_errors(
    found: Calibration, errors: ErrorModel, standards: Standards, refit: Refit | None
) -> bool:
    Y, observed = standards.Y, errors.observed
    level = np.unique(Y, axis=0, return_inverse=True)[1].ravel()
    if standards.groups is not None or level.max() + 1 == len(Y) or standards.sample_shape == (1,):
        return False
    floor = 1e-12 * np.mean(Y**2, axis=0)
    noisy = [each for each, real in zip(found.errors, observed.variance > floor) if each and real]
    if any(_are_shared(each.errors, level[each.rows]) for each in noisy):
        return True
    flexible = found.resolved_errors or any(each.held_out for each in noisy)
    if refit is None or not flexible or not 5 <= level.max() + 1 <= 0.75 * len(Y):
        return False
    try:  # a flexible model predicts a reading from the other readings of the same solution
        grouped = refit(replace(standards, groups=level)).observed.variance
    except ValueError:  # too few distinct standards for this model
        return False
    bound = np.maximum(special.fdtri(level.max(), np.maximum(observed.dof, 1), 0.99), 2)
    return bool(np.any(grouped > bound * observed.variance + floor))


def _are_shared(errors: Array, groups: Array) -> bool:
    """Whether errors differ far more between groups than within them, by analysis of variance."""
    groups = np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(groups)
    means = np.bincount(groups, errors) / sizes
    dofs = len(sizes) - 2, len(errors) - len(sizes)
    if min(dofs) < 1:
        return False
    between, within = sizes @ means**2 / dofs[0], np.sum((errors - means[groups]) ** 2) / dofs[1]
    return bool(between > within * max(4, special.fdtri(*dofs, 0.9999)) and between > 0)


def warn_of_ambiguity(width: Array, lower: Array, upper: Array) -> None:
    wide = width > upper - lower
    if wide.any():
        warn(
            f"For sample {listed(np.unique(np.nonzero(wide)[0]))}, rotational ambiguity "
            "allows a wider range of concentrations than the 95% interval, which assumes that "
            "the analyte's peak has the standards' shape. See ambiguity_range(X).",
            AmbiguityWarning,
        )


def warn_unresolved(outlier: Array) -> None:
    if outlier.any():
        warn(
            f"Sample {listed(np.flatnonzero(outlier.any(axis=1)))} could not be "
            "resolved: do not report its concentration. Look at resolve(X), check that the "
            "analyte's whole peak and no isomer's is in the range, or mask what does not fit "
            "(such as scatter) with NaN.",
            ModelWarning,
        )
