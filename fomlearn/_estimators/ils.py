"""Inverse least squares."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._estimators.folds import make_folds
from fomlearn._estimators.inverse import InverseCalibrator
from fomlearn._estimators.latent import add_cv_error, latent_model
from fomlearn._solvers.latent import least_squares_cv
from fomlearn._typing import Array
from fomlearn._validation import warn
from fomlearn.exceptions import ModelWarning


class ILSRegressor(InverseCalibrator):
    """Multiple linear regression of concentration on a few channels, with figures of merit.

    Its figures need two standards more than channels. It leaves no signal residual, so a
    sample is an outlier by its leverage alone. Its components are the principal components.

    Parameters
    ----------
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    {inverse attributes}

    Examples
    --------
    >>> from fomlearn import ILSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> ILSRegressor().fit(data.X_cal[:, ::20], data.y_cal).n_components_
    5
    """

    scale = False

    def __init__(
        self,
        *,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
    ) -> None:
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta

    def _fit_analytes(self, X: Array, Y: Array, groups: Array | None) -> list[Bunch]:
        train, test = make_folds(None, X, Y, groups)
        varying, smallest = int(X.any(axis=0).sum()), int(train.sum(axis=1).min())
        most = len(X) - 1 if groups is None else smallest - 1
        if varying > most:
            raise ValueError(
                f"ILS can fit at most {most} channels on these {len(X)} standards; X has "
                f"{varying}. Select channels, or use PCRRegressor or PLSRegressor, which take full "
                "spectra."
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
        design = np.column_stack([X @ axes.T, np.ones(len(X))])
        models = []
        for y in Y.T:
            model = latent_model(X, y, axes)
            errors, leverage = least_squares_cv(design, y, train, test)
            add_cv_error(model, y, errors, leverage, test, groups)
            if len(axes) >= smallest:  # the fit is exact, and no fold can repeat it
                model.update(variance=np.nan, dof=0.0, blank_bias=0.0)
            model.weights = axes
            model.rmsecv = np.append(np.full(len(axes) - 1, np.nan), np.mean(errors**2) ** 0.5)
            model.held_out = np.zeros(len(errors))
            models.append(model)
        return models
