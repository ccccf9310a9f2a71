"""Find the block of numbers among a file's titles and footers."""

import re
from itertools import groupby, takewhile

import numpy as np

from fomlearn._core.warnings import listed
from fomlearn.io._text.labels import meaning
from fomlearn.io._text.numbers import Row

SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|min|max|sd|count)\W*", re.IGNORECASE)
LINES_HINT = "Mend the file, or give the table's first and last line with lines=."

_DAMAGED = re.compile(r"[+-]?\d")
_FAILED = re.compile(r"#[A-Z/0]+[!?]|[+-]?inf|.*\d[.,\uff0e]\d+")


def find_block(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the table's numbers, and the rows that hold them.

    Whatever is left out must be plainly no part of the table: anything else is an error.
    """
    numeric = [row for row in rows if row.n_numbers]
    if not numeric:
        raise ValueError("found no numbers. If there are some, pass sep= and decimal=.")
    numeric.sort(key=lambda row: row.width)
    weights = np.cumsum([row.n_numbers for row in numeric])
    width = numeric[np.searchsorted(weights, weights[-1] / 2, side="right")].width
    full = [row for row in numeric if row.width == width]
    n_plain = sum(not row.text[0] for row in full)
    named = n_plain < 2 if width == 2 else 2 * n_plain < len(full)

    settings = _settings(rows, width, named)

    def is_data(row: Row) -> bool:
        if row.line in settings:
            return False
        if not row.text[0] and not row.text.any():
            return bool(row.n_numbers) or row.width == width
        if width == 1 and row.width <= 2 and _FAILED.fullmatch(row.cells[row.width - 1]):
            return True
        if np.isfinite(row.values[0]) and row.width >= width:
            return True
        if not row.n_numbers or row.n_numbers < np.count_nonzero(row.text[1:]):
            return False
        if not row.text[0] or named or _DAMAGED.match(row.cells[0]):
            return True
        return row.width > max(2, width / 2)

    runs = [list(run) for data, run in groupby(rows, is_data) if data]
    if not runs:
        raise ValueError("found no table of numbers. If there is one, pass sep= and decimal=.")
    block = max(runs, key=_count)
    above = [row for row in rows if row.line < block[0].line]
    for run in runs:
        if run is block or _is_lone_header(run, block):
            continue
        alike = any(r.width == width and (width > 3 or named or not r.text[0]) for r in run)
        if alike or (len(run) > 2 and 10 * _count(run) > _count(block)):
            upper = min(run[-1].line, block[-1].line)
            gap = next(row for row in rows if row.line > upper)
            raise ValueError(
                f"line {gap.line} ({_show(gap)}) interrupts the numbers, so the file is damaged "
                f"or holds more than one table. {LINES_HINT}"
            )
    below = [row for row in rows if row.line > block[-1].line]
    suspects = [row for row in below[:1] if _is_garbled(row, width)]
    if named:
        edges = zip(above[-1:], block), zip(below[:1], block[::-1])
        suspects += [row for edge in edges for row, inner in edge if _named_alike(row, inner)]
    elif width == 2:
        suspects += [row for row in above[-1:] if _fits_signal(row, block)]
    if suspects:
        raise ValueError(
            f"line {suspects[0].line} ({_show(suspects[0])}) may be a remark or a damaged row. "
            + LINES_HINT
        )
    while len(block) > 1 and SUMMARY.fullmatch(block[-1].cells[0]):
        block.pop()
    return above, block


def _settings(rows: list[Row], width: int, named: bool) -> set[int]:
    """The lines above a table that hold the instrument's settings, though they look like data."""
    if named:
        return set()
    # A row of labels over a row of their values, neither shaped like the table below them.
    for labels, values, below in zip(rows[:20], rows[1:], rows[2:]):
        sample = "SampleName" in labels.cells[: labels.width]
        shaped = labels.width == values.width and (sample or values.width != width == below.width)
        described = values.text[1:].any() or meaning(labels.cells[0]) == "bookkeeping"
        if shaped and not labels.n_numbers and (sample or described):
            return {values.line}
    # A setting per row, with a value for each scan. Rows of text show where these end.
    top = [*takewhile(lambda row: row.text[0], rows)]
    words = [i for i, row in enumerate(top) if not row.n_numbers]
    if len(top) < 8 or len(words) < 3 or len(top) == len(rows):
        return set()
    constant = takewhile(lambda row: len(set(row.cells[1 : row.width])) == 1, top[words[-1] + 1 :])
    return {row.line for row in [*top[: words[-1]], *(constant if width > 2 else [])]}


def _count(run: list[Row]) -> int:
    return sum(row.n_numbers for row in run)


def _is_lone_header(run: list[Row], block: list[Row]) -> bool:
    """Whether a run is an axis that rows of units or remarks part from the block."""
    return (
        run[0].line < block[0].line
        and all(2 * row.width <= block[0].width for row in run[:-1])
        and np.isnan(run[-1].values[0])
        and np.isfinite(block[0].values[0])
    )


def _is_garbled(row: Row, width: int) -> bool:
    """Whether a line of text is shaped like a row of the table, rather than like a remark."""
    if row.width != width or row.cells[0].startswith(("#", "%")):
        return False
    cells = row.cells[1:width] or row.cells[:1]
    return all(map(_DAMAGED.match, cells)) or (width > 2 and len(set(cells)) == 1) or width > 12


def _named_alike(row: Row, other: Row) -> bool:
    """Whether two rows begin with names that differ only in their digits."""
    one, two = (re.sub(r"\d+", "0", r.cells[0]) for r in (row, other))
    return one == two and "0" in one and bool(row.text[0])


def _fits_signal(row: Row, block: list[Row]) -> bool:
    """Whether what looks like a setting holds a value that the signal below could start with."""
    signal = np.array([r.values[1] for r in [row, *block[:10]] if r.width == 2])
    steps = abs(np.diff(signal))
    return (
        row.width == 2 and len(steps) > 1 and signal[0] % 1 != 0 and steps[0] < 2 * max(steps[1:])
    )


def _show(row: Row) -> str:
    return repr(" ".join(row.cells[: min(row.width, 4)])[:40])


def outside(rows: list[Row], used: list[Row]) -> list[str]:
    """A note of the lines of a sheet that are no part of its table, if there are any."""
    inside = {row.line for row in used}
    runs = [[*run] for within, run in groupby(rows, lambda r: r.line in inside) if not within]
    spans = [f"{r[0].line}" + (f"-{r[-1].line}" if r[1:] else "") for r in runs]
    noun = "lines" if sum(map(len, runs)) > 1 else "line"
    return [f"{noun} {listed(spans)}, outside the table of signals"] if runs else []
