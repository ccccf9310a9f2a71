"""A search over parameters whose figures of merit allow for the choice."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import get_config, pipeline
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from fomlearn._calibration.access import calibrated
from fomlearn._calibration.fitting import after_choice
from fomlearn._checks.review import unchecked
from fomlearn._compose.candidates import Candidate, Criterion, criteria, doubts, silently
from fomlearn._compose.pipeline import Pipeline
from fomlearn._compose.routing import fit_routed, routing_of
from fomlearn._compose.steps import ends_frozen, split
from fomlearn._compose.through_steps import figures_of_merit, lod_interval
from fomlearn._core.parallel import run
from fomlearn._core.storage import storable, upgraded, versioned
from fomlearn._core.typing import Array
from fomlearn._core.weights import by_power, power_of
from fomlearn._uncertainty.result import FiguresOfMerit
from fomlearn.base import BaseCalibrator


def _of_last_step(name: str) -> property:
    def read(self: Any) -> Any:
        check_is_fitted(self)
        return getattr(split(self)[1], name)

    return property(read, doc=f"The ``{name}`` of the winner's last step.")


@storable("CalibratorSearchCV")
class CalibratorSearchCV(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Choose among settings, and count that choice in the figures of merit.

    The best of several candidates has held-out errors that are too small by luck, so the figures
    of an ordinary search promise too much. This search measures that luck by resampling the
    standards, and raises the winner's standard errors and limits to match.

    It needs no folds of its own, since every fit already has held-out errors. Each candidate is
    fitted once, and the winner is fitted again with all its checks. Only the winner can warn.
    Some candidates win only if their error is clearly lower than the others'. These are the ones
    whose fit gives a warning, such as that of a spare component, and the ones that assume more than
    the others do, through ``fit_intercept=False`` or a fixed ``variance``.

    Parameters
    ----------
    estimator : estimator or pipeline
        One of fomlearn's, or a pipeline that ends in one. Put any other regressor in a
        `CalibratorCV`. A pipeline is fitted as `make_pipeline`'s is, so a step that uses ``y`` is
        cross-validated too.
    param_grid : dict or list of dict
        The values to try for each parameter, as in scikit-learn's `GridSearchCV`.
    criterion : {"lod", "error"}, default="lod"
        What to make lowest: the limit of detection, or the root mean square of the held-out
        errors, weighted by any ``sample_weight``. With several analytes it is the geometric mean
        over them.
    n_jobs : int, default=None
        Parallel jobs over the candidates. Results do not depend on it.
    verbose : int, default=0
        Show a progress bar over the candidates.

    Attributes
    ----------
    best_estimator_ : estimator or pipeline
        The winner, fitted to all standards. Its own figures also allow for the choice.
    best_params_ : dict
    best_index_ : int
        Its position in ``cv_results_``.
    best_score_ : float
        Its criterion, negated as scikit-learn's scores are. Luck flatters it, so do not report it.
    optimism_ : float or ndarray of shape (n_analytes,)
        The factor by which the choice raised the standard errors and limits. It is 1 for a clear
        winner.
    cv_results_ : dict
        An entry per candidate under each key, ready for ``pandas.DataFrame``. ``params`` and
        ``param_<name>`` hold the settings, and ``lod`` and ``error`` the two criteria. With several
        analytes, ``lod_<analyte>`` and ``error_<analyte>`` hold each one's. ``mean_test_score`` is
        the negated criterion, and ``rank_test_score`` its rank. A candidate that could not be
        fitted has NaN. ``note`` gives the reason for that, or why a candidate was doubted.
    lod_interval_, loq_interval_, analytes_, standards_, checks_, warnings_
        Those of the winner.

    Examples
    --------
    >>> from fomlearn import CalibratorSearchCV, PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> search = CalibratorSearchCV(PLSRegressor(), {"n_components": [1, 2, 3]})
    >>> search.fit(data.X_cal, data.y_cal).best_params_
    {'n_components': 3}
    >>> search.lod_interval_.round(3)
    array([0.008, 0.008])
    """

    __metadata_request__fit: ClassVar = {"groups": True, "days": True}
    __metadata_request__predict: ClassVar = {"return_std": True}

    loq_interval_ = _of_last_step("loq_interval_")
    analytes_ = _of_last_step("analytes_")
    standards_ = _of_last_step("standards_")
    checks_ = _of_last_step("checks_")
    warnings_ = _of_last_step("warnings_")

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        criterion: str = "lod",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.criterion = criterion
        self.n_jobs = n_jobs
        self.verbose = verbose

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
        """Try every candidate, and keep the best. The arguments are as in `CalibratorCV.fit`."""
        from sklearn.model_selection import ParameterGrid  # slow to import

        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)  # a failed refit must not leave the last winner
        if self.criterion not in ("lod", "error"):
            raise ValueError(f"criterion must be 'lod' or 'error'; got {self.criterion!r}.")
        if fit_params and get_config()["enable_metadata_routing"]:
            fit_params = process_routing(self, "fit", **fit_params).estimator.fit
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid is empty. Give the values to try for some parameter.")
        job = _Job(self.estimator, X, y, groups, sample_weight, days, fit_params)
        tried = list(run(job.attempt, zip(grid), len(grid), self.n_jobs, self.verbose))
        fitted = [i for i, each in enumerate(tried) if isinstance(each, Candidate)]
        if not fitted:
            raise ValueError(f"No candidate could be fitted. For {grid[0]}: {tried[0]}")
        candidates = [tried[i] for i in fitted]
        notes, found = doubts(candidates), criteria(candidates, _weights(candidates[0]))
        criterion = found[self.criterion]
        eligible = found["error"].eligible(np.not_equal(notes, ""))
        order = np.lexsort([found["error"].overall, criterion.overall, ~eligible])
        winner = job.model(grid[fitted[order[0]]])
        last, optimism = split(winner)[1], criterion.optimism_of(order[0], eligible)
        with after_choice(last, optimism if len(fitted) > 1 else None):
            job.fit(winner)
        self.cv_results_ = _results(grid, fitted, found, order, self.criterion, last.analytes_)
        said = dict(zip(fitted, notes))
        self.cv_results_["note"] = [said.get(i, each) for i, each in enumerate(tried)]
        self.best_index_ = fitted[order[0]]
        self.best_params_ = grid[self.best_index_]
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])
        self.optimism_ = calibrated(last).layout.like_y(np.sqrt(optimism))
        self.best_estimator_ = winner
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict concentrations, and with ``return_std`` also their standard errors."""
        check_is_fitted(self)
        if not return_std:
            return self.best_estimator_.predict(X)
        figures = self.figures_of_merit(X)
        return figures.prediction.copy(), figures.std.copy()

    def figures_of_merit(
        self, X: Any, signal_std: Any = None, *, n_replicates: int = 1
    ) -> FiguresOfMerit:
        """As `fomlearn.figures_of_merit`."""
        return figures_of_merit(self, X, signal_std, n_replicates=n_replicates)

    @property
    def lod_interval_(self) -> Array:
        """As `fomlearn.lod_interval`."""
        return lod_interval(self)

    @property
    def n_features_in_(self) -> int:
        """The number of channels, or the size of the first mode, in the standards."""
        check_is_fitted(self)
        return int(self.best_estimator_.n_features_in_)

    @property
    def feature_names_in_(self) -> Array:
        """The column names of the standards, if they had any."""
        check_is_fitted(self)
        return np.asarray(self.best_estimator_.feature_names_in_)

    def get_metadata_routing(self) -> MetadataRouter:
        """Which arguments this search takes, and which it passes on to its candidates."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        mapping = MethodMapping().add(caller="fit", callee="fit")
        return router.add(estimator=routing_of(self.estimator), method_mapping=mapping)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.input_tags.three_d_array = inner.input_tags.three_d_array
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded("CalibratorSearchCV", state))


