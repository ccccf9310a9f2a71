"""Partial least squares."""

from functools import partial
from typing import Any

from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._estimators._scores import ScoresMixin
from fomlearn._models.inverse import fit_inverse, latent_fits
from fomlearn.base import BaseCalibrator, Calibration, Standards


@estimator("PLSRegressor")
class PLSRegressor(ScoresMixin, BaseCalibrator):
    """Partial least squares with figures of merit.

    Each analyte gets its own model, which predicts as scikit-learn's `PLSRegression` does.


    Parameters
    ----------
    n_components : int or "auto", default="auto"
        ``"auto"`` takes the fewest whose cross-validated error is not significantly above the
        lowest (Haaland and Thomas).
    scale : bool, default=False
        Scale each channel to unit variance. Results stay in raw units.
    cv : None, int, splitter or iterable, default=None
        None leaves out each standard or group in turn, or uses ten folds above 200 of them.
    {shared parameters}
    {weighting}

    Attributes
    ----------
    {shared attributes}
    {weighted attributes}
    {inverse attributes}

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> pls = PLSRegressor().fit(data.X_cal, data.y_cal)
    >>> pls.n_components_, pls.lod_interval_.round(3)
    (3, array([0.008, 0.008]))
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
        fits = partial(latent_fits, "PLS", self.n_components, self.cv, self.scale)
        return fit_inverse(standards, fits, self.scale, (self.alpha, self.beta))
