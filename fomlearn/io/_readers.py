"""Read spectra and matrices from files."""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from sklearn.utils import Bunch

from fomlearn._typing import Array
from fomlearn.io._agreement import Mode, common_axis
from fomlearn.io._cells import MAX_BYTES, Format, Sheet, naming, read_sheet
from fomlearn.io._orientation import to_spectra
from fomlearn.io._paths import StrPath, is_sample_table, list_files
from fomlearn.io._table import find_table


class Runs(list[Array]):
    """A list of matrices that, like an array, also takes a mask or a list of positions."""

    def __getitem__(self, key: Any) -> Any:
        if np.ndim(key) == 0:
            return super().__getitem__(key)
        return Runs(self[i] for i in np.arange(len(self))[np.asarray(key)])


def read_spectra(
    path: StrPath | Iterable[StrPath],
    *,
    samples_in: Literal["rows", "columns"] | None = None,
    header: bool | None = None,
    index: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    lines: tuple[int, int | None] | None = None,
    na_values: str | Collection[str] = (),
    max_bytes: int = MAX_BYTES,
) -> Bunch:
    """Read spectra from delimited text or xlsx.

    Options left at None are detected. Where a file leaves one open, the error says which.

    Parameters
    ----------
    path : path, glob pattern or list of paths
        A file of spectra, or several files, each with one or more. A folder or a pattern is read
        in natural order (``s2`` before ``s10``).
    samples_in : {"rows", "columns"}, optional
        Whether a spectrum is a row or a column.
    header, index : bool, optional
        Whether the table's first row, and its first column, hold an axis or names.
    sep : str, optional
        The character between cells. ``" "`` stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of a text file.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0.
    lines : (int, int or None), optional
        The first and last line to read, header included, counted from 1 as in an editor.
    na_values : str or list of str, default=()
        Cells to read as NaN, besides empty ones and the usual spellings.
    max_bytes : int, default=50_000_000
        Refuse a larger file, or a workbook that unpacks to more.

    Returns
    -------
    sklearn.utils.Bunch
        data : ndarray of shape (n_samples, n_channels)
            The spectra, ordered along the axis.
        axes : tuple of one ndarray or None
            The ascending axis, or ``(None,)`` if the file has none.
        names : list of str
            The names in the file. Of several files, one with a single spectrum gives it its own
            name. Spectra without names are numbered from "1".

    Raises
    ------
    ValueError
        If a file is ambiguous, damaged or too large, or its axis differs from the others'.
    """
    form = Format(sep, decimal, encoding, sheet, lines, na_values, max_bytes)
    if samples_in not in (None, "rows", "columns"):
        raise ValueError(f"samples_in must be 'rows', 'columns' or None, got {samples_in!r}.")
    files, searched = list_files(path)
    several = searched or len(files) > 1
    blocks: list[Array] = []
    modes: list[Mode] = []
    names: list[str] = []
    for file, content in _read_sheets(files, searched, form):
        with naming(file):
            table = find_table(content, header, index)
            values, axis, labels = to_spectra(table, samples_in, several)
        values, axis = _ascending(values, axis, 1)
        modes.append(Mode(file, values.shape[1], axis))
        if len(values) == 1 and (several or labels is None):
            labels = [file.stem]
        elif labels is None:
            labels = [f"{file.stem}_" * several + str(i + 1) for i in range(len(values))]
        else:
            content.check_names(labels, file)
        blocks.append(values)
        names += labels
    axis = common_axis(modes, "channels")
    return Bunch(data=np.vstack(blocks), axes=(axis,), names=names)


def read_matrices(
    paths: StrPath | Iterable[StrPath],
    *,
    header: bool | None = None,
    index: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    lines: tuple[int, int | None] | None = None,
    na_values: str | Collection[str] = (),
    max_bytes: int = MAX_BYTES,
) -> Bunch:
    """Read a matrix per file, such as emission by excitation or time by wavelength.

    Parameters
    ----------
    paths : path, glob pattern or list of paths
        Delimited text or xlsx. A list keeps its order. A folder or a pattern is read in natural
        order (``s2`` before ``s10``), without any table that lists the other files by name.
    header, index, sep, decimal, encoding, sheet, lines, na_values, max_bytes
        As in :func:`read_spectra`.

    Returns
    -------
    sklearn.utils.Bunch
        data : ndarray of shape (n_samples, n_rows, n_columns), or list of ndarray
            The files' rows are the first mode. A list if run lengths differ; it can be indexed
            with a mask, like the array.
        axes : tuple of two ndarray or None
            The ascending axes of the rows and the columns; None for one that the files lack.
            Where run lengths differ, the first is that of the longest run, and a shorter run
            covers its beginning.
        names : list of str
            The file names without their suffix.

    Raises
    ------
    ValueError
        If a file is ambiguous, damaged or too large, or its axes differ from the others'.
    """
    form = Format(sep, decimal, encoding, sheet, lines, na_values, max_bytes)
    matrices, rows, columns = Runs(), [], []
    for file, content in _read_sheets(*list_files(paths), form):
        with naming(file):
            table = find_table(content, header, index)
            values = table.values()
            values, down = _ascending(values, table.index.axis() if table.index else None, 0)
            values, across = _ascending(values, table.header.axis() if table.header else None, 1)
        matrices.append(values)
        rows.append(Mode(file, len(values), down))
        columns.append(Mode(file, values.shape[1], across))
    across = common_axis(columns, "columns")
    down = common_axis(rows, "rows", runs=True)
    data = np.stack(matrices) if len({mode.size for mode in rows}) == 1 else matrices
    return Bunch(data=data, axes=(down, across), names=[mode.file.stem for mode in rows])


def _read_sheets(files: list[Path], searched: bool, form: Format) -> Iterator[tuple[Path, Sheet]]:
    found = False
    for file in files:
        if searched and is_sample_table(file, files):
            continue
        with naming(file):
            content = read_sheet(file, form)
        found = True
        yield file, content
    if not found:
        raise ValueError(f"{files[0].parent} holds only tables that list other files.")


def _ascending(values: Array, axis: Array | None, mode: int) -> tuple[Array, Array | None]:
    if axis is None:
        return values, None
    order = np.argsort(axis)
    return values.take(order, axis=mode), axis[order]
