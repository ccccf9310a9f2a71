"""The base of all estimators, and the records with which you can add a model of your own."""

import copy
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from fomlearn import _persistence  # noqa: F401 (it registers the upgrades)
from fomlearn._checks import review as checks
from fomlearn._checks.standards_table import Check, StandardsTable
from fomlearn._core import input_checks as check
from fomlearn._core.folds import among
from fomlearn._core.frames import Columns
from fomlearn._core.intake import Capabilities, Intake, Layout, weighted_only
from fomlearn._core.parallel import over_blocks
from fomlearn._core.records import (
    Calibration,
    Linearization,
    Model,
    PredictionErrors,
    Standards,
    joined,
)
from fomlearn._core.storage import restore, upgraded, versioned
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, reissue
from fomlearn._models.guarded import Guard, completed, predict_own_fold, with_pipeline_errors
from fomlearn._uncertainty import figures as assess
from fomlearn._uncertainty.error_model import ErrorModel, Request
from fomlearn._uncertainty.outlier_limits import UNKNOWN_SIGNAL
from fomlearn._uncertainty.result import FiguresOfMerit
from fomlearn._weighting.selection import fit_weighted
from fomlearn._weighting.standards import (
    WeightedFit,
    as_reviewed,
    with_given_variances,
    with_given_weights,
)
from fomlearn._weighting.whitening import Whitening

__all__ = [
    "BaseCalibrator",
    "Calibration",
    "Capabilities",
    "Check",
    "Linearization",
    "Model",
    "PredictionErrors",
    "Standards",
    "StandardsTable",
    "restore",
]


