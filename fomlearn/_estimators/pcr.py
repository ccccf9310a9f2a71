"""Principal component regression."""

from fomlearn._estimators.inverse import InverseCalibrator
from fomlearn._solvers import latent
from fomlearn._typing import Array


class PCRRegressor(InverseCalibrator):
    """Principal component regression with figures of merit.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
    scale : bool, default=False
    cv : None, int, splitter or iterable, default=None
        As for `PLSRegressor`.
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    {inverse attributes}

    Examples
    --------
    >>> from fomlearn import PCRRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> round(float(PCRRegressor().fit(data.X_cal, data.y_cal).sensitivity_), 1)
    2.5
    """

    def _next_weights(self, X: Array, train: Array, most: int) -> latent.NextWeights:
        return latent.pcr_weights(X, train, self._precision(X, train), most)
