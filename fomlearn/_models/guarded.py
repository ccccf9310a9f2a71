"""What a model gets that brings only predictions: held-out errors, a leverage and a flag."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from fomlearn._core.folds import make_folds
from fomlearn._core.frames import Columns
from fomlearn._core.records import (
    Calibration,
    Linearization,
    Model,
    PredictionErrors,
    Standards,
    joined,
)
from fomlearn._core.signal_noise import NoiseEstimate
from fomlearn._core.storage import record
from fomlearn._core.typing import Array, Samples
from fomlearn._interferents.counting import count_above_noise
from fomlearn._solvers import tensor
from fomlearn._solvers.latent import compress
from fomlearn._solvers.line import Line, fit_line
from fomlearn._uncertainty.bias import ladder
from fomlearn._uncertainty.cross_validation import PredictFold, cross_validate
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.outlier_limits import leverage_limit, residual_limit


@record("Domain")
class Domain:
    """The principal components of the standards, and how far from them a sample may lie."""

    #: The cells that every standard has, and the standards' mean in those.
    cells: Array
    mean: Array
    axes: Array
    sizes: Array
    n_standards: int
    residual_limit: float
    leverage_limit: float
    #: Each standard's residual standard deviation when it was held out.
    held_out: Array
    #: A linear estimate of the concentrations from the scores, and a bound on its error.
    readout: Array
    y_mean: Array
    tolerance: Array

    @classmethod
    def of(cls, standards: Standards) -> "Domain | None":
        """None for runs of unequal length, or without a cell that all standards have."""
        X, n = standards.X, len(standards.Y)
        if isinstance(X, list) or np.isnan(X).any(axis=0).all():
            return None
        cells = ~np.isnan(X).any(axis=0)
        mean = X[:, cells].mean(axis=0)
        small, basis = compress(X[:, cells] - mean)
        _, sizes, axes = np.linalg.svd(small, full_matrices=False)
        train, test = make_folds(None, small, standards.Y, standards.groups, most=20)
        count = count_above_noise(sizes[: n - 1] ** 2, (n - 1, len(mean)))
        count = int(np.clip(count, 1, max(train.sum(axis=1).min() // 2, 1)))
        energy, leverage = np.empty((2, n))
        for inside, outside in zip(train, test):
            centre = small[inside].mean(axis=0)
            values, own = tensor.principal_axes((small[inside] - centre).T, count)
            found = _distances(
                small[outside] - centre, own.T, np.sqrt(np.abs(values)), inside.sum()
            )
            energy[outside], leverage[outside] = found
        limit = residual_limit(
            energy / (1 + leverage), float(np.mean(X[:, cells] ** 2) * len(mean))
        )
        reach = 1 / n + max(leverage_limit(n, count), 3 * np.quantile(leverage, 0.9))
        axes = axes[:count] if basis is None else axes[:count] @ basis
        held_out = np.sqrt(energy / max(len(mean) - count, 1))
        Y, scores = standards.Y - standards.Y.mean(axis=0), (X[:, cells] - mean) @ axes.T
        readout = np.linalg.lstsq(scores, Y)[0]
        misses = np.sqrt(np.sum((scores @ readout - Y) ** 2, axis=0) / max(n - count - 1, 1))
        linear = readout, standards.Y.mean(axis=0), 0.25 * np.ptp(Y, axis=0) + 5 * misses
        return cls(cells, mean, axes, sizes[:count], n, limit, reach, held_out, *linear)

    def check(self, X: Array) -> tuple[Array, Array, Array]:
        """Each sample's residual standard deviation, its flag, and the limit of that residual."""
        centred = np.nan_to_num(X[:, self.cells] - self.mean)
        energy, leverage = _distances(centred, self.axes, self.sizes, self.n_standards)
        most, free = self.residual_limit * (1 + leverage), max(len(self.mean) - len(self.axes), 1)
        outlier = (energy > most) | (leverage > self.leverage_limit)
        return np.sqrt(energy / free), outlier, np.sqrt(most / free)

    def contradicts(self, X: Array, prediction: Array) -> Array:
        """Whether a plain linear estimate is far from a prediction.

        A forest or a kernel model gives a result within the standards' range for a sample far
        outside it, so the result itself cannot show that it is extrapolated.
        """
        scores = np.nan_to_num(X[:, self.cells] - self.mean) @ self.axes.T
        estimate = scores @ self.readout
        further = np.abs(estimate) > np.abs(prediction - self.y_mean)
        return further & (np.abs(estimate + self.y_mean - prediction) > self.tolerance)


def _distances(centred: Array, axes: Array, sizes: Array, n: int) -> tuple[Array, Array]:
    scores = centred @ axes.T
    scaled = scores / np.maximum(sizes[: len(axes)], 1e-150)
    return tensor.energy(centred - scores @ axes), 1 / n + np.vecdot(scaled, scaled)


@record("Guard")
class Guard:
    """What our pipeline noted about the raw standards, for the checks that its steps would void."""

    n_steps: int
    columns: Columns | None
    #: The step before which the domain applies, counted back from the estimator.
    position: int = 0
    domain: Domain | None = None


