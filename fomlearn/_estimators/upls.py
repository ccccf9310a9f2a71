"""Unfolded partial least squares."""

from typing import Any

from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._estimators._scores import ScoresMixin
from fomlearn._models.multiway_pls import fit_multiway_pls, unfolded_path
from fomlearn.base import BaseCalibrator, Calibration, Capabilities, Standards


@estimator("UPLSRBL")
class UPLSRBL(ScoresMixin, BaseCalibrator):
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
        return fit_multiway_pls(standards, self, unfolded_path)
