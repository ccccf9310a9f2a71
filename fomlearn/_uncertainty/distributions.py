"""The statistics of detection: noncentral t factors and degrees of freedom."""

from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from fomlearn._core.typing import Array

# Beyond this, Student's t and the normal agree to better than 1e-6.
_NORMAL_DOF = 1e7


def _noncentral_t(dof: ArrayLike, delta: ArrayLike, t: ArrayLike) -> Array:
    """The distribution function. Before scipy 1.15, the fast one was good to six digits only."""
    if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
        return special.nctdtr(dof, delta, t)
    from scipy import stats

    with np.errstate(divide="ignore"):
        return stats.nct.cdf(t, dof, delta)


def check_rates(alpha: float, beta: float) -> None:
    for name, value, meaning in (("alpha", alpha, "positive"), ("beta", beta, "negative")):
        if not (isinstance(value, float | np.floating) and 0 < value <= 0.5):
            raise ValueError(
                f"{name} is the false-{meaning} rate and must lie in (0, 0.5]; got {value!r}. "
                "For 95% confidence use 0.05."
            )


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, as 0.95; got {confidence}.")


def t_quantile(probability: float, dof: ArrayLike) -> Array:
    """Student's quantile, for any dof up to infinity."""
    dof = np.asarray(dof, dtype=float)
    if dof.size <= 8 and np.all(dof < _NORMAL_DOF):
        return np.asarray(special.stdtrit(dof, probability))
    # Most entries of a large array are equal, so each distinct one is computed once.
    values, where = np.unique(dof, return_inverse=True)
    student = special.stdtrit(np.minimum(values, _NORMAL_DOF), probability)
    quantile = np.where(values >= _NORMAL_DOF, special.ndtri(probability), student)
    return quantile[where].reshape(dof.shape)


def noncentrality(alpha: float = 0.05, beta: float = 0.05, dof: ArrayLike = np.inf) -> Array:
    """The factor that turns a blank's standard error into a limit of detection.

    It is the noncentrality for which a noncentral t stays below ``t(1 - alpha, dof)`` with
    probability ``beta``.

    Parameters
    ----------
    alpha, beta : float, default=0.05
        False-positive and false-negative rates.
    dof : float or array-like, default=inf
        Degrees of freedom of the standard error; infinite for known noise.

    Returns
    -------
    float or ndarray shaped like ``dof``

    Examples
    --------
    >>> noncentrality(0.05, 0.05, [5, float("inf")]).round(4)
    array([3.8699, 3.2897])
    """
    check_rates(alpha, beta)
    dof = np.asarray(dof, dtype=float)
    if np.any(dof <= 0):
        raise ValueError(f"dof must be positive; got {dof.min():g}.")
    if dof.size and dof.min() == dof.max():
        return np.full(dof.shape, _one_noncentrality(alpha, beta, float(dof.min())))[()]
    return _noncentralities(alpha, beta, dof)


@lru_cache(256)
def _one_noncentrality(alpha: float, beta: float, dof: float) -> float:
    return float(_noncentralities(alpha, beta, np.array(dof)))


def _noncentralities(alpha: float, beta: float, dof: Array) -> Array:
    values, where = np.unique(dof, return_inverse=True)
    critical, target = t_quantile(1 - alpha, values), special.ndtri(beta)
    spread = np.sqrt(1 + critical**2 / (2 * values))
    delta = critical - target * spread
    todo = np.flatnonzero(values < _NORMAL_DOF)
    # On the probit scale the miss rate is nearly linear in delta, so secant steps converge fast.
    slope = -1 / spread[todo]
    gap = special.ndtri(_noncentral_t(values[todo], delta[todo], critical[todo])) - target
    for _ in range(60):
        keep = np.abs(gap) > 1e-11
        todo, gap, slope = todo[keep], gap[keep], slope[keep]
        if not todo.size:
            break
        step = -gap / slope
        delta[todo] += step
        new = special.ndtri(_noncentral_t(values[todo], delta[todo], critical[todo])) - target
        slope, gap = np.where(new == gap, slope, (new - gap) / step), new
    return delta[where].reshape(dof.shape)[()]


def satterthwaite(variances: ArrayLike, dofs: ArrayLike) -> Array:
    """Degrees of freedom of a sum of independent variance estimates.

    Parameters
    ----------
    variances : array-like of shape (n_terms, ...)
        The terms of the sum.
    dofs : array-like of shape (n_terms, ...)
        Degrees of freedom of each; infinite for a known variance.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> float(satterthwaite([1.0, 1.0], [10, float("inf")]))
    40.0
    """
    variances, dofs = np.asarray(variances, dtype=float), np.asarray(dofs, dtype=float)
    if np.any(variances < 0) or np.any(dofs <= 0):
        raise ValueError("variances must be zero or more, and dofs more than zero.")
    dofs = dofs.reshape(dofs.shape + (1,) * (variances.ndim - dofs.ndim))
    total = variances.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        combined = 1 / ((variances / total) ** 2 / dofs).sum(axis=0)
    return np.where(total == 0, np.broadcast_to(dofs, variances.shape).min(axis=0), combined)[()]


def characteristic_curve(
    concentration: ArrayLike, blank_std: float, alpha: float = 0.05, dof: float = np.inf
) -> Array:
    """Probability of detection, ``1 - beta``, against the true concentration.

    Parameters
    ----------
    concentration : array-like
        True concentrations.
    blank_std : float
        Standard error of a blank's prediction: a tenth of the LOQ.
    alpha : float, default=0.05
        False-positive rate.
    dof : float, default=inf
        Degrees of freedom of ``blank_std``.

    Returns
    -------
    ndarray shaped like ``concentration``

    Examples
    --------
    >>> characteristic_curve([0, 1.645, 3.29], blank_std=1).round(2)
    array([0.05, 0.5 , 0.95])
    """
    check_rates(alpha, 0.5)
    if not (blank_std > 0 and dof > 0):
        raise ValueError(f"blank_std and dof must be positive; got {blank_std} and {dof}.")
    delta = np.asarray(concentration, dtype=float) / blank_std
    critical = t_quantile(1 - alpha, dof)
    if dof >= _NORMAL_DOF:
        return special.ndtr(delta - critical)
    power = 1 - _noncentral_t(dof, delta, critical)
    # scipy gives NaN far out in the tails.
    return np.where(np.isnan(power) & ~np.isnan(delta), delta > critical, power)


def median(values: Array) -> float:
    """The median of finite values. For a few of them this is ten times as fast as numpy's."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
