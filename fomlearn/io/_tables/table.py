"""Separate a block of numbers from the axes and names along its edges."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from fomlearn._core.typing import Array
from fomlearn.io._tables.block import LINES_HINT, find_block
from fomlearn.io._text.axes import (
    is_axis,
    is_counter,
    is_even,
    is_monotonic,
    is_ordered,
    is_rounded,
    numbers_in,
)
from fomlearn.io._text.cells import Sheet
from fomlearn.io._text.labels import DESCRIPTIVE, meaning
from fomlearn.io._text.numbers import Row, is_number


@dataclass
class Edge:
    """A table's header or its index: names, or the points of an axis."""

    kind: str
    labels: list[str]
    values: Array
    stated: bool  # the caller vouches for it, so it may come in any order

    def axis(self) -> Array | None:
        """The axis in the file's order, or None if the labels are plain names."""
        numbers = np.isfinite(self.values)
        if not numbers.all() and 2 * numbers.sum() >= len(numbers):
            raise ValueError(
                f"the {self.kind} holds {self.labels[np.argmin(numbers)]!r} among the numbers of "
                f"an axis. {LINES_HINT}"
            )
        axis = self.values if numbers.all() else numbers_in(self.labels)
        if axis is not None and not numbers.any() and is_counter(axis):
            return None  # V1, V2, ...
        if axis is None or is_monotonic(axis) or is_rounded(axis):
            return axis
        unique, counts = np.unique(axis, return_counts=True)
        if counts.max() > 1:
            raise ValueError(
                f"the axis in the {self.kind} repeats {unique[counts.argmax()]:g}. Mend the file, "
                "so that each spectrum has one value at each point."
            )
        if not self.stated:
            steps = np.sign(np.diff(axis))
            turn = axis[np.argmax(steps != steps[0])]
            raise ValueError(
                f"the axis in the {self.kind} is out of order at {turn:g}. Pass {self.kind}=True "
                "to sort it, or mend the file if that point is mistyped."
            )
        return axis

    def take(self, keep: Array) -> "Edge":
        return replace(self, labels=[self.labels[i] for i in keep], values=self.values[keep])


@dataclass
class Table:
    """Rows of a file, the columns of them that hold signals, and their edges."""

    rows: list[Row]
    columns: Array
    header: Edge | None
    index: Edge | None
    paired: bool = False
    head: Row | None = None
    above: list[Row] = field(default_factory=list)
    remarks: dict[int, str] = field(default_factory=dict)  # the label of a last column of text

    @property
    def corner(self) -> str:
        """The label above the index."""
        return self.head.cells[0] if self.head and self.index else ""

    def column(self, position: int) -> Array:
        return np.array([row.values[self.columns[position]] for row in self.rows])

    def values(self, strict: bool = True) -> Array:
        """The signals. Text among them is an error, or NaN if not ``strict``."""
        values = np.empty((len(self.rows), len(self.columns)))
        at = _as_slice(self.columns)
        for i, row in enumerate(self.rows):
            values[i] = row.values[at]
            if strict and np.count_nonzero(text := row.text[at]):
                raise not_a_number(row, self.columns[text.argmax()])
        return values

    def take(self, keep: Array) -> "Table":
        header = self.header and self.header.take(keep)
        return replace(self, columns=self.columns[keep], header=header)


def _as_slice(columns: Array) -> Array | slice:
    """Neighbouring columns as a slice, which is much faster to take from each row."""
    neighbours = len(columns) and (np.diff(columns) == 1).all()
    return slice(columns[0], columns[-1] + 1) if neighbours else columns


def not_a_number(row: Row, column: int) -> ValueError:
    cell = row.cells[column]
    advice = "If it marks a missing value, list it in na_values=. Otherwise mend the file."
    if is_number(cell) or re.fullmatch(r"[\d.,eE+-]+([\s;|,]+[\d.,eE+-]+)+", cell):
        advice = "If the file was written with other marks, pass decimal= or sep=."
    return ValueError(
        f"line {row.line}, column {column + 1} holds {cell[:40]!r}, which is not a number here. "
        + advice
    )


