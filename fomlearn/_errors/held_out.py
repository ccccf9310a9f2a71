"""The variance of a prediction, from the errors that a model makes in the standards."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fomlearn._records import PredictionErrors
from fomlearn._storage import record
from fomlearn._typing import Array


@record
class Scatter:
    """Per analyte, one sample's own error variance and its dof. Zero dof means no estimate."""

    variance: Array
    dof: Array

    @classmethod
    def of(cls, errors: Sequence[PredictionErrors | None], groups: Array | None) -> Self:
        return cls(*np.transpose([effective_variance(each, groups) for each in errors]))

    @property
    def exists(self) -> bool:
        return bool(np.all(self.dof > 0))


def effective_variance(found: PredictionErrors | None, groups: Array | None) -> tuple[float, float]:
    """Boque's effective variance from held-out errors, or the usual one from residuals; and dof."""
    if found is None:
        return np.nan, 0.0
    scaled = found.scaled / np.sqrt(1 + found.leverage) if found.held_out else found.scaled
    tested, first = np.unique(found.rows, return_index=True)
    size = effective_size(scaled[first], None if groups is None else groups[tested])
    dof = max(size - found.n_parameters, 1.0)
    return float(np.mean(scaled**2) * (1 if found.held_out else size / dof)), dof


def effective_size(errors: Array, groups: Array | None) -> float:
    """How many independent errors these are worth for estimating a variance.

    Replicates count in full where their errors are independent, and once where they are shared.
    """
    if groups is None or not errors.any():
        return float(errors.size)
    sizes = np.bincount(groups)
    pairs = float(sizes @ (sizes - 1))
    if not pairs:
        return float(errors.size)
    shared = (np.sum(np.bincount(groups, errors) ** 2) - errors @ errors) / pairs
    correlation = np.clip(shared / np.mean(errors**2), 0, 1)
    return float(errors.size / (1 + correlation**2 * pairs / errors.size))
