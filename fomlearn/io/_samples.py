"""Read signals together with their sample sheet."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fomlearn._core.optional import require
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io._gather import KEPT, gather
from fomlearn.io._paths import StrPath, list_files
from fomlearn.io._sheets.analytes import (
    Analytes,
    as_zero,
    censored_error,
    check_censored,
    read_analytes,
)
from fomlearn.io._sheets.design import find_days, find_dilutions, find_groups, stated_roles
from fomlearn.io._sheets.lookup import (
    Lookup,
    Unknowns,
    beside_signals,
    check_listed,
    is_declared,
    look_up,
    own_columns,
)
from fomlearn.io._text.cells import Format, as_texts, naming
from fomlearn.io._text.content import quoted
from fomlearn.io._text.labels import split_unit
from fomlearn.io.results import SampleSet, Signals


def read_samples(
    signals: Signals | StrPath | Iterable[StrPath],
    table: Any = None,
    *,
    unknowns: bool | str | Collection[str] = False,
    analytes: str | Sequence[str] | None = None,
    censored: Literal["zero", "unknown"] | None = None,
    signal: str | Sequence[str] | None = None,
    name_column: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> SampleSet:
    """Read signals and their sample sheet, ready for calibration and a report.

    A sample sheet is a table with a row per sample: its name, a concentration per analyte and,
    if you wish, columns labelled ``role``, ``group``, ``replicate``, ``day``, ``dilution`` and
    ``unit``. Without a role, a sample is a standard if its concentrations are given and an unknown
    if they are empty.

    Parameters
    ----------
    signals : path, glob pattern, list of paths or Signals
        The files of spectra or matrices. If they need options, read them with
        :func:`read_spectra` or :func:`read_matrices` and pass the result.
    table : path or pandas.DataFrame, optional
        The sample sheet. Leave it out if the concentrations stand beside the signals, or if the
        sheet lies in the same folder or workbook.
    unknowns : bool, str or list of str, default=False
        The samples that the sheet need not list, and that are then unknowns: names or patterns
        such as ``"river*"``, or True for any.
    analytes, name_column
        As in :func:`match_concentrations`.
    censored : {"zero", "unknown"}, optional
        What a censored value, such as ``<LOD``, stands for. With ``"zero"`` the sample is free of
        the analyte. With ``"unknown"`` the concentration is NaN, and a standard becomes a
        validation sample or an unknown. By default it is an error in a standard, zero in a blank,
        and NaN elsewhere.
    signal : str or list of str, optional
        As in :func:`read_spectra`.
    sep, decimal, encoding, sheet
        As in :func:`read_spectra`. They apply to the file that holds the concentrations.

    Returns
    -------
    SampleSet
        All readings. Its ``standards``, ``blanks`` and ``samples`` are sets of the same kind.

    Raises
    ------
    ValueError
        If a file cannot be read, a sample is not in the sheet, or a cell is unclear.
    """
    pd = require("pandas", "io")
    check_censored(censored)
    path = Path(table).expanduser() if isinstance(table, str | os.PathLike) else None
    if path is not None and not path.is_file():
        raise FileNotFoundError(f"There is no sample sheet at {path}.")
    form = Format(sep, decimal, encoding, sheet)
    if isinstance(signals, Signals):
        if signal is not None:
            raise ValueError("These signals have been read already. Pass signal= to their reader.")
        result: Any = signals
    elif isinstance(signals, np.ndarray | pd.DataFrame | Mapping):
        raise ValueError(
            "signals must be a path, or what read_spectra or read_matrices returned. Signals that "
            "are in an array already can go to an estimator as they are."
        )
    else:
        result, path, form = _read_signals(signals, table is None, path, form, signal)
    names = [str(name) for name in result["names"]]
    lookup = beside_signals(result) if table is None and path is None else None
    if form.sheet is None and name_column is None:
        lookup = lookup or own_columns(result, path)
    beside = lookup is not None

    with naming(path or result["files"][0]) if path or beside else nullcontext():
        source = table if path is None else path
        lookup = lookup or look_up(names, result["files"], source, form, name_column, unknowns)
        check_listed(lookup, [n for n, row in zip(names, lookup.found) if row is None], unknowns)
        found = read_analytes(lookup.columns, names, as_texts(analytes or ()), decimal, beside)
        stated = stated_roles(found.others, names)
        dilution = find_dilutions(found.others, names, decimal)
        day = find_days(found.others, names, lookup)
        if censored == "zero":
            as_zero(found, names)
        roles = _roles(found, names, stated, dilution, censored, unknowns)
        identity = np.c_[found.values, dilution, np.unique(roles, return_inverse=True)[1]]
        named = not beside or names != [str(i + 1) for i in range(len(names))]
        groups = find_groups(names, lookup, found.others, identity, named)

    labels = [split_unit(label)[0] for label in found.labels]
    labels = labels if len(set(labels)) == len(labels) else found.labels
    return SampleSet(
        X=result["data"],
        y=pd.DataFrame(found.values, names, labels),
        groups=np.array(groups),
        roles=roles,
        day=day,
        dilution=dilution,
        censored=pd.DataFrame(found.censored, names, labels),
        units=dict(zip(labels, found.units)),
        files=[*result["files"]],
        sheet_file=None if beside else path,
        axes=result["axes"],
        axis_units=result["axis_units"],
        signal_unit=result["unit"],
        left_out=_left_out(result, lookup, found, beside),
    )


def _read_signals(
    paths: Any, search: bool, table: Path | None, form: Format, signal: Any
) -> tuple[Signals, Path | None, Format]:
    """The signals, and the file and options of a sample sheet that is not beside them."""
    listing = list_files(paths, table)
    alone = not listing.searched and len(listing.files) == 1
    same = alone and (table.samefile(listing.files[0]) if table else search)
    if same and (search or form.sheet is None):
        own = replace(form, signal=signal, matrices=None, with_concentrations=search)
    else:
        own = Format(signal=signal, matrices=None)
    tables: list[tuple[Path, Any]] = [(path, form.sheet) for path in listing.sample_sheets]
    listing.sample_sheets = [
        path for path, _ in tables if not (search or (table and path.samefile(table)))
    ]
    try:
        result, sheets = gather(listing, own)
    except ValueError as error:
        options = "samples_in|header|index|lines|na_values|max_bytes"
        options += "" if same else "|sep|decimal|encoding|sheet"
        if re.search(rf"\b({options})=", str(error)):
            raise ValueError(
                f"{error} That argument belongs to read_spectra or read_matrices, whose result "
                "you can pass to read_samples."
            ) from None
        raise
    tables += sheets
    if not search or not tables:
        return result, table, form
    if len(tables) > 1:
        raise ValueError(
            f"{quoted([str(sheet or path.name) for path, sheet in tables])} could each be the "
            "sample sheet. Pass the right file as the second argument, and its sheet with sheet=."
        )
    return result, tables[0][0], replace(form, sheet=tables[0][1])


def _roles(
    found: Analytes,
    names: list[str],
    stated: list[str] | None,
    dilution: Array,
    censored: str | None,
    unknowns: Unknowns,
) -> Array:
    """The role of each reading. A blank's missing concentrations become zero."""
    bounds = (found.censored != "") & np.isnan(found.values)
    given = ~np.isnan(found.values)
    roles = []
    for i, name in enumerate(names):
        role = stated[i] if stated else ""
        to_report = "validation" if given[i].any() else "unknown"
        if role == "sample" or (not role and is_declared(name, unknowns)):
            role = to_report
        elif role == "blank":
            if (found.values[i] > 0).any():
                raise ValueError(
                    f"{name!r} is a blank but has a concentration above zero. Give it another "
                    "role, or empty the cell."
                )
            found.values[i] = 0
        elif role == "validation" and not (given[i] | bounds[i]).any():
            raise ValueError(
                f"{name!r} is a validation sample but has no concentration. Fill it in, or give it "
                "the role unknown."
            )
        elif not role and not (given[i] | bounds[i]).any():
            role = "unknown"
        elif not role and stated:
            raise ValueError(
                f"{name!r} has concentrations but no role. Write standard, blank, validation or "
                "unknown in its row."
            )
        elif role in ("", "standard"):
            if bounds[i].any() and censored is None:
                raise censored_error(found, names, bounds & (np.arange(len(names)) == i)[:, None])
            if not (given[i] | bounds[i]).all():
                empty = [x for x, known in zip(found.labels, given[i] | bounds[i]) if not known]
                filled = [x for x in found.labels if x not in empty]
                other = f" If {quoted(filled)} is no analyte, name the analytes with analytes=."
                raise ValueError(
                    f"{name!r} has no concentration of {quoted(empty)}. Write 0 if this standard "
                    "lacks the analyte. If it is no standard, give it the role validation or "
                    f"unknown in a column labelled 'role'.{other * bool(filled)}"
                )
            diluted = dilution[i] != 1 and found.values[i].any()
            if diluted and role:
                raise ValueError(
                    f"the standard {name!r} has a dilution of {dilution[i]:g}, so its "
                    "concentration could be that before or after diluting. Write the "
                    "concentration of the solution that was measured, with a dilution of 1."
                )
            if diluted:
                warn(
                    f"{name!r} has a concentration and a dilution, so it counts as a validation "
                    "sample with that concentration before diluting. A column labelled 'role' "
                    "would settle this.",
                    AmbiguityWarning,
                )
            role = to_report if diluted or bounds[i].any() else "standard"
        roles.append(role)
    return np.array(roles)


def _left_out(result: Signals, lookup: Lookup, found: Analytes, beside: bool) -> list[str]:
    notes = [note for note in result["left_out"] if not (beside and KEPT in note)]
    notes = [note.replace(KEPT, "") for note in notes]
    if found.others:
        notes.append(f"the sample sheet's columns {quoted([c.label for c in found.others], 8)}")
    if lookup.spare:
        notes.append(f"the sample sheet's rows {quoted(lookup.spare, 8)}, which have no signals")
        warn(
            f"The sample sheet lists {quoted(lookup.spare)}, but no signals have such a name.",
            AmbiguityWarning,
        )
    return notes
