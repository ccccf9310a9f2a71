"""What the detector did to each test sample, and what that means for its figures."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fomlearn._calibration.record import Fitted
from fomlearn._core.detector import has_flat_top
from fomlearn._core.input_checks import numeric_samples
from fomlearn._core.records import Linearization
from fomlearn._core.typing import Array, Samples
from fomlearn._uncertainty.error_model import ErrorModel

_AT_CEILING = "signal at the detector's ceiling"
_UNKNOWN_IF_MISSING = ("prediction", "std")
_VOID_WITHOUT_PEAK = ("detected", "above_lod", "outlier", "extrapolated")


@dataclass(frozen=True)
class Readings:
    """Every array has an entry per test sample."""

    is_missing: Array
    no_peak: Array
    #: The reading is the lowest possible, whether that is censored or only rounded.
    at_floor: Array
    at_ceiling: Array
    #: How many times weaker the internal standard is than in any standard, and at least 1.
    weakness: Array

    @classmethod
    def of(cls, record: Fitted, samples: Samples, raw: Any, weakness: Array | float) -> Self:
        """``raw`` is the input of a pipeline, whose steps have turned it into ``samples``."""
        views, notes = [(record.detector, samples)], record.pipeline_notes
        measured = samples if raw is None else numeric_samples(raw)
        if raw is not None and measured is not None and notes and notes.suits(measured):
            views.append((notes.detector, measured))
        flat_top = has_flat_top(samples if measured is None else measured)
        return cls(
            is_missing=record.detector.is_missing(samples),
            no_peak=np.any([each.has_no_peak(X) for each, X in views], axis=0),
            at_floor=np.any([each.is_at_floor(X) for each, X in views], axis=0),
            at_ceiling=np.any([flat_top, *(each.is_at_ceiling(X) for each, X in views)], axis=0),
            weakness=np.maximum(record.detector.weakness(samples) * weakness, 1),
        )

    def applied_to(
        self, linear: Linearization, errors: ErrorModel, rows: slice
    ) -> tuple[Linearization, ErrorModel]:
        """A block's linearization and its errors, with a weak internal standard and the ceiling."""
        weakness, at_ceiling = self.weakness[rows, None], self.at_ceiling[rows, None]
        if weakness.max() > 1:  # dividing by it raises the noise, and the threshold of a peak
            linear = replace(linear, noise_factor=errors.noise_factor(linear) * weakness**2)
            threshold, sure_peak = weakness * errors.threshold, weakness * errors.sure_peak
            errors = replace(errors, threshold=threshold, sure_peak=sure_peak)
        if at_ceiling.any():
            reason = np.where(at_ceiling, _AT_CEILING, linear.reason)
            linear = replace(linear, outlier=linear.outlier | at_ceiling, reason=reason)
        return linear, errors

    def censored(
        self, found: dict[str, Array], rows: slice, errors: ErrorModel
    ) -> dict[str, Array]:
        """A block's figures, in which a sample without a peak has only an upper bound."""
        # If a zero seems to hold analyte, it is no rounded reading of a blank either.
        no_peak = self.no_peak[rows, None] | (self.at_floor[rows, None] & found["detected"])
        if not no_peak.any():
            return found
        missing, bound = self.is_missing[rows, None], np.fmax(errors.sure_peak, found["lod"])
        return {
            **found,
            **{name: np.where(missing, np.nan, found[name]) for name in _UNKNOWN_IF_MISSING},
            **{name: found[name] & ~no_peak for name in _VOID_WITHOUT_PEAK},
            "reason": np.where(no_peak, "", found["reason"]),
            "no_peak": no_peak,
            "less_than": np.where(no_peak, bound, np.nan),
        }
