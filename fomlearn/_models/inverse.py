"""Inverse models of spectra: PLS, PCR and ILS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, Literal, Self

import numpy as np

from fomlearn._core.folds import make_folds
from fomlearn._core.records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._interferents.spectrum_noise import SpectrumNoise
from fomlearn._models import latent
from fomlearn._models.latent import Regression
from fomlearn._solvers import latent as solver
from fomlearn._solvers import tensor
from fomlearn._uncertainty.outlier_limits import (
    UNKNOWN_SIGNAL,
    UNUSUAL_BACKGROUND,
    as_limit,
    leverage_limit,
    residual_limit,
)
from fomlearn.exceptions import ModelWarning


@record("InverseModel")
class InverseModel(Model):
    regressions: list[Regression]
    x_mean: Array
    x_scale: Array
    coef: Array
    #: Per analyte, the bounds on the residual sum of squares and on the blank's leverage.
    residual_limits: Array
    leverage_limits: Array
    #: Per analyte, the noise that the residual is weighted by. None stands for even noise.
    noises: Sequence[SpectrumNoise | None] = ()

    def predict(self, X: Array) -> tuple[Array, bool]:
        return (X - self.x_mean) @ self.coef.T + [each.level for each in self.regressions], False

    def linearize(self, X: Array) -> Linearization:
        centred, columns = (X - self.x_mean) / self.x_scale, []
        for regression, noise in zip_longest(self.regressions, self.noises):
            scores = centred @ regression.rotations
            residual, dof = centred - scores @ regression.loadings, X.shape[1] - scores.shape[1]
            squares = residual**2
            spread = np.sqrt(squares @ self.x_scale**2 / dof) if dof else np.zeros(len(X))
            own = regression.read(scores)[1:]
            signal = own[0] if regression.metric is None else np.vecdot(scores, scores)
            energy = noise.energy(X, residual * self.x_scale, signal) if noise else squares.sum(1)
            columns.append((*own, signal, spread, energy))
        leverage, blank, signal_leverage, spread, energy = map(np.column_stack, zip(*columns))
        most = self.residual_limits * (1 + signal_leverage)
        unknown, far = energy > most, blank > self.leverage_limits
        found = self.predict(X)[0], self.coef[None], leverage, blank, spread, unknown | far
        reason = np.where(unknown, UNKNOWN_SIGNAL, UNUSUAL_BACKGROUND)
        return Linearization(*found, reason=reason, residual_limit=as_limit(spread, energy, most))

    def with_wider_residual_limit(self, factor: Array) -> Self:
        return replace(self, residual_limits=self.residual_limits * factor)

    def scores(self, X: Array) -> Array:
        centred = (X - self.x_mean) / self.x_scale
        return np.hstack([each.usual_scores(centred @ each.rotations) for each in self.regressions])

    def net_signal(self, X: Array) -> Array:
        return self.predict(X)[0][:, :, None] * self.coef / np.vecdot(self.coef, self.coef)[:, None]


@dataclass(frozen=True)
class AnalyteFit:
    regression: Regression
    scores: Array
    errors: PredictionErrors | None
    weights: Array
    rmsecv: Array
    #: The held-out signals' residual sums of squares, each over one plus its leverage.
    residual_energy: Array


def fit_inverse(
    standards: Standards,
    fit_analytes: Callable[[Array, Standards], list[AnalyteFit]],
    scale: bool,
    rates: tuple[float, float],
) -> Calibration:
    """Centre and scale the spectra, fit each analyte with ``fit_analytes``, and add the limits."""
    n, n_channels = standards.X.shape
    mean = standards.X.mean(axis=0)
    centred = standards.X - mean
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / (n - 1))
    constant = spread <= 1e-13 * np.abs(mean)
    centred[:, constant] = 0
    x_scale = np.ones(n_channels)
    if scale:
        x_scale = np.where(constant, max(spread.max(), np.abs(mean).max()), spread)
        centred /= x_scale
    fits = fit_analytes(centred, standards)
    regressions = [fit.regression for fit in fits]
    energy, columns = np.sum((spread / x_scale) ** 2) * (n - 1), []
    errors: list[PredictionErrors | None] = []
    noises = []
    for fit, regression in zip(fits, regressions):
        lowest, highest = regression.blank_leverage
        usual = leverage_limit(n, regression.count - 1) * n * regression.mean_leverage
        reach = max(usual, 3 * (highest - lowest) + 1e-6 * (1 + lowest))
        noise, held_out = _growing_noise(fit, standards.X, centred, x_scale)
        typical = energy / n + np.sum((mean / x_scale) ** 2)
        limit = residual_limit(held_out, 0.0 if noise else typical)
        noises.append(noise)
        dof = (n - regression.count - 1) * (n_channels - constant.sum() - regression.count)
        rss = max(np.sum(spread**2) * (n - 1) - np.sum((regression.loadings * x_scale) ** 2), 0)
        columns.append((limit, lowest + reach, rss / dof if dof > 0 else np.nan, dof))
        design = latent.design(centred, fit.scores, standards)
        errors.append(fit.errors and _in_full(fit, design, x_scale))
    residual_limits, leverage_limits, variance, dofs = np.transpose(columns)
    coef = latent.coefficients(regressions, x_scale)
    attributes = latent.published(regressions, coef, mean, rates) | _describe(
        fits, standards, energy
    )
    return Calibration(
        InverseModel(regressions, mean, x_scale, coef, residual_limits, leverage_limits, noises),
        errors,
        Linearization.of_blanks(coef, np.array([each.blank_leverage for each in regressions])),
        latent.shaped(attributes, standards),
        residual_variance=variance,
        residual_dof=dofs.min(),
    )


def _growing_noise(
    fit: AnalyteFit, X: Array, centred: Array, x_scale: Array
) -> tuple[SpectrumNoise | None, Array]:
    """The noise if it grows with the signal, and the held-out residuals' energies under it."""
    hats = np.vecdot(fit.scores, fit.scores) + 1 / len(X)
    loadings = fit.regression.loadings * x_scale
    noise = fit.errors and SpectrumNoise.of(X, fit.scores, loadings, X.mean(axis=0), hats)
    if not noise or not fit.errors:
        return None, fit.residual_energy
    rows = fit.errors.rows
    residual = centred[rows] - fit.scores[rows] @ fit.regression.loadings
    held_out = fit.residual_energy * tensor.energy(residual * x_scale) / tensor.energy(residual)
    return noise, noise.of_standards(X[rows], residual * x_scale, hats[rows], held_out)


