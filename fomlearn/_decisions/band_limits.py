"""The limits that rest on a prediction band, which have no closed form."""

from collections.abc import Callable

import numpy as np

from fomlearn._core.records import Linearization
from fomlearn._core.typing import Array
from fomlearn._uncertainty.budget import Budget
from fomlearn._uncertainty.distributions import t_quantile
from fomlearn._uncertainty.limits import limits


def hubaux_vos(budget: Budget, leverage: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The critical level, and where the lower band meets it. ``leverage`` is the line's."""
    critical = limits(budget, leverage(np.zeros(len(budget.reference)))[None]).critical_level[0]

    def upper(level: Array) -> Array:
        std, dof = budget.std(leverage(level)[None], level[None])
        return critical + (t_quantile(1 - budget.beta, dof) * std)[0]

    return critical, fixed_point(upper, critical)


def along_ray(
    budget: Budget, sample: Linearization, origin: Linearization, opposite: Linearization
) -> tuple[Array, Array]:
    """Boque's limits on the ray through a sample, from its linearization at x, 0 and -x."""
    rise = sample.prediction - origin.prediction
    rise = np.where(rise == 0, np.nan, rise)
    slope = (sample.leverage - opposite.leverage) / 2
    curvature = (sample.leverage + opposite.leverage) / 2 - origin.leverage

    def band(level: Array) -> tuple[Array, Array]:
        along = (level - origin.prediction) / rise
        return budget.std(origin.leverage + slope * along + curvature * along**2)

    def edge(level: Array) -> Array:
        std, dof = band(level)
        return t_quantile(1 - budget.alpha, dof) * std

    critical = fixed_point(edge, np.zeros(rise.shape))
    std, dof = band(np.where(np.isfinite(critical), critical, 0))
    return critical, critical + np.nan_to_num(t_quantile(1 - budget.beta, dof) * std)


def fixed_point(function: Callable[[Array], Array], value: Array) -> Array:
    """Solve ``x = function(x)`` elementwise; infinite where the band outgrows the line."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(300):
            previous, value = value, function(value)
            if not np.any(np.abs(value - previous) > 1e-12 * np.abs(value)):
                break
            value = np.where(np.abs(value) < 1e100, value, np.nan)
        return np.where(np.abs(value - previous) <= 1e-6 * np.abs(value), value, np.inf)
