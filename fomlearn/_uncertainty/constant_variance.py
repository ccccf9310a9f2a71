"""One variance for all concentrations: Boque's effective variance, or the residual variance."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fomlearn._core.records import PredictionErrors
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._uncertainty.repeated_readings import effective_size

#: A variance and its degrees of freedom.
Estimate = tuple[float, float]
NO_ESTIMATE: Estimate = (np.nan, 0.0)


@record("Scatter")
class Scatter:
    """Per analyte, a blank's own error variance and its dof. Zero dof means no estimate."""

    variance: Array
    dof: Array

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> Self:
        variance, dof = np.transpose(estimates)
        return cls(variance=variance, dof=dof)

    @property
    def exists(self) -> bool:
        return bool(np.all(self.dof > 0))


def pooled_variance(
    found: PredictionErrors | None, groups: Array | None, relative: Array | float = 1.0
) -> Estimate:
    """The mean of ``e**2 / (1 + h)`` over held-out errors, or the usual variance of residuals.

    ``relative`` is the variance of each error relative to the one that is wanted.
    """
    if found is None:
        return NO_ESTIMATE
    scaled = found.scaled / np.sqrt(relative * (1 + found.leverage * found.held_out))
    size = float(np.count_nonzero(np.bincount(found.rows)))
    if groups is not None:
        tested, first = np.unique(found.rows, return_index=True)
        size = effective_size(scaled[first], groups[tested])
    dof = max(size - found.n_parameters, 1.0)
    return float(np.mean(scaled**2) * (1 if found.held_out else size / dof)), dof
