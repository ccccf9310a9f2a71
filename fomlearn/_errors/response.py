"""The bias of a model that shrinks its predictions, from its held-out errors."""

from collections.abc import Sequence

import numpy as np

from fomlearn._errors.held_out import effective_size
from fomlearn._figures.limits import t_quantile
from fomlearn._records import PredictionErrors
from fomlearn._solvers.line import Line, fit_line
from fomlearn._storage import record
from fomlearn._typing import Array

# The fewest standards from which the limits are taken, if there are as many.
_FEWEST_NEAR_ZERO = 10


@record
class Response:
    """Per analyte, the line of held-out predictions against the truth: overall, and near zero."""

    offset: Array
    slope: Array
    blank_bias: Array
    blank_slope: Array
    #: The standard error of a blank, over what the errors of the whole range imply; and its dof.
    blank_scale: Array
    blank_dof: Array

    @classmethod
    def of(
        cls, errors: Sequence[PredictionErrors], Y: Array, groups: Array | None, blank_std: Array
    ) -> "Response":
        """``blank_std`` is the standard error of a typical blank that the whole range implies."""
        columns = []
        for found, y, usual in zip(errors, Y.T, blank_std):
            c, line = y[found.rows], overall_line(found, y)
            near, rows = _near_zero(c, c + found.errors, found.rows)
            residuals = (c + found.errors - near.intercept - near.slope * c)[rows]
            tested, first = np.unique(found.rows[rows], return_index=True)
            size = effective_size(residuals[first], None if groups is None else groups[tested])
            dof, repeats = max(size - 2, 1), len(rows) / len(tested)
            variance = np.mean(residuals**2) * size / dof * (1 + repeats * near.leverage(0.0))
            scale = np.sqrt(variance) / usual if usual > 0 else 1.0
            columns.append((line.intercept, line.slope, near.intercept, near.slope, scale, dof))
        return cls(*np.transpose(columns))

    def bias(self, prediction: Array) -> Array:
        """The expected error of these predictions."""
        return prediction - (prediction - self.offset) / np.where(
            self.slope > 0, self.slope, np.nan
        )


def overall_line(found: PredictionErrors, y: Array) -> Line:
    c = y[found.rows]
    return fit_line(c, c + found.errors, np.ones(len(c)), bool(np.ptp(c)))


def _near_zero(c: Array, predicted: Array, standard: Array) -> tuple[Line, Array]:
    """The line through the lowest standards, and their positions.

    Their number grows as n to the power 0.8, the rate at which a local line best trades bias
    against variance. More are taken until there are three levels and a clear slope.
    """
    n = len(np.unique(standard))
    share = min(max(n**0.8, _FEWEST_NEAR_ZERO) / n, 1)
    while True:
        rows = np.flatnonzero(c <= np.quantile(c, share, method="inverted_cdf"))
        if share == 1 or len(np.unique(c[rows])) >= 3:
            line = fit_line(c[rows], predicted[rows], np.ones(len(rows)), bool(np.ptp(c[rows])))
            doubt = np.sqrt(line.rss / max(line.dof, 1) / line.spread)
            if share == 1 or line.slope > t_quantile(0.9999, max(line.dof, 1)) * doubt:
                return line, rows
        share = min(1.25 * share, 1)