@dataclass(frozen=True)
class _Job:
    """An estimator and the arguments of ``fit``, which all candidates share."""

    estimator: Any
    X: Any
    y: Any
    groups: Any
    sample_weight: Any
    days: Any
    fit_params: Mapping[str, Any]

    def model(self, settings: dict[str, Any]) -> Any:
        model = clone(self.estimator).set_params(**clone(settings, safe=False))
        if type(model) is pipeline.Pipeline:
            model = Pipeline(**model.get_params(deep=False))
        last = split(model)[1]
        if not isinstance(last, BaseCalibrator) or ends_frozen(model):
            raise TypeError(
                "CalibratorSearchCV needs a fomlearn estimator that it can fit, alone or as the "
                f"last step of a pipeline; got {type(last).__name__}. Put any other regressor in "
                "a fomlearn.CalibratorCV, and take a frozen one out of its FrozenEstimator."
            )
        return model

    def fit(self, model: Any) -> Any:
        return fit_routed(
            model, self.X, self.y, self.groups, self.sample_weight, self.fit_params, self.days
        )

    def attempt(self, settings: dict[str, Any]) -> Candidate | str:
        """A candidate's held-out errors, or the reason why it has none."""
        model = self.model(settings)
        try:
            with silently() as notes, unchecked():
                last = split(self.fit(model))[1]
            return Candidate.of(last, [message for message, _ in notes])
        except ValueError as error:
            return str(error)


def _weights(candidate: Candidate) -> Array | float:
    given, Y = candidate.sample_weight, candidate.concentration
    if isinstance(given, str):
        return by_power(Y, power_of(given))
    return 1.0 if given is None else np.asarray(given)[:, None]


def _results(
    grid: list[dict[str, Any]],
    fitted: list[int],
    found: dict[str, Criterion],
    order: Array,
    criterion: str,
    analytes: Array,
) -> dict[str, Any]:
    def column(values: Array) -> Array:
        filled = np.full(len(grid), np.nan)
        filled[fitted] = values
        return filled

    results: dict[str, Any] = {"params": grid}
    for name in dict.fromkeys(name for settings in grid for name in settings):
        values = np.fromiter((settings.get(name) for settings in grid), dtype=object)
        results[f"param_{name}"] = np.ma.array(values, mask=[name not in each for each in grid])
    for name in ("lod", "error"):
        results[name] = column(found[name].overall)
        if len(analytes) > 1:
            for analyte, figures in zip(analytes, found[name].figures.T):
                results[f"{name}_{analyte}"] = column(figures)
    results["mean_test_score"] = -results[criterion]
    ranks = np.nan_to_num(column(1 + np.argsort(order)), nan=len(fitted) + 1)
    results["rank_test_score"] = ranks.astype(int)
    return results
