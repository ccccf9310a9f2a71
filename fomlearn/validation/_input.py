"""Checks of the columns of a validation study."""

from typing import Any

import numpy as np

from fomlearn._core.input_checks import MISSING_LABELS
from fomlearn._core.typing import Array
from fomlearn._core.warnings import listed


def as_results(values: Any, name: str, n: int | None = None, one_analyte: bool = False) -> Array:
    """Finite concentrations, with a row per result. ``n`` is the number of rows to expect."""
    values = np.ma.asarray(values, dtype=float).filled(np.nan)
    if one_analyte and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if not values.size or values.ndim not in ((1,) if one_analyte else (1, 2)):
        remedy = "Pass one analyte at a time." if one_analyte else "Use a column per analyte."
        raise ValueError(f"{name} needs a row per result; got shape {values.shape}. {remedy}")
    _check_length(len(values), name, n)
    bad = np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    if bad.size:
        raise ValueError(
            f"{name} holds NaN or infinity in row {listed(bad)}. Leave those results out: the "
            "series need not be of one size."
        )
    return values


def as_labels(labels: Any, name: str, n: int) -> tuple[Array, Array]:
    """The distinct labels, and the position of each result's label among them."""
    labels = np.asarray(labels)
    if labels.ndim != 1:
        raise ValueError(f"{name} needs one label per result; got shape {labels.shape}.")
    _check_length(len(labels), name, n)
    missing = [i for i, label in enumerate(labels) if str(label) in MISSING_LABELS]
    if missing:
        raise ValueError(f"{name} has no label in row {listed(missing)}. Label every result.")
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)


def _check_length(length: int, name: str, n: int | None) -> None:
    if n is not None and length != n:
        raise ValueError(
            f"{name} has length {length}, but there are {n} results. They must have the same "
            "length and order."
        )
