"""The classical calibration line or curve, of one signal or of a few proportional ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fomlearn._core.records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._solvers import line as solver
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.constant_variance import NO_ESTIMATE, Estimate, pooled_variance
from fomlearn._uncertainty.curves import CurveErrors, ReadOffLines
from fomlearn._uncertainty.outlier_limits import as_limit, rounding_floor, white_residual_limit
from fomlearn._uncertainty.solution_means import as_scatter
from fomlearn._uncertainty.stated_variance import level_variances
from fomlearn._uncertainty.variance_choice import Choice, after_refit, choose
from fomlearn._uncertainty.variance_function import VarianceFunction
from fomlearn._uncertainty.variance_shapes import Borrowed, Shapes, growth
from fomlearn.exceptions import ModelWarning

# A line whose standard deviation rises less than this over the range gains little from weights. It
# stays the ordinary line, with its published values, and only its figures follow the growth.
_LEAST_RISE = 3.0
# The level at which the scatter between several signals is taken to grow. Missing that growth would
# flag sound samples at the top.
_GROWTH_LEVEL = 0.1

#: Fits one analyte's line with these weights, and gives its errors.
FitOne = Callable[[int, Array], tuple[Any, PredictionErrors]]


@record("LineModel")
class LineModel(Model, ReadOffLines):
    """A line or a curve per analyte, of the signals' first principal component."""

    lines: Sequence[Line | Curve]
    centre: Array
    axis: Array
    residual_limit: float
    #: Per analyte, how the noise off the axis grows with its concentration.
    functions: list[VarianceFunction | None]

    def off_axis(self, X: Array) -> Array:
        centred = X - self.centre
        return np.sum((centred - np.outer(centred @ self.axis, self.axis)) ** 2, axis=1)

    def noise(self, Y: Array) -> Array:
        pairs = zip(self.functions, Y.T)
        return np.transpose([each.own_at(c) if each else np.ones(len(c)) for each, c in pairs])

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


class WeightedLines(NamedTuple):
    lines: list[Any]
    errors: list[PredictionErrors]
    choices: list[Choice | None]


def weighted_lines(fit_one: FitOne, weights: Array, standards: Standards) -> WeightedLines:
    """Fit each analyte's line. If its errors grow and no weights were given, weight it by them."""
    lines, errors = map(list, zip(*(fit_one(i, column) for i, column in enumerate(weights.T))))
    usable = [each if len(each.rows) > each.n_parameters else None for each in errors]
    choices = choose(usable, standards)
    for i, choice in enumerate(choices):
        if choice is None or choice.function != "growing" or standards.stated_variance:
            continue
        if choice.rise >= _LEAST_RISE or standards.variance == "growing":
            variance = choice.mean_variance / choice.residuals.relative
            lines[i], errors[i] = fit_one(i, weights[:, i] / variance)
            choices[i] = after_refit(choice, errors[i], standards)
    return WeightedLines(lines, errors, choices)


def line_blanks(lines: Sequence[Line | Curve], gradient: Array) -> Linearization:
    return Linearization.of_blanks(gradient, np.array([[line.leverage(0.0)] * 2 for line in lines]))


def fit_line_model(standards: Standards, degree: int) -> Calibration:
    X, Y, intercept, groups = standards.X, standards.Y, standards.intercept, standards.groups
    axis, share = _first_component(X, standards.weights, intercept)
    signal = X @ axis
    given = np.ones(Y.shape) if standards.analyte_weights is None else standards.analyte_weights

    def fit_one(i: int, weights: Array) -> tuple[Any, PredictionErrors]:
        line = _fit(Y[:, i], signal, weights, intercept, degree)
        return line, line_errors(line, Y[:, i], signal, weights, degree + intercept)

    lines, found, choices = weighted_lines(fit_one, given, standards)
    slope, offset = np.transpose([(line.slope, line.intercept) for line in lines])
    used = [each.weights * np.asarray(each.noise_factor) for each in found]
    implied = [VarianceFunction.through(*level_variances(c, w)) for c, w in zip(Y.T, used)]
    functions = [each if each.varies else None for each in standards.stated_variance or implied]
    noise, dofs = np.transpose([_blank_noise(*each, groups) for each in zip(choices, used)])
    # The precise standards show best where the axis lies.
    centre = np.average(X, axis=0, weights=used[0]) * intercept
    model, free = LineModel(lines, centre, axis, np.inf, functions), X.shape[1] - 1
    if free and dofs.min() > 0:
        model = _with_flag(model, standards, choices, dofs[0])
        energy = model.off_axis(X) / model.noise(Y)[:, 0]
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
            np.ptp(1 / w) / np.max(c**2) if function and standards.weights is None else 0.0
            for function, w, c in zip(functions, used, Y.T)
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
        choices=choices,
    )


def _with_flag(
    model: LineModel, standards: Standards, choices: list[Choice | None], dof: float
) -> LineModel:
    """The model with a limit on how far the signals may be out of proportion.

    That scatter has a variance of its own. An error of preparation changes all signals alike, so it
    can grow along the line, and be weighted for, while the scatter off the line stays as it is.
    """
    energy, free = model.off_axis(standards.X), len(model.axis) - 1
    functions: list[VarianceFunction | None] = [None] * len(choices)
    noise_dof, rows = free * dof, np.repeat(np.arange(len(energy)), free)
    for i, choice in enumerate(choices):
        if choice is None or not energy.all():
            continue
        scatter = as_scatter(choice.source.residuals, rows, np.sqrt(energy / free)[rows])
        shapes = Shapes(replace(scatter, curve=None, relative=np.ones(len(rows))))
        if shapes.growth_pvalue < _GROWTH_LEVEL:
            levels = scatter.top * np.append(0, np.geomspace(1e-6, 1e3, 91))
            own, own_dof = shapes.growing(Borrowed()).average(1 + growth(shapes.source, levels))
            functions[i] = VarianceFunction.of_own(levels, own / own[0])
            noise_dof = min(noise_dof, own_dof[0])
    model = replace(model, functions=functions)
    variance = np.sum(energy / model.noise(standards.Y)[:, 0]) / (free * dof)
    least = rounding_floor(np.mean((standards.X @ model.axis) ** 2))
    return replace(
        model, residual_limit=max(white_residual_limit(variance, free, noise_dof), least)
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


def _blank_noise(choice: Choice | None, weights: Array, groups: Array | None) -> Estimate:
    """The variance about the line of a standard with a weight of 1."""
    if choice is None:
        return NO_ESTIMATE
    if np.ptp(weights) > 1e-9 and not choice.source.stated:
        return pooled_variance(choice.source.errors, groups, 1 / weights)
    return choice.source.pooled


def _first_component(X: Array, weights: Array | None, intercept: bool) -> tuple[Array, float]:
    """The signals' first principal axis, and its share of their variance."""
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
    return axes[0] * (1 if axes[0].sum() >= 0 else -1), share
