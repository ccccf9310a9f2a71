"""The limits that regulators name. `fomlearn.detection` publishes them."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from fomlearn._compose.pipeline import (
    figures_of_merit,
    lod_interval,
    precision_profile,
    unwrap,
    vetted,
)
from fomlearn._figures.limits import check_rates, noncentrality, t_quantile
from fomlearn._figures.named import fixed_point
from fomlearn._figures.profile import PrecisionProfile
from fomlearn._models.line import LineModel
from fomlearn._typing import Array
from fomlearn._validation import listed, quietly, warn
from fomlearn.exceptions import ModelWarning

# So many readings that their mean keeps nothing of a sample's own noise.
_ENDLESS = 10**15
# The fewest spikes and blanks that the EPA's procedure takes.
_FEWEST_REPLICATES = 7


@dataclass(frozen=True)
class SplitProfile:
    """The whole error of some samples, and the part that repeated readings would not reduce."""

    whole: PrecisionProfile
    inherited: PrecisionProfile

    @classmethod
    def of(cls, model: Any, X: Any, signal_std: Any = None, n_replicates: int = 1) -> Self:
        with quietly():  # the caller has had these warnings already
            return cls(
                *(precision_profile(model, X, signal_std, n) for n in (n_replicates, _ENDLESS))
            )

    def own_variance(self, concentration: Array | float) -> Array:
        whole, inherited = self.whole.at(concentration)[1], self.inherited.at(concentration)[1]
        return np.maximum(whole**2 - inherited**2, 0)


def error_rates(final: Any, alpha: float | None, beta: float | None) -> tuple[float, float]:
    """The rates that a call states, or else the estimator's."""
    alpha = getattr(final, "alpha", 0.05) if alpha is None else alpha
    beta = getattr(final, "beta", 0.05) if beta is None else beta
    check_rates(alpha, beta)
    return alpha, beta


def decision_limits(
    model: Any,
    X: Any,
    limit: Any = 0.0,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    precision: Any = None,
    signal_std: Any = None,
    n_replicates: int = 1,
) -> Bunch:
    """Decide whether samples exceed a permitted limit, with both error rates known.

    The decision limit is ``cc_alpha = L + t(1 - alpha) s(L)``, where ``s(L)`` is the standard
    error that a sample would have at the permitted limit ``L``. The detection capability is
    ``cc_beta = L + noncentrality(alpha, beta) s(L)``, and more if the noise grows beyond ``L``.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : array-like
        Raw test signals.
    limit : float or array-like of shape (n_analytes,), default=0.0
        The permitted concentration. Zero gives the critical level and the LOD.
    alpha, beta : float, default=None
        How often a sample at the limit may be rejected, and how often one at ``cc_beta`` may
        pass. None takes the model's own.
    precision : result of `fomlearn.validation.precision`, default=None
        A study of samples like these at the limit. Its intermediate precision then replaces the
        model's ``s(L)``, which knows nothing of changes between days.
    signal_std, n_replicates
        As in `fomlearn.figures_of_merit`.

    Returns
    -------
    Bunch
        ``cc_alpha``, ``cc_beta``, ``exceeds`` (``prediction > cc_alpha``), ``prediction`` and
        ``outlier``, each shaped like ``predict(X)``. The decision on an outlier does not hold.

    Examples
    --------
    >>> from fomlearn import UnivariateCalibrator
    >>> line = UnivariateCalibrator().fit([[0.0], [1.1], [1.9], [3.0], [4.1]], [0, 1, 2, 3, 4])
    >>> found = decision_limits(line, [[2.1], [2.5]], limit=2)
    >>> found.cc_alpha.round(2), found.exceeds
    (array([2.24, 2.24]), array([False,  True]))
    """
    final = unwrap(model)[1]
    rates = alpha, beta = error_rates(final, alpha, beta)
    limit = _as_limit(limit, list(final.analytes_))
    figures = figures_of_merit(model, X, signal_std, n_replicates=n_replicates)
    profile = SplitProfile.of(model, X, signal_std, n_replicates)
    _check_range(limit, "permitted limit", final)
    expected, std, dof = profile.whole.at(limit)
    inherited, scale = profile.inherited.at(limit)[1] ** 2, np.ones(std.shape)
    if precision is not None:
        stated, dof = _stated_precision(precision, len(limit), n_replicates)
        scale = stated / np.where(std > 0, std, np.nan)
    if not np.isfinite(scale * std).all():
        raise ValueError(
            "The model has no estimate of its error, so nothing can be decided. Calibrate it on "
            "more standards, or pass signal_std."
        )
    t = t_quantile(1 - alpha, dof)
    cc_alpha, margin = expected + t * scale * std, noncentrality(alpha, beta, dof) - t
    step = np.where(limit + std > 0, limit + std, 1)
    gain = (profile.whole.at(limit + step)[0] - expected) / step

    def needed(excess: Array) -> Array:
        spread = scale * np.sqrt(inherited + profile.own_variance(limit + excess))
        return (cc_alpha - expected + margin * spread) / np.where(gain > 0, gain, np.nan)

    cc_beta = limit + fixed_point(needed, cc_alpha - expected)
    cc_beta = np.where(np.isinf(figures.lod).reshape(std.shape), np.inf, cc_beta)
    shaped = partial(final._layout.like_y, axis=-1)
    if precision is None and rates == (final.alpha, final.beta):
        # A curved model knows more about its blanks than the line through its whole range does.
        cc_alpha = np.where(limit == 0, figures.critical_level.reshape(std.shape), cc_alpha)
        cc_beta = np.where(limit == 0, figures.lod.reshape(std.shape), cc_beta)
    return Bunch(
        cc_alpha=shaped(cc_alpha),
        cc_beta=shaped(cc_beta),
        exceeds=figures.prediction > shaped(cc_alpha),
        prediction=figures.prediction,
        outlier=figures.outlier,
    )


