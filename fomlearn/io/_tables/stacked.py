"""Read scans that follow each other down two columns, the axis starting again for each."""

from itertools import groupby, pairwise

import numpy as np

from fomlearn.io._tables.block import outside
from fomlearn.io._tables.table import not_a_number
from fomlearn.io._text.axes import is_counter, is_monotonic, numbers_in
from fomlearn.io._text.cells import Format, Sheet
from fomlearn.io._text.content import Content, quoted
from fomlearn.io._text.labels import axis_unit, meaning, signal_unit
from fomlearn.io._text.numbers import Row

_MIN_POINTS = 5


def read_stacked(sheet: Sheet, form: Format) -> Content | None:
    """The scans of a sheet, or None if it has another layout."""
    if form.index is False:
        return None
    points = [row for row in sheet.rows if len(row.cells) >= 2 and np.isfinite(row.values[0])]
    points = [row for row in points if row.n_numbers == 1 + np.isfinite(row.values[1])]
    if len(points) < max(2 * _MIN_POINTS, len(sheet.rows) / 2):
        return None
    x = np.array([row.values[0] for row in points])
    steps = np.diff(x)
    direction = np.sign(np.median(steps))
    starts = [0, *(np.flatnonzero(steps * direction < -2 * abs(np.median(steps))) + 1), len(x)]
    scans = [points[start:stop] for start, stop in pairwise(starts)]
    axes = np.split(x, starts[1:-1])
    if len(scans) < 2 or min(map(len, axes[:-1])) < _MIN_POINTS or len(axes[-1]) < 2:
        return None
    if not all(map(is_monotonic, axes)) or not np.isin(axes[1], axes[0]).any():
        return None
    for scan, axis in zip(scans, axes):
        if len(axis) != len(axes[0]) or abs(axis - axes[0]).max() > abs(np.median(steps)) / 10:
            raise ValueError(
                f"it holds scans one below the other, but the scan from line {scan[0].line} has "
                f"{len(axis)} points from {axis[0]:g} to {axis[-1]:g}, and the first has "
                f"{len(axes[0])} from {axes[0][0]:g} to {axes[0][-1]:g}. Export all scans over "
                "one range."
            )
    if bad := next((row for row in points if row.text[1]), None):
        raise not_a_number(bad, 1)
    if form.signals:
        raise ValueError("signal= does not apply to scans one below the other. Leave it out.")

    values = np.array([[row.values[1] for row in scan] for scan in scans])
    headings = _headings(sheet.rows, scans)
    labels = [row for rows in headings for row in rows[-1:] if row.width == 2]
    labels = [row for row in labels if meaning(row.cells[0]) == "axis"]
    units = {signal_unit(row.cells[1], alone=True) for row in labels} - {None}
    if len(units) > 1:
        raise ValueError(
            f"its scans are in different units ({quoted(sorted(map(str, units)))}), which cannot "
            "be calibrated together. Choose the lines of one kind with lines=."
        )
    x_unit, unit = axis_unit(labels[0].cells[0]) if labels else None, next(iter(units), None)
    names, left_out = _titles(headings), outside(sheet.rows, points)
    left_out += ["the remarks after the second column"] * any(row.width > 2 for row in points)
    if not form.matrices:
        return Content(values, (axes[0],), (x_unit,), unit, names, left_out=left_out)
    across = numbers_in(names) if names else None
    across = None if across is None or is_counter(across) or not is_monotonic(across) else across
    return Content(values.T[None], (axes[0], across), (x_unit, None), unit, left_out=left_out)


def _headings(rows: list[Row], scans: list[list[Row]]) -> list[list[Row]]:
    """The lines of text just above each scan."""
    inside = {row.line for scan in scans for row in scan}
    above: dict[int, list[Row]] = {}
    text: list[Row] = []
    for within, run in groupby(rows, lambda row: row.line in inside):
        if within:
            above[next(run).line] = text
        else:
            text = [*run]
    return [above.get(scan[0].line, []) for scan in scans]


def _titles(headings: list[list[Row]]) -> list[str] | None:
    """The nearest line above each scan that tells the scans apart."""
    for back in range(1, min(map(len, headings)) + 1):
        rows = [heading[-back] for heading in headings]
        for skip in (1, 0):  # first without a label such as "Sample:"
            titles = [" ".join(row.cells[skip : row.width]) for row in rows]
            alike = len({tuple(row.cells[:skip]) for row in rows}) == 1
            if alike and len(set(titles)) == len(titles):
                return titles
    return None
