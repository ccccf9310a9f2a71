"""Decide whether a table's spectra are its rows or its columns."""

import re

import numpy as np

from fomlearn._core.typing import Array
from fomlearn.io._tables.channels import series
from fomlearn.io._tables.table import Edge, Table
from fomlearn.io._text.axes import (
    is_counter,
    is_even,
    is_monotonic,
    is_rounded,
    numbers_in,
    roughness,
    runs_down,
)
from fomlearn.io._text.labels import meaning

_SAMPLE = re.compile(
    r"(s|sample|smp|std|standard|cal|spec|spectrum|scan|run|mix|mixture)[ _#-]*\d+", re.IGNORECASE
)
_CHANNEL = re.compile(
    r"(ch|channel|wl|wavelength|pixel|px)[ _.]*[\d.]+|[\d.]+ ?nm|x\d{3}[\d.]*", re.IGNORECASE
)


def is_spectral(edge: Edge | None) -> bool:
    """Whether an edge is mostly an axis, and more than a count of positions."""
    if edge is None:
        return False
    numbers = edge.values[np.isfinite(edge.values)]
    if len(numbers) < max(2, len(edge.values) / 2):
        return False
    return (is_monotonic(numbers) or is_rounded(numbers) or is_even(numbers)) and not is_counter(
        numbers
    )


def is_down(table: Table, several: bool) -> bool:
    """Whether the spectra are columns. The table may be one of ``several``."""
    if table.paired:
        return True
    if (by_names := _by_names(table)) is not None:
        return by_names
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


def _by_names(table: Table) -> bool | None:
    """Whether spectra run down the columns, if the labels leave no doubt."""
    down = _runs_along(table.index, table.header, False)
    across = _runs_along(table.header, table.index, meaning(table.corner) == "name")
    return None if down == across else down


def _runs_along(along: Edge | None, other: Edge | None, said_to_name: bool) -> bool:
    """Whether one edge plainly lists channels, or the ``other`` plainly lists samples."""
    if along is None:
        return False
    alike = series(along.labels)
    numbered = alike.sum() >= 3 and alike.mean() > 0.5
    if _lists(other, _SAMPLE) and (is_spectral(along) or (numbered and alike.sum() >= 5)):
        return True
    beside = (meaning(label) for label, hit in zip(along.labels, alike) if not hit)
    described = bool(numbered and "concentration" in beside)
    if other and is_spectral(other):
        # Numbers such as 101, 102, ... may name samples, but only beside labelled channels.
        serial = (np.diff(other.values) == 1).all()
        longer = len(along.labels) > len(other.labels)
        return bool(
            serial and (described or ((said_to_name or longer) and _lists(along, _CHANNEL)))
        )
    return described or _lists(along, _CHANNEL)


def _lists(edge: Edge | None, pattern: re.Pattern[str]) -> bool:
    hits = sum(pattern.fullmatch(label) is not None for label in edge.labels) if edge else 0
    return edge is not None and hits >= max(2, 0.7 * len(edge.labels))


def _by_edges(table: Table, values: Array, several: bool) -> bool | None:
    """Whether spectra run down the columns, judged by the labels and the shape."""
    header, index = table.header, table.index
    n_rows, n_columns = values.shape
    if is_spectral(index) and is_spectral(header):
        return None
    for down, edge, other in ((True, index, header), (False, header, index)):
        if edge and is_spectral(edge):
            # A short run of whole numbers may as well number the samples.
            serial = (np.diff(edge.values) == 1).all() and len(edge.labels) < max(values.shape)
            named = other is not None and numbers_in(other.labels) is None
            named = named and other is not None and series(other.labels).mean() < 0.7
            return down if named or not serial or runs_down(values) == down else None
    if n_rows == 1 or (n_columns == 1 and several):
        return n_rows > 1
    if n_columns == 1:  # one signal per sample, if too short and jagged to be a spectrum
        return False if n_rows < 50 and roughness(values, 2) > roughness(values) else None
    if index is None or np.isfinite(index.values).all():
        return None
    # Names down the side, unless they are a series that may as well label channels.
    numbered = numbers_in(index.labels) is not None
    return None if numbered and (header or n_rows > n_columns) else False
