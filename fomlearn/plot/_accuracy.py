"""The accuracy profile."""

from typing import Any, Self

import numpy as np

from fomlearn._compose.through_steps import unwrap
from fomlearn.plot._display import BLUE, GREEN, GUIDE, ORANGE, POINTS, Display, finish
from fomlearn.plot._results import analyte_index, as_references
from fomlearn.validation import accuracy_profile


class AccuracyProfileDisplay(Display):
    """Recovery and its tolerance interval per level, against the acceptance limits.

    Examples
    --------
    >>> true = np.repeat([1.0, 5.0, 10.0], 12)
    >>> found = true + np.random.default_rng(0).normal(0, 0.2, 36)
    >>> profile = accuracy_profile(true, found, series=np.tile([1, 2, 3, 4], 9))
    >>> AccuracyProfileDisplay.from_result(profile).ax_.get_ylabel()
    'Recovery (%)'
    """

    def __init__(self, profile: Any, title: str) -> None:
        self._profile, self._title = profile, title

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        series: Any,
        *,
        analyte: int | str = 0,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw the profile of one calibration that serves every series.

        Parameters
        ----------
        {model}
        X, y : array-like
            Raw signals and reference concentrations of the validation samples.
        series, **options
            As in `fomlearn.validation.accuracy_profile`.
        {analyte}
        {ax}
        """
        final = unwrap(model)[1]
        i = analyte_index(final, analyte)
        found = model.predict(X).reshape(-1, len(final.analytes_))[:, i]
        true = as_references(y, final, len(found))[:, i]
        return cls(accuracy_profile(true, found, series, **options), final.analytes_[i]).plot(ax)

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None) -> Self:
        """Draw what `fomlearn.validation.accuracy_profile` returned."""
        return cls(result, "Accuracy profile").plot(ax)

    def _draw(self, ax: Any) -> None:
        profile, levels = self._profile, self._profile.levels
        at = levels.reference
        # The ends are joined in concentration units, as for the valid range, so here they curve.
        grid = np.union1d(at, np.geomspace(at[0], at[-1], 200))
        ends = [np.interp(grid, at, end * at) / grid for end in (levels.lower, levels.upper)]
        label = f"{profile.content:.0%} tolerance interval"
        ax.fill_between(grid, *ends, color=BLUE, alpha=0.2, linewidth=0, label=label)
        ax.vlines(at, levels.lower, levels.upper, color=BLUE, linewidth=1)
        ax.plot(at, levels.recovery, **POINTS, label="mean recovery")
        ax.axhline(100, **GUIDE)
        for sign, name in ((-1, "acceptance limits"), (1, None)):
            ax.axhline(100 + sign * profile.acceptance, color=ORANGE, linestyle="--", label=name)
        if profile.valid_range is not None:
            label = "valid from {:.3g} to {:.3g}".format(*profile.valid_range)
            for end, name in zip(profile.valid_range, (label, None)):
                ax.axvline(end, color=GREEN, linestyle=":", label=name)
        finish(ax, self._title, "Reference concentration", "Recovery (%)")