def _as_limit(limit: Any, names: list[str]) -> Array:
    if hasattr(limit, "keys"):
        if missing := [name for name in names if name not in limit]:
            raise ValueError(f"limit has no entry for {listed(missing)}. Name every analyte.")
        limit = [limit[name] for name in names]
    values = np.asarray(limit)
    valid = values.dtype.kind in "iuf" and values.shape in ((), (len(names),))
    if not (valid and np.all(np.isfinite(values) & (values >= 0))):
        raise ValueError(
            f"limit must be a concentration of zero or more, or one per analyte ({len(names)}); "
            f"got {limit!r}."
        )
    return np.broadcast_to(values.astype(float), len(names))


def _check_range(levels: Array, what: str, final: Any) -> None:
    for i in np.flatnonzero(levels > final._errors.bounds[1]):
        warn(
            f"The {what} of analyte '{final.analytes_[i]}' ({levels[i]:g}) is well above the "
            "highest standard, where neither the response nor the noise is known. Add standards "
            "on both sides of it.",
            ModelWarning,
        )


def _stated_precision(study: Any, n_analytes: int, n_replicates: int) -> tuple[Array, Array]:
    if not hasattr(study, "intermediate_std") or np.size(study.intermediate_std) != n_analytes:
        raise ValueError(
            "precision must be the result of fomlearn.validation.precision, for results with one "
            f"column per analyte ({n_analytes})."
        )
    if n_replicates != 1:
        raise ValueError(
            "A precision study describes results as they were obtained in it. Leave n_replicates "
            "at 1, and run the study on means of as many readings as you average here."
        )
    return np.ravel(study.intermediate_std), np.ravel(study.intermediate_dof)


