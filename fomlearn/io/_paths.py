"""Expand a file, a folder, a pattern or a list into the files to read, and name them."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from fomlearn._core.warnings import warn
from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io._instruments import recognise
from fomlearn.io._text.cells import Format, naming, read_sheets
from fomlearn.io._text.content import quoted
from fomlearn.io._text.names import name_key, with_solutions
from fomlearn.io._text.numbers import Row, is_number
from fomlearn.io._text.refusals import refuse_known

StrPath = str | os.PathLike[str]

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".prn", ".xlsx")
_INSTRUMENTS = (".arw", ".ttt", ".trt", ".tat", ".dpt", ".xy", ".jdx", ".dx", ".spc", ".cdf", ".uv")
_DETECTOR = re.compile(r"(dad|mwd|vwd|fld|fid|tcd|rid|signal)\d*[a-h]?", re.IGNORECASE)
_MAX_TABLE_BYTES = 1_000_000


@dataclass
class Listing:
    """The files that hold signals, and those that were passed over."""

    files: list[Path]
    searched: bool = False  # found in a folder or by a pattern, rather than named one by one
    sample_sheets: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)


def list_files(paths: StrPath | Iterable[StrPath], sample_sheet: Path | None = None) -> Listing:
    if not isinstance(paths, str | os.PathLike):
        files = [Path(path).expanduser() for path in paths]
        if not files:
            raise ValueError("The list of files is empty.")
        return Listing([_run_file(file) if file.is_dir() else file for file in files])
    path = Path(paths).expanduser()
    if path.is_file():
        return Listing([path])
    if path.is_dir() and _is_run(path):
        return Listing([_run_file(path)])
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))
    entries = sorted(filter(_is_visible, found), key=_natural_order)
    files = [entry for entry in entries if entry.is_file()]
    runs = [entry for entry in entries if entry.is_dir() and _is_run(entry)]
    names = SampleNames(entry.stem for entry in entries)
    sheets = [
        file
        for file in files
        if (sample_sheet and file.samefile(sample_sheet))
        or (
            (file.suffix.lower() in _TABLES or not path.is_dir())
            and names.are_listed_in(_first_rows(file, 5 * len(entries) + 20) or [], file.stem)
        )
    ]
    files = [file for file in files if file not in sheets]
    if path.is_dir():
        chosen = _choose(files, runs) or [*map(_run_file, runs)] or _in_subfolders(entries)
    else:
        chosen = files or [*map(_run_file, runs)]
    if not chosen:
        for file in files:
            with naming(file), file.open("rb") as stream:
                refuse_known(stream.read(2000), file)
        if sheets:
            raise ValueError(f"{path} holds only tables that list other files.")
        raise FileNotFoundError(
            f"{path} holds no file ending in {', '.join(_TABLES)}, and none in an instrument "
            "format that fomlearn reads. To read text files with another ending, give a pattern "
            f"such as '{path.name}/*{files[0].suffix if files else '.abc'}'."
            if path.is_dir()
            else f"No file matches {path}."
        )
    used = {*chosen, *(file.parent for file in chosen), *sheets}
    return Listing(chosen, True, sheets, [entry for entry in entries if entry not in used])


def _is_visible(path: Path) -> bool:
    return not path.name.startswith((".", "~$"))


def _is_run(folder: Path) -> bool:
    return folder.suffix.lower() == ".d"


def _natural_order(path: Path) -> tuple[list[int | str], list[int | str]]:
    def parts(text: str) -> list[int | str]:
        pieces = re.split(r"(\d+)", text.casefold())
        return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]

    return parts(str(path.with_suffix(""))), parts(path.suffix)


def _choose(files: list[Path], runs: list[Path]) -> list[Path]:
    """The files of a folder to read. Exported tables go before the instrument's own files."""
    tables = [file for file in files if file.suffix.lower() in _TABLES]
    own = [
        f
        for f in files
        if f.suffix.lower() not in _TABLES and (f.suffix.lower() in _INSTRUMENTS or recognise(f))
    ]
    if not own and not runs:
        return tables
    tables = [file for file in tables if _has_numbers(file)]
    if not tables:
        return own
    exported = {file.stem.casefold() for file in tables}
    if lone := [file.name for file in own + runs if file.stem.casefold() not in exported]:
        warn(
            f"{tables[0].parent}: read the exported tables and left out {quoted(lone)}. To read "
            "those, give a list of files or a pattern.",
            AmbiguityWarning,
        )
    return tables


