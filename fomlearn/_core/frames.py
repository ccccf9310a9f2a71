"""Data frames of pandas and polars: their numbers, their labels, and frames like them."""

import importlib
from typing import Any

import numpy as np

from fomlearn._core.input_checks import as_samples, is_frame, take
from fomlearn._core.storage import record
from fomlearn._core.typing import Array, Samples


@record("Columns")
class Columns:
    """The column labels of a data frame, and the library that it came from."""

    library: str
    labels: list[Any]

    @classmethod
    def of(cls, X: Any) -> "Columns | None":
        if not is_frame(X):
            return None
        return cls("polars" if hasattr(X, "with_columns") else "pandas", list(X.columns))

    def frame(self, values: Array) -> Any:
        make = importlib.import_module(self.library).DataFrame
        if self.library == "polars":
            return make(values, schema=self.labels, orient="row")
        return make(values, columns=self.labels)

    def axis(self) -> Array | None:
        """The labels as wavelengths or the like, unless they are words or only count columns."""
        try:
            axis = np.array(self.labels, dtype=float)
        except (TypeError, ValueError):
            return None
        return None if np.array_equal(axis, np.arange(len(axis))) else axis


def check_axis(fitted: Columns | None, X: Any) -> None:
    """Refuse numeric labels other than the standards'. scikit-learn compares only strings."""
    given = Columns.of(X)
    old, new = (None if each is None else each.axis() for each in (fitted, given))
    if old is None or new is None or old.shape != new.shape or old.ndim > 1:
        return
    # Labels that were rounded differently still name the same channel.
    tolerance = 0.1 * np.median(np.abs(np.diff(old))) if len(old) > 1 else 1e-4 * np.abs(old)
    moved = np.flatnonzero(np.abs(new - old) > tolerance)
    if moved.size:
        raise ValueError(
            f"Column {moved[0]} of X is labelled {new[moved[0]]:g}, but in the standards it was "
            f"{old[moved[0]]:g}. Interpolate the samples onto the standards' axis, in its order. "
            "If the channels really are the same, pass X.to_numpy()."
        )


def framed(values: Any, columns: Columns | None) -> Any:
    return values if columns is None else columns.frame(values)


class Table:
    """Samples as numbers, and the way back to the form in which they came.

    A column of text, such as sample names that a later step drops, is no part of the signal.
    """

    def __init__(self, X: Any) -> None:
        self.columns, self._text = Columns.of(X), None
        if self.columns is not None and np.asarray(X[:1]).dtype.kind not in "fiub":
            first, labels = np.asarray(X[:1], dtype=object)[0], self.columns.labels
            numeric = [name for name, value in zip(labels, first) if not isinstance(value, str)]
            numeric = [name for name in numeric if np.asarray(X[name]).dtype.kind not in "mM"]
            if len(numeric) < len(labels):
                self.columns, self._text, X = Columns(self.columns.library, numeric), X, X[numeric]
        self.values: Samples = as_samples(X, ragged=True)

    def restored(self, values: Array, rows: Array) -> Any:
        """Other numbers in the form of X. ``rows`` says which sample each one stands for."""
        if self._text is None or self.columns is None:
            return framed(values, self.columns)
        numbers, others = self.columns.frame(values), take(self._text, rows)
        if self.columns.library == "polars":
            return others.with_columns(numbers)
        others = others.drop(columns=self.columns.labels).reset_index(drop=True)
        return numbers.join(others)[list(self._text.columns)]
