"""Any fitted regressor as a model: its ``predict``, differentiated."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fomlearn._calibration.access import calibrated
from fomlearn._checks.review import unchecked
from fomlearn._checks.standards_table import labels_of
from fomlearn._compose.chain_rule import Differentiated, transform
from fomlearn._compose.routing import fit_clone
from fomlearn._compose.steps import source_of, split
from fomlearn._core import fingerprints
from fomlearn._core.frames import Columns, framed
from fomlearn._core.input_checks import as_float, as_samples
from fomlearn._core.records import Calibration, Linearization, Model, Standards, Wrapper
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array, Samples
from fomlearn._core.warnings import listed, quietly, warn
from fomlearn._models.domain import Domain
from fomlearn._models.guarded import Guarded, completed, typical_gradient
from fomlearn._models.line import line_blanks, line_errors, read_lines
from fomlearn._solvers.line import Line, fit_line
from fomlearn._uncertainty.bias import ladder
from fomlearn.base import BaseCalibrator
from fomlearn.exceptions import NoiseWarning


@record("WrappedModel")
class WrappedModel(Model):
    estimator: Any
    columns: Columns | None
    has_gradient: bool = True
    #: A rough standard error per analyte. It sets the noise at which kinks are probed.
    error: Array | float = 0.0

    def _restore(self, X: Array, rows: Array | None = None) -> Any:
        return framed(X, self.columns)

    @property
    def function(self) -> Differentiated:
        return Differentiated(self.estimator.predict, self._restore)

    @property
    def resolves(self) -> bool:
        """Whether it ends in one of our estimators that model a test sample's interferents."""
        return hasattr(split(self.estimator)[1], "resolve")

    def predict(self, X: Samples) -> tuple[Array, bool]:
        if isinstance(X, list):
            return np.concatenate([self.function(run[None]) for run in X]), False
        return self.function(X), False

    def linearize(self, X: Array) -> Linearization:
        if self.resolves:
            return self._through_own_estimator(X)
        with quietly():
            prediction = self.function(X)
            unit = np.eye(prediction.shape[1])[None]
            if not self.has_gradient:
                return Linearization(prediction, np.full((*unit.shape[:2], *X.shape[1:]), np.nan))
            return Linearization(prediction, self.function.pull_back(X, unit, error=self.error))

    def _through_own_estimator(self, X: Array) -> Linearization:
        """Such an estimator knows its gradient, its flag and what the interferents cost."""
        steps, final = split(self.estimator)
        fitted = calibrated(final)
        linear = fitted.linearize(transform(steps, self._restore(X)))
        factor = squared_norm(linear.gradient) / squared_norm(fitted.errors.blanks.gradient)
        if linear.noise_factor is not None:
            factor = linear.noise_factor
        gradient = linear.gradient
        if steps:
            chain = Differentiated.of_steps(steps, self._restore)
            gradient = chain.pull_back(X, gradient, error=self.error)
        gradient = gradient.reshape(*gradient.shape[:2], *X.shape[1:])
        unknown: dict[str, Any] = {"unit_signal": np.nan, "resolved": False}
        return replace(linear, gradient=gradient, noise_factor=factor, **unknown)


@record("Corrected")
class Corrected(Wrapper):
    """A model whose predictions are read off a line against the true concentrations."""

    inner: WrappedModel
    lines: list[Line]

    def predict(self, X: Array) -> tuple[Array, bool]:
        return read_lines(self.lines, self.inner.predict(X)[0])[0], False

    def linearize(self, X: Array) -> Linearization:
        linear, slope = self.inner.linearize(X), np.array([line.slope for line in self.lines])
        return replace(
            linear,
            prediction=read_lines(self.lines, linear.prediction)[0],
            gradient=(linear.gradient.swapaxes(1, -1) / slope).swapaxes(1, -1),
            leverage=0.0,
            misfit=linear.misfit / slope**2,
            added_variance=linear.added_variance / slope**2,
            blank_added_variance=linear.blank_added_variance / slope**2,
            lod_margin=linear.lod_margin / np.abs(slope),
            ambiguity=linear.ambiguity / np.abs(slope),
        )


def _wrap(fitted: Any, standards: Standards) -> tuple[WrappedModel, Array]:
    """The model, and what it predicts for the standards."""
    model, name = WrappedModel(fitted, standards.columns), type(fitted).__name__
    found = model.predict(standards.X)[0]
    if found.shape != standards.Y.shape or not np.isfinite(found).all():
        raise ValueError(
            f"{name} must predict a finite number for each of the {standards.Y.shape[1]} "
            f"analyte(s) in y; it gave an array of shape {found.shape}. Check the columns of y."
        )
    if model.resolves:
        return model, found
    if not model.function.is_repeatable(standards.X[0]):
        raise ValueError(
            f"{name} predicts one sample differently from call to call, so it has no figures of "
            "merit. Take out any step that adds noise, or that depends on the other samples."
        )
    flat = not isinstance(standards.X, list) and model.function.is_flat(standards.X[:9])
    return replace(model, has_gradient=not flat), found