def din_loq(
    model: Any,
    X: Any = None,
    *,
    k: float = 3.0,
    alpha: float | None = None,
    signal_std: Any = None,
    n_replicates: int = 1,
) -> Bunch:
    """The lowest concentration that is measured to a stated precision, as in DIN 32645.

    It solves ``c = k t(1 - alpha / 2) s(c)``: the interval's half-width is ``1 / k`` of ``c``.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : array-like, default=None
        Raw test signals, which supply the background. A calibration line needs none.
    k : float, default=3.0
        3 asks for a result within 33%, and 10 for one within 10%.
    alpha : float, default=None
        One less the confidence of that interval. None takes the model's own.
    signal_std, n_replicates
        As in `fomlearn.figures_of_merit`.

    Returns
    -------
    Bunch
        ``loq``, shaped like ``predict(X)``, or one per analyte without ``X``. It is infinite if
        no concentration is measured that precisely.

    Examples
    --------
    >>> from fomlearn import UnivariateCalibrator
    >>> line = UnivariateCalibrator().fit([[0.0], [1.1], [1.9], [3.0], [4.1]], [0, 1, 2, 3, 4])
    >>> round(float(din_loq(line).loq), 2)
    1.02
    """
    if not (isinstance(k, Real) and 1 <= float(k) < np.inf):
        raise ValueError(
            f"k is the reciprocal of the relative uncertainty, so it must be 1 or more; got {k!r}. "
            "For 20% use 5."
        )
    alpha = error_rates(unwrap(model)[1], alpha, None)[0]
    source, samples, shaped = backgrounds(model, X)
    profile = precision_profile(source, samples, signal_std, n_replicates)

    def needed(level: Array) -> Array:
        _, std, dof = profile.at(level)
        return k * t_quantile(1 - alpha / 2, dof) * std

    start = needed(np.zeros(1))
    loq = np.where(np.isnan(start), np.nan, fixed_point(needed, start))
    _check_range(np.where(np.isfinite(loq), loq, 0).max(axis=0), "LOQ", unwrap(model)[1])
    return Bunch(loq=shaped(loq))


def ich_limits(model: Any, X: Any = None, *, source: str = "residuals") -> Bunch:
    """The limits ``3.3 s / slope`` and ``10 s / slope`` of ICH Q2. They control no error rate.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : array-like, default=None
        Raw test signals, which supply the background. A calibration line needs none. With
        ``source="blanks"`` they are the replicate blanks.
    source : {"residuals", "intercept", "blanks"}, default="residuals"
        What ``s`` is: the standard deviation of one reading about the calibration (at zero, if
        the noise grows), the standard error of the intercept, or that of the blanks.

    Returns
    -------
    Bunch
        ``lod``, ``loq`` and ``source``. The limits are shaped like ``predict(X)``, or are one per
        analyte without ``X`` and for blanks.

    Examples
    --------
    >>> from fomlearn import UnivariateCalibrator
    >>> line = UnivariateCalibrator().fit([[0.0], [1.1], [1.9], [3.0], [4.1]], [0, 1, 2, 3, 4])
    >>> round(float(ich_limits(line).lod), 2)
    0.31
    """
    if source not in ("residuals", "intercept", "blanks"):
        raise ValueError(f"source must be 'residuals', 'intercept' or 'blanks'; got {source!r}.")
    if source == "blanks":
        if X is None:
            raise ValueError("source='blanks' needs the signals of replicate blanks as X.")
        std = _replicates(model.predict(X), "blanks", 2).std(axis=0, ddof=1)
    else:
        vetted(model)
        fitted, samples, shaped = backgrounds(model, X)
        profile = SplitProfile.of(fitted, samples)
        own, inherited = np.sqrt(profile.own_variance(0.0)), profile.inherited.at(0.0)[1]
        if source == "intercept" and np.any(inherited <= 1e-6 * own):
            raise ValueError(
                "This calibration has no intercept, or none with an error. Use "
                "source='residuals' or source='blanks'."
            )
        std = shaped(own if source == "residuals" else inherited)
    return Bunch(lod=3.3 * std, loq=10 * std, source=source)


def backgrounds(model: Any, X: Any) -> tuple[Any, Any, Any]:
    """A model, samples for it, and the function that gives results for them their shape."""
    steps, final = unwrap(model)
    like_y = partial(final._layout.like_y, axis=-1)
    if X is not None:
        return model, X, like_y
    if steps or not isinstance(final._model, LineModel):
        raise ValueError(
            "This limit depends on the sample, except for a plain calibration line. Pass the raw "
            "signals of the samples, or of the standards, as X."
        )
    columns = final._layout.columns
    sample = final._model.centre[None]
    return final, columns.frame(sample) if columns else sample, lambda values: like_y(values[0])