class BaseCalibrator(MultiOutputMixin, RegressorMixin, BaseEstimator, metaclass=ABCMeta):
    """The base of all estimators. A subclass supplies `fit_model`, and gets every figure.

    The class attributes below are the parameters that the base understands. They keep these
    values unless a subclass takes them in its ``__init__``. They mean what they mean in
    `fomlearn.UPLSRBL`. Set ``capabilities`` if one sample is not a complete spectrum.
    """

    capabilities: ClassVar[Capabilities] = Capabilities()
    signal_std: Any = None
    reference_std: Any = 0.0
    alpha: float = 0.05
    beta: float = 0.05
    variance: str = "auto"
    weighting: str | None = None
    cv: Any = None
    fit_intercept: bool | None = None
    n_interferents: Any = 0
    known_spectra: Any = None
    sample_shape: Any = None
    n_jobs: int | None = None
    verbose: int = 0

    _model: Model
    _errors: ErrorModel
    _layout: Layout
    _guard: Guard | None = None
    _findings: tuple[StandardsTable, list[Check]] | None = None
    _without_suspects: Model | None = None

    # With scikit-learn's metadata routing, these reach the estimator without being asked for.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"return_std": True}

    if TYPE_CHECKING:  # the fitted attributes depend on the model

        def __getattr__(self, name: str) -> Any: ...

    def __init__(
        self,
        *,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        variance: str = "auto",
    ) -> None:
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta
        self.variance = variance

    @abstractmethod
    def fit_model(self, standards: Standards) -> Model | Calibration:
        """Fit a model to these standards. `fit` calls this, and again on copies for subsets.

        Return a `Model`, and `fit` cross-validates it and adds an outlier flag. Return a
        `Calibration` if you have a faster or more exact way to the model's errors.
        """

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Calibrate on standards.

        Parameters
        ----------
        X : array-like of shape (n_samples, *sample_shape)
            Signals of the standards.
        y : array-like of shape (n_samples,) or (n_samples, n_analytes)
            Their concentrations. Outputs follow this shape.
        groups : array-like of shape (n_samples,), default=None
            Labels that keep the replicates of one standard in one cross-validation fold.
        sample_weight : array-like of shape (n_samples,), default=None
            Proportional to the reciprocal of each standard's error variance. It replaces
            ``variance``, and a test sample is taken to be as precise as the standards near its
            concentration. A weight of zero leaves a standard out.

        Returns
        -------
        self
        """
        # A failed refit must not leave a half-new model.
        for stale in ("_errors", "_guard", "weighting_", "channel_weights_"):
            self.__dict__.pop(stale, None)
        with quietly() as collected:
            every = self._intake().standards(X, y, groups, sample_weight, self)
            validate_data(self, X if check.is_frame(X) else _stub(X), skip_check_array=True)
            self.analytes_ = every.analytes
            self._layout = Layout(every.sample_shape, every.y_is_vector, Columns.of(X))
            self._request()  # refuse bad settings before a long fit
            standards, given = weighted_only(every), self.cv
            folds = among(given, np.ones(1, bool) if every.weights is None else every.weights > 0)
            if folds is not given:  # the parameter itself must be left as it was given
                self.cv = folds
            try:
                self._keep(self._calibrate(standards), standards, self._refit, every)
            finally:
                if folds is not given:
                    self.cv = given
        self.warnings_ = [message for message, _ in collected]
        reissue(collected)
        return self

    def _calibrate(self, standards: Standards) -> Calibration:
        standards = with_given_weights(standards)
        if self.weighting is None:
            return with_given_variances(self._fit_once(standards), standards)
        if self.weighting != "auto":
            raise ValueError(f"weighting must be None or 'auto'; got {self.weighting!r}.")
        found = fit_weighted(self._fit_whitened, standards, self.cv, self.capabilities.ragged)
        return with_given_variances(found, standards)

    def _fit_once(self, standards: Standards) -> Calibration:
        found = self.fit_model(standards)
        if isinstance(found, Calibration):
            return found
        predict_fold = partial(predict_own_fold, copy.copy(self).fit_model, standards)
        return completed(found, standards, predict_fold, self.cv, self.n_jobs)

    def _fit_whitened(
        self, standards: Standards, whitening: Whitening | None, subset: bool
    ) -> Calibration:
        other = self._for_subset(standards) if subset else copy.copy(self)
        if whitening is not None and self.known_spectra is not None:
            other.known_spectra = np.asarray(self.known_spectra) * whitening.scales[-1]
        return other._fit_once(standards)

    def _for_subset(self, standards: Standards) -> Self:
        """A copy to fit to other standards. Folds that name rows would not suit them."""
        other = copy.copy(self)
        other.cv = self.cv if isinstance(self.cv, int) and standards.groups is None else None
        return other

    def _refit(self, standards: Standards) -> Calibration:
        return self._for_subset(standards)._calibrate(standards)

    def _keep(
        self, found: Calibration, standards: Standards, refit: checks.Refit | None, every: Standards
    ) -> None:
        """Check a calibration, and publish what follows from it."""
        request, like_y = self._request(), standards.like_y
        review = checks.review(found, as_reviewed(found, standards), request, refit)
        errors, used = review.errors, slice(None) if every.weights is None else every.weights > 0
        self._findings = review.table._shaped_like(every, used), review.checks
        self._without_suspects = review.without_suspects
        self._weighted_fit = WeightedFit.of(found, standards)
        self.sensitivity_ = like_y(assess.sensitivity(errors.blanks.gradient)[0])
        self.h0_min_, self.h0_max_ = map(like_y, np.asarray(errors.blanks.blank_leverage))
        self.variance_grows_ = like_y([each is not None for each in errors.profiles])
        self.error_dof_ = like_y(errors.observed.dof)
        self.lod_interval_, self.loq_interval_ = map(self._as_interval, review.limits[1:])
        self.__dict__.update(found.attributes, _model=found.model, _errors=errors)

    def _adopt(self, every: Standards, errors: list[PredictionErrors], blank: Array) -> None:
        """Replace the estimator's own errors by those of the whole pipeline that it ends."""
        standards = weighted_only(every)
        if self._weighted_fit is not None:
            standards = replace(standards, analyte_weights=self._weighted_fit.weights)
            errors = self._weighted_fit.applied_to(errors)
        found, limits = with_pipeline_errors(self._model, self._errors, errors, blank)
        void = {each.message for each in self.checks_}
        with quietly() as collected:
            self._keep(with_given_variances(found, standards), standards, None, every)
        self._errors = replace(self._errors, covers_steps=True, outlier_limits=limits)
        self.warnings_ = [each for each in self.warnings_ if each not in void]
        self.warnings_ += [message for message, _ in collected]
        reissue(collected)

    @property
    def standards_(self) -> StandardsTable:
        """How each standard compares with the others, and which are suspects."""
        return self._found("standards_")[0]

    @property
    def checks_(self) -> list[Check]:
        """Every assumption that `fit` tested, with its result."""
        return list(self._found("checks_")[1])

    def _found(self, name: str) -> tuple[StandardsTable, list[Check]]:
        check_is_fitted(self)
        if self._findings is None:
            raise AttributeError(
                f"An older fomlearn stored this model without what {name} needs. Refit it."
            )
        return self._findings

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict concentrations, and with ``return_std`` also their standard errors."""
        if return_std:
            figures = self.figures_of_merit(X)
            return figures.prediction.copy(), figures.std.copy()
        prediction, unresolved = map(np.concatenate, zip(*self._map(assess.predict, X)))
        self._warn_unresolved(unresolved)
        return self._layout.like_y(prediction, axis=1)

    def figures_of_merit(self, X: Any, *, n_replicates: int = 1) -> FiguresOfMerit:
        """Concentration, uncertainty, sensitivity and limits for each test sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, *sample_shape)
            Test signals.
        n_replicates : int, default=1
            How many independent readings were averaged for each row of ``X``.

        Returns
        -------
        FiguresOfMerit
        """
        return self._figures(X, self._request(n_replicates=n_replicates))

    def _intake(self) -> Intake:
        return Intake(type(self).__name__, self.capabilities, self.sample_shape)

    def _request(self, signal_std: Any = None, n_replicates: int = 1) -> Request:
        """The settings of one call. A ``signal_std`` given here replaces the estimator's."""
        noise = self.signal_std if signal_std is None else signal_std
        rates = self.alpha, self.beta
        return Request.of(noise, self.reference_std, self.analytes_, *rates, n_replicates)

    def _test_samples(self, X: Any) -> Any:
        check_is_fitted(self)
        if check.is_frame(X) and hasattr(self, "feature_names_in_"):
            validate_data(self, X, skip_check_array=True, reset=False)
        return self._intake().test_samples(X, self._layout)

    def _map(
        self, function: Callable[[Any, Array, slice], Any], X: Any, request: Request | None = None
    ) -> Iterator[Any]:
        """Call ``function(model, samples, rows)`` on the test set, a block at a time."""
        samples = self._test_samples(X)
        model = self._model.prepared((request or self._request()).noise_at_model, vars(self))
        task = partial(_on_block, function, model, self.capabilities.allow_nan)
        return over_blocks(task, samples, len(self.analytes_), self.n_jobs, self.verbose)

    def _ask_model(self, method: str, X: Any) -> Iterator[Any]:
        return self._map(partial(_call, method), X)

    def _linearize(self, X: Any) -> Linearization:
        """All samples at once. Runs of unequal length lose their gradient."""
        return joined(list(self._ask_model("linearize", X)))

    def _figures(
        self,
        X: Any,
        request: Request,
        pull_back: assess.PullBack | None = None,
        labels: Any = None,
        hidden: Array | bool = False,
    ) -> FiguresOfMerit:
        task = partial(assess.assess_block, self._errors, request, pull_back)
        parts = list(self._map(task, X, request))
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        hidden = np.reshape(hidden, (-1, 1))
        if self._without_suspects is not None:  # a bad standard must not disarm the flag
            clean = copy.copy(self)
            clean._model = self._without_suspects
            with quietly():
                flags, counts = map(np.concatenate, zip(*clean._map(assess.flags, X, request)))
            hidden = hidden | flags | (counts > values["n_interferents"])
        values["reason"] = np.where(hidden & ~values["outlier"], UNKNOWN_SIGNAL, values["reason"])
        values["outlier"] = values["outlier"] | hidden
        like_y = partial(self._layout.like_y, axis=1)
        index = getattr(X if labels is None else labels, "index", ())
        figures = FiguresOfMerit(
            **{field.name: like_y(values[field.name]) for field in fields(FiguresOfMerit)},
            analytes=list(self.analytes_),
            samples=() if callable(index) else list(index),
        )
        self._warn_unresolved(values["outlier"])
        checks.warn_extrapolated(values["extrapolated"] & ~values["outlier"])
        checks.warn_of_ambiguity(like_y(values["ambiguity"]), *figures.interval())
        return figures

    def _warn_unresolved(self, outlier: Array) -> None:
        if self.n_interferents == "auto":
            checks.warn_unresolved(outlier, self.capabilities.ragged)

    def _limit_intervals(self, request: Request, raw: Array | None = None) -> list[Array]:
        """Critical level, LOD and LOQ of the easiest and the hardest blank."""
        return list(map(self._as_interval, self._errors.blank_limits(request, raw)))

    def _as_interval(self, limit: Array) -> Array:
        return self._layout.like_y(np.sort(limit.T, axis=1))

    def __sklearn_is_fitted__(self) -> bool:
        return "_errors" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.capabilities.allow_nan
        tags.input_tags.three_d_array = self.capabilities.max_modes != 1
        tags.regressor_tags.poor_score = not self.capabilities.any_data
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded("estimator", state))


def _call(method: str, model: Model, X: Array, rows: slice) -> Any:
    return methodcaller(method, X)(model)


def _on_block(
    function: Callable[..., Any], model: Model, allow_nan: bool, X: Array, rows: slice
) -> Any:
    X = check.as_float(X, allow_nan, rows.start)
    model.check_samples(X, rows.start)
    return function(model, X, rows)


def _stub(X: Any) -> Array:
    """An empty array from which scikit-learn reads the number of features."""
    return np.empty((0, np.shape(X[0] if isinstance(X, list | tuple) else np.asarray(X)[0])[0]))
