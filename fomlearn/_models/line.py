"""The classical calibration line or curve, of one signal or of a few proportional ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fomlearn._core.records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._solvers import line as solver
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.cross_validation import effective_variance
from fomlearn._uncertainty.curves import CurveErrors, ReadOffLines
from fomlearn._uncertainty.growth import Profile, level_variances
from fomlearn._uncertainty.outlier_limits import as_limit, rounding_floor, white_residual_limit
from fomlearn._uncertainty.variance_choice import diagnose
from fomlearn.exceptions import ModelWarning

#: Fits one analyte's line with these weights, and gives its errors.
FitOne = Callable[[int, Array], tuple[Any, PredictionErrors]]


@record("LineModel")
class LineModel(Model, ReadOffLines):
    """A line or a curve per analyte, of the signals' first principal component."""

    lines: Sequence[Line | Curve]
    centre: Array
    axis: Array
    residual_limit: float
    #: Per analyte, how the noise grows with its concentration.
    profiles: list[Profile | None]

    def off_axis(self, X: Array) -> Array:
        centred = X - self.centre
        return np.sum((centred - np.outer(centred @ self.axis, self.axis)) ** 2, axis=1)

    def noise(self, Y: Array) -> Array:
        pairs = zip(self.profiles, Y.T)
        return np.transpose([np.ones(len(c)) if p is None else p.at(c)[0] for p, c in pairs])

    def linearize(self, X: Array) -> Linearization:
        prediction, leverage, blank = read_lines(self.lines, (X @ self.axis)[:, None])
        slope = np.transpose([line.slope_at(c) for line, c in zip(self.lines, prediction.T)])
        energy, relative = self.off_axis(X)[:, None], slope / [line.slope for line in self.lines]
        most, spread = (
            self.residual_limit * (self.noise(prediction) + leverage),
            np.sqrt(energy / max(X.shape[1] - 1, 1)),
        )
        beyond = relative < solver.FLATTEST * 1.01
        return Linearization(
            prediction,
            self.axis / slope[:, :, None],
            leverage,
            blank,
            residual_std=spread,
            residual_limit=as_limit(spread, energy, most),
            outlier=(energy > most) | beyond,
            unit_signal=np.abs(slope),
            reason=np.where(beyond, "signal beyond the curve's turn", "signals out of proportion"),
        )


def read_lines(lines: Sequence[Line | Curve], scores: Array) -> tuple[Array, Array, Array]:
    """Prediction, leverage and blank leverage, from a column of scores per line."""
    columns = np.broadcast_to(scores, (len(scores), len(lines))).T
    prediction = np.column_stack([line.invert(score) for line, score in zip(lines, columns)])
    leverage = np.column_stack([line.leverage(c) for line, c in zip(lines, prediction.T)])
    return prediction, leverage, np.array([line.leverage(0.0) for line in lines])


def line_errors(
    line: Line | Curve, c: Array, score: Array, weights: Array, spent: float
) -> PredictionErrors:
    """The residuals in concentration units. The fit took ``spent`` parameters."""
    slope = line.slope_at(c) * np.ones(len(c))
    errors, steepness = (score - line.value(c)) / slope, (slope / line.slope) ** 2
    found = PredictionErrors(errors, weights * line.leverage(c), spent, np.arange(len(c)), False)
    found = replace(found, noise_factor=1 / steepness, weights=weights * steepness)
    if isinstance(line, Line):
        return found
    return replace(CurveErrors(**vars(found), curve=line), design=line.design(c) / slope[:, None])


def weighted_lines(
    fit_one: FitOne, weights: Array, standards: Standards
) -> tuple[list[Any], list[PredictionErrors]]:
    """Fit each analyte's line, and again with new weights if its errors grow with concentration."""
    fits = [fit_one(i, column) for i, column in enumerate(weights.T)]
    usable = [errors if len(errors.rows) > errors.n_parameters else None for _, errors in fits]
    for i, found in enumerate(diagnose(usable, standards)):
        if found and found.grows:
            fits[i] = fit_one(i, weights[:, i] * found.evidence.cost / found.variance)
    return [line for line, _ in fits], [errors for _, errors in fits]


def line_blanks(lines: Sequence[Line | Curve], gradient: Array) -> Linearization:
    return Linearization.of_blanks(gradient, np.array([[line.leverage(0.0)] * 2 for line in lines]))


