"""Decide whether a table's spectra are its rows or its columns."""

import numpy as np

from fomlearn._typing import Array
from fomlearn.io._axes import is_counter, is_even, is_monotonic, numbers_in, runs_down
from fomlearn.io._table import Edge, Table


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
    words = [label[:1].isalpha() for label in table.header.labels]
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
    header, index = table.header, table.index
    by_signal, by_edges = runs_down(values), None
    if _is_spectral(index) != _is_spectral(header):
        by_edges = _is_spectral(index)
    elif not _is_spectral(index):
        if index and np.isnan(index.values).any() and numbers_in(index.labels) is None:
            by_edges = False  # names down the side
        elif several and 1 in values.shape:
            by_edges = values.shape[1] == 1
        elif values.shape[1] == 1 and index is None and _jumps(values[:, 0]):
            by_edges = False  # one signal per sample
        elif len(values) == 1:
            by_edges = False
    verdicts = {by_signal, by_edges} - {None}
    if len(verdicts) != 1:
        raise ValueError(
            f"its {len(values)} rows or its {values.shape[1]} columns may be the spectra. "
            "Pass samples_in='rows' or samples_in='columns'."
        )
    return bool(verdicts.pop())


def _jumps(line: Array) -> bool:
    """Whether a lone column is too short and too jagged to be a spectrum."""
    return 2 < len(line) < 50 and abs(np.diff(line, 2)).mean() > abs(np.diff(line)).mean()
