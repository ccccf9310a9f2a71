"""What every estimator shares: validation, prediction and the route to the figures."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted, validate_data

from fomlearn import _validation as check
from fomlearn._figures.limits import check_rates
from fomlearn._figures.noise import NoiseEstimate, as_noise, propagate, squared_norm
from fomlearn._figures.result import FiguresOfMerit
from fomlearn._figures.uncertainty import Budget, Linearization, empirical_budget, errors_are_shared
from fomlearn._resources import blocks, check_memory, run
from fomlearn._typing import Array
from fomlearn._validation import Samples, warn
from fomlearn.exceptions import AmbiguityWarning, ModelWarning, NoiseWarning

#: Version of the fitted state in pickles. Raise it together with a migration in __setstate__.
FORMAT_VERSION = 1

#: Maps the gradient for some rows of the test set to the gradient with respect to raw signals.
PullBack = Callable[[slice, Array], Array]

SHARED_PARAMETERS = """\
signal_std : None, float, array, NoiseEstimate or "residuals", default=None
        Noise in ``X``. None estimates its effect from the standards' cross-validated errors,
        which holds on measured data. A number is known white noise, an array shaped like one
        sample is known noise per cell, and `fomlearn.noise.from_replicates` measures it.
        ``"residuals"`` is the literature's estimate, valid for white noise only.
    reference_std : float or array of shape (n_analytes,), default=0.0
        Standard deviation of the standards' concentrations.
    alpha, beta : float, default=0.05
        False-positive rate at the critical level, and false-negative rate at the LOD."""

SHARED_ATTRIBUTES = """\
analytes_ : ndarray of shape (n_analytes,)
        Names, from the columns of ``y`` if it has them.
    sensitivity_ : float or ndarray of shape (n_analytes,)
        Sensitivity without interferents.
    lod_interval_, loq_interval_ : ndarray of shape (2,) or (n_analytes, 2)
        Lowest and highest limit over the backgrounds that the standards hold.
    warnings_ : list of str
        The warnings that ``fit`` issued."""


class Calibrator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Base of all estimators.

    A subclass supplies ``_fit``, which returns `calibration_errors`, and ``_linearize``.
    """

    signal_std: Any
    reference_std: Any
    alpha: float
    beta: float

    #: Texts for the ``{key}`` marks in subclasses' docstrings. They may hold a base's marks.
    _doc_parts: tuple[tuple[str, str], ...] = (
        ("shared parameters", SHARED_PARAMETERS),
        ("shared attributes", SHARED_ATTRIBUTES),
    )
    _allow_nan = False
    _ragged = False
    _separating_remedy = (
        "Predictions hold only for samples with that proportion. Add standards that vary it, or "
        "known spectra of the pure compounds as standards."
    )

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for base in cls.__mro__:
            for key, text in vars(base).get("_doc_parts", ()):
                cls.__doc__ = cls.__doc__ and cls.__doc__.replace(f"{{{key}}}", text)

    def _fit(self, X: Samples, Y: Array, groups: Array | None) -> Bunch:
        raise NotImplementedError

    def _linearize(self, X: Array) -> Linearization:
        raise NotImplementedError

    def _linearize_fully(self, X: Array) -> Linearization:
        """With whatever is too costly to work out for a bare prediction."""
        return self._linearize(X)

    def _predict(self, X: Array) -> Array:
        return self._linearize(X).prediction

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Calibrate on standards.

        Parameters
        ----------
        X : array-like of shape (n_samples, *sample_shape)
            Signals of the standards.
        y : array-like of shape (n_samples,) or (n_samples, n_analytes)
            Their concentrations. Outputs follow this shape.
        groups : array-like of shape (n_samples,), default=None
            Labels that keep the replicates of one standard in one cross-validation fold.

        Returns
        -------
        self
        """
        with self._fitting():
            X, Y = self._check_standards(X, y)
            errors = self._fit(X, Y, check.as_groups(groups, len(Y)))
            if (
                groups is None
                and self.signal_std is None
                and self._twins_share_errors(X, Y, errors)
            ):
                warn(
                    "Standards of equal concentration share their errors, as repeated readings of "
                    "one solution do, so std and the limits are too small. Pass groups to fit (in "
                    "a pipeline, as <step>__groups), or average the readings.",
                    NoiseWarning,
                )
            return self._finish_fit(errors, Y)

    def _twins_share_errors(self, X: Samples, Y: Array, errors: Bunch) -> bool:
        if errors.in_sample is None:
            return False
        levels = np.unique(Y, axis=0, return_inverse=True)[1].ravel()
        noisy = errors.variance > 1e-12 * np.mean(Y**2, axis=0)
        return any(errors_are_shared(column, levels) for column in errors.in_sample.T[noisy])

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Keep the warnings of a fit with the model, so that a report can repeat them."""
        self.__dict__.pop("_errors", None)  # a failed refit must not leave a half-new model
        with check.quietly() as collected:
            yield
        self.warnings_ = [message for message, _ in collected]
        for message, category in collected:
            warn(message, category)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict concentrations, and with ``return_std`` also their standard errors."""
        if return_std:
            figures = self.figures_of_merit(X)
            return figures.prediction.copy(), figures.std.copy()
        return self._like_y(np.concatenate(list(self._over_blocks(_predict_block, X))), axis=1)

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
        check.check_count(n_replicates, "n_replicates", 1, auto=False)
        return self._figures(X, n_replicates=n_replicates)

    # Validation

    def _fold(self, X: Samples, fitting: bool) -> Samples:
        """Give each sample its own shape; first-order samples have it already."""
        if fitting and X.ndim != 2:
            remedy = (
                "Reshape your data with X[:, None] for one signal per sample, or X[None] for one "
                "spectrum."
                if X.ndim < 2
                else "For matrices use PARAFACCalibrator, UPLSRBL or NPLS."
            )
            raise ValueError(
                f"{type(self).__name__} takes X of shape (n_samples, n_channels); got shape "
                f"{X.shape}. {remedy}"
            )
        return X

    def _check_standards(self, X: Any, y: Any) -> tuple[Samples, Array]:
        check_rates(self.alpha, self.beta)
        as_noise(self.signal_std)
        name = type(self).__name__
        samples = self._fold(check.as_samples(X, self._ragged), fitting=True)
        validate_data(self, X if hasattr(X, "columns") else _stub(X), skip_check_array=True)
        Y, self.analytes_, self._flat_y = check.as_concentrations(y, len(samples), name)
        self._sample_shape = samples[0].shape
        check_memory(
            4.0 * len(Y) * samples[0].size,
            f"Calibrating on {len(Y):,} samples of {samples[0].size:,} cells",
            "Use fewer standards, or crop or bin the signals.",
        )
        samples = check.as_float(samples, self._allow_nan)
        intercept = getattr(self, "fit_intercept", None)
        if len(Y) < 3 and (intercept is None or intercept):
            other = "CLSRegressor or UnivariateCalibrator with " if intercept is None else ""
            raise ValueError(
                f"{name} needs at least 3 standards to fit an intercept and estimate its error; "
                f"got n_samples={len(Y)}. With one or two, use {other}fit_intercept=False."
            )
        one_level = intercept is not None and not intercept and _are_replicates(samples, Y)
        check.check_design(Y, list(self.analytes_), one_level)
        if self._separating_remedy and getattr(self, "known_spectra", None) is None:
            check.warn_proportional(Y, self.analytes_, self._separating_remedy)
        self._reference_variance()
        if not any(np.nanmax(np.abs(sample)) for sample in samples):
            raise ValueError("X is zero in every standard: there is no signal to calibrate.")
        return samples, Y

    def _check_test(self, X: Any) -> Samples:
        check_is_fitted(self)
        if hasattr(X, "columns") and hasattr(self, "feature_names_in_"):
            validate_data(self, X, skip_check_array=True, reset=False)
        samples = self._fold(check.as_samples(X, self._ragged), fitting=False)
        got = (len(samples), *samples[0].shape)
        skip = int(self._ragged)
        if got[1 + skip :] != self._sample_shape[skip:]:
            skip *= len(got) > 2 or getattr(self, "sample_shape", None) is None
            expected = (None,) * skip + self._sample_shape[skip:]
            raise check.shape_error(got, expected, type(self).__name__)
        return samples

    def _reference_variance(self) -> Array:
        std, k = np.asarray(self.reference_std), len(self.analytes_)
        valid = std.dtype.kind in "iuf" and std.shape in ((), (1,), (k,))
        if not (valid and np.all(np.isfinite(std) & (std >= 0))):
            raise ValueError(
                f"reference_std must be a number of zero or more, or one per analyte ({k}); got "
                f"{self.reference_std!r}."
            )
        return np.broadcast_to(std.astype(float) ** 2, k)

    def _like_y(self, values: Any, axis: int = 0) -> Any:
        """Drop the analyte axis if ``y`` had none."""
        return np.take(values, 0, axis=axis) if self._flat_y else np.asarray(values)

    # Figures

    def _finish_fit(self, errors: Bunch, Y: Array) -> Self:
        noise = as_noise(self.signal_std)
        if noise is not None:
            self._check_stated_noise(noise, errors, Y)
        elif errors.residual_dof <= 0 and (self.signal_std or not np.all(errors.dof > 0)):
            warn(errors.without_noise, NoiseWarning)
        elif self.signal_std is None and not np.all(errors.dof > 0):
            warn(
                f"Too few standards ({len(Y)}) to estimate the error of a prediction, so the "
                "noise comes from signal residuals. That misses errors of preparation and drift: "
                "std and the limits may be far too small. Add standards, or state signal_std.",
                NoiseWarning,
            )
        self._errors = errors
        self.sensitivity_ = self._like_y(1 / np.sqrt(squared_norm(errors.gradient[None])[0]))
        self.lod_interval_, self.loq_interval_ = self._limit_intervals()
        return self

    def _check_stated_noise(self, noise: NoiseEstimate, errors: Bunch, Y: Array) -> None:
        signal, dof = propagate(noise, errors.gradient[None])
        expected = signal[0] + self._reference_variance()
        for i in np.flatnonzero(errors.dof > 0):
            seen = errors.variance[i]
            if seen <= 1e-12 * np.mean(Y[:, i] ** 2):  # noise-free standards, as in a plan
                continue
            ratio = seen / expected[i] if expected[i] else np.inf
            below = special.fdtr(errors.dof[i], min(dof[0, i], 1e7), min(ratio, 1e30))
            if (ratio > 1.5 and below > 0.999) or (ratio < 1 / 9 and below < 0.001):
                warn(
                    f"The stated noise implies an error of {expected[i] ** 0.5:.3g} for analyte "
                    f"'{self.analytes_[i]}', but the standards show {seen**0.5:.3g}, so the stated "
                    "error rates will not hold. Check signal_std and reference_std, or use "
                    "signal_std=None to estimate the error from the standards.",
                    NoiseWarning,
                )

    def _usual_route(self) -> tuple[Array, Array, Array]:
        """The standards' effective variance, its dof, and their squared gradient norm."""
        errors = self._errors
        return errors.variance, errors.dof, squared_norm(errors.gradient[None])

    def _budget(self, linear: Linearization, signal_std: Any, raw: Array) -> Budget:
        """The error budget. A ``signal_std`` given here describes the signal of ``raw``."""
        errors, reference = self._errors, self._reference_variance()
        if signal_std is None:
            signal_std, raw = self.signal_std, linear.gradient
        noise = as_noise(signal_std)
        if noise is not None:
            budget = Budget(*propagate(noise, raw), reference)
            budget.signal = budget.signal * errors.inflation
            if noise.factors is not None and raw is linear.gradient:
                # An interferent's factor can take up drift that the standards kept.
                budget.standard = propagate(noise, errors.gradient[None])[0]
            return budget
        norm = squared_norm(linear.gradient)
        if signal_std is None and np.all(errors.dof > 0):
            variance, dof, usual_norm = linear.route or self._usual_route()
            budget = empirical_budget(variance, dof, reference, norm / usual_norm)
        else:
            variance, free = linear.own_noise or (errors.residual_variance, errors.residual_dof)
            budget = Budget(variance * norm, np.where(free > 0, free, np.nan), reference)
        if signal_std is None:
            budget.misfit = linear.misfit
        return budget

    def _typical(self) -> Linearization:
        """Blanks with the least and the most leverage among the standards' backgrounds."""
        errors = self._errors
        leverage = errors.blank_leverage.T
        zero = np.zeros(leverage.shape)
        return Linearization(zero, errors.gradient[None], leverage, leverage, 0, False)

    def _limit_intervals(self, signal_std: Any = None, raw: Array | None = None) -> list[Array]:
        linear = self._typical()
        budget = self._budget(linear, signal_std, linear.gradient if raw is None else raw)
        limits = budget.limits(linear.blank_leverage, self.alpha, self.beta)[1:]
        return [self._like_y(np.sort(limit.T, axis=1)) for limit in limits]

    def _over_blocks(self, function: Callable[..., Any], X: Any, *options: Any) -> Iterator[Any]:
        """Call ``function(self, samples, rows, *options)`` on the test set, a block at a time."""
        samples = self._check_test(X)
        if isinstance(samples, list):
            parts = [(one[None], slice(i, i + 1)) for i, one in enumerate(samples)]
        else:
            size = samples[0].size * len(self.analytes_)
            parts = [(samples[rows], rows) for rows in blocks(len(samples), size)]
        arguments = ((function, self, *part, *options) for part in parts)
        n_jobs, verbose = getattr(self, "n_jobs", None), getattr(self, "verbose", 0)
        issued: set[Any] = set()
        for result, collected in run(_with_warnings, arguments, len(parts), n_jobs, verbose):
            for warning in set(collected) - issued:
                issued.add(warning)
                warn(*warning)
            yield result

    def _check_block(self, X: Array, rows: slice) -> Array:
        return check.as_float(X, self._allow_nan, rows.start)

    def _figures(
        self,
        X: Any,
        signal_std: Any = None,
        pull_back: PullBack | None = None,
        n_replicates: int = 1,
        labels: Any = None,
    ) -> FiguresOfMerit:
        parts = list(self._over_blocks(_assess_block, X, signal_std, pull_back, n_replicates))
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        index = getattr(X if labels is None else labels, "index", ())
        figures = FiguresOfMerit(
            **{f.name: self._like_y(values[f.name], axis=1) for f in fields(FiguresOfMerit)},
            analytes=list(self.analytes_),
            samples=() if callable(index) else list(index),
        )
        self._warn_unresolved(values["outlier"])
        lower, upper = figures.interval()
        wide = self._like_y(values["ambiguity"], axis=1) > upper - lower
        if wide.any():
            warn(
                f"For sample {check.listed(np.unique(np.nonzero(wide)[0]))}, rotational ambiguity "
                "allows a wider range of concentrations than the 95% interval, which assumes that "
                "the analyte's peak has the standards' shape. See ambiguity_range(X).",
                AmbiguityWarning,
            )
        return figures

    def _warn_unresolved(self, outlier: Array) -> None:
        if getattr(self, "n_interferents", None) == "auto" and outlier.any():
            warn(
                f"Sample {check.listed(np.flatnonzero(outlier.any(axis=1)))} could not be "
                "resolved: do not report its concentration. Look at resolve(X), check that the "
                "analyte's whole peak and no isomer's is in the range, or mask what does not fit "
                "(such as scatter) with NaN.",
                ModelWarning,
            )

    # scikit-learn and pickle protocols

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_errors")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._allow_nan
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this fomlearn "
                f"reads up to format {FORMAT_VERSION}. Upgrade fomlearn."
            )
        super().__setstate__(state)


