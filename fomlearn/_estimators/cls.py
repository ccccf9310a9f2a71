"""Classical least squares."""

from typing import Any

import numpy as np

from fomlearn._calibration.access import calibrated
from fomlearn._core.typing import Array
from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._models.direct import fit_direct
from fomlearn.base import BaseCalibrator, Calibration, Capabilities, Standards


@estimator("CLSRegressor")
class CLSRegressor(BaseCalibrator):
    """Classical least squares: each spectrum is a sum of the constituents' unit spectra.

    ``y`` must list every constituent that gives a signal. The standards may be pure compounds or
    mixtures. A ``signal_std`` per channel or with a covariance also weights the fit.

    Parameters
    ----------
    fit_intercept : bool, default=False
        Fit a constant background spectrum.
    {shared parameters}
    {weighting}

    Attributes
    ----------
    {shared attributes}
    {weighted attributes}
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

    capabilities = Capabilities(any_data=False)
    net_analyte_signal = _methods.net_analyte_signal

    def __init__(
        self,
        *,
        fit_intercept: bool = False,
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
        self.fit_intercept = fit_intercept

    def fit_model(self, standards: Standards) -> Calibration:
        return fit_direct(standards, bool(self.fit_intercept))

    def null_signal(self, X: Any) -> Array:
        """Each spectrum's projection on the other constituents, shaped like the net signal."""
        blocks = calibrated(self).ask("null_signal", X)
        return calibrated(self).layout.like_y(np.concatenate(list(blocks)), axis=1)
