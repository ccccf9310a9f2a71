"""The line of a standard addition."""

from typing import Any, Self

import numpy as np

from fomlearn._addition.line import StandardAddition
from fomlearn._addition.method import standard_addition
from fomlearn.plot._display import GREY, GUIDE, ORANGE, POINTS, Display, finish


class StandardAdditionDisplay(Display):
    """The aliquots and their line, which meets zero at minus the sample's concentration.

    Examples
    --------
    >>> found = standard_addition([0.595, 1.178, 1.763, 2.343], [0, 60, 120, 180])
    >>> StandardAdditionDisplay.from_result(found).ax_.get_xlabel()
    'Added concentration'
    """

    def __init__(self, result: StandardAddition, confidence: float) -> None:
        self._result, self._confidence = result, confidence
        self._interval = result.interval(confidence)

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        added: Any,
        *,
        confidence: float = 0.95,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Run `fomlearn.standard_addition`, and draw its result.

        Parameters
        ----------
        model, X, added, **options
            As in `fomlearn.standard_addition`. The model may be None.
        {confidence}
        {ax}
        """
        return cls(standard_addition(X, added, model, **options), confidence).plot(ax)

    @classmethod
    def from_result(
        cls, result: StandardAddition, *, confidence: float = 0.95, ax: Any = None
    ) -> Self:
        """Draw what `fomlearn.standard_addition` returned."""
        return cls(result, confidence).plot(ax)

    def _draw(self, ax: Any) -> None:
        r, (lower, upper) = self._result, self._interval
        ends = np.array([min(-r.prediction, 0), r.added.max()])
        ax.axhline(0, color=GREY, linewidth=0.5)
        ax.plot(ends, r.intercept + r.slope * ends, **GUIDE, label=f"slope {r.slope:.4g}")
        if np.isfinite(r.recovery):
            label = f"slope without a matrix effect (p = {r.matrix_effect_pvalue:.2g})"
            ax.plot(ends, r.prediction + ends, **GUIDE, linestyle=":", label=label)
        ax.plot(r.added, r.response, **POINTS, label="aliquots")
        label = f"found {r.prediction:.4g} ({self._confidence:.0%}: {lower:.4g} to {upper:.4g})"
        ax.plot([-r.prediction], [0], "D", color=ORANGE, markersize=4, label=label)
        if np.isfinite(upper):
            ax.plot([-upper, -lower], [0, 0], color=ORANGE, linewidth=2)
        title = "Outlier: the result does not hold" if r.outlier else "Standard addition"
        finish(ax, title, "Added concentration", "Response")
