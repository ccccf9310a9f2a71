"""Multilinear partial least squares."""

from functools import partial
from typing import Any

from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._estimators._scores import ScoresMixin
from fomlearn._models.multiway_pls import fit_multiway_pls, rank_one_path
from fomlearn.base import BaseCalibrator, Calibration, Capabilities, Standards


@estimator("NPLS")
class NPLS(ScoresMixin, BaseCalibrator):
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

    faint_interferents = False  # for models that were stored before it existed
    capabilities = Capabilities(min_modes=2, max_modes=None, allow_nan=True)
    resolve = _methods.resolve

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_interferents: int | str = "auto",
        cv: Any = None,
        fit_intercept: bool = True,
        sample_shape: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        max_iter: int = 500,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        verbose: int = 0,
        variance: str = "auto",
        weighting: str | None = None,
        loq_precision: float = 0.1,
        faint_interferents: bool = False,
    ) -> None:
        super().__init__(signal_std=signal_std, reference_std=reference_std, alpha=alpha, beta=beta)
        self.variance = variance
        self.loq_precision = loq_precision
        self.weighting = weighting
        self.n_components = n_components
        self.n_interferents = n_interferents
        self.faint_interferents = faint_interferents
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.sample_shape = sample_shape
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit_model(self, standards: Standards) -> Calibration:
        return fit_multiway_pls(standards, self, partial(rank_one_path, standards.sample_shape))
