"""The limits that the literature knows by name, for a fitted model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._chain_rule import transform
from fomlearn._estimators.base import Calibrator
from fomlearn._estimators.cls import CLSRegressor
from fomlearn._estimators.inverse import InverseCalibrator
from fomlearn._estimators.univariate import UnivariateCalibrator
from fomlearn._figures.limits import check_rates, noncentrality, t_quantile
from fomlearn._figures.uncertainty import Budget, Linearization
from fomlearn._optional import require
from fomlearn._pipeline import unwrap
from fomlearn._solvers.line import line_leverage
from fomlearn._typing import Array
from fomlearn._validation import as_float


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
    final = _final(model, UnivariateCalibrator, "Clayton's limit")[1]
    typical, budget = _blank_budget(final)
    critical, lod, _ = budget.limits(typical.blank_leverage, final.alpha, final.beta)
    return Bunch(critical_level=final._like_y(critical[0]), lod=final._like_y(lod[0]))


def hubaux_vos_limit(model: Any) -> Bunch:
    """Hubaux and Vos's limits: where a line's lower prediction band meets the critical level.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``. The LOD is infinite if the band never gets there.
    """
    final = _final(model, UnivariateCalibrator, "Hubaux and Vos's limit")[1]
    typical, budget = _blank_budget(final)
    critical = budget.limits(typical.blank_leverage, final.alpha, final.beta)[0][0]

    def upper(level: Array) -> Array:
        leverage = np.array(list(map(line_leverage, final._lines, level)))
        std, dof = budget.std(leverage[None], level[None])
        return critical + (t_quantile(1 - final.beta, dof) * std)[0]

    lod = _fixed_point(upper, critical)
    return Bunch(critical_level=final._like_y(critical), lod=final._like_y(lod))


def lorber_limit(model: Any) -> Bunch:
    """Lorber's limit for a `CLSRegressor`, taking the highest standard as the pure one.

    It is three times the noise over the net signal, and controls neither error rate as such.

    Returns
    -------
    Bunch
        ``lod``, and ``critical_level``, which is the same: Lorber's rule compares with the LOD.
    """
    final = _final(model, CLSRegressor, "Lorber's limit")[1]
    error, level = 3 * np.sqrt(_blank_budget(final)[1].signal[0]), final._y_scale
    lod = final._like_y(error * level / np.where(level <= error, 0, level - error))
    return Bunch(critical_level=lod, lod=lod)


def null_signal_limit(model: Any, X: Any) -> Bunch:
    """Boque's limits from the leverage of each test spectrum with its net analyte signal removed.

    For CLS, PLS, PCR and ILS.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``, shaped like ``predict(X)``.
    """
    kinds = CLSRegressor, InverseCalibrator
    final, X, _, budget = _test_budget(model, X, kinds, "The null-signal limit")
    null = (X[:, None] - final._net_signal(X)).swapaxes(0, 1)
    leverage = np.column_stack([_leverage(final, each)[:, i] for i, each in enumerate(null)])
    critical, lod, _ = budget.limits(leverage, final.alpha, final.beta)
    return Bunch(critical_level=final._like_y(critical, 1), lod=final._like_y(lod, 1))


def confidence_band_limit(model: Any, X: Any) -> Bunch:
    """Boque's limits from the confidence band along the ray from zero through each test spectrum.

    For PLS, PCR and ILS. The ray is the sample at other dilutions. For a blank it hardly changes
    the prediction, so there is no such point on it and the limits are infinite.

    Returns
    -------
    Bunch
        ``critical_level`` and ``lod``, shaped like ``predict(X)``.
    """
    final, X, linear, budget = _test_budget(
        model, X, InverseCalibrator, "The confidence-band limit"
    )
    origin, opposite = final._linearize(np.zeros_like(X)), _leverage(final, -X)
    rise = linear.prediction - origin.prediction
    rise = np.where(rise == 0, np.nan, rise)
    slope = (linear.leverage - opposite) / 2
    curvature = (linear.leverage + opposite) / 2 - origin.leverage

    def band(level: Array) -> tuple[Array, Array]:
        along = (level - origin.prediction) / rise
        return budget.std(origin.leverage + slope * along + curvature * along**2)

    def edge(level: Array) -> Array:
        std, dof = band(level)
        return t_quantile(1 - final.alpha, dof) * std

    critical = _fixed_point(edge, np.zeros(rise.shape))
    std, dof = band(np.where(np.isfinite(critical), critical, 0))
    lod = critical + np.nan_to_num(t_quantile(1 - final.beta, dof) * std)
    return Bunch(critical_level=final._like_y(critical, 1), lod=final._like_y(lod, 1))


def limits_table(model: Any, X: Any = None, *, blanks: Any = None) -> Any:
    """Every named limit that applies to a fitted model, as a pandas DataFrame.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : array-like, default=None
        Test signals. They add the sample-specific limits, as medians over the samples that are
        not outliers.
    blanks : array-like, default=None
        Signals of replicate blanks. They add Currie's limit.

    Returns
    -------
    DataFrame
        Columns ``limit``, ``analyte``, ``critical_level`` and ``lod``.

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> limits_table(PLSRegressor().fit(data.X_cal, data.y_cal))["limit"].tolist()
    ['IUPAC, lowest', 'IUPAC, highest', 'pseudo-univariate']
    """
    pandas = require("pandas", "io")
    steps, final = unwrap(model)
    found: dict[str, tuple[Any, ...]] = {}

    outlier: Any = False

    def add(name: str, limits: Any, per_sample: bool = False) -> None:
        pair = limits.critical_level, limits.lod
        found[name] = (
            tuple(np.ma.median(np.ma.array(values, mask=outlier), axis=0) for values in pair)
            if per_sample
            else pair
        )

    if isinstance(final, UnivariateCalibrator):
        add("Clayton", clayton_limit(final))
        add("Hubaux-Vos", hubaux_vos_limit(final))
    else:
        typical, budget = _blank_budget(final)
        critical, lod, _ = budget.limits(typical.blank_leverage, final.alpha, final.beta)
        found["IUPAC, lowest"], found["IUPAC, highest"] = zip(critical, lod)
    if hasattr(final, "lod_pseudo_univariate_"):
        share = t_quantile(1 - final.alpha, np.inf) / noncentrality(final.alpha, final.beta)
        found["pseudo-univariate"] = (
            share * final.lod_pseudo_univariate_,
            final.lod_pseudo_univariate_,
        )
    if isinstance(final, CLSRegressor):
        add("Lorber", lorber_limit(final))
    if X is not None:
        X = transform(steps, X)
        figures = final.figures_of_merit(X)
        outlier = figures.outlier
        add("IUPAC, per sample", figures, per_sample=True)
        if isinstance(final, CLSRegressor | InverseCalibrator):
            add("Boque null signal", null_signal_limit(final, X), per_sample=True)
        if isinstance(final, InverseCalibrator):
            add("Boque confidence band", confidence_band_limit(final, X), per_sample=True)
    if blanks is not None:
        add("Currie", currie_limit(model.predict(blanks), final.alpha, final.beta))
    rows = [
        (name, *row)
        for name, pair in found.items()
        for row in zip(final.analytes_, *(np.ma.filled(np.ma.ravel(v), np.nan) for v in pair))
    ]
    return pandas.DataFrame(rows, columns=["limit", "analyte", "critical_level", "lod"])


def _final(model: Any, kinds: Any, limit: str) -> tuple[list[Any], Any]:
    steps, final = unwrap(model)
    if not isinstance(final, kinds):
        raise TypeError(
            f"{limit} does not apply to {type(final).__name__}. "
            "fomlearn.detection.limits_table lists the limits that do."
        )
    return steps, final


def _blank_budget(final: Calibrator) -> tuple[Linearization, Budget]:
    typical = final._typical()
    return typical, final._budget(typical, None, typical.gradient)


def _test_budget(
    model: Any, X: Any, kinds: Any, name: str
) -> tuple[Any, Array, Linearization, Budget]:
    steps, final = _final(model, kinds, name)
    X = as_float(final._check_test(transform(steps, X)), allow_nan=False)
    linear = final._linearize(X)
    return final, X, linear, final._budget(linear, None, linear.gradient)


def _leverage(final: Calibrator, X: Array) -> Array:
    linear = final._linearize(X)
    return np.broadcast_to(linear.leverage, linear.prediction.shape)


def _fixed_point(function: Callable[[Array], Array], value: Array) -> Array:
    """Solve ``x = function(x)`` elementwise; infinite where the band outgrows the line."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(300):
            previous, value = value, function(value)
            if not np.any(np.abs(value - previous) > 1e-12 * np.abs(value)):
                break
            value = np.where(np.abs(value) < 1e100, value, np.nan)
        return np.where(np.abs(value - previous) <= 1e-6 * np.abs(value), value, np.inf)
