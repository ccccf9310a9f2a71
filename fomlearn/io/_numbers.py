"""Tell numbers from text, whichever decimal mark a file uses."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fomlearn._typing import Array

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "\u2013", "\u2014"})

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,'\u2019 \xa0\u202f]\d{3})+(\.\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 or 1234
_SIMPLE = re.compile(r"[0-9eE+.-]*")
_TO_POINT = {
    ".": str.maketrans("\u2212", "-"),
    ",": str.maketrans("\u2212.,", "-,."),
}


class Stored(str):
    """A cell that a workbook holds as a number, so that no decimal mark applies."""


@dataclass
class Row:
    """A non-empty line of a file."""

    line: int
    cells: list[str]
    values: Array  # NaN where a cell is no number
    text: Array  # True where a cell is neither a number nor missing

    def __post_init__(self) -> None:
        self.n_numbers = int(np.isfinite(self.values).sum())
        self.width = len(self.cells)  # without trailing separators
        while self.width and not self.cells[self.width - 1]:
            self.width -= 1


def to_number(cell: str, decimal: str, grouped: bool = True) -> float:
    """The finite number in a cell, or NaN."""
    if isinstance(cell, Stored):
        return float(cell)
    cell = cell.translate(_TO_POINT[decimal])
    if _PLAIN.fullmatch(cell):
        return np.nan if np.isinf(value := float(cell)) else value
    if _GROUPED.fullmatch(cell) and (grouped or not _EITHER.fullmatch(cell)):
        return float(re.sub(r"[^\d.+-]", "", cell))
    return np.nan


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not (np.isnan(to_number(cell, ".")) and np.isnan(to_number(cell, ",")))


def _detect_decimal(lines: Sequence[list[str]], sep: str | None) -> tuple[str, bool]:
    """The decimal mark, and whether the file shows that it groups thousands."""
    step = 1 + sum(map(len, lines)) // 20_000
    cells = [cell for line in lines for cell in line if "." in cell or "," in cell][::step]
    cells = [cell for cell in cells if not isinstance(cell, Stored) and is_number(cell)]
    open_ = [cell for cell in cells if _EITHER.fullmatch(cell)]
    comma = [np.isnan(to_number(cell, ".")) for cell in cells if not _EITHER.fullmatch(cell)]
    if comma:
        grouped = any("." in cell and "," in cell for cell in cells)
        return "," if np.mean(comma) > 0.5 else ".", grouped
    for cell in open_:
        if "," in cell or sep == ";":
            raise ValueError(
                f"the mark in {cell!r} may be a decimal mark or separate thousands. "
                "Pass decimal=',' or decimal='.'."
            )
    return ".", False


def parse_rows(
    lines: dict[int, list[str]], sep: str | None, decimal: str | None, na_values: Collection[str]
) -> list[Row]:
    """Read the numbers in the cells of each numbered line."""
    decimal, grouped = (decimal, True) if decimal else _detect_decimal([*lines.values()], sep)
    missing = MISSING | {value.lower() for value in na_values}
    rows = []
    for line, cells in lines.items():
        values = None if na_values else _parse_quickly(cells, decimal)
        text = np.zeros(len(cells), bool)
        if values is None:
            absent = np.array([cell.lower() in missing for cell in cells])
            values = np.array([to_number(cell, decimal, grouped) for cell in cells])
            values[absent] = np.nan
            text = np.isnan(values) & ~absent
        rows.append(Row(line, cells, values, text))
    return rows


def _parse_quickly(cells: list[str], decimal: str) -> Array | None:
    """Convert a row that holds plain numbers and empty cells only."""
    if decimal != "." or not _SIMPLE.fullmatch("".join(cells)):
        return None
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values
