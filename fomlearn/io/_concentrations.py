"""Match a table of concentrations to samples by name."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from fomlearn._optional import require
from fomlearn._typing import Array
from fomlearn._validation import listed
from fomlearn.io._block import SUMMARY
from fomlearn.io._cells import Format, naming, read_sheet, to_cell
from fomlearn.io._numbers import Row, parse_rows
from fomlearn.io._paths import name_key


def match_concentrations(
    samples: Mapping[str, Any] | Iterable[str],
    table: Any,
    *,
    unknowns: bool | str | Collection[str] = False,
    name_column: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Look up the concentrations of samples by their names.

    Case, spaces around a name, a file suffix and the leading zeros of a number do not count.

    Parameters
    ----------
    samples : Bunch or list of str
        What :func:`read_spectra` or :func:`read_matrices` returned, or sample names.
    table : path or pandas.DataFrame
        A row per sample, a column (or the index) of names, and a column per analyte. Columns
        of text are ignored. A file of numbers only is matched in order, to spectra without names.
    unknowns : bool, str or list of str, default=False
        The samples that may lack concentrations, and then get NaN: names or patterns such as
        ``"river*"``, or True for any. With True, each row of the table must match a sample, so
        that a misspelt standard does not pass for an unknown.
    name_column : str, optional
        The label of the column of names. By default, the column that holds most of them.
    sep, decimal, encoding, sheet
        As in :func:`read_spectra`.

    Returns
    -------
    pandas.DataFrame of shape (n_samples, n_analytes)
        Concentrations in the order of the samples, with their names as the index.

    Raises
    ------
    ValueError
        If a name is missing or repeated, or a concentration is not a number.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"sample": ["s2", "s1"], "quinine": [0.4, 0.2]})
    >>> match_concentrations(["s1", "s2", "tonic"], table, unknowns="tonic")
           quinine
    s1         0.2
    s2         0.4
    tonic      NaN
    """
    pd = require("pandas", "io")
    if isinstance(samples, str | os.PathLike):
        raise ValueError(f"samples must be a reader's result or a list of names, got {samples!r}.")
    names = [str(name) for name in (samples["names"] if isinstance(samples, Mapping) else samples)]
    _check_unique(names, "among the samples")
    form = Format(sep, decimal, encoding, sheet)
    if isinstance(table, str | os.PathLike):
        path = Path(table).expanduser()
        with naming(path):
            content = read_sheet(path, form)
            analytes, values = _match(names, content.rows, name_column, unknowns)
        content.check_names(analytes, path)
    else:
        rows = _frame_rows(pd.DataFrame(table), decimal)
        analytes, values = _match(names, rows, name_column, unknowns)
    return pd.DataFrame(values, index=names, columns=analytes)


def _frame_rows(frame: Any, decimal: str | None) -> list[Row]:
    if frame.index.name is not None or frame.index.dtype.kind != "i" or _only_numbers(frame):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    lines = {line: [to_cell(value) for value in row] for line, row in enumerate(cells, 2)}
    labels = [str(label) for label in frame.columns]
    head = Row(1, labels, np.full(len(labels), np.nan), np.ones(len(labels), bool))
    return [head, *parse_rows(lines, None, decimal, ())]


def _only_numbers(frame: Any) -> bool:
    """Whether an unnamed integer index is all that could name the rows."""
    counted = list(frame.index) == list(range(len(frame)))
    return not counted and all(dtype.kind == "f" for dtype in frame.dtypes)


def _match(
    names: list[str],
    rows: list[Row],
    name_column: str | None,
    unknowns: bool | str | Collection[str],
) -> tuple[list[str], Array]:
    keys = [name_key(name) for name in names]
    if _is_nameless(keys, rows):
        return [f"y{i}" for i in range(rows[0].width)], np.array(
            [row.values[: row.width] for row in rows]
        )
    at = _find_name_column(set(keys), rows, name_column)
    analytes, columns, body = _split_table(set(keys), rows, at)
    _check_unique([row.cells[at] for row in body], "in the table")
    found = {name_key(row.cells[at]): row for row in body}
    spare = {key: row.cells[at] for key, row in found.items() if key not in keys}
    values = np.full((len(names), len(columns)), np.nan)
    for i, key in enumerate(keys):
        for j, column in enumerate(columns):
            if (row := found.get(key)) and column < row.width:
                if row.text[column]:
                    raise ValueError(
                        f"{analytes[j]} of {names[i]!r} is {row.cells[column]!r}, which is not a "
                        "number here. Mend the table, or pass decimal=."
                    )
                values[i, j] = row.values[column]

    if unknowns is True:
        if spare and not set(keys) <= set(found):
            raise ValueError(
                f"no sample is called {_some(spare.values())}. Mend the table, or name the "
                "unknowns, as in unknowns='sample*'."
            )
        return analytes, values
    patterns = [unknowns] if isinstance(unknowns, str) else unknowns or []
    lacking = [
        name
        for name, key, row_values in zip(names, keys, values)
        if np.isnan(row_values).any()
        and not any(key == p or fnmatchcase(key, p) for p in map(name_key, patterns))
    ]
    if lacking:
        close = get_close_matches(name_key(lacking[0]), spare, n=1)
        hint = f" (the table has {spare[close[0]]!r})" if close else ""
        raise ValueError(
            f"concentrations are missing for {_some(lacking)}{hint}. If these are unknowns, pass "
            "unknowns=True, or their names or a pattern."
        )
    return analytes, values