def calibration_errors(
    *,
    gradient: Array,
    blank_leverage: Array,
    variance: Any,
    dof: Any,
    residual_variance: Any = np.nan,
    residual_dof: float = 0.0,
    in_sample: Array | None = None,
    unit_signal: Any = np.nan,
    inflation: Any = 1.0,
    without_noise: str = "The standards leave no residual to estimate the noise from, so std and "
    "the limits are NaN. Add standards, or state signal_std.",
) -> Bunch:
    """What the figures need to know about a calibration.

    Parameters
    ----------
    gradient : ndarray of shape (n_analytes, *sample_shape)
        Gradient of the prediction for a sample without interferents.
    blank_leverage : ndarray of shape (n_analytes, 2)
        Lowest and highest leverage of a blank.
    variance, dof : ndarray of shape (n_analytes,)
        Effective variance of a prediction. Zero dof means that there is no estimate.
    residual_variance, residual_dof
        Variance of the signal residuals.
    in_sample : ndarray of shape (n_samples, n_analytes)
        The standards' own errors, for a model too simple to fit their noise.
    unit_signal : ndarray of shape (n_analytes,)
        The sensitivity that each analyte would have on its own.
    inflation : ndarray of shape (n_analytes,)
        Correction of a stated noise that also served to fit the model.
    without_noise : str
        The warning for when neither estimate exists.
    """
    return Bunch(
        gradient=gradient,
        blank_leverage=blank_leverage,
        variance=np.asarray(variance, dtype=float),
        dof=np.asarray(dof, dtype=float),
        residual_variance=residual_variance,
        residual_dof=float(residual_dof),
        in_sample=in_sample,
        unit_signal=unit_signal,
        inflation=inflation,
        without_noise=without_noise,
    )


