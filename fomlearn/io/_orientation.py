"""Decide whether a table's spectra are its rows or its columns."""

import re

import numpy as np

from fomlearn._typing import Array
from fomlearn.io._axes import is_counter, is_even, is_monotonic, numbers_in, roughness, runs_down
from fomlearn.io._table import Edge, Table

# A label that cannot be a damaged point of the axis.
_WORD = re.compile(r"(?!(nan|n/?a|inf)$|.*\d{3})[^\W\d].*", re.IGNORECASE)


def to_spectra(
    table: Table, samples_in: str | None, several: bool
) -> tuple[Array, Array | None, list[str] | None]:
    """The spectra as rows, their axis and their names. The file may be one of ``several``."""
    down = samples_in == "columns" if samples_in else _is_down(table, several)
    if not down:
        table = _without_descriptors(table)
    along, names = (table.index, table.header) if down else (table.header, table.index)
    values = table.values()
    if names and "" in names.labels:
        raise ValueError(
            f"spectrum {names.labels.index('') + 1} has no name in the {names.kind}, unlike others."
        )
    return (
        values.T if down else values,
        along.axis() if along else None,
        [str(label) for label in names.labels] if names else None,
    )


def _without_descriptors(table: Table) -> Table:
    """Drop columns, such as a class or a concentration, that stand before or after the axis."""
    if table.header is None:
        return table
    words = [_WORD.fullmatch(label) is not None for label in table.header.labels]
    keep = np.flatnonzero(~np.array(words))
    if 2 * len(keep) <= len(words):
        return table
    return table.take(np.arange(keep[0], keep[-1] + 1))


def _is_spectral(edge: Edge | None) -> bool:
    """Whether an edge is mostly an axis, and more than a count of positions."""
    if edge is None:
        return False
    numbers = edge.values[np.isfinite(edge.values)]
    if len(numbers) < max(2, len(edge.values) / 2):
        return False
    return (is_monotonic(numbers) or is_even(numbers)) and not is_counter(numbers)


def _is_down(table: Table, several: bool) -> bool:
    if table.paired:
        return True
    values = table.values(strict=False)
    by_edges, by_signal = _by_edges(table, values, several), runs_down(values)
    if by_edges is None and by_signal != (len(values) > values.shape[1]):
        by_signal = None  # the signal decides alone only for the longer direction
    verdicts = {by_signal, by_edges} - {None}
    if len(verdicts) != 1:
        raise ValueError(
            f"the rows or the columns of its {values.shape} table may be the spectra. "
            "Pass samples_in='rows' or samples_in='columns'."
        )
    return bool(verdicts.pop())


def _by_edges(table: Table, values: Array, several: bool) -> bool | None:
    """Whether spectra run down the columns, judged by the labels and the shape."""
    header, index = table.header, table.index
    n_rows, n_columns = values.shape
    if _is_spectral(index) and _is_spectral(header):
        return None
    for down, edge, other in ((True, index, header), (False, header, index)):
        if edge and _is_spectral(edge):
            # A short run of whole numbers may as well number the samples.
            serial = (np.diff(edge.values) == 1).all() and len(edge.labels) < max(values.shape)
            named = other is not None and numbers_in(other.labels) is None
            return down if named or not serial or runs_down(values) == down else None
    if n_rows == 1 or (n_columns == 1 and several):
        return n_rows > 1
    if n_columns == 1:  # one signal per sample, if too short and jagged to be a spectrum
        return False if n_rows < 50 and roughness(values, 2) > roughness(values) else None
    if index is None or np.isfinite(index.values).all():
        return None
    # Names down the side, unless they are a series that may as well label channels.
    series = numbers_in(index.labels) is not None
    return None if series and (header or n_rows > n_columns) else False
