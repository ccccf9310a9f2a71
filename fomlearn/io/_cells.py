"""Turn a text file or a workbook into rows of cells."""

import codecs
import csv
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

from fomlearn._optional import require
from fomlearn.exceptions import AmbiguityWarning
from fomlearn.io._numbers import Row, Stored, is_number, parse_rows

MAX_BYTES = 50_000_000

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Format:
    """What the caller has stated about a file. None means "detect"."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    lines: tuple[int, int | None] | None = None
    na_values: str | Collection[str] = ()
    max_bytes: int = MAX_BYTES

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.', ',' or None, got {self.decimal!r}.")
        if self.sep is not None and len(self.sep) != 1:
            raise ValueError(f"sep must be one character (' ' for any spaces), got {self.sep!r}.")


@dataclass
class Sheet:
    """The rows of a file, with the guesses that reading them took."""

    rows: list[Row]
    sep: str | None = None
    guessed_encoding: bool = False

    def check_names(self, names: Collection[str], path: Path) -> None:
        """Warn of names that depend on a guessed code page. Numbers never do."""
        doubtful = [name for name in names if not name.isascii()]
        if self.guessed_encoding and doubtful:
            warnings.warn(
                f"{path}: not Unicode, so it was read as Windows-1252. If {doubtful[0]!r} is "
                "misspelt, pass encoding=, such as 'cp1250' or 'shift_jis'.",
                AmbiguityWarning,
                stacklevel=4,
            )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any ``ValueError``."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_sheet(path: Path, form: Format) -> Sheet:
    """Read the non-empty rows of a file. Its content, not its suffix, decides the type."""
    _check_size(path.stat().st_size, form, "the file has")
    raw = path.read_bytes()
    first, last = form.lines or (1, None)
    sep, guessed = None, False
    if raw.startswith(b"PK\x03\x04"):
        lines = dict(enumerate(_read_workbook(raw, form)[first - 1 : last], first))
    else:
        text, guessed = _decode(raw, form.encoding)
        texts = re.split(r"\r\n|\r|\n", text)[first - 1 : last]
        sep = form.sep or _detect_sep(texts, form.decimal)
        lines = {first + i: cells for i, cells in _split(texts, sep).items()}
    lines = {line: cells for line, cells in lines.items() if any(cells)}
    while lines and not any(cells[0] for cells in lines.values()):
        lines = {line: cells[1:] for line, cells in lines.items()}
    na_values = [form.na_values] if isinstance(form.na_values, str) else form.na_values
    return Sheet(parse_rows(lines, sep, form.decimal, [*map(str, na_values)]), sep, guessed)


def _check_size(size: int, form: Format, subject: str) -> None:
    if size > form.max_bytes:
        raise ValueError(
            f"{subject} {size:,} bytes, more than the limit of {form.max_bytes:,}. "
            "Raise max_bytes= to read it."
        )


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = encoding or next((name for bom, name in _BOMS.items() if raw.startswith(bom)), None)
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if encoding is None and abs(even - odd) > len(raw[:2000]) / 8:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"not valid {encoding} ({error.reason}). Pass encoding=.") from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError("neither text nor an xlsx workbook. Export it as CSV or xlsx.")
    return text, guessed


def _split(texts: list[str], sep: str) -> dict[int, list[str]]:
    """The cells of each line, by its position. ``" "`` stands for any run of spaces."""
    if sep == " ":
        texts = [re.sub(r"^#\s+(?=[^\W\d])", "", text.replace("\t", " ").strip()) for text in texts]
    lines, start = {}, 0
    try:
        reader = csv.reader(texts, delimiter=sep, skipinitialspace=True, strict=True)
        for cells in reader:
            lines[start], start = cells, reader.line_num
    except csv.Error:  # a stray quote must not swallow the lines after it
        try:
            for i, text in enumerate(texts):
                lines[i] = next(csv.reader([text], delimiter=sep, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"not delimited text ({error}). Pass sep=.") from None
    return {i: [cell.strip() for cell in cells] for i, cells in lines.items()}


def _detect_sep(texts: list[str], decimal: str | None) -> str:
    """The separator that leaves most digits in cells that are numbers."""
    texts = sorted((text for text in texts if text.strip()), key=_count_digits, reverse=True)
    sample = [text[:1000] for text in texts[:50]]

    def score(sep: str) -> int:
        total = 0
        for text in sample:
            cells = _split([text], sep)[0]
            numbers = [] if "," in cells else [cell for cell in cells if is_number(cell)]
            if sep == " " and len(cells) > 1 and not is_number(cells[0]) and len(numbers) < 2:
                numbers = [cell for cell in numbers if "," not in cell]  # "std 1,5"
            if (len(cells) > 1 or sep == " ") and 2 * len(numbers) >= sum(map(bool, cells[1:])):
                total += sum(map(_count_digits, numbers))
        return total

    scores = {sep: score(sep) for sep in "\t;|, "}
    for sep in "\t;|":  # these are rare within a cell, unlike commas and spaces
        if 2 * scores[sep] >= max(*scores.values(), 1):
            return sep
    if scores[" "] > scores[","] or (decimal == "," and scores[" "] == scores[","]):
        return " "
    with_comma = [text.strip() for text in texts if "," in text]
    if decimal is None and all(re.fullmatch(r"-?\d+,\d+([eE].\d+)?", t) for t in with_comma):
        heads = [int(text.partition(",")[0]) for text in with_comma]
        if len(set(heads)) < len(heads) or len(heads) == 1:
            raise ValueError(
                f"{with_comma[0]!r} may be one number or two. Pass decimal=',' or sep=','."
            )
    return ","


def _count_digits(text: str) -> int:
    return sum(map(text.count, "0123456789"))


def _read_workbook(raw: bytes, form: Format) -> list[list[str]]:
    pd = require("pandas", "io")
    require("openpyxl", "io")
    try:
        _check_unpacked_size(raw, form)
        frames = pd.read_excel(
            BytesIO(raw),
            sheet_name=form.sheet,
            engine="openpyxl",
            header=None,
            dtype=object,
            na_filter=False,
        )
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise ValueError(f"not a readable xlsx workbook ({error}).") from None
    sheets = {
        name: [[to_cell(value) for value in row] for row in frame.to_numpy().tolist()]
        for name, frame in (frames if form.sheet is None else {form.sheet: frames}).items()
    }
    filled = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_number, row)) for row in rows) > 1 or len(sheets) == 1
    ]
    if len(filled) > 1:
        raise ValueError(f"the sheets {filled} all hold numbers. Choose one with sheet=.")
    return sheets[filled[0]] if filled else []


def _check_unpacked_size(raw: bytes, form: Format) -> None:
    """Refuse a small workbook that is huge once unpacked, or once its gaps are filled in."""
    with zipfile.ZipFile(BytesIO(raw)) as archive:
        _check_size(sum(i.file_size for i in archive.infolist()), form, "the workbook unpacks to")
        n_cells = 0
        for member in archive.namelist():
            xml = archive.read(member)
            rows = re.findall(rb"""\sr=["'][A-Z]{0,3}(\d{1,12})["']""", xml)
            columns = set(re.findall(rb"""\sr=["']([A-Z]{1,3})\d""", xml))
            width = max(
                (sum((c - 64) * 26**i for i, c in enumerate(name[::-1])) for name in columns),
                default=0,
            )
            n_cells += width * max(map(int, rows), default=0)
    _check_size(8 * n_cells, form, "the cells that the workbook spans would take")


def to_cell(value: object) -> str:
    """The text of a value from a workbook or a DataFrame."""
    if isinstance(value, int | float) and not isinstance(value, bool) and value - value == 0:
        return Stored(value)
    return str(value).strip()
