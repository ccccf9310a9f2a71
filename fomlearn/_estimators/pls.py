"""Partial least squares."""

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from fomlearn._estimators.inverse import InverseCalibrator
from fomlearn._solvers import latent
from fomlearn._typing import Array


class PLSRegressor(InverseCalibrator):
    """Partial least squares with figures of merit: one `PLSRegression` per analyte.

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

    Attributes
    ----------
    {shared attributes}
    {inverse attributes}

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> pls = PLSRegressor().fit(data.X_cal, data.y_cal)
    >>> pls.n_components_, pls.lod_interval_.round(3)
    (3, array([0.008, 0.008]))
    """

    def _next_weights(self, X: Array, train: Array, most: int) -> latent.NextWeights:
        return latent.pls_weights(self._precision(X, train))

    def _final_weights(self, X: Array, y: Array, weights: Array) -> Array:
        if X.size > latent.LARGE:  # it would take longer to find these weights again
            return weights
        # PLSRegression has absolute thresholds, so it gets data of unit size.
        pls = PLSRegression(len(weights), scale=False, copy=False)
        found = pls.fit(X / np.linalg.norm(X), (y - y.mean()) / y.std()).x_weights_.T
        # Once the fit has reached least squares, its weights are rounding error and may repeat.
        orthonormal = np.allclose(found @ found.T, np.eye(len(found)), atol=1e-6)
        return found if orthonormal else weights
