"""Inverse least squares."""

from typing import Any

from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._models.inverse import fit_inverse, least_squares_fits
from fomlearn.base import BaseCalibrator, Calibration, Standards


@estimator("ILSRegressor")
class ILSRegressor(BaseCalibrator):
    """Multiple linear regression of concentration on a few channels, with figures of merit.

    Its figures need two standards more than channels. It leaves no signal residual, so a
    sample is an outlier by its leverage alone. Its components are the principal components.

    Parameters
    ----------
    {shared parameters}
    {weighting}

    Attributes
    ----------
    {shared attributes}
    {weighted attributes}
    {inverse attributes}

    Examples
    --------
    >>> from fomlearn import ILSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> ILSRegressor().fit(data.X_cal[:, ::20], data.y_cal).n_components_
    5
    """

    net_analyte_signal = _methods.net_analyte_signal

    def __init__(
        self,
        *,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        variance: str = "auto",
        weighting: str | None = None,
        loq_precision: float = 0.1,
    ) -> None:
        super().__init__(signal_std=signal_std, reference_std=reference_std, alpha=alpha, beta=beta)
        self.variance = variance
        self.loq_precision = loq_precision
        self.weighting = weighting

    def fit_model(self, standards: Standards) -> Calibration:
        return fit_inverse(standards, least_squares_fits, False, (self.alpha, self.beta))
