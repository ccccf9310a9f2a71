"""Ridge regression on spectra that finds its own pretreatment."""

from typing import Any

from fomlearn._estimators._docs import estimator
from fomlearn._models.spectral_ridge import fit_spectral_ridge
from fomlearn.base import BaseCalibrator, Calibration, Standards


@estimator("SpectralRidgeRegressor")
class SpectralRidgeRegressor(BaseCalibrator):
    """Ridge regression, averaged over pretreatments and penalties. It has nothing to tune.

    The spectra are taken raw, as their standard normal variate (SNV), and scaled by each channel's
    noise. Each of those is used as it is, smoothed, and as its first and second derivative. Each
    of the twelve is fitted with 19 penalties, and the predictions are averaged with weights that
    favour low held-out errors. The figures allow for that choice, and are in raw units.

    The channels must be in the order of their axis, since the filters join neighbours. As in
    `CalibratorCV`, the limits allow for predictions that shrink, and a sample is an outlier if the
    principal components of the standards do not describe it.

    Parameters
    ----------
    {shared parameters}
    {weighting}

    Attributes
    ----------
    {shared attributes}
    {weighted attributes}
    pretreatment_weights_ : dict
        Each pretreatment's share of the average, from the largest. With several analytes, each
        share is an array with an entry per analyte.
    rmsecv_ : float or ndarray of shape (n_analytes,)
        The cross-validated error, raised to allow for the choice of the weights.

    Examples
    --------
    >>> from fomlearn import SpectralRidgeRegressor, datasets
    >>> data = datasets.make_spectra(n_cal=40, random_state=0)
    >>> model = SpectralRidgeRegressor().fit(data.X_cal, data.y_cal)
    >>> model.lod_interval_.round(3), len(model.pretreatment_weights_)
    (array([0.005, 0.005]), 12)
    """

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
        return fit_spectral_ridge(standards)