def _run_file(folder: Path) -> Path:
    """The one file of signals in a folder that holds a single run, such as ``std1.D``."""
    files = sorted(file for file in folder.iterdir() if file.is_file() and _is_visible(file))
    tables = [file for file in files if file.suffix.lower() in _TABLES and _has_numbers(file)]
    own = [file for file in files if recognise(file)]
    found = [file for file in tables if _DETECTOR.fullmatch(file.stem)] or own
    found = found or [file for file in tables if not file.stem.lower().startswith("report")]
    if len(found) != 1:
        names = [file.name for file in found or files]
        problem = "several files of signals" if found else "no file of signals that fomlearn reads"
        remedy = "Export the run as CSV or ANDI netCDF."
        if found:
            remedy = f"Choose one with a pattern such as '*{folder.suffix}/{names[0]}'."
        raise ValueError(f"{folder} holds {problem} ({quoted(names)}). {remedy}")
    return found[0]


def _in_subfolders(entries: list[Path]) -> list[Path]:
    """The file of each subfolder, if each has the same one, as when a folder is a run."""
    folders = [entry for entry in entries if entry.is_dir()]
    try:
        files = [_run_file(folder) for folder in folders]
    except ValueError:
        return []
    return files if len({file.name for file in files}) == 1 else []


def file_labels(files: list[Path]) -> list[str]:
    """A name for each file's sample: the file's own, or its folder's where that is what differs."""
    stems = Counter(file.stem for file in set(files))
    folders = Counter(file.parent for file in set(files))
    names = Counter(file.name for file in set(files))
    labels, n_files = [], len(set(files))
    for file in files:
        folder = file.absolute().parent
        run = folder.stem if _is_run(folder) else folder.name
        if folders[file.parent] == 1 and (names[file.name] == n_files > 1 or _is_run(folder)):
            labels.append(run)
        elif names[file.name] > 1:
            labels.append(f"{run}/{file.stem}")
        elif stems[file.stem] > 1 or not re.fullmatch(r"\.(\d+|[A-Za-z]\w*)|", file.suffix):
            labels.append(file.name)
        else:
            labels.append(file.stem)
    return labels


def _first_rows(path: Path, n_lines: int) -> list[Row] | None:
    """The first rows of a small table, or None for any other file."""
    try:  # the options that suit the instrument's files need not suit this one
        if recognise(path):
            return None
        form = Format(decimal=".", lines=(1, n_lines), max_bytes=_MAX_TABLE_BYTES)
        return [row for sheet in read_sheets(path, form)[0] for row in sheet.rows]
    except ValueError:
        return None


def _has_numbers(path: Path) -> bool:
    """Whether a text file could hold signals, unlike a note or a log."""
    rows = _first_rows(path, 2000)
    if rows is None:
        return True
    counts = [sum(map(is_number, row.cells[:20])) for row in rows]
    return sum(n for n, row in zip(counts, rows) if 2 * n >= min(row.width, 20)) >= 6


class SampleNames:
    """The names of some files or sheets, by which a sample sheet among them is recognised."""

    def __init__(self, names: Iterable[str]) -> None:
        self.keys = {name_key(name) for name in names}
        self.known = with_solutions(self.keys) - {"sample"}

    def are_listed_in(self, rows: list[Row], own_name: str) -> bool:
        """Whether a table, itself called ``own_name``, has a column that lists some others."""
        rows, own = [row for row in rows if row.width > 1], name_key(own_name)
        for column in range(min(4, max((row.width for row in rows), default=0))):
            cells = [row.cells[column] for row in rows if row.width > column]
            words = {key for cell in cells if (key := name_key(cell)) in self.known} - {own}
            if len({word for word in words if not is_number(word)}) >= 2:
                return True
            # Numbered files: an axis may pass through their numbers too, but goes beyond them.
            n_hits = sum(name_key(cell) in self.keys for cell in cells)
            numbered = column == 0 and 2 <= n_hits == sum(map(is_number, cells))
            if numbered and not rows[0].n_numbers and not own.isdecimal():
                return True
        return False
