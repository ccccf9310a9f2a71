"""Multilinear partial least squares."""

from fomlearn._estimators.multiway_pls import MultiwayPLS
from fomlearn._solvers import latent, tensor
from fomlearn._typing import Array


class NPLS(MultiwayPLS):
    """Bro's multilinear PLS, with residual multilinearization.

    Each weight is an outer product of one vector per mode, so it takes up less noise than an
    unfolded one. With ``n_interferents=0`` it is plain N-PLS, one model per analyte.

    {multiway pls}

    Examples
    --------
    >>> from fomlearn import NPLS, datasets
    >>> data = datasets.make_multilinear(n_interferents=1, n_test=3, random_state=0)
    >>> model = NPLS().fit(data.X_cal, data.y_cal)
    >>> [profile.shape for profile in model.resolve(data.X_test)[0]]
    [(30, 1), (20, 1)]
    """

    def _path(
        self, X: Array, y: Array, train: Array, test: Array, most: int, **options: bool
    ) -> latent.Path:
        def next_weights(_: int, covariance: Array) -> Array:
            profiles = tensor.best_rank_one(covariance.reshape(-1, *self._sample_shape))
            return tensor.compose(profiles).reshape(covariance.shape)

        return latent.score_path(X, y, train, test, next_weights, most, **options)
