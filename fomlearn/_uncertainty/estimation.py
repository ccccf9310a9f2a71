"""From a calibration and the choices about its variance to its error model."""

from dataclasses import dataclass, replace

import numpy as np

from fomlearn._core.records import Calibration, Standards
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line, fit_line
from fomlearn._uncertainty import bias
from fomlearn._uncertainty.constant_variance import NO_ESTIMATE, Estimate, Scatter, pooled_variance
from fomlearn._uncertainty.curves import ReadOffLines
from fomlearn._uncertainty.days import Days, on_average_day
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.fitted_variance import fit_variance_function, with_readings
from fomlearn._uncertainty.repeated_readings import shared_part, solutions
from fomlearn._uncertainty.residuals import Residuals
from fomlearn._uncertainty.slope_test import SLOPE_LEVEL, slope_pvalue
from fomlearn._uncertainty.solution_means import of_means
from fomlearn._uncertainty.stated_variance import has_floor, of_references
from fomlearn._uncertainty.variance_choice import Choice, with_choices
from fomlearn._uncertainty.variance_function import VarianceFunction


@dataclass(frozen=True)
class Estimation:
    """An error model with the evidence behind it, which the checks read."""

    errors: ErrorModel
    choices: list[Choice | None]
    slope_pvalues: Array


@dataclass(frozen=True)
class _Variance:
    """One analyte's part of the error model."""

    observed: Estimate = NO_ESTIMATE
    resolved: Estimate = NO_ESTIMATE
    function: VarianceFunction | None = None
    #: The trend of the errors that is left to the bias. A fitted function holds any other.
    trend: Line | None = None
    days: Days | None = None
    shared: float = 0.0
    overlap: float = 1.0


def estimate(found: Calibration, standards: Standards) -> Estimation:
    choices = list(with_choices(found, standards).choices)
    columns = list(zip(found.errors, standards.Y.T))
    lines = _lines(found, standards)
    parts = [
        _variance(found, standards, choice, line) if choice else _unseen(standards, i)
        for i, (choice, line) in enumerate(zip(choices, lines))
    ]
    pvalues = np.array([slope_pvalue(each, c, standards.intercept) for each, c in columns])
    references = []
    if standards.reference_variance is not None:
        triples = zip(standards.reference_variance.T, standards.Y.T, lines)
        references = [of_references(*each) for each in triples]
    bounds = [_bounds(c, standards.intercept, each) for c, each in zip(standards.Y.T, choices)]
    errors = ErrorModel(
        observed=Scatter.of([part.observed for part in parts]),
        resolved=Scatter.of([part.resolved for part in parts]),
        blanks=found.blanks,
        residual_variance=found.residual_variance,
        residual_dof=found.residual_dof,
        noise_inflation=found.noise_inflation,
        bounds=np.transpose(bounds),
        top=standards.Y.max(axis=0),
        quantization=_quantization(found, standards, choices),
        lines=lines,
        functions=[part.function for part in parts],
        reference_functions=references,
        blind=pvalues > SLOPE_LEVEL,
        days=[part.days for part in parts],
        shared=np.array([part.shared for part in parts]),
        overlap=np.array([part.overlap for part in parts]),
    )
    if found.may_be_biased:  # a bias describes the mean, and is measured against the variances
        errors = replace(errors, bias=_bias(errors, choices, parts, standards))
    errors = errors.after_choice(found.optimism)
    return Estimation(errors=errors, choices=choices, slope_pvalues=pvalues)


def _unseen(standards: Standards, analyte: int) -> _Variance:
    """Where the standards show no error, only what the user stated is known."""
    stated = standards.stated_variance[analyte] if standards.stated_variance else None
    return _Variance(function=stated if stated and stated.varies else None)


