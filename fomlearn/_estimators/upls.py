"""Unfolded partial least squares."""

from fomlearn._estimators.multiway_pls import MultiwayPLS
from fomlearn._solvers import latent
from fomlearn._typing import Array


class UPLSRBL(MultiwayPLS):
    """Unfolded PLS with residual multilinearization (RBL, RTL, RQL and beyond).

    The standards need not be multilinear; only the interferents must be. With
    ``n_interferents=0`` it is `PLSRegressor` on the unfolded samples.

    {multiway pls}

    Examples
    --------
    >>> from fomlearn import UPLSRBL, datasets
    >>> data = datasets.make_multilinear((15, 12, 10), n_interferents=2, n_test=3, random_state=0)
    >>> UPLSRBL().fit(data.X_cal, data.y_cal).figures_of_merit(data.X_test).n_interferents
    array([2, 2, 2])
    """

    def _path(
        self, X: Array, y: Array, train: Array, test: Array, most: int, **options: bool
    ) -> latent.Path:
        small, basis = latent.compress(X)
        weights = latent.pls_weights(1.0)
        path = latent.score_path(small, y, train, test, weights, most, **options)
        if basis is not None and path.weights.size:
            path.weights = path.weights @ basis
        return path
