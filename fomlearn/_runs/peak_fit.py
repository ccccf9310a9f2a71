"""The area of a peak from a fit of the standards' shape, with a free shift.

A sum gives the noise at the foot of a peak as much weight as that at its apex, and a fit does not.
But the fit is wrong for a peak of another shape, so every run is tested against the shape.
"""

from dataclasses import replace

import numpy as np
import scipy  # its signal module is slow to import, and loads on first use
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._runs import peak_shape
from fomlearn._runs.peak_area import Mixed, PeakFit, Split, StandardPeak

#: The share of runs with the standards' shape that are summed all the same. Even where a sum has
#: ten times the variance, and these runs ten times that, they add under 5% to the overall error.
DEPARTURE_LEVEL = 0.001
#: A change of width that is only this significant keeps the fit, and its effect is added to the
#: error. That raises the coverage of peaks that have not changed by 0.2 percentage points.
WIDTH_LEVEL = 0.05


def with_shape(peak: StandardPeak, profiles: list[Array]) -> StandardPeak:
    """This peak, to be fitted. ``profiles`` are those of the standards that gave it."""
    places = peak_shape.placed(peak.shape, *peak.reach, peak.width)[1]
    squared_areas = sum(profile.sum() ** 2 for profile in profiles)
    return replace(peak, fit=PeakFit(places, float(squared_areas)))


def refined(peak: StandardPeak, mixed: Mixed, summed: Split) -> Split:
    """The fitted peak if the run has the standards' shape and the fit is the more precise."""
    if peak.fit is None or summed.regression is None:
        return summed
    length, others = len(mixed.profile), [summed]
    regression = replace(summed.regression, summed=np.zeros(length, dtype=bool))
    if summed.located:
        columns = peak_shape.moved(peak.shape, length, summed.shift)
        fitted = regression.solve(columns[:, :2])
        others.append(regression.solve(columns))  # with a free width
    else:
        rows = np.minimum(np.arange(length), len(peak.shape) - 1)
        fitted = regression.solve_anywhere(peak.fit.places[rows])
    # The shape has the standards' noise in it, which counts for more in a larger peak.
    leverage = fitted.area**2 / max(peak.fit.squared_areas, 1e-300)
    pvalue = _agreement(fitted, others, mixed, leverage)
    misfit = max(fitted.misfit, summed.misfit)
    gains = fitted.noise + fitted.hidden + misfit < summed.noise + summed.hidden + summed.misfit
    if pvalue < DEPARTURE_LEVEL or not gains:
        return replace(summed, shape_pvalue=pvalue)
    if summed.located and _agreement(fitted, others[1:], mixed, leverage) < WIDTH_LEVEL:
        misfit += (others[1].area - fitted.area) ** 2
    return replace(
        fitted,
        misfit=misfit,
        located=summed.located,
        whole=summed.whole,
        distinct=summed.distinct,
        shape_pvalue=pvalue,
        fitted=True,
    )


def _agreement(fitted: Split, others: list[Split], mixed: Mixed, leverage: float) -> float:
    """The p-value of the hypothesis that only noise sets the other areas apart from the fitted.

    This is Hausman's test. It looks for just those changes of shape that would bias the fit.
    """
    size: Array = fitted.weights @ fitted.weights
    contrasts = np.array([each.weights - fitted.weights for each in others])
    lagged = scipy.signal.lfilter([1], [1, -mixed.memory], contrasts) @ contrasts.T
    values, vectors = np.linalg.eigh(lagged + lagged.T - contrasts @ contrasts.T)
    kept = values > 1e-9 * size
    if not (kept.any() and size * fitted.noise > 0):
        return np.nan
    noise = fitted.noise / (fitted.slow * size) * (1 + leverage)
    statistic = np.sum((contrasts @ mixed.profile @ vectors[:, kept]) ** 2 / values[kept]) / noise
    return float(special.chdtrc(kept.sum(), statistic))