def _is_nameless(keys: list[str], rows: list[Row]) -> bool:
    """Whether numbered spectra meet a bare table of as many rows, which does not number them."""
    return (
        keys == [str(i + 1) for i in range(len(rows))]
        and all(row.n_numbers == row.width == rows[0].width for row in rows)
        and (rows[0].width == 1 or {name_key(row.cells[0]) for row in rows} != set(keys))
    )


def _find_name_column(keys: set[str], rows: list[Row], label: str | None) -> int:
    if label is not None:
        for row in rows:
            if label in row.cells:
                return row.cells.index(label)
        raise ValueError(f"the table has no column {label!r}.")
    hits: dict[int, set[str]] = {}
    for row in rows:
        for column, cell in enumerate(row.cells):
            # A number further right is a concentration, even if a sample is so called.
            if (column == 0 or row.text[column]) and name_key(cell) in keys:
                hits.setdefault(column, set()).add(name_key(cell))
    ranked = sorted(hits, key=lambda column: -len(hits[column]))
    if not ranked:
        raise ValueError(
            f"no column of the table holds sample names such as {_some(sorted(keys))}. It needs "
            "a row per sample; if it has them, pass name_column=."
        )
    if len(ranked) > 1 and len(hits[ranked[0]]) == len(hits[ranked[1]]):
        one, other = (
            [[name_key(c) for c in row.cells[i : i + 1]] for row in rows[1:]] for i in ranked[:2]
        )
        if one != other:
            raise ValueError("several columns hold sample names. Choose one with name_column=.")
    return ranked[0]


def _split_table(
    keys: set[str], rows: list[Row], at: int
) -> tuple[list[str], list[int], list[Row]]:
    """The analytes, their columns, and the rows that stand for samples."""
    matched = [row for row in rows if row.width > at and name_key(row.cells[at]) in keys]
    columns = sorted(
        {int(i) for row in matched for i in np.flatnonzero(np.isfinite(row.values))} - {at}
    )
    if not columns:
        raise ValueError("found no concentrations for these samples. Check sep= and decimal=.")
    heads = [
        row
        for row in rows
        if row.line < matched[0].line and any(row.text[i] for i in columns if i < row.width)
    ]
    # Of a row of labels and a row of units, take the one that labels the names too.
    head = max(
        heads[::-1], key=lambda row: sum(map(bool, row.cells[: columns[-1] + 1])), default=None
    )
    body = [
        row
        for row in rows
        if (head is None or row.line > head.line)
        and row.width > at
        and (
            name_key(row.cells[at]) in keys
            or (
                np.isfinite(row.values[columns[0] :]).any() and not SUMMARY.fullmatch(row.cells[at])
            )
        )
    ]
    if head is None:
        return [f"y{i}" for i in range(len(columns))], columns, body
    if head.width <= columns[-1]:
        raise ValueError(
            f"column {columns[-1] + 1} holds numbers but has no label on line {head.line}. "
            "Mend the table, or pass sep= and decimal=."
        )
    columns = [column for column in columns if head.cells[column]]  # not a saved row number
    return [str(head.cells[column]) for column in columns], columns, body


def _check_unique(names: list[str], where: str) -> None:
    counts = Counter(map(name_key, names))
    repeated = dict.fromkeys(name for name in names if counts[name_key(name)] > 1)
    if repeated:
        raise ValueError(f"names are repeated {where}: {_some(repeated)}. Give each its own.")


def _some(names: Collection[str]) -> str:
    return listed((repr(str(name)) for name in names), most=5)
