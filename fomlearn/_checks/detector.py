"""Checks of what the detector did to the standards: a ceiling, missing peaks, and clipping."""

import numpy as np
from scipy import special

from fomlearn._checks.case import Case
from fomlearn._checks.levels import MATERIAL_BIAS
from fomlearn._checks.messages import message
from fomlearn._checks.standards_table import Check, labels_of
from fomlearn._core.detector import Detector
from fomlearn._core.records import Standards
from fomlearn._core.typing import Array, Samples
from fomlearn._core.warnings import listed
from fomlearn._uncertainty.error_model import ErrorModel

# Setting a negative normal error to zero raises it by this many standard deviations on average.
_LIFT = np.sqrt(2 / np.pi)


def at_ceiling(detector: Detector, standards: Standards, X: Samples) -> list[Check]:
    """A failed check per analyte if the signals ``X`` of a used standard reach the ceiling."""
    rows = detector.is_at_ceiling(X) & standards.used
    if not rows.any():
        return []
    named = listed(labels_of(standards)[rows])
    text = message("ceiling", "failed", "", named=named, ceiling=detector.ceiling)
    return [
        Check("ceiling", str(analyte), passed=False, pvalue=np.nan, message=text, warned=True)
        for analyte in standards.analytes
    ]


def without_peaks(every: Standards, errors: ErrorModel, lost: Array) -> list[Check]:
    """Per analyte, what became of the standards without a peak. ``lost`` are the unexpected."""
    if every.no_peak is None:
        return []
    checks, sure = [], np.asarray(errors.sure_peak)
    for i, analyte in enumerate(map(str, every.analytes)):
        failed = bool(lost[:, i].any())
        outcome = "threshold" if every.Y[every.no_peak, i].any() else "blanks"
        named = listed(labels_of(every)[lost[:, i] if failed else every.no_peak])
        text = message("no peak", "lost" if failed else outcome, analyte, named=named, sure=sure[i])
        checks.append(
            Check("no peak", analyte, passed=not failed, pvalue=np.nan, message=text, warned=failed)
        )
    return checks


def clipped(case: Case) -> Check | None:
    """How far a blank is moved if the negative cells of all signals were set to zero.

    Each such cell is lifted. The calibration takes up the lift that its standards have, along a
    straight line. A blank has more zeros than that line expects, and what they add is its bias.
    """
    X, c = case.standards.X, case.c
    if isinstance(X, list) or X[0].size == 1 or np.fmin.reduce(X, axis=None) != 0:
        return None
    table = X.reshape(len(X), -1)
    is_zero = table == 0
    noise = _clipped_noise(table[:, is_zero.mean(axis=0) >= 0.25])
    gradient = np.nan_to_num(case.model.blanks.gradient[0, case.index]).ravel()
    # Where nothing is reported near zero, the zeros are those of a threshold.
    has_gap = table[table > 0].min() ** 2 > np.max(case.model.residual_variance) > 0
    if not noise or has_gap or not np.ptp(c):
        return None
    weights = np.zeros(len(c))
    weights[case.residuals.rows] = 1 / case.variance
    design = np.column_stack([np.ones(len(c)), c / np.abs(c).max()])
    at_zero = np.linalg.solve(design.T * weights @ design, design.T * weights)[0]
    excess = special.ndtr(-(at_zero @ np.nan_to_num(table)) / noise) - at_zero @ is_zero
    blank_std = case.model.std_of(np.asarray(case.model.blanks.blank_leverage))[0, case.index]
    bias = abs(_LIFT * noise * gradient @ excess) / blank_std
    if bias > MATERIAL_BIAS:
        return case.failed("clipping", bias=bias)
    return case.passed("clipping")


def _clipped_noise(cells: Array) -> float:
    """The noise of cells that are often zero, or 0 if their other values stay clear of zero.

    Clipped noise leaves the upper half of a normal distribution. A threshold, as in a mass
    spectrum, leaves a gap instead.
    """
    positive = cells[cells > 0]
    if len(positive) < 8:
        return 0.0
    quartile = np.quantile(positive, 0.25)
    return float(quartile / special.ndtri(0.625)) if positive.min() < quartile / 2 else 0.0
