"""The bias of a model that shrinks or bends its predictions, from its held-out errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Line, fit_line
from fomlearn._uncertainty.distributions import noncentrality, t_quantile
from fomlearn._uncertainty.repeated_readings import effective_size

# The fewest standards from which the limits are taken, if there are as many.
_FEWEST_NEAR_ZERO = 10
#: Predictions with this slope against the truth turn 5% false negatives at the LOD into 10%.
LEAST_SLOPE = 0.89
# A bias of this many standard errors turns 5% false positives into 6%.
_SLIGHT_BIAS = 0.1
# The concentrations, as shares of the highest, at which a curved model is tried.
_RUNGS = np.array([0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.7])


@record("Response")
class Bias:
    """Per analyte, the line of held-out predictions against the truth: overall, and near zero."""

    offset: Array
    slope: Array
    blank_bias: Array
    blank_slope: Array
    #: The standard error of a blank, over what the errors of the whole range imply; and its dof.
    blank_scale: Array
    blank_dof: Array

    def widened(self, std: Array, prediction: Array) -> Array:
        """The std whose 95% interval about a biased prediction holds the truth 95% of the time."""
        truth = (prediction - self.offset) / np.where(self.slope > 0, self.slope, 1)
        bias, one_sided = np.abs(prediction - truth), special.ndtri(0.95)
        ratio = np.minimum(bias / np.maximum(std, 1e-300), 5)
        exact = std * np.sqrt(special.chndtrix(0.95, 1, ratio**2))
        return np.where(ratio < 5, exact, bias + one_sided * std) / special.ndtri(0.975)


def trend(found: PredictionErrors, y: Array) -> Line:
    """The line of the errors against the concentration, freed of the effect of holding out."""
    return _line(y[found.rows], found.errors / np.sqrt(1 + found.leverage), found.weights)


def held_out_slope(c: Array, errors: Array, weights: Array) -> float:
    """The slope of held-out predictions against the concentrations."""
    return float(1 + _line(c, errors, weights).slope)


def shrinking_trend(found: PredictionErrors, y: Array, weights: Array) -> Line | None:
    """The trend with these weights per standard, if the predictions clearly shrink."""
    line = trend(replace(found, weights=weights[found.rows]), y)
    dof = max(line.dof, 1)
    error = np.sqrt(line.rss / dof / line.spread)
    return line if line.slope < min(-t_quantile(0.995, dof) * error, LEAST_SLOPE - 1) else None


def less_trend(found: PredictionErrors, y: Array, line: Line) -> PredictionErrors:
    systematic = line.value(y[found.rows]) * np.sqrt(1 + found.leverage)
    return replace(found, errors=found.errors - systematic)


def of_analyte(
    found: PredictionErrors,
    y: Array,
    groups: Array | None,
    line: Line | None,
    blank_std: float,
    is_described: bool,
) -> tuple[float, ...]:
    """One analyte's value of each field of `Bias`.

    ``line`` is the errors' trend, or None if the variance already holds it. ``blank_std`` is what
    the variance model gives for a blank, and ``is_described`` says that it can be relied on there.
    """
    overall = (0.0, 1.0) if line is None else (line.intercept, 1 + line.slope)
    rungs = found.ladder if _is_curved(found.ladder) else None
    if is_described and rungs is None:
        return (*overall, *overall, 1.0, np.inf)
    c = y[found.rows]
    repeats = len(c) / len(set(found.rows))
    if rungs is None:
        own = found.errors / np.sqrt(1 + found.leverage)
        rows = _near_zero(c, c + own, found.rows)
    else:  # the lowest standards are the least changed by emptying
        own = rungs[:, 0]
        rows = _lowest(c, _FEWEST_NEAR_ZERO * repeats / len(c))
    near = _line(c[rows], own[rows])
    residuals = (own - near.value(c))[rows]
    tested, first = np.unique(found.rows[rows], return_index=True)
    size = effective_size(residuals[first], None if groups is None else groups[tested])
    dof = max(size - 2, 1)
    std = np.sqrt(np.mean(residuals**2) * size / dof * (1 + repeats * near.leverage(0.0)))
    slope = 1 + near.slope
    if rungs is not None:
        rise = rungs[rows] - near.value(c[rows, None])
        slope = _effective_slope(rise, np.abs(y).max() * _RUNGS, std, dof)
    return (*overall, near.intercept, slope, std / blank_std if blank_std > 0 else 1.0, dof)


def blank_bias(
    found: PredictionErrors, y: Array, mean: float, std: float, weights: Array | None = None
) -> tuple[float, float]:
    """The bias of a blank in units of its ``std``, and the share of the errors that is random.

    It comes from the slope of the errors about the standards' ``mean`` concentration.
    """
    root = 1.0 if weights is None else np.sqrt(weights[found.rows])
    errors = root * found.scaled
    spread = root * (y[found.rows] - mean)
    slope = (spread @ errors) / (spread @ spread)
    random = errors - slope * spread
    share = np.sqrt((random @ random + 1e-300) / (errors @ errors + 1e-300))
    return float(-mean * slope / std if std > 1e-9 * np.abs(y).max() else 0.0), float(share)


def lifts_blanks(found: PredictionErrors, y: Array, optimism: float) -> bool:
    """Whether a regression of ``y`` on the signals shrinks enough to raise the false positives.

    It shrinks towards the mean by the share of the variance of ``y`` that it leaves unexplained.
    """
    c = y[found.rows]
    weights = np.ones(len(c)) if found.weights is None else found.weights
    line = _line(c, c, weights)
    variance = optimism * np.mean(weights * found.errors**2 / (1 + found.leverage))
    shrinkage = variance * len(c) / line.spread
    return bool(shrinkage * np.average(c, weights=weights) > _SLIGHT_BIAS * np.sqrt(variance))


def ladder(
    predict: Callable[[Array], Array], X: Array, Y: Array, held_out: Array, levels: Array
) -> Array | None:
    """What a model predicts for held-out standards whose analyte is set to low levels.

    A curved model errs most beyond its standards, where blanks lie, and the standards' own errors
    do not show that. The analyte's signal comes from the lower half of the training standards X
    and Y. The result has the shape (n_held_out, n_analytes, n_rungs).
    """
    if np.isnan(X).any() or np.isnan(held_out).any():
        return None
    found = np.empty((*levels.shape, len(_RUNGS)))
    for i, (y, level) in enumerate(zip(Y.T, levels.T)):
        rows = _lowest(y, 0.5)
        spread = y[rows] - y[rows].mean() * bool(np.ptp(y[rows]))
        signal = np.tensordot(spread / (spread @ spread), X[rows], 1)
        change = np.multiply.outer(np.abs(y).max() * _RUNGS - level[:, None], signal)
        changed = (held_out[:, None] + change).reshape(-1, *signal.shape)
        found[:, i] = predict(changed)[:, i].reshape(len(level), -1)
    return found if np.isfinite(found).all() else None


def _bend(found: Array) -> Array:
    """How far each ladder departs from the straight line between its ends."""
    return np.asarray(found - found[:, :1] - (found[:, -1:] - found[:, :1]) * _RUNGS / _RUNGS[-1])


def bends(found: Array, std: float) -> bool:
    """Whether one analyte's ladders bend noticeably, beside errors of this size."""
    return bool(np.sqrt(np.mean(_bend(found) ** 2, axis=0)).max() > _SLIGHT_BIAS * std)


