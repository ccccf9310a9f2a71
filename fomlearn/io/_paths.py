"""Expand a file, a folder, a pattern or a list into the files to read."""

import glob
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from fomlearn.io._cells import Format, read_sheet
from fomlearn.io._numbers import is_number

StrPath = str | os.PathLike[str]

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".prn", ".xlsx")
_MAX_TABLE_BYTES = 1_000_000


def list_files(paths: StrPath | Iterable[StrPath]) -> tuple[list[Path], bool]:
    """The files, and whether they were found by a search rather than named one by one."""
    if not isinstance(paths, str | os.PathLike):
        files = [Path(path).expanduser() for path in paths]
        if not files:
            raise ValueError("The list of files is empty.")
        return files, False
    path = Path(paths).expanduser()
    if path.is_file():
        return [path], False
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() in SUFFIXES]
        problem = f"{path} holds no file ending in {', '.join(SUFFIXES)}."
    else:
        files = [Path(file) for file in glob.glob(str(path), recursive=True)]
        problem = f"No file matches {path}."
    files = [file for file in files if file.is_file() and not file.name.startswith((".", "~$"))]
    if not files:
        raise FileNotFoundError(problem)
    return sorted(files, key=_natural_order), True


def _natural_order(path: Path) -> tuple[list[int | str], Path]:
    parts = re.split(r"(\d+)", str(path.with_suffix("")).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path


def name_key(name: str) -> str:
    """A sample name without what spreadsheets and file systems do to it."""
    key = " ".join(unicodedata.normalize("NFC", name).casefold().split())
    if key.endswith(SUFFIXES):
        key = key.rpartition(".")[0]
    return str(int(key.partition(".")[0])) if re.fullmatch(r"\d+(\.0)?", key) else key


def is_sample_table(path: Path, files: list[Path]) -> bool:
    """Whether a file is a table about the files beside it, such as their concentrations."""
    try:  # the options that suit the instrument's files need not suit this one
        form = Format(decimal=".", lines=(1, 5 * len(files) + 20), max_bytes=_MAX_TABLE_BYTES)
        rows = [row for row in read_sheet(path, form).rows if row.width > 1]
    except ValueError:
        return False
    stems = {name_key(file.stem) for file in files if file != path}
    for column in range(min(4, max((row.width for row in rows), default=0))):
        cells = [row.cells[column] for row in rows if row.width > column]
        hits = [cell for cell in cells if name_key(cell) in stems]
        if len({name_key(cell) for cell in hits if not is_number(cell)}) >= 2:
            return True
        # Numbered files: an axis may pass through their numbers too, but goes beyond them.
        numbered = 2 <= len(hits) == sum(map(is_number, cells)) and column == 0
        if numbered and not rows[0].n_numbers and not name_key(path.stem).isdecimal():
            return True
    return False
