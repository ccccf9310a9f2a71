"""The critical level, the LOD and the LOQ.

With s0 the standard error of a blank, and s(c) the same with the variance at concentration c:

    critical level = t * s0
    LOD = t * s0 + (Delta - t) * s(LOD)
    LOQ = s(LOQ) / loq_precision

t is Student's quantile for alpha, and Delta the noncentrality for alpha and beta. A biased model
adds a blank's bias to the first, and divides the other two by its slope near zero. No LOQ lies
below the LOD or above the highest standard, and no LOD below the threshold at which peaks are lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._uncertainty.budget import Budget
from fomlearn._uncertainty.curves import steepnesses
from fomlearn._uncertainty.distributions import noncentrality, t_quantile

# No limit is this large, and its square does not overflow.
_ENDLESS = 1e60


class Limits(NamedTuple):
    critical_level: Array
    lod: Array
    loq: Array


def limits(budget: Budget, blank_leverage: Any) -> Limits:
    blank_std, dof = budget.std(blank_leverage)
    offset, slope = np.zeros(1), np.ones(1)
    if (bias := budget.bias) is not None:
        blank_std = bias.blank_scale * blank_std
        dof = np.minimum(dof, bias.blank_dof)
        offset, slope = bias.blank_bias, bias.blank_slope
    blind = budget.blind | np.less_equal(slope, 0)
    slope = np.where(blind, 1, slope)
    t = t_quantile(1 - budget.alpha, dof)
    delta = noncentrality(budget.alpha, budget.beta, dof)
    lod = delta * blank_std / slope
    loq = blank_std / budget.loq_precision / slope
    if any(budget.functions) or any(budget.days):
        rest = blank_std**2 - _changing_part(budget, 0.0)

        def std(c: Array) -> Array:
            return np.sqrt(np.maximum(rest + _changing_part(budget, c), 0))

        lod = _settled(lambda c: (t * blank_std + (delta - t) * std(c)) / slope, lod)
        if all(each is None or each.sets_loq for each in budget.functions):
            gain = budget.loq_precision * slope
            loq = _settled(lambda c: std(c) / gain / steepnesses(budget.lines, c), loq)
        reach = [each.reach if each else np.inf for each in budget.functions]
        lod, loq = (np.where(limit > reach, np.inf, limit) for limit in (lod, loq))
    lod = np.maximum(lod + budget.lod_margin, budget.threshold)
    # A model of an older format has no top, and keeps the LOQ that it gave.
    loq = np.where(np.isinf(budget.top), loq, np.maximum(loq, lod))
    return Limits(
        critical_level=offset + t * blank_std,
        lod=np.where(blind, np.inf, lod),
        loq=np.where(blind | (loq > budget.top), np.inf, loq),
    )


def _changing_part(budget: Budget, c: Array | float) -> Array:
    """The variance of the readings and of the day. What is inherited stays as in a blank."""
    return budget.own(c) + (budget.between_days(c)[0] if any(budget.days) else 0.0)


def _settled(function: Callable[[Array], Array], value: Array) -> Array:
    """Solve ``x = function(x)`` from below. It is infinite where the noise outgrows the signal."""
    for _ in range(1000):
        previous, value = value, np.minimum(function(value), _ENDLESS)
        if not np.any(np.abs(value - previous) > 1e-9 * value):
            break
    return np.where((value > 1.001 * previous) | (value == _ENDLESS), np.inf, value)