@record("Guarded")
class Guarded(Model):
    """A model with the flag of a `Domain`, and at least the leverage of a straight line."""

    inner: Model
    domain: Domain | None
    lines: list[Line]

    def prepared(self, noise: NoiseEstimate | None, parameters: Mapping[str, Any]) -> Self:
        return replace(self, inner=self.inner.prepared(noise, parameters))

    def predict(self, X: Array) -> tuple[Array, Array | bool]:
        return self.inner.predict(X)

    def linearize(self, X: Array) -> Linearization:
        linear = with_line_leverage(self.inner.linearize(X), self.lines)
        if linear.noise_factor is None:
            # The held-out errors hold misfit as well as noise, and misfit ignores the gradient.
            linear = replace(linear, noise_factor=np.ones((1, 1)))
        if self.domain is None:
            return linear
        spread, unlike, limit = self.domain.check(X)
        far = self.domain.contradicts(X, linear.prediction)
        reason = np.where(
            unlike[:, None], "signal unlike the standards'", "signal beyond the range"
        )
        return replace(
            linear,
            residual_std=spread[:, None],
            residual_limit=limit[:, None],
            outlier=linear.outlier | unlike[:, None] | far,
            reason=np.where(linear.outlier, linear.reason, reason),
        )


def level_lines(standards: Standards) -> list[Line]:
    """Per analyte, a line through the standards' concentrations. Only its leverage matters."""
    return [fit_line(c, c, np.ones(len(c)), standards.intercept) for c in standards.Y.T]


def with_line_leverage(linear: Linearization, lines: list[Line]) -> Linearization:
    """Split the leverage into the analyte's part and the background's, which a blank keeps."""
    own = np.column_stack([line.leverage(c) for line, c in zip(lines, linear.prediction.T)])
    background = np.maximum(linear.leverage - own, 0)
    blank = np.array([line.leverage(0.0) for line in lines])
    return replace(linear, leverage=own + background, blank_leverage=blank + background)


def typical_gradient(model: Model, X: Samples, Y: Array) -> Array:
    """Each analyte's gradient at its lowest standard: (n_analytes, *sample_shape)."""
    rows = np.zeros(Y.shape[1], dtype=int) if isinstance(X, list) else Y.argmin(axis=0)
    at = {row: model.linearize(X[row][None]).gradient[0] for row in set(rows)}
    return np.array([at[row][i] for i, row in enumerate(rows)])


def _levered(
    predict_fold: PredictFold, standards: Standards, train: Array, test: Array
) -> tuple[Linearization, Array | None]:
    found, climbed = predict_fold(train, test)
    return with_line_leverage(found, level_lines(replace(standards, Y=standards.Y[train]))), climbed


def predict_own_fold(
    fit: Callable[[Standards], Any], standards: Standards, train: Array, test: Array
) -> tuple[Linearization, Array | None]:
    """A `PredictFold` for an estimator's ``fit_model``."""
    inside, outside = standards.take(train), standards.take(test)
    model = fit(inside)
    if isinstance(standards.X, list):
        return joined([model.linearize(run[None]) for run in outside.X]), None
    climbed = ladder(lambda X: model.predict(X)[0], inside.X, inside.Y, outside.X, outside.Y)
    return model.linearize(outside.X), climbed


def completed(
    model: Model,
    standards: Standards,
    predict_fold: PredictFold,
    cv: Any,
    n_jobs: int | None = None,
    has_own_flag: bool = False,
) -> Calibration:
    domain, lines = None if has_own_flag else Domain.of(standards), level_lines(standards)
    errors, blank = cross_validate(
        partial(_levered, predict_fold, standards), standards, cv, n_jobs
    )
    if domain is not None:
        errors = [replace(each, residual_std=domain.held_out[each.rows]) for each in errors]
    lowest = np.array([line.leverage(0.0) for line in lines])
    leverage = np.column_stack([lowest, np.maximum(blank.max(axis=0), lowest)])
    blanks = Linearization.of_blanks(typical_gradient(model, standards.X, standards.Y), leverage)
    return Calibration(Guarded(model, domain, lines), errors, blanks, may_be_biased=True)


def with_pipeline_errors(
    model: Model, own: ErrorModel, errors: list[PredictionErrors], blank: Array
) -> tuple[Calibration, Array | None]:
    """A calibration with a whole pipeline's held-out errors, and for spectra its outlier limits.

    A step that has seen y also makes the standards' signal residuals too small.
    """
    lowest = np.min(own.blanks.blank_leverage, axis=0)
    leverage = np.column_stack([lowest, np.maximum(blank.max(axis=0), lowest)])
    found = Calibration(
        model,
        errors,
        Linearization.of_blanks(own.blanks.gradient[0], leverage),
        residual_variance=own.residual_variance,
        residual_dof=own.residual_dof,
        noise_inflation=own.noise_inflation,
        separates_analytes=True,
        may_be_biased=True,
    )
    if own.blanks.gradient.ndim > 3:
        return found, None
    variances = [np.square(each.residual_std) / (1 + each.leverage) for each in errors]
    residual = [residual_limit(each, 0.0) if each.any() else np.inf for each in variances]
    return found, np.array([residual, lowest + 4 * (leverage[:, 1] - lowest) + 1])
