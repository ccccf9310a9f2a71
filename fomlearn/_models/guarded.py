"""What a model gets that brings only predictions: held-out errors, a leverage and a flag."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from fomlearn._core.records import (
    Calibration,
    Linearization,
    Model,
    Standards,
    Wrapper,
    joined,
)
from fomlearn._core.storage import record
from fomlearn._core.typing import Array, Samples
from fomlearn._models.domain import Domain
from fomlearn._solvers.line import Line, fit_line
from fomlearn._uncertainty.bias import ladder
from fomlearn._uncertainty.cross_validation import PredictFold, cross_validate


@record("Guarded")
class Guarded(Wrapper):
    """A model with the flag of a `Domain`, and at least the leverage of a straight line."""

    inner: Model
    domain: Domain | None
    lines: list[Line]

    def with_wider_residual_limit(self, factor: Array) -> Self:
        model = super().with_wider_residual_limit(factor)
        if self.domain is None:
            return model
        limit = self.domain.residual_limit * factor.max()
        return replace(model, domain=replace(self.domain, residual_limit=limit))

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
    first_step: Any = None,
) -> Calibration:
    domain = None if has_own_flag else Domain.of(standards, first_step)
    lines = level_lines(standards)
    errors, blank = cross_validate(
        partial(_levered, predict_fold, standards), standards, cv, n_jobs
    )
    if domain is not None:
        errors = [replace(each, residual_std=domain.held_out[each.rows]) for each in errors]
    lowest = np.array([line.leverage(0.0) for line in lines])
    leverage = np.column_stack([lowest, np.maximum(blank.max(axis=0), lowest)])
    blanks = Linearization.of_blanks(typical_gradient(model, standards.X, standards.Y), leverage)
    return Calibration(Guarded(model, domain, lines), errors, blanks, may_be_biased=True)
