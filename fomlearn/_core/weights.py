"""The weights of the standards, as numbers or by name."""

from typing import Any

import numpy as np

from fomlearn._core.typing import Array

#: The names of the customary weights, and the power of the concentration in each.
POWERS = {"1/x": 1, "1/x2": 2, "1/x^2": 2, "1/x**2": 2, "1/x\N{SUPERSCRIPT TWO}": 2}


def power_of(name: str) -> int:
    if name not in POWERS:
        raise ValueError(
            f"The weights that have a name are '1/x' and '1/x2'; got {name!r}. Give any others "
            "as sample_weight, with a number per standard."
        )
    return POWERS[name]


def by_power(Y: Array, power: int) -> Array:
    """A column of weights per analyte. A blank gets the weight of the lowest standard."""
    size = np.abs(Y)
    lowest = np.min(size, axis=0, where=size > 0, initial=np.inf)
    return 1 / np.maximum(size / lowest, 1) ** power


def common_weights(Y: Array, power: int) -> Array:
    """For the parts of a model that all analytes share: the geometric mean of their weights."""
    return np.exp(np.log(by_power(Y, power)).mean(axis=1))


def as_weights(weights: Any, Y: Array, no_peak: Array | None) -> Array | None:
    """A blank's weight may be infinite, as 1/0 is. It then gets the largest of the others."""
    if weights is None:
        return None
    weights = np.asarray(weights, dtype=float)
    if weights.shape == (len(Y),):
        if no_peak is not None:  # 1/y has no value there, and they are left out
            weights = np.where(no_peak, 0.0, weights)
        of_blanks = np.isposinf(weights) & (Y == 0).any(axis=1)
        weights = np.where(of_blanks, weights[~of_blanks].max(initial=0), weights)
    if weights.shape != (len(Y),) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError(
            f"sample_weight needs {len(Y)} finite numbers of zero or more, or the name '1/x' or "
            "'1/x2'."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every standard: give some a weight.")
    return weights