def _variance(
    found: Calibration, standards: Standards, choice: Choice, line: Line | Curve
) -> _Variance:
    source, residuals = choice.source, choice.residuals
    overlap = 1.0 if source.given.held_out else residuals.overlap
    days = None
    if choice.by_day:
        noise = residuals.mean_square(choice.variance) * choice.variance
        days = Days.of(source.residuals, np.asarray(standards.groups), noise)
    part = _Variance(days=days, shared=_shared(choice, standards), overlap=overlap)

    # Independent readings whose weights are their variances have the textbook errors.
    is_independent = not days and not (choice.shapes and choice.shapes.of_means)
    textbook = is_independent and np.ptp(np.log(residuals.weights * residuals.relative)) < 1e-6
    is_fitted = choice.function == "growing" or (choice.function == "constant" and not textbook)
    if choice.shapes and is_fitted:
        own, trend = source.residuals, source.trend if days else None
        if found.may_be_biased and not days:
            trend, c = choice.shrinking_trend, standards.Y[:, source.analyte]
            errors = bias.less_trend(source.given, c, trend) if trend else source.given
            own = Residuals.of(errors, standards, source.analyte, source.pooled[1])
        if days:
            own = on_average_day(own, residuals, choice.variance, days)
        if choice.shapes.of_means:
            floor, function = _of_solutions(choice, own, line)
            part = replace(part, overlap=1.0)
        else:
            posterior = choice.posterior if choice.function == "growing" else None
            floor, function = fit_variance_function(
                posterior or choice.shapes.constant(), own.on_concentration, line, overlap
            )
        return replace(part, observed=floor, resolved=floor, function=function, trend=trend)

    stated = source.stated if source.stated and source.stated.varies else None
    observed = resolved = source.pooled
    if choice.by_day:
        within = residuals.mean_square(residuals.relative * source.stated_variance)
        observed = resolved = within, residuals.dof
    elif found.resolved_errors and (other := found.resolved_errors[source.analyte]):
        weights = standards.weights_of(source.analyte) if source.stated else None
        relative = 1.0 if weights is None else 1 / weights[other.rows]
        resolved = pooled_variance(other, standards.groups, relative)
    return replace(part, observed=observed, resolved=resolved, function=stated, trend=source.trend)


def _of_solutions(
    choice: Choice, own: Residuals, line: Line | Curve
) -> tuple[Estimate, VarianceFunction]:
    """The fitted variance where readings are repeated."""
    assert choice.shapes is not None and choice.shapes.of_means is not None
    means, readings = choice.shapes.of_means, choice.shapes.of_readings
    grown = choice.posterior if choice.function == "growing" else None
    posterior = means.growing(grown.borrowed) if grown else means.constant()
    floor, function = fit_variance_function(posterior, of_means(own).on_concentration, line, 1.0)
    if readings is None:
        return floor, replace(function, shared=np.ones(len(function.levels)))
    return with_readings(floor, function, readings, own, line, may_grow=grown is not None)


def _shared(choice: Choice, standards: Standards) -> float:
    """The share of the variance that repeated readings of one solution have in common."""
    same = solutions(standards)
    if same is None or not choice.source.has_noise:
        return 0.0
    scaled = choice.residuals.whitened(choice.variance)[0]
    return shared_part(scaled, same[choice.residuals.rows])[0]


def _quantization(found: Calibration, standards: Standards, choices: list[Choice | None]) -> Array:
    """Per analyte, the variance of a blank's result from rounding alone.

    Signals without any error show no step of rounding, but only the steps between their levels.
    """
    has_noise = [bool(each and each.source.has_noise) for each in choices]
    slopes = np.nan_to_num(squared_norm(found.blanks.gradient)[0])
    return np.asarray(standards.detector.step**2 / 12 * slopes * has_noise)


def _lines(found: Calibration, standards: Standards) -> list[Line | Curve]:
    """Per analyte, a line with the leverage of the fit. A calibration curve stands for itself."""
    if isinstance(found.model, ReadOffLines) and isinstance(found.model.lines[0], Curve):
        return list(found.model.lines)
    lines: list[Line | Curve] = []
    for errors, c in zip(found.errors, standards.Y.T):
        weights = np.ones(len(c))
        if errors is not None and errors.weights is not None:
            weights[errors.rows] = errors.weights
        lines.append(fit_line(c, c, weights, standards.intercept))
    return lines


def _bounds(c: Array, intercept: bool, choice: Choice | None) -> tuple[float, float]:
    """The standards' range, widened upwards by a tenth.

    Downwards it is widened by a fifth and by the mean gap between the levels. It reaches down to
    zero if the lowest standard is within a third of the highest, unless the variance is a stated
    one that says nothing about a blank.
    """
    levels = np.unique(c if intercept else np.append(c, 0))
    margin = np.ptp(levels) * (0.2 + 1 / (len(levels) - 1))
    lowest = (min(levels[0], 0) if levels[0] <= levels[-1] / 3 else levels[0]) - margin
    stated = choice.source.stated if choice and choice.function == "stated" else None
    if stated and c.min() > 0 and not has_floor(stated):
        lowest = max(lowest, c.min() / 2)
    return lowest, levels[-1] + 0.1 * np.ptp(levels)


def _bias(
    errors: ErrorModel, choices: list[Choice | None], parts: list[_Variance], standards: Standards
) -> bias.Bias:
    columns = []
    easiest = errors.std_of(np.min(errors.blanks.blank_leverage, axis=0)[None])[0]
    for choice, part, c, blank_std in zip(choices, parts, standards.Y.T, easiest):
        assert choice is not None
        # A variance function, or the days' own lines, say more of a blank than a few standards do.
        is_described = bool(part.function or part.days)
        given = choice.source.given
        columns.append(
            bias.of_analyte(given, c, standards.groups, part.trend, blank_std, is_described)
        )
    return bias.Bias(*np.transpose(columns))