def epa_mdl(spikes: Any, blanks: Any = None) -> Bunch:
    """The method detection limit of the US EPA, from replicates that went through the method.

    It is the larger of ``t s`` for the spikes and ``max(mean, 0) + t s`` for the blanks, with
    Student's ``t`` at 99%. Despite its name it is a critical level: half of the samples that hold
    this much are missed.

    Parameters
    ----------
    spikes : array-like of shape (n_spikes,) or (n_spikes, n_analytes)
        Concentrations found in seven or more samples that were spiked at one low level.
    blanks : array-like of shape (n_blanks,) or (n_blanks, n_analytes), default=None
        Concentrations found in seven or more method blanks, negative ones included.

    Returns
    -------
    Bunch
        ``mdl``, and its two candidates ``from_spikes`` and ``from_blanks`` (NaN without blanks).

    Examples
    --------
    >>> round(float(epa_mdl([1.9, 2.2, 2.0, 1.7, 2.1, 2.3, 1.8]).mdl), 2)
    0.68
    """

    def spread(values: Array) -> Array:
        return t_quantile(0.99, len(values) - 1) * values.std(axis=0, ddof=1)

    spikes = _replicates(spikes, "spikes", _FEWEST_REPLICATES)
    from_spikes, from_blanks = spread(spikes), np.nan * spikes[0]
    if blanks is not None:
        blanks = _replicates(blanks, "blanks", _FEWEST_REPLICATES)
        if blanks.shape[1:] != spikes.shape[1:]:
            raise ValueError(
                f"spikes and blanks need the same columns, one per analyte; got shapes "
                f"{spikes.shape} and {blanks.shape}."
            )
        from_blanks = np.maximum(blanks.mean(axis=0), 0) + spread(blanks)
    mdl = np.fmax(from_spikes, from_blanks)
    return Bunch(mdl=mdl, from_spikes=from_spikes, from_blanks=from_blanks)


def _replicates(values: Any, name: str, fewest: int) -> Array:
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if len(values) < fewest:
        raise ValueError(
            f"Too few {name}: this limit needs at least {fewest}, and got {len(values)}. Measure "
            "more of them."
        )
    if values.ndim > 2 or not np.isfinite(values).all() or not np.all(np.ptp(values, axis=0)):
        raise ValueError(
            f"The {name} must be finite concentrations that differ, with a row per replicate. Do "
            "not round or clip them, and keep the negative ones."
        )
    return values


def detection_zones(model: Any, X: Any, *, signal_std: Any = None) -> Bunch:
    """Allegrini and Olivieri's three zones: below the LOD interval, inside it, or above it.

    Below it the analyte is not detected, and above it the analyte is present. Inside it the
    sample's own LOD decides. The interval is stretched to hold that LOD, since an interferent can
    raise it beyond any standard's. Like ``above_lod``, the rule misses half of the samples at the
    LOD.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : array-like
        Raw test signals.
    signal_std
        As in `fomlearn.figures_of_merit`.

    Returns
    -------
    Bunch
        ``zone`` (``"below"``, ``"inside"`` or ``"above"``), ``present`` and ``outlier``, each
        shaped like ``predict(X)``.

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> samples = [[0, 0.5, 0.5], [0.2, 0.5, 0.5]] @ data.spectra
    >>> detection_zones(PLSRegressor().fit(data.X_cal, data.y_cal), samples).zone.tolist()
    ['below', 'above']
    """
    figures = figures_of_merit(model, X, signal_std)
    with quietly():
        lowest, highest = lod_interval(model, X, signal_std).T
    if np.isnan(figures.lod).any():
        raise ValueError(
            "The model has no LOD. Calibrate it on more standards, or pass signal_std."
        )
    found, present = figures.prediction, figures.above_lod
    outside = [~present & (found < lowest), present & (found > highest)]
    zone = np.select(outside, ["below", "above"], "inside")
    return Bunch(zone=zone, present=present, outlier=figures.outlier)