def fit_line_model(standards: Standards, degree: int) -> Calibration:
    X, Y, intercept, groups = standards.X, standards.Y, standards.intercept, standards.groups
    centre, axis, share = _first_component(X, standards.weights, intercept)
    signal, (weights, stated) = X @ axis, _stated_weights(standards)
    if (counted := _counting_noise(standards)) is not None:
        weights, stated = 1 / counted.at(Y)[0], [counted]
        standards = replace(standards, weights=weights[:, 0])

    def fit_one(i: int, own: Array) -> tuple[Any, PredictionErrors]:
        line = _fit(Y[:, i], signal, own, intercept, degree)
        found = line_errors(line, Y[:, i], signal, own, degree + intercept)
        return line, replace(found, noise_factor=found.noise_factor / weights[:, i])

    lines, found = weighted_lines(fit_one, weights, standards)
    slope, offset = np.transpose([(line.slope, line.intercept) for line in lines])
    relative = [np.asarray(each.weights) for each in found]
    used = [w * (line.slope / line.slope_at(c)) ** 2 for w, line, c in zip(relative, lines, Y.T)]
    profiles = [
        given or Profile.through(*level_variances(c, w)) for given, c, w in zip(stated, Y.T, used)
    ]
    noise, dofs = np.transpose(
        [
            effective_variance(replace(e, noise_factor=1 / w) if a.dof > 0 else None, groups)
            for e, w, a in zip(found, relative, lines)
        ]
    )
    model, free = LineModel(lines, centre, axis, np.inf, profiles), X.shape[1] - 1
    if free and dofs.min() > 0:
        energy = model.off_axis(X) / model.noise(Y)[:, 0]
        limit = white_residual_limit(energy.sum() / (free * dofs[0]), free, free * dofs[0])
        model = replace(model, residual_limit=max(limit, rounding_floor(np.mean(signal**2))))
        found = [replace(each, residual_std=np.sqrt(energy / free)) for each in found]
    # Repeated readings of one solution do not show the pure error.
    tests = [solver.lack_of_fit(c, signal, w, a) for c, w, a in zip(Y.T, used, lines)]
    statistic, pvalue = np.transpose(tests) * (1 if groups is None else np.nan)
    per_analyte: dict[str, Any] = {
        "line_slope_": slope,
        "line_intercept_": offset,
        "line_curvature_": [getattr(line, "curvature", 0.0) for line in lines],
        "residual_std_": np.sqrt(noise) * np.abs(slope),
        "variance_growth_": [
            np.ptp(1 / w) / np.max(c**2) * bool(profile and (counted or not given))
            for given, profile, w, c in zip(stated, profiles, used, Y.T)
        ],
        "lack_of_fit_statistic_": statistic,
        "lack_of_fit_pvalue_": pvalue,
    }
    if degree == 1:
        per_analyte |= {"coef_": axis / slope[:, None], "intercept_": -offset / slope}
    attributes = {name: standards.like_y(values) for name, values in per_analyte.items()}
    curve = "Narrow the range, or use degree=2." if degree == 1 else "Narrow the range."
    return Calibration(
        model,
        [each if line.dof > 0 else None for each, line in zip(found, lines)],
        line_blanks(lines, axis / slope[:, None]),
        {**attributes, "explained_variance_ratio_": share},
        residual_variance=noise * slope**2,
        residual_dof=dofs.min(),
        advice={"curvature": curve},
        profiles=stated,
    )


def _fit(c: Array, signal: Array, weights: Array, intercept: bool, degree: int) -> Line | Curve:
    if degree == 2 and len(np.unique(c[(c != 0) | intercept])) < 2 + intercept:
        raise ValueError(
            f"A curve of degree 2 needs standards at {2 + intercept} or more concentrations. Add "
            "levels, or use degree=1."
        )
    line = (solver.fit_curve if degree == 2 else solver.fit_line)(c, signal, weights, intercept)
    if abs(line.slope) * np.abs(c).max() <= 1e-12 * np.abs(signal).max():
        raise ValueError("The signal does not change with concentration: check X and y.")
    if np.any(line.slope_at(c) / line.slope <= solver.FLATTEST):
        raise ValueError(
            "The fitted curve turns between zero and the highest standard, so one signal would "
            "give two concentrations. Drop the standards at which the detector saturates, or use "
            "degree=1."
        )
    return line


def _counting_noise(standards: Standards) -> Profile | None:
    """The noise of one signal of whole counts, if it scatters just as counts do.

    Its variance then equals the signal. So the intercept gives a blank's noise, which otherwise
    only replicate blanks could show.
    """
    counts, c = standards.X[:, 0], standards.Y[:, 0]
    free = standards.variance == "auto" and standards.noise is None and standards.weights is None
    single = standards.X.shape[1] == standards.Y.shape[1] == 1 and len(c) >= 6 and c.min() >= 0
    if not (free and single and np.array_equal(counts, np.abs(counts).round())):
        return None
    expected = counts + 1  # one more count keeps the false positives of a low background in check
    for _ in range(4):
        line = solver.fit_line(c, counts, 1 / expected, standards.intercept)
        floor = max(line.intercept, 0) + 1
        expected = floor + max(line.slope, 0) * c
    if not 0.005 < special.chdtr(line.dof, line.rss) < 0.995 or expected.max() < 4 * expected.min():
        return None
    levels = np.array([0, 1e6 * c.max()])
    return Profile.of_own(levels, 1 + line.slope * levels / floor)


def _stated_weights(standards: Standards) -> tuple[Array, list[Profile | None]]:
    """The weights relative to a blank's, a column per analyte, and what they say of the noise."""
    if standards.weights is None:
        return np.ones(standards.Y.shape), [None] * standards.Y.shape[1]
    columns, profiles = [], []
    for c in standards.Y.T:
        columns.append(standards.weights * np.interp(0, *level_variances(c, standards.weights)))
        profiles.append(Profile.through(*level_variances(c, columns[-1])))
    return np.transpose(columns), profiles


def _first_component(
    X: Array, weights: Array | None, intercept: bool
) -> tuple[Array, Array, float]:
    """The centre of the signals, their first principal axis, and its share of their variance."""
    weights = np.ones(len(X)) if weights is None else weights
    centre = np.average(X, axis=0, weights=weights) * intercept
    centred = (X - centre) * np.sqrt(weights / weights.mean())[:, None]
    values, axes = np.linalg.svd(centred, full_matrices=False)[1:]
    if values[0] <= 1e-13 * np.linalg.norm(X):
        raise ValueError("X does not vary between the standards: nothing can be calibrated.")
    share = float(values[0] ** 2 / (values @ values))
    if share < 0.98:
        warn(
            f"One principal component explains only {share:.1%} of the signals, so they are not "
            "proportional. Drop the signal that something else contributes to, or use "
            "PLSRegressor.",
            ModelWarning,
        )
    return centre, axes[0] * (1 if axes[0].sum() >= 0 else -1), share
