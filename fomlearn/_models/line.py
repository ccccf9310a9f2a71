"""The classical calibration line, of one signal or of a few proportional ones."""

from typing import Any

import numpy as np

from fomlearn._errors.held_out import effective_variance
from fomlearn._errors.outliers import rounding_floor, white_residual_limit
from fomlearn._records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._solvers import line as solver
from fomlearn._solvers.line import Line
from fomlearn._storage import record
from fomlearn._typing import Array
from fomlearn._validation import warn
from fomlearn.exceptions import ModelWarning

# "auto" leaves the ordinary line only for growth that is both clear and large.
_GROWTH_P_VALUE, _GROWTH_STD_RATIO = 0.005, 3.0


@record
class Growth:
    growth: float = 0.0
    table: Array | None = None
    information: Array | None = None
    dof: float = np.inf

    def at(self, c: Array) -> Array:
        """Noise variance at these concentrations, and its dof, relative to the line's."""
        factor, dof = 1 + self.growth * c**2, np.ones(len(c))
        if self.table is not None:
            factor = np.interp(c, *self.table)
        elif self.growth:
            shares = np.column_stack([1 / factor, 1 - 1 / factor])
            dof = np.clip(1 / np.vecdot(shares @ self.information, shares), 1 / self.dof, 1)
        return np.array([factor, dof])


@record
class LineModel(Model):
    """A line per analyte, of the signals' first principal component."""

    lines: list[Line]
    centre: Array
    axis: Array
    residual_limit: float
    growth: list[Growth]

    @property
    def slope(self) -> Array:
        return np.array([line.slope for line in self.lines])

    def off_axis(self, X: Array) -> Array:
        centred = X - self.centre
        return np.sum((centred - np.outer(centred @ self.axis, self.axis)) ** 2, axis=1)

    def linearize(self, X: Array) -> Linearization:
        prediction, leverage, blank = read_lines(self.lines, (X @ self.axis)[:, None])
        energy = self.off_axis(X)[:, None]
        noise = [g.at(np.maximum(c, 0))[0] for g, c in zip(self.growth, prediction.T)]
        return Linearization(
            prediction,
            (self.axis / self.slope[:, None])[None],
            leverage,
            blank,
            residual_std=np.sqrt(energy / max(X.shape[1] - 1, 1)),
            outlier=energy > self.residual_limit * (np.transpose(noise) + leverage),
            unit_signal=np.abs(self.slope),
        )


def read_lines(lines: list[Line], scores: Array) -> tuple[Array, Array, Array]:
    """Prediction, leverage and blank leverage, from a column of scores per line."""
    slope, offset = np.transpose([(line.slope, line.intercept) for line in lines])
    prediction = (scores - offset) / slope
    leverage = np.column_stack([line.leverage(c) for line, c in zip(lines, prediction.T)])
    return prediction, leverage, np.array([line.leverage(0.0) for line in lines])


def line_errors(
    line: Line, c: Array, score: Array, weights: Array, spent: float
) -> PredictionErrors:
    """The residuals in concentration units. The fit took ``spent`` parameters."""
    errors, hat = (score - line.intercept) / line.slope - c, weights * line.leverage(c)
    return PredictionErrors(errors, hat, spent, np.arange(len(c)), False, 1 / weights)


def line_blanks(lines: list[Line], gradient: Array) -> Linearization:
    return Linearization.of_blanks(gradient, np.array([[line.leverage(0.0)] * 2 for line in lines]))


