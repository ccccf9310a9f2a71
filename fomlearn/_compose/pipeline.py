"""Figures of merit for pipelines and searches, in the units of the raw signal."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from fomlearn._compose.chain_rule import Preprocessing, transform
from fomlearn._errors.noise import as_noise
from fomlearn._figures.result import FiguresOfMerit
from fomlearn._storage import storable
from fomlearn._typing import Array
from fomlearn._validation import as_samples, warn
from fomlearn.base import BaseCalibrator
from fomlearn.exceptions import NoiseWarning


def unwrap(model: Any) -> tuple[list[Any], BaseCalibrator]:
    """The fitted preprocessing steps and the calibrator inside pipelines and searches."""
    steps: list[Any] = []
    while not isinstance(model, BaseCalibrator):
        if isinstance(model, pipeline.Pipeline):
            steps += [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
            model = model.steps[-1][1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "refit"):
            check_is_fitted(model)
            raise ValueError("The search kept no best estimator. Fit it with refit=True.")
        else:
            raise TypeError(
                f"Figures of merit need a fomlearn estimator as the last step; got "
                f"{type(model).__name__}. For any other, use fomlearn.montecarlo.sensitivity."
            )
    check_is_fitted(model)
    return steps, model


def figures_of_merit(
    model: Any, X: Any, signal_std: Any = None, *, n_replicates: int = 1
) -> FiguresOfMerit:
    """Figures of merit of an estimator, a pipeline, a search, or one inside another.

    Sensitivity is in the units of ``X``, through every preprocessing step.

    Parameters
    ----------
    model : fitted estimator
        Its last step must be one of fomlearn's.
    X : array-like
        Raw test signals.
    signal_std : None, float, array, NoiseEstimate or "residuals", default=None
        Noise in the raw ``X``. None keeps the last step's own setting.
    n_replicates : int, default=1
        How many independent readings were averaged for each row of ``X``.

    Returns
    -------
    FiguresOfMerit

    Examples
    --------
    >>> import fomlearn
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import MaxAbsScaler
    >>> data = fomlearn.datasets.make_spectra(random_state=0)
    >>> pipe = make_pipeline(MaxAbsScaler(), fomlearn.PLSRegressor()).fit(data.X_cal, data.y_cal)
    >>> fomlearn.figures_of_merit(pipe, data.X_test, signal_std=0.005).lod.shape
    (50,)
    """
    steps, final = _prepare(model, signal_std)
    request = final._request(signal_std, n_replicates)
    if not steps:
        return final._figures(X, request)
    raw, chain = as_samples(X, ragged=True), Preprocessing(steps, X)
    processed = transform(steps, X)
    affine = chain.is_affine(_block(raw, slice(0, 1 if isinstance(raw, list) else 8)))

    def pull_back(rows: slice, gradient: Array) -> Array:
        return chain.pull_back(_block(raw, rows), gradient, affine)

    request = replace(request, noise_is_raw=signal_std is not None)
    return final._figures(processed, request, pull_back, labels=X)


def lod_interval(model: Any, X: Any = None, signal_std: Any = None) -> Array:
    """The lowest and highest LOD over the standards' backgrounds, for any wrapped model.

    Parameters
    ----------
    model : fitted estimator
        Its last step must be one of fomlearn's.
    X : array-like, default=None
        Raw signals like the standards'. With a stated ``signal_std``, steps that are not linear
        are linearised at their mean.
    signal_std : None, float, array, NoiseEstimate or "residuals", default=None
        Noise in the raw signals. None keeps the last step's own setting.

    Returns
    -------
    ndarray of shape (2,) or (n_analytes, 2)

    Examples
    --------
    >>> import fomlearn
    >>> data = fomlearn.datasets.make_spectra(random_state=0)
    >>> pls = fomlearn.PLSRegressor().fit(data.X_cal, data.y_cal)
    >>> fomlearn.lod_interval(pls, signal_std=0.01).round(3)
    array([0.014, 0.014])
    """
    steps, final = _prepare(model, signal_std)
    request = final._request(signal_std)
    if not steps or as_noise(signal_std) is None:
        return final._limit_intervals(request)[1]
    chain = Preprocessing(steps, X)
    if X is None:
        point, affine = _any_sample(chain), True
    else:
        raw = as_samples(X, ragged=True)
        if isinstance(raw, list):
            raw = min(raw, key=lambda run: abs(len(run) - final._errors.blanks.gradient.shape[2]))[
                None
            ]
        count = np.sum(~np.isnan(raw), axis=0)
        point = np.where(count, np.nansum(raw, axis=0) / np.maximum(count, 1), np.nan)[None]
        affine = chain.is_affine(point)
    gradient = chain.pull_back(point, final._errors.blanks.gradient, affine)
    return final._limit_intervals(replace(request, noise_is_raw=True), gradient)[1]


def _any_sample(chain: Preprocessing) -> Array:
    """A stand-in for raw signals, which will do if the steps are linear."""
    first = chain.steps[0]
    point = np.random.default_rng(0).uniform(1, 2, (1, getattr(first, "n_features_in_", 0)))
    if hasattr(first, "feature_names_in_"):
        import pandas

        chain.frame = pandas.DataFrame, first.feature_names_in_
    if not point.size or not chain.is_affine(point):
        raise ValueError(
            "How this preprocessing passes noise on depends on the signal. Pass the standards' "
            "raw signals as X."
        )
    return point


def _prepare(model: Any, signal_std: Any) -> tuple[list[Any], BaseCalibrator]:
    steps, final = unwrap(model)
    as_noise(signal_std)
    changing = [step for step in steps if not getattr(step, "_keeps_noise", False)]
    if changing and signal_std is None and isinstance(final.signal_std, int | float | np.number):
        warn(
            f"The last step has signal_std={final.signal_std}, which describes its own input as "
            "white noise, but earlier steps rescale or correlate the noise. Leave it at None, and "
            "pass the raw signal's noise to fomlearn.figures_of_merit or fomlearn.lod_interval.",
            NoiseWarning,
        )
    supervised = [type(step).__name__ for step in steps if _needs_y(step)]
    if supervised and signal_std is None and final.signal_std is None:
        warn(
            f"{supervised[0]} saw the concentrations of all standards before the last step "
            "cross-validated, so std and the limits are optimistic. Check them on held-out "
            "samples with fomlearn.metrics.coverage_scorer.",
            NoiseWarning,
        )
    return steps, final


def _needs_y(step: Any) -> bool:
    if hasattr(step, "score_func"):  # univariate selectors, whose tags do not say so
        return True
    return hasattr(step, "__sklearn_tags__") and get_tags(step).target_tags.required


def _block(raw: Any, rows: slice) -> Array:
    return np.asarray(raw[rows], dtype=float)


@storable
class Pipeline(pipeline.Pipeline):
    """A scikit-learn `Pipeline` that also has the figures of merit. See `make_pipeline`."""

    def figures_of_merit(
        self, X: Any, signal_std: Any = None, *, n_replicates: int = 1
    ) -> FiguresOfMerit:
        """As `fomlearn.figures_of_merit`."""
        return figures_of_merit(self, X, signal_std, n_replicates=n_replicates)

    @property
    def lod_interval_(self) -> Array:
        """As `fomlearn.lod_interval`."""
        try:
            return lod_interval(self)
        except TypeError as error:  # scikit-learn probes attributes with hasattr
            raise AttributeError(str(error)) from error


def make_pipeline(*steps: Any, memory: Any = None, verbose: bool = False) -> Pipeline:
    """Like scikit-learn's `make_pipeline`, with ``figures_of_merit`` and ``lod_interval_``.

    Examples
    --------
    >>> import fomlearn
    >>> from sklearn.preprocessing import StandardScaler
    >>> data = fomlearn.datasets.make_spectra(random_state=0)
    >>> pipe = fomlearn.make_pipeline(StandardScaler(with_std=False), fomlearn.PLSRegressor())
    >>> pipe.fit(data.X_cal, data.y_cal).lod_interval_.round(3)
    array([0.008, 0.008])
    """
    return Pipeline(pipeline.make_pipeline(*steps).steps, memory=memory, verbose=verbose)
