"""Match a table of concentrations to samples by name."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fomlearn._core.optional import require
from fomlearn._core.warnings import warn
from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io._sheets.analytes import (
    Analytes,
    as_zero,
    censored_error,
    check_censored,
    read_analytes,
)
from fomlearn.io._sheets.design import find_groups
from fomlearn.io._sheets.lookup import check_listed, check_unique, is_declared, look_up, own_columns
from fomlearn.io._text.cells import Format, as_texts, naming
from fomlearn.io._text.content import quoted
from fomlearn.io._text.labels import meaning


def match_concentrations(
    samples: Mapping[str, Any] | Iterable[str],
    table: Any,
    *,
    unknowns: bool | str | Collection[str] = False,
    analytes: str | Sequence[str] | None = None,
    censored: Literal["zero", "unknown"] | None = None,
    name_column: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Look up the concentrations of samples by their names.

    Case, spaces around a name, a file suffix and the leading zeros of a number do not count.
    Replicates such as ``std1_1`` and ``std1_2`` may share the row ``std1``. To read roles, days
    and dilutions as well, use :func:`read_samples`.

    Parameters
    ----------
    samples : Signals or list of str
        What :func:`read_spectra` or :func:`read_matrices` returned, or sample names.
    table : path or pandas.DataFrame
        A row per sample, a column (or the index) of names, and a column per analyte. A file of
        numbers only is matched in order, to spectra without names.
    unknowns : bool, str or list of str, default=False
        The samples that may lack concentrations, and then get NaN: names or patterns such as
        ``"river*"``, or True for any. With True, each row of the table must match a sample, so
        that a misspelt standard does not pass for an unknown.
    analytes : str or list of str, optional
        The labels of the columns of concentrations. By default, every column of numbers whose
        label does not mean something else, such as a vial or a dilution.
    censored : {"zero", "unknown"}, optional
        What a censored value, such as ``<LOD`` or ``n.d.``, stands for: a concentration of zero,
        or NaN. By default it is an error.
    name_column : str, optional
        The label of the column of names. By default, the column that holds most of them.
    sep, decimal, encoding, sheet
        As in :func:`read_spectra`.

    Returns
    -------
    pandas.DataFrame of shape (n_samples, n_analytes)
        Concentrations in the order of the samples, with their names as the index. Its ``attrs``
        hold the ``"units"`` of the analytes, the ``"groups"`` that replicates share, and the
        labels of the columns that were ``"left_out"``.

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
    check_censored(censored)
    if isinstance(samples, str | os.PathLike):
        raise ValueError(f"samples must be a reader's result or a list of names, got {samples!r}.")
    result: Mapping[str, Any] = samples if isinstance(samples, Mapping) else {"names": samples}
    names = [str(name) for name in result["names"]]
    path = Path(table).expanduser() if isinstance(table, str | os.PathLike) else None
    lookup = own_columns(result, path) if sheet is None and name_column is None else None
    if lookup is None:
        check_unique(names, "among the samples")
    with naming(path) if path else nullcontext():
        form = Format(sep, decimal, encoding, sheet)
        lookup = lookup or look_up(names, result.get("files"), table, form, name_column, unknowns)
        found = read_analytes(lookup.columns, names, as_texts(analytes or ()), decimal)
        bounds = found.censored != ""
        if censored is None and bounds.any():
            raise censored_error(found, names, bounds)
        if censored == "zero":
            as_zero(found, names)
        empty = np.isnan(found.values) & ~bounds
        partial = [
            name
            for name, row in zip(names, empty)
            if row.any() and not row.all() and not is_declared(name, unknowns)
        ]
        check_listed(lookup, [name for name, row in zip(names, empty) if row.all()], unknowns)
        if partial:
            problem = (
                f"some concentrations are missing for {quoted(partial)}, though others are given. "
                "Write 0 where a standard lacks an analyte"
            )
            if unknowns is not True:
                raise ValueError(f"{problem}, or list these samples in unknowns=.")
            warn(f"In the table, {problem}; until then they count as unknowns.", AmbiguityWarning)
    _warn_of_dilutions(found)
    frame = pd.DataFrame(found.values, index=names, columns=found.labels)
    frame.attrs.update(
        units=dict(zip(found.labels, found.units)),
        groups=find_groups(names, lookup, found.others, found.values, named=True),
        left_out=[column.label for column in found.others],
    )
    return frame


def _warn_of_dilutions(found: Analytes) -> None:
    for column in found.others:
        diluted = any(isinstance(item, str) or abs(item - 1) > 0 for item in column.items)
        if meaning(column.label) == "dilution" and diluted:
            warn(
                f"The column {column.label!r} was left out, so results will not be corrected for "
                "dilution. Use read_samples to keep it.",
                AmbiguityWarning,
            )
