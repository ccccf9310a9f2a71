"""The standards' errors against their concentration."""

from typing import Any, Self

import numpy as np

from fomlearn._compose.through_steps import unwrap
from fomlearn.plot._display import GUIDE, OUTLIERS, POINTS, Display, finish, name_points
from fomlearn.plot._results import analyte_index


class StandardsDisplay(Display):
    """Each standard's held-out error against its concentration, with the suspects named.

    The points should scatter evenly about zero. A bow is curvature, and a funnel is noise that
    grows with concentration. The dashed lines are two standard errors from zero.

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> pls = PLSRegressor().fit(data.X_cal, data.y_cal)
    >>> StandardsDisplay.from_estimator(pls).ax_.get_xlabel()
    'Concentration of the standard'
    """

    def __init__(self, model: Any, analyte: int | str, standardized: bool) -> None:
        final = unwrap(model)[1]
        table, i = final.standards_, analyte_index(final, analyte)
        errors = table.standardized_error if standardized else table.held_out - table.reference
        self._level, self._error, self._suspect = (
            values.reshape(len(table.samples), -1)[:, i]
            for values in (table.reference, errors, table.suspect)
        )
        if np.isnan(self._error).all():
            raise ValueError("The standards are too few to be held out, or free of noise.")
        self._names, self._analyte, self._standardized = (
            table.samples,
            table.analytes[i],
            standardized,
        )

    @classmethod
    def from_estimator(
        cls, model: Any, *, analyte: int | str = 0, standardized: bool = True, ax: Any = None
    ) -> Self:
        """Draw what ``fit`` kept in ``standards_``.

        Parameters
        ----------
        {model}
        {analyte}
        standardized : bool, default=True
            Divide each error by its standard error. False draws it in concentration units.
        {ax}
        """
        return cls(model, analyte, standardized).plot(ax)

    def _draw(self, ax: Any) -> None:
        level, error, bad = self._level, self._error, self._suspect
        ax.plot(level[~bad], error[~bad], **POINTS, label="standards")
        if bad.any():
            ax.plot(level[bad], error[bad], **{**OUTLIERS, "label": "suspect"})
        name_points(ax, level, error, self._names, bad)
        ax.axhline(0, **GUIDE)
        for side in (-2, 2) * self._standardized:
            ax.axhline(side, **GUIDE, linestyle="--")
        label = "Held-out error" + " (standard errors)" * self._standardized
        finish(ax, self._analyte, "Concentration of the standard", label)