def _with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
    """Bring warnings back from a worker, where they would be lost."""
    with check.quietly() as collected:
        return function(*arguments), collected


def _predict_block(model: Calibrator, X: Array, rows: slice) -> Array:
    return model._predict(model._check_block(X, rows))


def _assess_block(
    model: Calibrator,
    X: Array,
    rows: slice,
    signal_std: Any,
    pull_back: PullBack | None,
    n_replicates: int,
) -> dict[str, Array]:
    linear = model._linearize_fully(model._check_block(X, rows))
    raw = pull_back(rows, linear.gradient) if pull_back else linear.gradient
    budget = model._budget(linear, signal_std, raw)
    budget.n_replicates = n_replicates
    std, dof = budget.std(linear.leverage, linear.prediction)
    critical, lod, loq = budget.limits(linear.blank_leverage, model.alpha, model.beta)
    with np.errstate(divide="ignore"):
        own = 1 / np.sqrt(squared_norm(linear.gradient))
        values = {
            "prediction": linear.prediction,
            "std": std,
            "dof": dof,
            "sensitivity": 1 / np.sqrt(squared_norm(raw)) if pull_back else own,
            "analytical_sensitivity": 1 / np.sqrt(budget.signal),
            "selectivity": own / (model._errors.unit_signal * linear.signal_scale),
            "leverage": linear.leverage,
            "critical_level": critical,
            "lod": lod,
            "loq": loq,
            "detected": linear.prediction > critical,
            "above_lod": linear.prediction > lod,
            "n_interferents": linear.n_interferents,
            "residual_std": linear.residual_std,
            "outlier": linear.outlier,
            "ambiguity": linear.bounds[1] - linear.bounds[0] if linear.bounds else 0.0,
        }
    return {name: np.broadcast_to(v, linear.prediction.shape) for name, v in values.items()}


def _stub(X: Any) -> Array:
    """An empty array from which scikit-learn reads the number of features."""
    return np.empty((0, np.shape(X[0] if isinstance(X, list | tuple) else np.asarray(X)[0])[0]))


def _are_replicates(samples: Samples, Y: Array) -> bool:
    """Whether these are one or two standards, or repeats of a single one."""
    if len(Y) < 3:
        return True
    sizes = np.array([np.sqrt(np.nansum(sample**2)) for sample in samples])
    return bool(not np.ptp(Y, axis=0).any() and np.ptp(sizes) < 0.2 * sizes.mean())
