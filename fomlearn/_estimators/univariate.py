"""The classical calibration line."""

from typing import Any

from fomlearn._core.detector import Source
from fomlearn._estimators._docs import estimator
from fomlearn._models.line import fit_line_model
from fomlearn.base import BaseCalibrator, Calibration, Capabilities, Standards


@estimator("UnivariateCalibrator")
class UnivariateCalibrator(BaseCalibrator):
    """A line or curve of signal against concentration, with figures of merit.

    ``X`` has one column, or a few proportional ones (such as GC-MS ions), which are reduced to
    their first principal component. NaN stands for a reading without a peak.

    Parameters
    ----------
    fit_intercept : bool, default=True
        False forces the line through zero, and works from a single standard.
    {shared parameters}
    degree : {1, 2}, default=1
        2 fits a quadratic curve, whose sensitivity changes with the concentration.
    weighting : {None, "1/x", "1/x2", "auto"}, default=None
        The weights of the standards, as in ``sample_weight``. With None, the line is weighted by
        the variance that the standards show. ``"auto"`` also tries to weight several ions.
    zeros : {"auto", "no peak", "reading"}, default="auto"
        What a signal of exactly zero means. An integrator writes it where it finds no peak, and
        such a reading is then treated as NaN is. ``"auto"`` takes it for an ordinary reading if
        any standard reads below zero, or if rounding explains it.

    Attributes
    ----------
    {shared attributes}
    coef_, intercept_ : ndarray
        The inverted line: ``X @ coef_.T + intercept_`` equals ``predict(X)``. A curve has none.
    line_intercept_, line_slope_, line_curvature_ : float or ndarray of shape (n_analytes,)
        The signal is ``intercept + slope * c + curvature * c**2`` at concentration c.
    residual_std_ : float or ndarray of shape (n_analytes,)
        Standard deviation about the line; at zero concentration if the noise grows.
    variance_growth_ : float or ndarray of shape (n_analytes,)
        The rise in variance over the range, relative to a blank's and per squared concentration.
    lack_of_fit_statistic_, lack_of_fit_pvalue_ : float or ndarray of shape (n_analytes,)
        F test of the line against the means of replicate standards. NaN without replicates.
    explained_variance_ratio_ : float
        Share of the first principal component.

    Examples
    --------
    >>> from fomlearn import UnivariateCalibrator
    >>> signal = [[0.02], [1.01], [2.05], [2.96], [4.03], [4.99]]
    >>> line = UnivariateCalibrator().fit(signal, [0, 1, 2, 3, 4, 5])
    >>> line.figures_of_merit([[0.5]], n_replicates=3).lod.round(2)
    array([0.13])
    """

    capabilities = Capabilities(any_data=False)
    degree = 1
    zeros = "auto"

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        variance: str = "auto",
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        degree: int = 1,
        loq_precision: float = 0.1,
        weighting: str | None = None,
        zeros: str = "auto",
    ) -> None:
        super().__init__(signal_std=signal_std, reference_std=reference_std, alpha=alpha, beta=beta)
        self.fit_intercept = fit_intercept
        self.variance = variance
        self.loq_precision = loq_precision
        self.degree = degree
        self.weighting = weighting
        self.zeros = zeros

    def _source(self) -> Source:
        return Source(reads_peaks=True, zeros=self.zeros)

    def fit_model(self, standards: Standards) -> Calibration:
        if isinstance(self.degree, bool) or self.degree not in (1, 2):
            raise ValueError(f"degree must be 1 for a line or 2 for a curve; got {self.degree!r}.")
        return fit_line_model(standards, int(self.degree))
