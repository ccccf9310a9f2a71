"""The bias of a model that shrinks or bends its predictions, from its held-out errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Line, fit_line
from fomlearn._uncertainty.cross_validation import effective_size
from fomlearn._uncertainty.days import Days
from fomlearn._uncertainty.distributions import noncentrality, t_quantile
from fomlearn._uncertainty.growth import Profile

# The fewest standards from which the limits are taken, if there are as many.
_FEWEST_NEAR_ZERO = 10
# The concentrations, as shares of the highest, at which a curved model is tried.
_RUNGS = np.array([0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.7])


@record("Response")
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
        cls,
        errors: Sequence[PredictionErrors],
        Y: Array,
        groups: Array | None,
        blank_std: Array,
        profiles: Sequence[Profile | None],
        days: Sequence[Days | None],
    ) -> "Response":
        """``blank_std`` is what the whole range implies for a blank on the analyte's own line."""
        columns = []
        for found, y, usual, profile, by_day in zip(errors, Y.T, blank_std, profiles, days):
            c, line = y[found.rows], overall_line(found, y)
            if profile is not None and not _is_curved(found.ladder):
                # The profile already describes the scatter of a blank.
                columns.append((*_shrinkage(found, y, profile) * 2, 1.0, np.inf))
                continue
            if by_day is not None and not _is_curved(found.ladder):
                # The days' own lines say more about a blank than the lowest standards do.
                columns.append((*(line.intercept, 1 + line.slope) * 2, 1.0, np.inf))
                continue
            own = found.errors / np.sqrt(1 + found.leverage)
            rows, repeats = (
                _near_zero(c, c + own, found.rows),
                len(c) / len(set(found.rows)),
            )
            near = _line(c[rows], own[rows])
            ladder = found.ladder if _is_curved(found.ladder) else None
            if ladder is not None:  # the lowest standards are the least changed by emptying
                own, rows = ladder[:, 0], _lowest(c, _FEWEST_NEAR_ZERO * repeats / len(c))
                near = _line(c[rows], own[rows])
            residuals = (own - near.intercept - near.slope * c)[rows]
            tested, first = np.unique(found.rows[rows], return_index=True)
            size = effective_size(residuals[first], None if groups is None else groups[tested])
            dof = max(size - 2, 1)
            std = np.sqrt(np.mean(residuals**2) * size / dof * (1 + repeats * near.leverage(0.0)))
            slope = 1 + near.slope
            if ladder is not None:
                rise = ladder[rows] - (near.intercept + near.slope * c[rows, None])
                slope = _effective_slope(rise, np.abs(y).max() * _RUNGS, std, dof)
            scale = std / usual if usual > 0 else 1.0
            columns.append((line.intercept, 1 + line.slope, near.intercept, slope, scale, dof))
        return cls(*np.transpose(columns))

    def widened(self, std: Array, prediction: Array) -> Array:
        """The std whose 95% interval about a biased prediction holds the truth 95% of the time."""
        truth = (prediction - self.offset) / np.where(self.slope > 0, self.slope, 1)
        bias, one_sided = np.abs(prediction - truth), special.ndtri(0.95)
        ratio = np.minimum(bias / np.maximum(std, 1e-300), 5)
        exact = std * np.sqrt(special.chndtrix(0.95, 1, ratio**2))
        return np.where(ratio < 5, exact, bias + one_sided * std) / special.ndtri(0.975)


def overall_line(found: PredictionErrors, y: Array) -> Line:
    """The line of the errors against the concentration, freed of the effect of holding out."""
    own = found.errors / np.sqrt(1 + found.leverage)
    return _line(y[found.rows], own, found.weights)


def _shrinkage(found: PredictionErrors, y: Array, profile: Profile) -> tuple[float, float]:
    """The offset and slope of the predictions where the noise grows, if they clearly shrink.

    The model's own weighting shows whether they do. The errors of the high standards tilt that
    line too much to read a blank off it, so the figures come from a line weighted by the noise.
    """
    line = overall_line(found, y)
    dof = max(line.dof, 1)
    if line.slope > -t_quantile(0.9, dof) * np.sqrt(line.rss / dof / line.spread):
        return 0.0, 1.0
    line = overall_line(replace(found, weights=1 / profile.at(y[found.rows])[0]), y)
    return line.intercept, 1 + line.slope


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


def _is_curved(found: Array | None) -> bool:
    if found is None:
        return False
    straight = found[:, :1] + (found[:, -1:] - found[:, :1]) * _RUNGS / _RUNGS[-1]
    return bool(np.abs(found - straight).max() > 1e-5 * np.abs(found).max())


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