def _is_curved(found: Array | None) -> bool:
    return found is not None and bool(np.abs(_bend(found)).max() > 1e-5 * np.abs(found).max())


def _effective_slope(rise: Array, levels: Array, std: float, dof: float) -> float:
    """The slope of a straight response that would have this ladder's LOD at 5% and 5%.

    ``rise`` holds predictions less a blank's, a column per level. Their spread may grow with it.
    """
    critical, delta = t_quantile(0.95, dof) * std, noncentrality(0.05, 0.05, dof)
    spread = rise.std(axis=0)
    margin = (delta * std - critical) * np.maximum(spread / max(spread[0], 1e-300), 1)
    gap = rise.mean(axis=0) - np.minimum(margin, 3 * spread + delta * std) - critical
    first = int(np.argmax(gap > 0))
    if not first:
        return 0.0
    return float(
        delta * std / np.interp(0, gap[first - 1 : first + 1], levels[first - 1 : first + 1])
    )


def _line(c: Array, values: Array, weights: Array | None = None) -> Line:
    return fit_line(c, values, np.ones(len(c)) if weights is None else weights, bool(np.ptp(c)))


def _lowest(c: Array, share: float) -> Array:
    """The positions of this share of the lowest standards, or of enough to hold three levels."""
    levels = np.unique(c)
    top = np.quantile(c, min(share, 1), method="inverted_cdf")
    return np.flatnonzero(c <= max(top, levels[:3][-1]))


def _near_zero(c: Array, predicted: Array, standard: Array) -> Array:
    """The positions of the standards that describe the model near zero.

    Their number grows as n to the power 0.8, the rate at which a local line best trades bias
    against variance. More are taken until they show a clear slope.
    """
    n = len(np.unique(standard))
    share = max(n**0.8, _FEWEST_NEAR_ZERO) / n
    while True:
        rows = _lowest(c, share)
        line = _line(c[rows], predicted[rows])
        dof = max(line.dof, 1)
        if share >= 1 or line.slope > t_quantile(0.9999, dof) * np.sqrt(
            line.rss / dof / line.spread
        ):
            return rows
        share *= 1.25