def fit_line_model(standards: Standards, intercept: bool, variance: str) -> Calibration:
    X, Y, k = standards.X, standards.Y, standards.Y.shape[1]
    centre, axis, share = _first_component(X, standards.weights, intercept)
    signal, lines, errors, growth, tests = X @ axis, [], [], [], []
    for name, c in zip(standards.analytes, Y.T):
        weights, table, rise = standards.weights, None, 0.0
        if weights is None:
            rise = _choose_growth(c, signal, intercept, variance, standards.noise is not None)
            weights = 1 / (1 + rise * c**2)
        else:
            levels, level = np.unique(c, return_inverse=True)
            variances = np.bincount(level, 1 / weights) / np.bincount(level)
            at_zero = np.interp(0, levels, variances)
            weights, table = weights * at_zero, np.array([levels, variances / at_zero])
        line = solver.fit_line(c, signal, weights, intercept)
        if abs(line.slope) * np.abs(c).max() <= 1e-12 * np.abs(signal).max():
            raise ValueError("The signal does not change with concentration: check X and y.")
        found = line_errors(line, c, signal, weights, 1 + intercept)
        information = solver.growth_information(c, rise, found.leverage) * line.dof
        lines.append(line)
        errors.append(found if line.dof > 0 else None)
        dof = effective_variance(errors[-1], standards.groups)[1]
        growth.append(Growth(rise, table, information, dof))
        # Repeated readings of one solution do not show the pure error.
        grouped = standards.groups is not None
        tests.append(
            np.full(2, np.nan) if grouped else solver.lack_of_fit(c, signal, weights, line)
        )
        if tests[-1][1] < 0.001:
            warn(
                f"A straight line does not fit the replicates of analyte '{name}' (p = "
                f"{tests[-1][1]:.1g}). Narrow the range, or pass groups if they are repeated "
                "readings of one solution.",
                ModelWarning,
            )
    slope, offset = np.transpose([(line.slope, line.intercept) for line in lines])
    noise, dofs = np.transpose([effective_variance(each, standards.groups) for each in errors])
    model, free = LineModel(lines, centre, axis, np.inf, growth), X.shape[1] - 1
    if free and dofs.min() > 0:
        pooled = np.sum(model.off_axis(X) / growth[0].at(np.maximum(Y[:, 0], 0))[0]) / (
            free * dofs[0]
        )
        limit = white_residual_limit(pooled, free, free * dofs[0])
        model = LineModel(
            lines, centre, axis, max(limit, rounding_floor(np.mean(signal**2))), growth
        )
    per_analyte: dict[str, Any] = {
        "coef_": axis / slope[:, None],
        "intercept_": -offset / slope,
        "line_slope_": slope,
        "line_intercept_": offset,
        "residual_std_": np.sqrt(noise) * np.abs(slope),
        "variance_growth_": [each.growth for each in growth],
        "lack_of_fit_statistic_": np.reshape(tests, (k, 2))[:, 0],
        "lack_of_fit_pvalue_": np.reshape(tests, (k, 2))[:, 1],
    }
    attributes = {name: standards.like_y(values) for name, values in per_analyte.items()}
    grows = any(each.growth or each.table is not None for each in growth)
    return Calibration(
        model,
        errors,
        line_blanks(lines, per_analyte["coef_"]),
        {**attributes, "explained_variance_ratio_": share},
        residual_variance=noise * slope**2,
        residual_dof=dofs.min(),
        growth=growth if grows else (),
    )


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


def _choose_growth(c: Array, signal: Array, intercept: bool, variance: str, stated: bool) -> float:
    if variance not in ("auto", "constant", "growing"):
        raise ValueError(f"variance must be 'auto', 'constant' or 'growing'; got {variance!r}.")
    # Identical readings, such as blanks that an integrator reports as 0, do not show the noise.
    c, signal = np.unique(np.column_stack([c, signal]), axis=0).T
    if variance == "constant" or (variance == "auto" and (stated or len(c) < 6)):
        return 0.0
    if len(c) < 6:
        raise ValueError(f"variance='growing' needs at least 6 distinct readings; got {len(c)}.")
    if solver.fit_line(c, signal, np.ones(len(c)), intercept).rss <= 1e-20 * signal @ signal:
        return 0.0
    growth, p_value = solver.fit_growth(c, signal, intercept)
    rise = np.sqrt((1 + growth * np.max(c**2)) / (1 + growth * np.min(c**2)))
    clear = p_value < _GROWTH_P_VALUE and rise > _GROWTH_STD_RATIO
    return growth if clear or variance == "growing" else 0.0