def _in_full(fit: AnalyteFit, design: Array, x_scale: Array) -> PredictionErrors:
    """The errors, with what the checks need: the scores, and each standard's signal residual."""
    assert fit.errors is not None
    free = max(len(x_scale) - fit.regression.count, 1)
    spread = np.sqrt(fit.residual_energy / free * np.mean(x_scale**2))
    return replace(fit.errors, residual_std=spread, design=design)


def _describe(fits: list[AnalyteFit], standards: Standards, energy: float) -> dict[str, Array]:
    vip, of_x, of_y = [], [], []
    for i, (fit, y) in enumerate(zip(fits, standards.Y.T)):
        squares = fit.regression.y_loadings**2
        vip.append(np.sqrt(fit.weights.shape[1] * squares / squares.sum() @ fit.weights**2))
        of_x.append(np.sum(fit.regression.loadings**2, axis=1) / energy)
        variance = np.average((y - fit.regression.y_mean) ** 2, weights=standards.weights_of(i))
        of_y.append(squares * fit.regression.mean_leverage / variance)
    return {
        "vip_": np.array(vip),
        "rmsecv_": latent.padded([fit.rmsecv for fit in fits], np.nan),
        "explained_x_variance_ratio_": latent.padded(of_x, 0.0),
        "explained_y_variance_ratio_": latent.padded(of_y, 0.0),
    }


def latent_fits(
    method: Literal["PLS", "PCR"],
    n_components: Any,
    cv: Any,
    scale: bool,
    X: Array,
    standards: Standards,
) -> list[AnalyteFit]:
    """Cross-validate every number of components in one pass, and keep the chosen one."""
    train, test = make_folds(cv, X, standards.Y, standards.groups)
    wanted, most = latent.count_bounds(n_components, X, train)
    small, basis = (X, None) if scale else solver.compress(X)
    precision = solver.fold_precision(small, train, standards.weights) if scale else 1.0
    next_weights = solver.pls_weights(precision)
    if method == "PCR":
        next_weights = solver.pcr_weights(small, train, precision, most, standards.weights)
    fits = []
    for i, (name, y) in enumerate(zip(standards.analytes, standards.Y.T)):
        own, steers = standards.weights_of(i), standards.weights is not None
        path = solver.score_path(
            small,
            y,
            train,
            test,
            next_weights,
            most,
            stop_early=not wanted,
            importance=own,
            steers=steers,
        )
        count = latent.choose_count(path, wanted, name)
        weights = path.weights[:count]
        weights = weights if basis is None else weights @ basis
        regression, scores = Regression.fit(X, y, weights, importance=own)
        errors = regression.held_out(*solver.held_out_errors(path, test, count, not wanted), test)
        rmsecv = np.sqrt(np.mean(path.errors**2, axis=1))
        energy = path.residuals(count)
        fits.append(AnalyteFit(regression, scores, errors.weighted(own), weights, rmsecv, energy))
    return fits


def least_squares_fits(X: Array, standards: Standards) -> list[AnalyteFit]:
    """Regress on every channel, with the principal components as the components."""
    train, test = make_folds(None, X, standards.Y, standards.groups)
    varying, smallest = int(X.any(axis=0).sum()), int(train.sum(axis=1).min())
    most = len(X) - 1 if standards.groups is None else smallest - 1
    if varying > most:
        raise ValueError(
            f"ILS can fit at most {most} channels on these {len(X)} standards; X has {varying}. "
            "Select channels, or use PCRRegressor or PLSRegressor, which take full spectra."
        )
    if not varying:
        raise ValueError("X does not vary between the standards: nothing can be calibrated.")
    values, axes = np.linalg.svd(X, full_matrices=False)[1:]
    axes = axes[values > 1e-10 * values[0]]
    if len(axes) < varying:
        warn(
            f"The {varying} channels have rank {len(axes)}, so that many directions are used. "
            "Drop the redundant channels, or use PCRRegressor or PLSRegressor.",
            ModelWarning,
        )
    design, fits = np.column_stack([X @ axes.T, np.ones(len(X))]), []
    for i, y in enumerate(standards.Y.T):
        own, rows = standards.weights_of(i), np.nonzero(test)[1]
        regression, scores = Regression.fit(X, y, axes, importance=own)
        root = np.ones(len(y)) if own is None else np.sqrt(own)
        scaled, leverage = solver.least_squares_cv(design * root[:, None], y * root, train, test)
        found = regression.held_out(scaled / root[rows], leverage / root[rows] ** 2, test).weighted(
            own
        )
        rmsecv = np.append(np.full(len(axes) - 1, np.nan), np.mean(found.errors**2) ** 0.5)
        errors = found if len(axes) < smallest else None  # no fold can repeat an exact fit
        fits.append(
            AnalyteFit(regression, scores, errors, axes, rmsecv, np.zeros(len(found.errors)))
        )
    return fits
