"""Read the long lines of a large table quickly, and without keeping their text."""

import csv
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from io import BytesIO
from math import isnan
from typing import Any

import numpy as np

from fomlearn._core.optional import require
from fomlearn._core.typing import Array
from fomlearn.io._text.numbers import MISSING, Row, Stored

_MIN_LENGTH = 300
_MIN_CELLS = 30
_BATCH_CELLS = 250_000
_KEPT = 4  # cells at the start whose text is kept, since a number there may be a name such as 007


class _Cells(Sequence[str]):
    """The cells of a line. Those in the middle are written out from their values on demand."""

    def __init__(self, head: Sequence[str], values: Array, tail: Sequence[str]) -> None:
        self.head, self.values, self.tail = head, values, tail

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int and 0 <= key < len(self.head):
            return self.head[key]
        at = range(len(self.values))[key]
        if isinstance(at, range):
            return [self[i] for i in at]
        if at < len(self.head):
            return self.head[at]
        if at >= len(self.values) - len(self.tail):
            return self.tail[at - len(self)]
        value = float(self.values[at])
        return "" if isnan(value) else Stored(str(value).removesuffix(".0"))


def set_aside(texts: list[str], sep: str) -> dict[int, str]:
    """Take out of ``texts`` the lines that lie well within a wide table, and return them.

    They all have as many separators. The first and last lines of the table and a sample of the
    others stay, to show its dialect.
    """
    aside: dict[int, str] = {}
    n_alike = usual = 0
    for i, text in enumerate(texts[:-1]):
        if len(text) < _MIN_LENGTH or text[0] == sep != " ":
            continue
        if sep == " ":
            text = " ".join(text.split())
        count = text.count(sep)
        if count != usual:
            n_alike, usual = (n_alike, usual) if aside else (0, count)
            continue
        n_alike += 1
        whole = '"' not in text or text.count('"') % 2 == 0
        if n_alike > 4 and n_alike % 1000 and count >= _MIN_CELLS and whole:
            aside[i], texts[i] = text, ""
    return aside


@dataclass
class Parser:
    """Reads the lines that were set aside. ``parse_cells`` takes any that it cannot."""

    sep: str
    decimal: str
    na_values: Collection[str]
    parse_cells: Callable[[int, list[str]], Row]
    model: Row  # a row of the table, which shows how many cells at each end hold text

    def __post_init__(self) -> None:
        width = len(self.model.cells)
        words = np.flatnonzero(self.model.text)
        self.n_head = int(words[words < width // 2].max(initial=0)) + 1
        self.n_tail = width - int(words[words >= width // 2].min(initial=width))

    def parse(self, aside: dict[int, str], first: int) -> list[Row]:
        """The rows of these lines. ``aside`` is emptied on the way, to free its memory."""
        lines, size = [*aside], 1 + _BATCH_CELLS // len(self.model.cells)

        def read(start: int) -> list[Row]:
            return self._read({first + i: aside.pop(i) for i in lines[start : start + size]})

        # pandas converts one batch while Python prepares the next.
        with ThreadPoolExecutor(2) as pool:
            return [row for rows in pool.map(read, range(0, len(lines), size)) for row in rows]

    def _read(self, texts: dict[int, str]) -> list[Row]:
        sep, n_head, n_tail = self.sep, self.n_head, self.n_tail
        heads, middles, tails = [], [], []
        for text in texts.values():
            *head, rest = text.split(sep, n_head)
            middle, *tail = rest.rsplit(sep, n_tail)
            heads.append(head)
            middles.append(middle)
            tails.append(tail)
        n_middle = middles[0].count(sep) + 1
        cut = any(cell.count('"') % 2 for ends in heads + tails for cell in ends)
        numbers = None if cut else self._numbers(sep.join(middles))
        if numbers is None or len(numbers) != n_middle * len(texts):
            if len(texts) > 1:
                return [row for line, text in texts.items() for row in self._read({line: text})]
            return [self.parse_cells(line, self._split(text)) for line, text in texts.items()]

        ends = [self._split(sep.join(head + tail)) for head, tail in zip(heads, tails)]
        parsed = self.parse_cells(0, [cell for cells in ends for cell in cells])
        values = np.empty((len(texts), n_head + n_middle + n_tail))
        is_text = np.zeros(values.shape, bool)
        at = np.r_[:n_head, n_head + n_middle : values.shape[1]]
        values[:, n_head : n_head + n_middle] = numbers.reshape(len(texts), -1)
        values[:, at] = parsed.values.reshape(len(texts), -1)
        is_text[:, at] = parsed.text.reshape(len(texts), -1)
        rows = []
        for line, cells, middle, row, mask in zip(texts, ends, middles, values, is_text):
            kept = [cell.strip(' "') for cell in middle[:200].split(sep, _KEPT)[:-1]]
            rows.append(Row(line, _Cells(cells[:n_head] + kept, row, cells[n_head:]), row, mask))
        return rows

    def _split(self, text: str) -> list[str]:
        cells = text.split(self.sep)
        if '"' in text:
            cells = next(csv.reader([text], delimiter=self.sep, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def _numbers(self, text: str) -> Array | None:
        """The values in a text, if all its cells are plain numbers or missing, or else None."""
        if self.na_values and any(value.lower() in text.lower() for value in self.na_values):
            return None
        if self.decimal == ",":
            if "." in text or self.sep == ",":
                return None
            text = text.replace(",", ".")
        try:
            values = _convert(text, self.sep)
        except ValueError:
            return None
        return None if np.isinf(values).any() else values


def _convert(text: str, sep: str) -> Array:
    """The numbers in a text. pandas is several times faster than NumPy, but it is optional."""
    try:
        pd = require("pandas", "io")
    except ImportError:
        return np.loadtxt([text], delimiter=sep, comments=None, ndmin=1)
    frame = pd.read_csv(
        BytesIO(f"0{sep}{text}{sep}".encode()),
        sep="\x1f",
        lineterminator=sep,  # so that each cell is a row of one long column
        header=None,
        dtype=np.dtype(float),
        skip_blank_lines=False,
        keep_default_na=False,
        na_values=[*MISSING, "NA", "NaN", "N/A"],
        **({} if _is_exact(pd) else {"float_precision": "round_trip"}),
    )
    return frame[0].to_numpy()[1:]


@cache
def _is_exact(pd: Any) -> bool:
    """Whether pandas keeps every digit unasked, as its older versions do not."""
    text = b"0.000000000000000000123456789012345"
    return bool(pd.read_csv(BytesIO(text), header=None).iloc[0, 0] == float(text))
