"""Inverse models of spectra: the base of PLS, PCR and ILS."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from fomlearn._estimators.base import calibration_errors
from fomlearn._estimators.folds import make_folds
from fomlearn._estimators.latent import (
    LatentCalibrator,
    add_cv_error,
    latent_model,
    leverages,
    stacked,
    twins,
)
from fomlearn._figures.outliers import leverage_limit, residual_limit
from fomlearn._figures.uncertainty import Linearization
from fomlearn._solvers import latent
from fomlearn._typing import Array
from fomlearn._validation import as_float, quietly

INVERSE_ATTRIBUTES = """\
n_components_ : int or ndarray of shape (n_analytes,)
        Components in use.
    coef_, intercept_ : ndarray
        In raw units: ``X @ coef_.T + intercept_`` equals ``predict(X)``.
    rmsecv_ : ndarray of shape (n_counts,) or (n_analytes, n_counts)
        Cross-validated error with 1, 2, ... components. NaN where a count was not tried.
    lod_pseudo_univariate_ : float or ndarray of shape (n_analytes,)
        LOD from the line of fitted against reference concentrations.
    vip_ : ndarray shaped like ``coef_``
        Variable importance in projection. Its mean square is 1.
    explained_x_variance_ratio_, explained_y_variance_ratio_ : ndarray
        Share of each component, of shape (n_components,) or (n_analytes, n_components)."""


class InverseCalibrator(LatentCalibrator):
    """A subclass says how weights are found."""

    scale: bool

    _doc_parts = (("inverse attributes", INVERSE_ATTRIBUTES),)

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        scale: bool = False,
        cv: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.cv = cv
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta

    def _next_weights(self, X: Array, train: Array, most: int) -> latent.NextWeights:
        raise NotImplementedError

    def _final_weights(self, X: Array, y: Array, weights: Array) -> Array:
        return weights

    def _precision(self, X: Array, train: Array) -> Array | float:
        return latent.fold_precision(X, train) if self.scale else 1.0

    def _fit_analytes(self, X: Array, Y: Array, groups: Array | None) -> list[Bunch]:
        train, test = make_folds(self.cv, X, Y, groups)
        wanted, most = self._count_bounds(X, train)
        small, basis = (X, None) if self.scale else latent.compress(X)
        next_weights = self._next_weights(small, train, most)
        models = []
        for i, y in enumerate(Y.T):
            path = latent.score_path(
                small, y, train, test, next_weights, most, stop_early=wanted is None
            )
            count = self._choose_count(path, wanted, i)
            weights = self._final_weights(small, y, path.weights[:count])
            weights = weights if basis is None else weights @ basis
            model = latent_model(X, y, weights)
            errors, leverage = latent.held_out_errors(path, test, count, chosen=wanted is None)
            add_cv_error(model, y, errors, leverage, test, groups)
            model.weights = weights
            model.rmsecv = np.sqrt(np.mean(path.errors**2, axis=1))
            model.held_out = path.residuals(count) / (1 + path.leverage[count - 1])
            models.append(model)
        return models

    def _fit(self, X: Array, Y: Array, groups: Array | None) -> Bunch:
        n, n_channels = X.shape
        mean = X.mean(axis=0)
        centred = X - mean
        spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / (n - 1))
        constant = spread <= 1e-13 * np.abs(mean)
        centred[:, constant] = 0
        scale = np.ones(n_channels)
        if self.scale:
            scale = np.where(constant, max(spread.max(), np.abs(mean).max()), spread)
            centred /= scale
        models = self._fit_analytes(centred, Y, groups)
        energy = np.sum((spread / scale) ** 2) * (n - 1)
        residual_variance, residual_dof = [], []
        for i, model in enumerate(models):
            count = len(model.y_loadings)
            typical = energy / n + np.sum((mean / scale) ** 2)
            model.residual_limit = residual_limit(model.pop("held_out"), typical)
            lowest, highest = model.blank_leverage
            model.leverage_limit = lowest + max(
                leverage_limit(n, count - 1), 3 * (highest - lowest) + 1e-6 * (1 + lowest)
            )
            dof = (n - count - 1) * (n_channels - constant.sum() - count)
            total = max(np.sum(spread**2) * (n - 1) - np.sum((model.loadings * scale) ** 2), 0)
            residual_variance.append(total / dof if dof > 0 else np.nan)
            residual_dof.append(dof)
            self._warn_of_shrinkage(i, model)
        self._describe(models, Y, energy)
        self._store(models, mean, scale)
        return calibration_errors(
            gradient=np.atleast_2d(self.coef_),
            blank_leverage=stacked(models, "blank_leverage"),
            variance=stacked(models, "variance"),
            dof=stacked(models, "dof"),
            residual_variance=np.array(residual_variance),
            residual_dof=min(residual_dof),
            without_noise="A model of full rank leaves no signal residuals, so std and the limits "
            "are NaN. Use signal_std=None with two standards more than channels, or state it.",
        )

    def _twins_share_errors(self, X: Array, Y: Array, errors: Bunch) -> bool:
        """A flexible model predicts a standard from its twin, so hold twins out together."""
        centred = (X - self._x_mean) / self._x_scale
        level = twins(centred, Y)
        if level is None or getattr(self, "cv", None) is not None:
            return False
        fitted = centred * self._x_scale @ errors.gradient.T + Y.mean(axis=0)
        errors = Bunch(**{**errors, "in_sample": fitted - Y})
        if super()._twins_share_errors(X, Y, errors):
            return True
        try:
            with quietly():
                grouped = self._fit_analytes(centred, Y, level)
        except ValueError:  # too few distinct standards for this model
            return False
        bound = np.maximum(special.fdtri(level.max(), np.maximum(errors.dof, 1), 0.99), 2)
        floor = 1e-12 * np.mean(Y**2, axis=0)
        return bool(np.any(stacked(grouped, "variance") > bound * errors.variance + floor))

    def _describe(self, models: list[Bunch], Y: Array, energy: float) -> None:
        vip = []
        for model in models:
            share = model.y_loadings**2 / np.sum(model.y_loadings**2)
            vip.append(np.sqrt(len(model.rotations) * share @ model.pop("weights") ** 2))
        self.vip_ = self._like_y(vip)
        self.rmsecv_ = self._padded([model.pop("rmsecv") for model in models], np.nan)
        self.explained_x_variance_ratio_ = self._padded(
            [np.sum(model.loadings**2, axis=1) / energy for model in models], 0.0
        )
        self.explained_y_variance_ratio_ = self._padded(
            [model.y_loadings**2 / (len(y) * y.var()) for model, y in zip(models, Y.T)], 0.0
        )

    def _predict(self, X: Array) -> Array:
        means = stacked(self._models, "y_mean")
        return (X - self._x_mean) @ np.atleast_2d(self.coef_).T + means

    def _scores(self, X: Array) -> tuple[Array, list[Array]]:
        centred = (X - self._x_mean) / self._x_scale
        return centred, [centred @ model.rotations for model in self._models]

    def _linearize(self, X: Array) -> Linearization:
        centred, all_scores = self._scores(X)
        columns = []
        for model, scores in zip(self._models, all_scores):
            _, leverage, blank = leverages(model, scores)
            left = (centred - scores @ model.loadings) ** 2
            outlier = left.sum(axis=1) > model.residual_limit * (1 + leverage)
            outlier |= blank > model.leverage_limit
            dof = X.shape[1] - scores.shape[1]
            spread = np.sqrt(left @ self._x_scale**2 / dof) if dof else np.zeros(len(X))
            columns.append((leverage, blank, spread, outlier))
        leverage, blank, spread, outlier = map(np.column_stack, zip(*columns))
        gradient = self._errors.gradient[None]
        return Linearization(self._predict(X), gradient, leverage, blank, spread, outlier)

    def net_analyte_signal(self, X: Any) -> Array:
        """The part of each spectrum that only the analyte explains.

        It points along the regression vector, and its norm is the prediction times the
        sensitivity.

        Returns
        -------
        ndarray of shape (n_samples, n_channels) or (n_samples, n_analytes, n_channels)
        """
        return self._like_y(
            self._net_signal(as_float(self._check_test(X), allow_nan=False)), axis=1
        )

    def _net_signal(self, X: Array) -> Array:
        coef = self._errors.gradient
        return self._predict(X)[:, :, None] * coef / np.vecdot(coef, coef)[:, None]
