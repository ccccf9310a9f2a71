"""Calibration by parallel factor analysis."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from fomlearn._estimators import _methods
from fomlearn._estimators._docs import estimator
from fomlearn._estimators._scores import ScoresMixin
from fomlearn._models.parafac import fit_parafac
from fomlearn._solvers import tensor
from fomlearn.base import BaseCalibrator, Calibration, Capabilities, Standards


@estimator("PARAFACCalibrator")
class PARAFACCalibrator(ScoresMixin, BaseCalibrator):
    """PARAFAC calibration for samples of two or more modes, with the second-order advantage.

    The standards are decomposed once. Each test sample is then fitted with their profiles plus
    its own interferents. Cells that were not measured may be NaN.

    Parameters
    ----------
    non_negative, unimodal : bool or list of int, default=False
        Constrain the profiles in all modes of a sample, or in those listed. Scores are always
        unconstrained, so that blanks are unbiased.
    {decomposition parameters}
    {multiway parameters}
    {shared parameters}
    {weighting}
    {faint interferents}

    Attributes
    ----------
    {shared attributes}
    {weighted attributes}
    {decomposition attributes}
    background_ : ndarray shaped like one sample
        With an intercept, a signal beside the components that all standards share, such as
        scatter. It is taken off every sample. Zero unless it improves the fit greatly.
    core_consistency_ : float
        Near 100 where the standards are multilinear with this many components.
    cp_tensor_ : tensorly.cp_tensor.CPTensor
        The decomposition of the standards, with the samples as its first mode.

    Examples
    --------
    >>> from fomlearn import PARAFACCalibrator, datasets
    >>> data = datasets.make_multilinear(n_interferents=1, n_test=3, random_state=0)
    >>> model = PARAFACCalibrator().fit(data.X_cal, data.y_cal)
    >>> figures = model.figures_of_merit(data.X_test)
    >>> figures.n_interferents, bool(abs(figures.prediction - data.y_test).max() < 0.02)
    (array([1, 1, 1]), True)
    """

    faint_interferents = False  # for models that were stored before it existed
    capabilities = Capabilities(min_modes=2, max_modes=None, allow_nan=True, any_data=False)
    resolve = _methods.resolve

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_interferents: int | str = "auto",
        non_negative: Any = False,
        unimodal: Any = False,
        fit_intercept: bool = True,
        known_spectra: Any = None,
        sample_shape: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        max_iter: int = 500,
        tol: float = 1e-8,
        random_state: Any = 0,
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
        self.non_negative = non_negative
        self.unimodal = unimodal
        self.fit_intercept = fit_intercept
        self.known_spectra = known_spectra
        self.sample_shape = sample_shape
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit_model(self, standards: Standards) -> Calibration:
        return fit_parafac(standards, self)

    @property
    def cp_tensor_(self) -> Any:
        from tensorly.cp_tensor import CPTensor  # slow to import, and needed only here

        check_is_fitted(self)
        scores, weights = tensor.unit_columns(self.scores_)
        return CPTensor((weights, [scores, *(profile.copy() for profile in self.profiles_)]))