def find_table(sheet: Sheet, header: bool | None, index: bool | None) -> Table:
    """Find the table of a sheet. ``header`` and ``index`` say whether it has those edges."""
    above, rows = find_block(sheet.rows)
    width = max(row.width for row in rows[len(rows) // 2 :])
    titles = 0
    while rows[titles].text[0] and rows[titles].width <= max(2, width / 2) < width:
        titles += 1
    above, skipped, rows = above + rows[:titles], rows[:titles], rows[titles:]

    head = None
    if len(rows) > 1 and header is not False and _starts_with_header(rows, above, header):
        head, rows = rows[0], rows[1:]
    width = max(row.width for row in rows)
    _check_lengths(rows, width)
    grid = np.array([row.values[:width] for row in rows])
    paired = index is not False and _is_paired(grid)
    if head is None and header is not False:
        head = _header_above(above, rows, width, paired, sheet.sep)
    lost = [row for row in skipped if head is None or row.line > head.line]
    if lost and rows[0].text[0]:
        raise ValueError(f"line {lost[0].line} may be a title or a row cut short. {LINES_HINT}")
    if head is not None:
        head = _align(head, rows, width, paired, index)
        if head.width > width and all(len(row.cells) >= head.width for row in rows):
            width = head.width  # the last columns are empty
        elif head.width > width:
            raise ValueError(
                f"line {head.line} has {head.width} labels for {width} columns. {LINES_HINT}"
            )

    has_index = paired or (_has_index(head, rows, grid) if index is None else index)
    columns = np.arange(1, width, 2) if paired else np.arange(int(has_index), width)
    if not len(columns):
        raise ValueError("found an index but no signals. Pass index=False, or sep=.")
    if index is None and not has_index and len(grid) >= 10 and is_axis(grid[:, -1], grid[:, :-1]):
        raise ValueError(
            "the last column looks like an axis. Move it to the front, or pass index=False if it "
            "holds signals."
        )
    if has_index and not (rows[0].n_numbers or rows[0].text.any()):
        rows, grid = rows[1:], grid[1:]  # dashes in place of units
    table = Table(rows, columns, None, None, paired, head, above)
    filled = np.r_[np.isfinite(grid).any(axis=0), np.zeros(width - grid.shape[1], bool)][columns]
    if has_index:
        table.index = Edge("index", [row.cells[0] for row in rows], grid[:, 0], index is True)
    if head is not None:
        at = columns - 1 if paired and not any(head.cells[1:width:2]) else columns
        table.header = Edge(
            "header", [head.cells[int(i)] for i in at], head.values[at], header is True
        )
        keep = filled | np.array(table.header.labels, bool)  # not a spacer
        if not filled[-1] and head.text[at[-1]] and any(row.text[columns[-1]] for row in rows):
            keep[-1] = False
            table.remarks = {columns[-1]: table.header.labels[-1]}
        table = table.take(np.flatnonzero(keep))
    if not filled.any():
        raise ValueError("found axes or names, but no signals.")
    return table


def _starts_with_header(rows: list[Row], above: list[Row], header: bool | None) -> bool:
    """Whether the first row of numbers is an axis or names, rather than signals."""
    first, body = rows[0], rows[1:]
    width = max(row.width for row in body)
    top, side = first.values[1:width], np.array([row.values[0] for row in body])
    if min(len(row.cells) for row in body) < width:
        return False  # for _check_lengths to report
    step = 1 + len(body) * width // 500_000  # some of the rows are enough to judge by
    grid = np.array([row.values[1 : len(top) + 1] for row in body[::step]])
    verdict = is_axis(top, grid.T)
    cornered = bool(np.isnan(first.values[0]))
    last = above[-1] if above else None
    if (
        last
        and last.width >= width - 1
        and not header
        and meaning(first.cells[0]) == "concentration"
    ):
        return False  # a row of concentrations under the names
    if last and last.width >= width and (last.text[1:width].all() or (header and width == 2)):
        return bool(verdict and cornered)  # else that row is the header
    if header:
        return True
    if first.text[0] and not body[0].text[0]:  # a label over a column of numbers
        if width == 1 or (width == 2 and first.cells[0][0].isdigit()):
            return False
        if verdict or first.text[1:].any() or not is_counter(side):
            return True
        verdict = None  # or a name among numbered samples
    elif not first.cells[0] and (is_monotonic(side) or all(row.text[0] for row in body)):
        return True
    elif verdict is None and not cornered and is_axis(side[::step], grid) and len(side) > 1:
        # An axis down the side leaves no doubt, if its first point is in this row.
        verdict = False if _continues(np.r_[first.values[0], side]) else None
    elif verdict is None and not cornered and len(top) == 2 and not is_monotonic(first.values):
        verdict = False  # any two numbers are in order
    if verdict is None:
        raise ValueError(
            f"line {first.line} may be an axis, names or signals. Pass header=True if it is an "
            "axis or names, and header=False if it holds signals."
        )
    return verdict


def _continues(line: Array) -> bool:
    """Whether the first value belongs to the axis that follows it."""
    steps = np.diff(line)
    return len(steps) > 1 and is_monotonic(line) and bool(0.5 < steps[0] / steps[1] < 2)


def _header_above(
    above: list[Row], rows: list[Row], width: int, paired: bool, sep: str | None
) -> Row | None:
    """The row that labels the columns, from among the last few above the numbers."""
    names = [row for row in above if row.cells[0] == "Labels" and row.width == width]
    if names:  # Edinburgh Instruments, which puts many rows of settings below them
        fixed = [row for row in above if row.cells[0] == "Fixed/Offset" and row.width == width]
        scanned = fixed and width > 2 and is_monotonic(fixed[0].values[1:width])
        return fixed[0] if scanned and numbers_in(names[0].cells[1:width]) is None else names[0]
    labelled = []
    for row in above[:-7:-1]:
        if row.width >= max(2, width - 1) or (row is above[-1] and width == 1 == row.width):
            labelled.append(row)
        elif labelled:
            break
    if sep == " ":  # any sentence splits into cells
        labelled = [r for r in labelled if r.width == width or (r.n_numbers and r.width < width)]
    if width == 2:  # so does any setting
        labelled = [r for r in labelled if r is above[-1] and r.width == 2 and not r.n_numbers]
    elif not labelled and sep != " " and above and above[-1].width > max(2, width / 2):
        labelled = above[-1:]

    def n_distinct(row: Row) -> int:
        cells = set(row.cells[0 if paired else 1 :]) - {""}
        return sum(not (paired and meaning(cell) in ("axis", "signal")) for cell in cells)

    # Prefer an axis to names, and names to units.
    return max(labelled, key=lambda r: (2 * r.n_numbers > width, n_distinct(r)), default=None)


def _align(head: Row, rows: list[Row], width: int, paired: bool, index: bool | None) -> Row:
    """Give the header a cell for each column, where it has none above the index."""
    short = head.width == width - 1 and bool(head.cells[0])
    padded = len(head.cells) >= len(rows[0].cells) and head.n_numbers < head.width
    if len(head.cells) >= width and (padded or not short):
        return head
    if paired and short and not any(head.cells[1::2]):
        return head
    side = np.array([row.values[0] for row in rows])
    if short and (index or head.n_numbers == head.width or rows[0].text[0] or is_counter(side)):
        return Row(
            head.line, ["", *head.cells], np.r_[np.nan, head.values], np.r_[False, head.text]
        )
    raise ValueError(
        f"line {head.line} has {head.width} labels for {width} columns. Pass index=True if the "
        "first column has no label, or header=False if the line is a title."
    )


def _check_lengths(rows: list[Row], width: int) -> None:
    short = [row for row in rows if len(row.cells) < width]
    if short:
        odd = short[0] if 2 * len(short) <= len(rows) else max(rows, key=lambda row: row.width)
        usual = width if odd.width < width else short[0].width
        raise ValueError(
            f"line {odd.line} has {odd.width} cells where other rows have {usual}. {LINES_HINT}"
        )


def _is_paired(grid: Array) -> bool:
    """Whether each signal column comes with its own copy of the axis."""
    if grid.shape[1] < 4 or len(grid) < 3:
        return False
    axis, copies = grid[:, 0], grid[:, 2::2]
    if not is_axis(axis, grid[:, 1::2]):
        return False
    span = np.nanmax(axis) - np.nanmin(axis)
    same = (abs(copies - axis[:, None]) <= 0.01 * span / len(axis)).T
    if same.all() and grid.shape[1] % 2 == 0:
        return True
    near = (abs(copies - axis[:, None]) < span).mean(axis=0) > 0.5
    shifted = (grid[:, 1::2] == axis[:, None]).all(axis=0).any()
    if shifted or any(
        equal.mean() > 0.5 or (close and is_even(copy) and is_axis(copy, grid[:, 1::2]))
        for equal, close, copy in zip(same, near, copies.T)
    ):
        column = 2 * int(np.argmin(same.all(axis=1))) + 3
        raise ValueError(
            f"the columns come in pairs of axis and signal, but the pair at column {column} does "
            "not match the first. Export all scans over one range."
        )
    return False


def _has_index(head: Row | None, rows: list[Row], grid: Array) -> bool:
    """Whether the first column is an axis or names, rather than signals."""
    if grid.shape[1] == 1:
        return False
    if 2 * sum(row.text[0] for row in rows) >= len(rows):
        return True
    verdict = is_axis(grid[:, 0], grid[:, 1:])
    if len(grid) == 1 and grid[0, 0] % 1 == 0 and (grid[0, 1:] % 1 != 0).all():
        verdict = None  # perhaps the number of a lone sample
    if head is not None:
        top = head.values[: grid.shape[1]]
        about, ordered = meaning(head.cells[0]), is_ordered(grid[:, 0])
        numbered = about in DESCRIPTIVE and ordered and (grid[:, 0] % 1 == 0).all()
        if not head.cells[0] or about == "concentration" or numbered:
            return True
        if about == "axis" and ordered:
            return True
        if head.text[0] and 2 * head.n_numbers > head.width:
            return True
        if not verdict and head.text[0] and numbers_in(head.cells[: head.width]) is not None:
            return False  # its label is one of a series
        axis = top[: np.argmin(np.r_[np.isfinite(top), False])]  # without labels after it
        if 2 * len(axis) > len(top) and not verdict:
            if _continues(axis):
                return False  # the axis along the top begins above this column
            verdict = None
        elif not verdict and numbers_in(head.cells[1 : head.width]) is not None:
            verdict = None  # this label is unlike the others
    if verdict is None:
        raise ValueError(
            "the first column may be an axis, names or signals. Pass index=True if it is an axis "
            "or names, and index=False if it holds signals."
        )
    return verdict
