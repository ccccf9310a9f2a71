"""Principal component regression."""

from functools import partial
from typing import Any

from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._estimators._scores import ScoresMixin
from fomlearn._models.inverse import fit_inverse, latent_fits
from fomlearn.base import BaseCalibrator, Calibration, Standards


@estimator("PCRRegressor")
class PCRRegressor(ScoresMixin, BaseCalibrator):
    """Principal component regression with figures of merit.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
    scale : bool, default=False
    cv : None, int, splitter or iterable, default=None
        As for `PLSRegressor`.
    {shared parameters}
    {weighting}

    Attributes
    ----------
    {shared attributes}
    {weighted attributes}
    {inverse attributes}

    Examples
    --------
    >>> from fomlearn import PCRRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> round(float(PCRRegressor().fit(data.X_cal, data.y_cal).sensitivity_), 1)
    2.5
    """

    net_analyte_signal = _methods.net_analyte_signal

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
        variance: str = "auto",
        weighting: str | None = None,
        loq_precision: float = 0.1,
    ) -> None:
        super().__init__(signal_std=signal_std, reference_std=reference_std, alpha=alpha, beta=beta)
        self.variance = variance
        self.loq_precision = loq_precision
        self.weighting = weighting
        self.n_components = n_components
        self.scale = scale
        self.cv = cv

    def fit_model(self, standards: Standards) -> Calibration:
        fits = partial(latent_fits, "PCR", self.n_components, self.cv, self.scale)
        return fit_inverse(standards, fits, self.scale, (self.alpha, self.beta))
