"""From which concentration a sample gives a peak.

An integrator reports nothing below its threshold. That threshold is unknown, but it is no higher
than the smallest peak that was reported. A sample that is a few standard errors above that peak's
concentration is therefore sure to give one.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._core.records import Model, Standards
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly
from fomlearn._uncertainty.error_model import ErrorModel

_SURE = special.ndtri(0.95)
# A standard this many standard errors above the smallest peak did not lose its own by chance.
_LOST = special.ndtri(0.9999)


def with_threshold(errors: ErrorModel, model: Model, every: Standards) -> tuple[ErrorModel, Array]:
    """The error model with those concentrations, and the standards that lost a peak above them.

    The limits change only if a standard that holds the analyte gave no peak, or if a signal of zero
    already means some analyte. Blanks without a peak are expected at any threshold.
    """
    lost, detector = np.zeros(every.Y.shape, dtype=bool), every.detector
    if detector.smallest_peak is None or detector.peak_columns is None:
        return errors, lost
    nothing = np.where(detector.peak_columns, np.nan_to_num(detector.floor), detector.smallest_peak)
    with quietly():
        c = np.maximum(model.predict(np.array([detector.smallest_peak, nothing]))[0], 0)
    leverage = np.transpose([line.leverage(each) for line, each in zip(errors.lines, c.T)])
    std = np.nan_to_num(errors.std_of(leverage, c))
    sure, above_zero = c + _SURE * std
    threshold = np.where(detector.is_censored & (c[1] > 0), np.minimum(above_zero, sure), 0)
    if every.no_peak is not None:
        holds = every.no_peak[:, None] & (every.Y > 0)
        lost = holds & (c[0] + _LOST * std[0] < every.Y)
        threshold = np.where(np.any(holds & ~lost, axis=0), sure, threshold)
    return replace(errors, sure_peak=sure, threshold=threshold), lost
