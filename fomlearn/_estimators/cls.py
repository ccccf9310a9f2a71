"""Classical least squares."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._estimators.base import Calibrator, calibration_errors
from fomlearn._estimators.folds import make_folds
from fomlearn._figures import outliers
from fomlearn._figures.limits import t_quantile
from fomlearn._figures.noise import as_noise, cell_std
from fomlearn._figures.uncertainty import Linearization, effective_variance, residual_variance
from fomlearn._solvers import weighting
from fomlearn._typing import Array
from fomlearn._validation import as_float, listed, proportional_sets, warn
from fomlearn.exceptions import AmbiguityWarning, ModelWarning, NoiseWarning

# The reciprocal of an estimated variance has no finite variance below this.
_FEWEST_DOF_FOR_WEIGHTS = 6


class CLSRegressor(Calibrator):
    """Classical least squares: each spectrum is a sum of the constituents' unit spectra.

    ``y`` must list every constituent that gives a signal. The standards may be pure compounds or
    mixtures. A ``signal_std`` per channel or with a covariance also weights the fit.

    Parameters
    ----------
    fit_intercept : bool, default=False
        Fit a constant background spectrum.
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    coef_, intercept_ : ndarray
        ``X @ coef_.T + intercept_`` equals ``predict(X)``.
    spectra_ : ndarray of shape (n_analytes, n_channels)
        Spectra at unit concentration.
    background_ : ndarray of shape (n_channels,)
        The spectrum at zero concentration.
    selectivity_, variance_inflation_ : float or ndarray of shape (n_analytes,)
        The share of each spectrum that the others do not explain, and its reciprocal square.
    condition_indices_ : ndarray of shape (n_analytes,)
        Largest singular value of the normalised spectra over each, ascending.
    variance_proportions_ : ndarray of shape (n_analytes, n_analytes)
        Share of each analyte's variance (columns) that goes with each condition index (rows).
        Large shares in a row with a large index mark collinear spectra.
    rmsecv_ : float or ndarray of shape (n_analytes,)
        Cross-validated error. NaN where no standard can be held out.

    Examples
    --------
    >>> from fomlearn import CLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> CLSRegressor().fit(data.X_cal, data.Y_cal).selectivity_.round(1)
    array([0.6, 0.5, 0.9])
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = False,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta

    def _design(self, Y: Array) -> Array:
        scaled = Y / self._y_scale
        return np.concatenate([scaled, np.ones((*Y.shape[:-1], int(self._has_background)))], -1)

    def _unmix(self, coefficients: Array) -> tuple[Array, Array]:
        """Unit spectra and background from the regression of X on the design."""
        k = len(self._y_scale)
        return coefficients[:k] / self._y_scale[:, None], coefficients[k:].sum(axis=0)

    def _leverage(self, Y: Array) -> Array:
        design = self._design(Y)
        return np.vecdot(design @ self._inverse_gram, design)

    def _fit(self, X: Array, Y: Array, groups: Array | None) -> Bunch:
        (n, n_channels), k = X.shape, Y.shape[1]
        if n_channels < k:
            raise ValueError(
                f"CLS needs at least as many channels as constituents ({k}); got n_features="
                f"{n_channels}. Measure more channels."
            )
        self._y_scale, self._has_background = np.abs(Y).max(axis=0), bool(self.fit_intercept)
        design = self._design(Y)
        rank = int(np.linalg.matrix_rank(design, rtol=1e-9))
        if rank < design.shape[1] and not proportional_sets(Y):
            raise ValueError(
                f"The concentrations have rank {rank}, but {design.shape[1]} spectra are to be "
                "estimated. Add standards of independent composition. If the concentrations sum "
                "to a constant, use fit_intercept=False."
            )
        solver = np.linalg.pinv(design, rtol=1e-9)
        self._inverse_gram = solver @ solver.T
        self.spectra_, self.background_ = self._unmix(solver @ X)
        precision, inflation = self._weighting()
        gradient = weighting.dual_rows(self.spectra_, precision)
        self.coef_ = self._like_y(gradient)
        self.intercept_ = self._like_y(-gradient @ self.background_)
        self._describe_overlap(quiet=rank < design.shape[1])

        residual = X - Y @ self.spectra_ - self.background_
        errors, spare = residual @ gradient.T, n - rank
        held_out = self._cross_validate(X, Y, groups, precision, rank)
        self.rmsecv_ = self._like_y(np.full(k, np.nan))
        if held_out:
            self.rmsecv_ = self._like_y(np.sqrt(np.mean(held_out.errors**2, axis=0)))
        if held_out and n_channels > k:
            # Noise in the estimated spectra shrinks predictions, which only held-out errors show.
            variance, dof = np.transpose(
                [
                    effective_variance(e, held_out.leverage, held_out.rows, groups, rank)
                    for e in held_out.errors.T
                ]
            )
        elif spare:
            variance, dof = np.transpose([residual_variance(e, groups, rank) for e in errors.T])
        else:
            variance, dof = np.full(k, np.nan), np.zeros(k)
        self._set_residual_limit(X, residual, spare, held_out)
        if spare > 3 and not self._has_background:
            self._warn_of_offset(design, errors, Y)
        blank = self._blank_leverage(Y)
        return calibration_errors(
            gradient=gradient,
            blank_leverage=np.column_stack([self._lowest_blank_leverage(), blank.max(axis=0)]),
            variance=variance,
            dof=dof,
            residual_variance=np.sum(residual**2) / (spare * n_channels) if spare else np.nan,
            residual_dof=spare * n_channels,
            in_sample=errors,
            unit_signal=np.linalg.norm(self.spectra_, axis=1),
            inflation=inflation,
            without_noise="The standards leave no residual to estimate the noise from, so "
            "lod_interval_ is NaN and each test sample's noise comes from its own residual, which "
            "holds for white noise only. Add standards, or state signal_std.",
        )

    def _warn_of_offset(self, design: Array, errors: Array, Y: Array) -> None:
        """A constituent that y omits shows as an intercept in the errors."""
        constant = 1 - design @ np.linalg.lstsq(design, np.ones(len(design)))[0]
        if constant @ constant < 1e-9:
            return
        offset = constant @ errors / (constant @ constant)
        dof = len(design) - design.shape[1] - 1
        variance = np.sum((errors - np.outer(constant, offset)) ** 2, axis=0) / dof
        bound = np.maximum(t_quantile(0.9999, dof) ** 2 / (constant @ constant), 0.25) * variance
        biased = offset**2 > bound + 1e-12 * np.mean(Y**2, axis=0)
        if biased.any():
            warn(
                f"Blanks of analyte {listed(self.analytes_[biased])} are biased: the signals hold "
                "something that y does not list. List every constituent, set fit_intercept=True "
                "for a constant background, or use PLSRegressor.",
                ModelWarning,
            )

    def _weighting(self) -> tuple[weighting.Precision | None, Any]:
        """The weights, and the correction of the variance for their being estimates."""
        noise, (k, n_channels) = as_noise(self.signal_std), self.spectra_.shape
        self._weights = np.ones(n_channels)
        if noise is None or noise.kind == "pooled":
            return None, 1.0
        variance = cell_std(noise, (n_channels,)) ** 2
        if noise.dof < _FEWEST_DOF_FOR_WEIGHTS:
            warn(
                f"The noise has only {noise.dof:g} degrees of freedom, too few to weight the "
                f"channels by, so the fit is unweighted. It takes {_FEWEST_DOF_FOR_WEIGHTS}.",
                NoiseWarning,
            )
            return None, 1.0
        self._weights = weights = weighting.channel_weights(variance)
        if noise.factors is None or len(noise.factors) < 2:
            return (lambda rows: rows * weights), 1 + 4 / (noise.dof - 4) * (1 - k / n_channels)
        factors = noise.factors.reshape(len(noise.factors), -1)
        if np.isinf(noise.dof):
            return weighting.shrunk_precision(factors, 0.01), 1.0
        return weighting.cross_validated_precision(self.spectra_, factors)

    def _describe_overlap(self, quiet: bool) -> None:
        norms = np.linalg.norm(self.spectra_, axis=1)
        if not norms.all():
            raise ValueError(
                f"Analyte '{self.analytes_[np.argmin(norms)]}' gives no signal. Drop it from y."
            )
        vectors, values, _ = np.linalg.svd(self.spectra_ / norms[:, None], full_matrices=False)
        values = np.maximum(values, 1e-16 * values[0])
        parts = (vectors / values).T ** 2
        self.condition_indices_ = values[0] / values
        self.variance_proportions_ = parts / parts.sum(axis=0)
        self.variance_inflation_ = self._like_y(parts.sum(axis=0))
        self.selectivity_ = self.variance_inflation_**-0.5
        if self.condition_indices_[-1] > 1e9 and not quiet:
            warn(
                "The unit spectra are linearly dependent, so their amounts cannot be told apart. "
                "See variance_proportions_, and merge or drop the constituents concerned.",
                AmbiguityWarning,
            )

    def _cross_validate(
        self,
        X: Array,
        Y: Array,
        groups: Array | None,
        precision: weighting.Precision | None,
        rank: int,
    ) -> Bunch | None:
        """Errors, leverages and residuals of the standards that can be held out."""
        design = self._design(Y)
        gram, moment, parts = design.T @ design, design.T @ X, []
        for outside in make_folds(None, X, Y, groups)[1] if len(X) > rank else ():
            held = design[outside]
            values, vectors = np.linalg.eigh(gram - held.T @ held)
            kept = values > 1e-12 * np.trace(gram)
            if kept.sum() < rank:
                continue
            inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
            spectra, background = self._unmix(inverse @ (moment - held.T @ X[outside]))
            found = (X[outside] - background) @ weighting.dual_rows(spectra, precision).T
            leverage = np.vecdot(held @ inverse, held)
            energy = (X[outside] - background - found @ spectra) ** 2 @ self._weights
            rows = np.flatnonzero(outside)
            parts.append((found - Y[outside], leverage, energy / (1 + leverage), rows))
        if sum(len(part[3]) for part in parts) < len(X):
            return None
        keys = ("errors", "leverage", "energy", "rows")
        return Bunch(**{key: np.concatenate(field) for key, field in zip(keys, zip(*parts))})

    def _set_residual_limit(
        self, X: Array, residual: Array, spare: int, held_out: Bunch | None
    ) -> None:
        noise, free = as_noise(self.signal_std), X.shape[1] - len(self.spectra_)
        typical = float(np.mean(X**2 @ self._weights))
        self._residual_floor = outliers.rounding_floor(typical)
        limits = []
        if not free:
            limits.append(np.inf)
        elif held_out and len(X) >= 8:
            limits.append(outliers.residual_limit(held_out.energy, typical))
        elif spare:
            dof = spare * X.shape[1]
            variance = np.sum(residual**2 @ self._weights) / dof
            limits.append(outliers.white_residual_limit(variance, free, dof))
        if free and noise is not None:
            variance = np.mean(cell_std(noise, X.shape[1:]) ** 2 * self._weights)
            # A covariance may put all the noise into one direction.
            cells = free if noise.factors is None else 1
            dof = noise.dof * (free if noise.kind == "channel" else 1)
            if noise.kind == "channel" and noise.dof >= _FEWEST_DOF_FOR_WEIGHTS:
                variance *= 1 + 2 / (noise.dof - 2)  # the mean reciprocal of an estimated variance
            if not limits or noise.factors is None:
                limits.append(outliers.white_residual_limit(variance * free / cells, cells, dof))
        self._residual_limit = max([*limits, self._residual_floor]) if limits else np.nan

    def _lowest_blank_leverage(self) -> Array:
        """The least leverage that a sample without each analyte can have."""
        k = len(self._y_scale)
        if not self._has_background:
            return np.zeros(k)
        gram = np.linalg.pinv(self._inverse_gram, hermitian=True)
        pairs = (gram[np.ix_([i, k], [i, k])] for i in range(k))
        return np.array([np.linalg.inv(pair)[1, 1] for pair in pairs])

    def _blank_leverage(self, Y: Array) -> Array:
        """Leverage of each composition with each analyte taken out in turn."""
        return self._leverage(Y[:, None, :] * (1 - np.eye(Y.shape[1])))

    def _predict(self, X: Array) -> Array:
        return (X - self.background_) @ self._errors.gradient.T

    def _linearize(self, X: Array) -> Linearization:
        errors, prediction = self._errors, self._predict(X)
        leverage = self._leverage(prediction)[:, None]
        residual = X - self.background_ - prediction @ self.spectra_
        free = X.shape[1] - len(self.spectra_)
        variance = np.vecdot(residual, residual)[:, None] / (free or np.inf)
        energy = (residual**2 @ self._weights)[:, None]
        if np.isnan(self._residual_limit):
            outlier = outliers.is_smooth(residual)[:, None] & (energy > self._residual_floor)
        else:
            outlier = energy > self._residual_limit * (1 + leverage)
        own = None if errors.residual_dof or not free else (variance / (1 + leverage), free)
        return Linearization(
            prediction,
            errors.gradient[None],
            leverage,
            self._blank_leverage(prediction),
            np.sqrt(variance),
            outlier,
            own_noise=own,
        )

    def _net_signal(self, X: Array) -> Array:
        dual = weighting.dual_rows(self.spectra_)
        return self._predict(X)[:, :, None] * dual / np.vecdot(dual, dual)[:, None]

    def net_analyte_signal(self, X: Any) -> Array:
        """The part of each fitted spectrum that is orthogonal to the other constituents.

        Returns
        -------
        ndarray of shape (n_samples, n_channels) or (n_samples, n_analytes, n_channels)
        """
        return self._like_y(
            self._net_signal(as_float(self._check_test(X), allow_nan=False)), axis=1
        )

    def null_signal(self, X: Any) -> Array:
        """Each spectrum's projection on the other constituents, shaped like the net signal."""
        X = as_float(self._check_test(X), allow_nan=False)
        fitted = self._predict(X) @ self.spectra_
        return self._like_y(fitted[:, None] - self._net_signal(X), axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it needs y to list every source of signal
        return tags
