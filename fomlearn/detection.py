"""The statistics of detection, and the limits that auditors ask for by name."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._compose.chain_rule import transform
from fomlearn._compose.pipeline import preprocess, unwrap, vetted
from fomlearn._decisions import (
    backgrounds,
    decision_limits,
    detection_zones,
    din_loq,
    epa_mdl,
    ich_limits,
)
from fomlearn._figures import assess, named
from fomlearn._figures.limits import (
    characteristic_curve,
    check_rates,
    noncentrality,
    satterthwaite,
    t_quantile,
)
from fomlearn._figures.zero_component import zero_component_test
from fomlearn._models.direct import DirectModel
from fomlearn._models.inverse import InverseModel
from fomlearn._models.line import LineModel
from fomlearn._optional import require
from fomlearn._validation import as_float, quietly

__all__ = [
    "characteristic_curve",
    "clayton_limit",
    "confidence_band_limit",
    "currie_limit",
    "decision_limits",
    "detection_zones",
    "din_loq",
    "epa_mdl",
    "hubaux_vos_limit",
    "ich_limits",
    "limits_table",
    "lorber_limit",
    "noncentrality",
    "null_signal_limit",
    "satterthwaite",
    "zero_component_test",
]

_COLUMNS = ("critical_level", "lod", "loq")
_AT_LIMIT = "CC alpha and CC beta"


def currie_limit(blanks: Any, alpha: float = 0.05, beta: float = 0.05) -> Bunch:
    """Currie's limits from replicate blanks.

    Parameters
    ----------
    blanks : array-like of shape (n_blanks,) or (n_blanks, n_analytes)
        Concentrations predicted for blanks.
    alpha, beta : float, default=0.05
        False-positive and false-negative rates.

    Returns
    -------
    Bunch
        ``critical_level``, which includes the blanks' mean and so compares with a prediction, and
        ``lod``.

    Examples
    --------
    >>> round(float(currie_limit([0.01, -0.02, 0.0, 0.02, -0.01]).lod), 3)
    0.07
    """
    check_rates(alpha, beta)
    blanks = np.atleast_1d(np.asarray(blanks, dtype=float))
    if len(blanks) < 2 or not np.isfinite(blanks).all() or not np.all(np.ptp(blanks, axis=0)):
        raise ValueError(
            "Currie's limit needs at least 2 finite blanks that differ. Measure more, and do not "
            "round or clip their values."
        )
    n = len(blanks)
    std = blanks.std(axis=0, ddof=1) * np.sqrt(1 + 1 / n)
    critical = blanks.mean(axis=0) + t_quantile(1 - alpha, n - 1) * std
    return Bunch(critical_level=critical, lod=noncentrality(alpha, beta, n - 1) * std)


def clayton_limit(model: Any) -> Bunch:
    """Clayton's limits for a `UnivariateCalibrator`: its default, from the noncentral t.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``, each a float or one per analyte.

    Examples
    --------
    >>> from fomlearn import UnivariateCalibrator
    >>> line = UnivariateCalibrator().fit([[0.0], [1.1], [1.9], [3.0], [4.1]], [0, 1, 2, 3, 4])
    >>> round(float(clayton_limit(line).lod), 2), round(float(hubaux_vos_limit(line).lod), 2)
    (0.53, 0.54)
    """
    final = _final(model, LineModel, "Clayton's limit")[1]
    critical, lod, _ = assess.blank_limits(final._errors, final._request())
    return _limits(final, critical[0], lod[0])


def hubaux_vos_limit(model: Any) -> Bunch:
    """Hubaux and Vos's limits: where a line's lower prediction band meets the critical level.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``. The LOD is infinite if the band never gets there.
    """
    final = _final(model, LineModel, "Hubaux and Vos's limit")[1]
    budget, lines = final._errors.budget(final._errors.blanks, final._request()), final._model.lines
    found = named.hubaux_vos(budget, lambda c: np.array([a.leverage(b) for a, b in zip(lines, c)]))
    return _limits(final, *found)


def lorber_limit(model: Any) -> Bunch:
    """Lorber's limit for a `CLSRegressor`, taking the highest standard as the pure one.

    It is three times the noise over the net signal, and controls neither error rate as such.

    Returns
    -------
    Bunch
        ``lod``, and ``critical_level``, which is the same: Lorber's rule compares with the LOD.
    """
    final = _final(model, DirectModel, "Lorber's limit")[1]
    budget = final._errors.budget(final._errors.blanks, final._request())
    error, level = 3 * np.sqrt(budget.signal[0]), final._model.design.y_scale
    lod = error * level / np.where(level <= error, 0, level - error)
    return _limits(final, lod, lod)


def null_signal_limit(model: Any, X: Any) -> Bunch:
    """Boque's limits from the leverage of each test spectrum with its net analyte signal removed.

    For CLS, PLS, PCR and ILS.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``, shaped like ``predict(X)``.
    """
    final, X, linear, budget = _test(model, X, DirectModel | InverseModel, "The null-signal limit")
    null, shape = X[:, None] - final._model.net_signal(X), linear.prediction.shape
    leverage = [
        np.broadcast_to(final._model.linearize(null[:, i]).leverage, shape)[:, i]
        for i in range(shape[1])
    ]
    return _limits(final, *budget.limits(np.column_stack(leverage))[:2])


def confidence_band_limit(model: Any, X: Any) -> Bunch:
    """Boque's limits from the confidence band along the ray from zero through each test spectrum.

    For PLS, PCR and ILS. The ray is the sample at other dilutions. For a blank it hardly changes
    the prediction, so there is no such point on it and the limits are infinite.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``, shaped like ``predict(X)``.
    """
    final, X, linear, budget = _test(model, X, InverseModel, "The confidence-band limit")
    origin, opposite = map(final._model.linearize, (np.zeros_like(X), -X))
    return _limits(final, *named.along_ray(budget, linear, origin, opposite))


def limits_table(
    model: Any,
    X: Any = None,
    *,
    blanks: Any = None,
    spikes: Any = None,
    limit: Any = None,
    k: float | None = None,
) -> Any:
    """Every named limit that applies to a fitted model, as a pandas DataFrame.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : array-like, default=None
        Test signals. They add the sample-specific limits, as medians over the samples that are
        not outliers.
    blanks : array-like, default=None
        Signals of replicate blanks. They add Currie's limit, and ICH's from blanks.
    spikes : array-like, default=None
        Signals of seven or more samples spiked at one low level. They add the EPA's MDL.
    limit : float or array-like of shape (n_analytes,), default=None
        A permitted concentration. It adds CC alpha as a critical level and CC beta as an LOD.
    k : float, default=None
        It adds the LOQ of DIN 32645, at which the relative uncertainty is ``1 / k``. Except for
        a plain calibration line, ``limit`` and ``k`` need ``X``.

    Returns
    -------
    DataFrame
        Columns ``limit``, ``analyte``, ``critical_level``, ``lod`` and ``loq``. A figure that a
        definition does not have is NaN.

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> limits_table(PLSRegressor().fit(data.X_cal, data.y_cal))["limit"].tolist()
    ['IUPAC, lowest', 'IUPAC, highest', 'pseudo-univariate']
    """
    pandas = require("pandas", "io")
    steps, final = vetted(model)
    found: dict[str, Any] = {}
    critical, lod, loq = assess.blank_limits(final._errors, final._request())
    if isinstance(final._model, LineModel):
        found["Clayton"] = {**clayton_limit(final), "loq": loq[0]}
        found["Hubaux-Vos"] = hubaux_vos_limit(final)
        found["ICH, residuals"] = ich_limits(final)
    else:
        for name, *values in zip(("IUPAC, lowest", "IUPAC, highest"), critical, lod, loq):
            found[name] = dict(zip(_COLUMNS, values))
    if hasattr(final, "lod_pseudo_univariate_"):
        share = t_quantile(1 - final.alpha, np.inf) / noncentrality(final.alpha, final.beta)
        lod = final.lod_pseudo_univariate_
        found["pseudo-univariate"] = {"critical_level": share * lod, "lod": lod}
    if isinstance(final._model, DirectModel):
        found["Lorber"] = lorber_limit(final)
    if X is not None:
        found |= _per_sample(model, X, limit, k)
    else:
        if limit is not None:
            stand_in = backgrounds(model, None)[1]
            found[_AT_LIMIT] = _per_sample(model, stand_in, limit, None)[_AT_LIMIT]
        if k is not None:
            found["DIN 32645"] = din_loq(model, k=k)
    if blanks is not None:
        blanks = transform(steps, blanks)
        in_blanks = final.predict(blanks)
        found["Currie"] = currie_limit(in_blanks, final.alpha, final.beta)
        with quietly():  # predicting the blanks has given its warnings once
            found["ICH, blanks"] = ich_limits(final, blanks, source="blanks")
    if spikes is not None:
        mdl = epa_mdl(
            final.predict(transform(steps, spikes)), None if blanks is None else in_blanks
        )
        found["EPA MDL"] = {"critical_level": mdl.mdl}
    missing = np.full(len(final.analytes_), np.nan)
    rows = [
        (name, *row)
        for name, limits in found.items()
        for row in zip(final.analytes_, *(np.ravel(limits.get(key, missing)) for key in _COLUMNS))
    ]
    return pandas.DataFrame(rows, columns=["limit", "analyte", *_COLUMNS])


def _per_sample(model: Any, X: Any, limit: Any, k: float | None) -> dict[str, Any]:
    """The limits that depend on the sample, as medians over those that are not outliers."""
    steps, final = unwrap(model)
    X, hidden = preprocess(steps, final, X)
    figures = final._figures(X, final._request(), hidden=hidden)
    found: dict[str, Any] = {"IUPAC, per sample": vars(figures)}
    if isinstance(final._model, DirectModel | InverseModel):
        found["Boque null signal"] = null_signal_limit(final, X)
    if isinstance(final._model, InverseModel):
        found["Boque confidence band"] = confidence_band_limit(final, X)
    if limit is not None:
        decided = decision_limits(final, X, limit)
        found[_AT_LIMIT] = {"critical_level": decided.cc_alpha, "lod": decided.cc_beta}
    if k is not None:
        found["DIN 32645"] = din_loq(final, X, k=k)

    def median(values: Any) -> Any:
        return np.ma.filled(np.ma.median(np.ma.array(values, mask=figures.outlier), axis=0), np.nan)

    return {
        name: {key: median(limits[key]) for key in _COLUMNS if key in limits}
        for name, limits in found.items()
    }


def _final(model: Any, kinds: Any, limit: str) -> tuple[list[Any], Any]:
    steps, final = vetted(model)
    if not isinstance(final._model, kinds):
        raise TypeError(
            f"{limit} does not apply to {type(final).__name__}. "
            "fomlearn.detection.limits_table lists the limits that do."
        )
    return steps, final


def _test(model: Any, X: Any, kinds: Any, name: str) -> tuple[Any, ...]:
    """The estimator, the samples as it sees them, their linearization and their error budget."""
    steps, final = _final(model, kinds, name)
    X = as_float(final._test_samples(transform(steps, X)), allow_nan=False)
    linear = final._model.linearize(X)
    return final, X, linear, final._errors.budget(linear, final._request())


def _limits(final: Any, critical: Any, lod: Any) -> Bunch:
    like_y = final._layout.like_y
    return Bunch(critical_level=like_y(critical, axis=-1), lod=like_y(lod, axis=-1))
