"""What the decisions and the limits ask of a fitted model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from fomlearn._calibration.access import calibrated
from fomlearn._compose.through_steps import precision_profile, unwrap
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, warn
from fomlearn._models.line import LineModel
from fomlearn._uncertainty.distributions import check_rates
from fomlearn._uncertainty.precision_profile import PrecisionProfile
from fomlearn.exceptions import ModelWarning


@dataclass(frozen=True)
class SplitProfile:
    """The whole error of some samples, and the part that is not their own."""

    whole: PrecisionProfile
    inherited: PrecisionProfile

    @classmethod
    def of(cls, model: Any, X: Any, signal_std: Any = None, n_replicates: int = 1) -> Self:
        with quietly():  # the caller has had these warnings already
            whole = precision_profile(model, X, signal_std, n_replicates)
        blocks = [(replace(budget, inherited_only=True), blank) for budget, blank in whole.blocks]
        return cls(whole=whole, inherited=replace(whole, blocks=blocks))

    def own_variance(self, concentration: Array | float) -> Array:
        whole, inherited = self.whole.at(concentration)[1], self.inherited.at(concentration)[1]
        return np.maximum(whole**2 - inherited**2, 0)


def error_rates(final: Any, alpha: float | None, beta: float | None) -> tuple[float, float]:
    """The rates that a call states, or else the estimator's."""
    alpha = getattr(final, "alpha", 0.05) if alpha is None else alpha
    beta = getattr(final, "beta", 0.05) if beta is None else beta
    check_rates(alpha, beta)
    return alpha, beta


def check_range(levels: Array, what: str, final: Any) -> None:
    for i in np.flatnonzero(levels > calibrated(final).errors.bounds[1]):
        warn(
            f"The {what} of analyte '{final.analytes_[i]}' ({levels[i]:g}) is well above the "
            "highest standard, where neither the response nor the noise is known. Add standards "
            "on both sides of it.",
            ModelWarning,
        )


def warn_infinite(limits: Array, what: str, final: Any, cause: str) -> None:
    """``limits`` has a row per sample and a column per analyte."""
    for name in final.analytes_[np.isinf(limits).any(axis=0)]:
        warn(f"The {what} of analyte '{name}' is infinite: {cause}", ModelWarning)


def backgrounds(model: Any, X: Any) -> tuple[Any, Any, Any]:
    """A model, samples for it, and the function that gives results for them their shape."""
    steps, final = unwrap(model)
    like_y = partial(calibrated(final).layout.like_y, axis=-1)
    if X is not None:
        return model, X, like_y
    if steps or not isinstance(calibrated(final).model, LineModel):
        raise ValueError(
            "This limit depends on the sample, except for a plain calibration line. Pass the raw "
            "signals of the samples, or of the standards, as X."
        )
    columns = calibrated(final).layout.columns
    sample = calibrated(final).model.centre[None]
    return final, columns.frame(sample) if columns else sample, lambda values: like_y(values[0])
