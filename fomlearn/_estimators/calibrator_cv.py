"""Figures of merit for any regressor."""

from typing import Any, Self

from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from fomlearn._compose.routing import routing_of
from fomlearn._compose.steps import source_of, split
from fomlearn._compose.wrapped import fit_frozen, fit_wrapped
from fomlearn._core.detector import Source
from fomlearn._estimators._docs import estimator
from fomlearn.base import BaseCalibrator, Calibration, Capabilities, Standards


@estimator("CalibratorCV")
class CalibratorCV(BaseCalibrator):
    """Figures of merit for any regressor, pipeline or search.

    It cross-validates the whole of ``estimator``, so steps that use ``y`` and the choices of a
    search are paid for. The predictions are the estimator's own. The limits come from the
    held-out predictions near zero, allowing for their bias and their slope against the truth.

    The sensitivity comes from differentiating ``predict`` at each sample. It is NaN for a model
    without a gradient, such as a forest. A sample is an outlier if the principal components of
    the standards do not describe it.

    Around a `sklearn.frozen.FrozenEstimator` it refits nothing. It corrects the slope and bias on
    the samples given to `fit`, and takes its errors and outlier limits from them. That moves a
    model to another instrument or day. They must be measurements that the model has not seen.

    Parameters
    ----------
    estimator : regressor
        It is cloned, and must predict each sample by itself and always alike.
    cv : None, int, splitter, iterable or array of fold labels, default=None
        None leaves out each standard or group in turn, or uses 20 folds above 20 of them. A number
        of folds gives consecutive blocks, unless these follow the concentration: the standards
        are then dealt out in turn.
    n_jobs : int, default=None
        Parallel jobs over the folds and over blocks of test samples.
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    estimator_ : regressor
        The estimator, fitted to all standards.
    rmsecv_ : float or ndarray of shape (n_analytes,)
        Cross-validated error. A frozen estimator has none.
    line_slope_, line_intercept_ : float or ndarray of shape (n_analytes,)
        For a frozen estimator, the line of its predictions against the concentrations.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from fomlearn import CalibratorCV, datasets
    >>> data = datasets.make_spectra(n_cal=40, random_state=0)
    >>> model = CalibratorCV(Ridge(alpha=0.001)).fit(data.X_cal, data.y_cal)
    >>> round(float(model.sensitivity_), 1), model.lod_interval_.round(2)
    (2.3, array([0.01, 0.01]))
    """

    capabilities = Capabilities(max_modes=None, allow_nan=True, ragged=True)

    def __init__(
        self,
        estimator: Any,
        *,
        cv: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        n_jobs: int | None = None,
        variance: str = "auto",
        loq_precision: float = 0.1,
    ) -> None:
        super().__init__(signal_std=signal_std, reference_std=reference_std, alpha=alpha, beta=beta)
        self.variance = variance
        self.loq_precision = loq_precision
        self.estimator = estimator
        self.cv = cv
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        days: Any = None,
        **fit_params: Any,
    ) -> Self:
        """Fit and cross-validate the estimator. The first arguments are as in `PLSRegressor.fit`.

        ``groups`` and ``days`` also reach every part of the estimator that asks for them, such as a
        ``GroupKFold``. ``sample_weight`` reaches the regressors that make the prediction.
        ``fit_params`` go to the estimator's ``fit``, by scikit-learn's metadata routing if that is
        switched on.
        """
        if fit_params and get_config()["enable_metadata_routing"]:
            fit_params = process_routing(self, "fit", **fit_params).estimator.fit
        return self._fit(X, y, groups, sample_weight, days, fit_params)

    def _source(self) -> Source:
        return source_of(*split(self.estimator))

    def get_metadata_routing(self) -> MetadataRouter:
        """Which arguments this estimator takes, and which it passes on to the one inside it."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        inner = None if isinstance(self.estimator, FrozenEstimator) else routing_of(self.estimator)
        return router.add(
            estimator=inner, method_mapping=MethodMapping().add(caller="fit", callee="fit")
        )

    def fit_model(self, standards: Standards) -> Calibration:
        if isinstance(self.estimator, FrozenEstimator):
            return fit_frozen(standards, self.estimator)
        return fit_wrapped(standards, self.estimator, self.cv, self.n_jobs)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.input_tags.three_d_array = inner.input_tags.three_d_array
        return tags