def _fitted(estimator: Any, standards: Standards) -> Any:
    y = standards.Y[:, 0] if standards.Y.shape[1] == 1 else standards.Y
    with unchecked():
        X = framed(standards.X, standards.columns)
        groups = standards.groups if standards.solutions is None else standards.solutions
        weights, days = standards.weights, standards.days
        return fit_clone(estimator, X, y, groups, weights, standards.metadata, days)


def _predict_fold(
    estimator: Any, standards: Standards, train: Array, test: Array
) -> tuple[Linearization, Array | None]:
    inside, outside = standards.take(train), standards.take(test)
    model = WrappedModel(_fitted(estimator, inside), standards.columns)
    prediction, (steps, last) = model.predict(outside.X)[0], split(model.estimator)
    found = Linearization(prediction, np.zeros((1, prediction.shape[1], 0)))
    if model.resolves or isinstance(standards.X, list):
        return found, None
    # The analyte is taken out after the steps, which may have removed scatter.
    X, held_out = (
        transform(steps, framed(each.X, standards.columns)) for each in (inside, outside)
    )
    if hasattr(X, "toarray") or np.asarray(X).dtype.kind != "f":
        return found, None
    predict = WrappedModel(last, Columns.of(X)).function
    return found, ladder(predict, np.asarray(X), inside.Y, np.asarray(held_out), outside.Y)


def fit_wrapped(standards: Standards, estimator: Any, cv: Any, n_jobs: int | None) -> Calibration:
    model = _wrap(_fitted(estimator, standards), standards)[0]
    predict_fold = partial(_predict_fold, estimator, standards)
    divider = source_of(*split(model.estimator)).internal_standard
    found = completed(model, standards, predict_fold, cv, n_jobs, model.resolves, divider)
    assert isinstance(found.model, Guarded)
    rmsecv = np.array([np.sqrt(np.mean(each.errors**2)) for each in found.errors if each])
    guarded = replace(found.model, inner=replace(model, error=rmsecv))
    blanks = replace(
        found.blanks, gradient=typical_gradient(guarded, standards.X, standards.Y)[None]
    )
    attributes = {"estimator_": model.estimator, "rmsecv_": standards.like_y(rmsecv)}
    return replace(found, model=guarded, blanks=blanks, attributes=attributes)


def _warn_if_seen(frozen: Any, standards: Standards, found: Array) -> None:
    """A model errs less in its own standards than in any sample to come."""
    if standards.X[0].size == 1:  # the new line replaces the old one, so nothing is fitted twice
        return
    steps, last = split(frozen)
    with quietly():
        X = transform(steps, framed(standards.X, standards.columns))
    seen = np.zeros(len(found), dtype=bool)
    if not hasattr(X, "toarray") and np.asarray(X[:1]).dtype.kind in "fiu":
        X = as_float(as_samples(X, ragged=True), allow_nan=True)
        known = calibrated(last).record.fingerprints if isinstance(last, BaseCalibrator) else None
        if known is None and not isinstance(X, list):
            known = fingerprints.kept_samples(last, X)
        if known is not None and X[0].size > 1:
            seen = fingerprints.among(fingerprints.fingerprints(X), known)
    seen |= fingerprints.fitted_to(found - standards.Y)
    if seen.any():
        warn(
            f"The frozen model was fitted on sample {listed(labels_of(standards)[seen])}, so its "
            "errors there are too small, and so are std and the limits. Pass samples that it has "
            "not seen, or leave FrozenEstimator out, and the model is cross-validated.",
            NoiseWarning,
        )


def fit_frozen(standards: Standards, frozen: Any) -> Calibration:
    """Correct the slope and bias of a model that was fitted elsewhere."""
    model, found = _wrap(frozen, standards)
    _warn_if_seen(frozen, standards, found)
    weights = (
        np.ones(found.shape) if standards.analyte_weights is None else standards.analyte_weights
    )
    readings = list(zip(standards.Y.T, found.T, weights.T))
    lines = [fit_line(*each, True) for each in readings]
    for name, line in zip(standards.analytes, lines):
        if not line.slope > 0:
            raise ValueError(
                f"The frozen model's predictions of analyte '{name}' do not rise with the "
                "concentration in these samples, so no correction can mend it. Calibrate anew."
            )
    errors = [line_errors(line, *each, 2) for line, each in zip(lines, readings)]
    model = replace(model, error=np.sqrt([line.rss / line.dof for line in lines]))
    divider = source_of(*split(frozen)).internal_standard
    domain = None if model.resolves else Domain.of(standards, divider)
    if domain is not None:
        errors = [replace(each, residual_std=domain.held_out) for each in errors]
    guarded = Guarded(Corrected(model, lines), domain, lines)
    attributes = {
        "estimator_": frozen,
        "line_slope_": standards.like_y([line.slope for line in lines]),
        "line_intercept_": standards.like_y([line.intercept for line in lines]),
    }
    blanks = line_blanks(lines, typical_gradient(guarded, standards.X, standards.Y))
    return Calibration(guarded, errors, blanks, attributes)
