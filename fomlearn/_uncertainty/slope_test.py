"""Whether the predictions follow the concentration at all. If not, there is no LOD."""

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors
from fomlearn._core.typing import Array
from fomlearn._solvers.line import fit_line

#: Without a slope that is significant at this level, there is no limit of detection.
SLOPE_LEVEL = 0.05


def slope_pvalue(found: PredictionErrors | None, y: Array, intercept: bool) -> float:
    """The p-value of the hypothesis that the predictions do not follow the concentration."""
    if found is None:
        return np.nan
    c, ones = y[found.rows], np.ones(len(found.rows))
    # The spread of held-out predictions is a leverage's worth too large.
    weights = ones / (1 + found.leverage) if found.held_out else found.weights
    line = fit_line(c, c + found.errors, ones if weights is None else weights, intercept)
    dof = min(line.dof, len(y) - 1 - intercept)
    if dof < 1 or not line.rss:
        return 0.0 if dof >= 1 else np.nan
    statistic = line.slope * np.sqrt(line.spread * dof / line.rss)
    return float(min(2 * special.stdtr(dof, -statistic), 1))
