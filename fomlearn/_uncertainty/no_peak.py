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
from fomlearn._uncertainty.error_model import ErrorModel

_SURE = special.ndtri(0.95)
# A standard this many standard errors above the smallest peak did not lose its own by chance.
_LOST = special.ndtri(0.9999)


def with_threshold(errors: ErrorModel, model: Model, every: Standards) -> tuple[ErrorModel, Array]:
    """The error model with those concentrations, and the standards that lost a peak above them.

    The limits change only if a standard that holds the analyte gave no peak. Blanks without one
    are expected at any threshold.
    """
    lost = np.zeros(every.Y.shape, dtype=bool)
    if every.detector.smallest_peak is None:
        return errors, lost
    smallest = np.maximum(model.predict(every.detector.smallest_peak[None])[0], 0)
    leverage = np.transpose([line.leverage(c) for line, c in zip(errors.lines, smallest.T)])
    std = np.nan_to_num(errors.std_of(leverage, smallest))
    sure = (smallest + _SURE * std)[0]
    errors = replace(errors, sure_peak=sure)
    if every.no_peak is None:
        return errors, lost
    holds = every.no_peak[:, None] & (every.Y > 0)
    lost = holds & (smallest + _LOST * std < every.Y)
    return replace(errors, threshold=sure * np.any(holds & ~lost, axis=0)), lost
