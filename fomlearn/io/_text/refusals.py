"""Name the formats that we do not read."""

import re
from pathlib import Path

_EXPORT = "Export it from the instrument's program as CSV, JCAMP-DX or ANDI netCDF."
_SAVE = "Save it as xlsx or CSV."
_OFFICE = b"\xd0\xcf\x11\xe0"

# The pattern of the first bytes, the name of the format, and the remedy.
_FORMATS = [
    (rb"MATLAB 7\.3", "a MATLAB 7.3 file", "Save it again in MATLAB with the option '-v7'."),
    (rb"\x89HDF|CDF\x05", "an HDF5 or newer netCDF file", _EXPORT),
    (rb"Spectral (Data|Exte) File", "a Thermo OMNIC file", _EXPORT),
    (rb"PEPE", "a PerkinElmer binary file", _EXPORT),
    (rb"WDF1", "a Renishaw WiRE file", _EXPORT),
    (rb"L~S ", "a JASCO binary file", _EXPORT),
    (rb"AVS\d\d", "an Avantes binary file", _EXPORT),
    (rb"\x11Varian UV", "a Cary binary file", _EXPORT),
    (rb"\x01\xa1F\0i\0n\0n", "a Thermo RAW file", _EXPORT),
    (
        rb"\x03(130|179|181)\0|\x02(30|81)\0|\x018\0",
        "an Agilent single-channel (.ch) file",
        _EXPORT,
    ),
    (rb"\x012\0\0", "an Agilent mass spectrometry (.ms) file", _EXPORT),
    (rb"%PDF", "a PDF document", "Export the numbers themselves as CSV."),
    (rb"\{\\rtf", "an RTF document", "Export the numbers themselves as CSV."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8|II\*\0|MM\0\*", "a picture", _EXPORT),
    (rb"\x93NUMPY", "a NumPy file", "Load it with numpy.load."),
    (rb"PAR1.*\0", "a Parquet file", "Load it with pandas.read_parquet."),
    (rb"SQLite format", "an SQLite database", _EXPORT),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!", "a compressed archive", "Unpack it first."),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", _SAVE),
    (rb"\W{0,5}<\?xml.*<(indexed)?mz(ML|XML|Data)", "an mzML or mzXML file", _EXPORT),
    (rb"\W{0,5}<(\?xml|!doctype|html|table)", "an XML or HTML document", _SAVE),
    (rb"\s*(\[\s*)?\{\s*\"[^\"]*\"\s*:|\s*\[\s*\[", "a JSON file", _SAVE),
]


def refuse_known(start: bytes, path: Path) -> None:
    """Raise an error that names the format, if these first bytes show one that we do not read."""
    formats = _FORMATS
    if start.startswith(_OFFICE):
        vendors = {".spc": "Shimadzu", ".lcd": "Shimadzu", ".gcd": "Shimadzu", ".jws": "JASCO"}
        vendor = vendors.get(path.suffix.lower())
        formats = [
            (b"", f"a {vendor} binary file", _EXPORT)
            if vendor
            else (b"", "an old Excel (.xls), password-protected or other Office file", _SAVE)
        ]
    for pattern, name, remedy in formats:
        if re.match(pattern, start, re.DOTALL | (re.IGNORECASE if b"<" in pattern else 0)):
            raise ValueError(f"this is {name}, a format that fomlearn does not read. {remedy}")


def unknown_binary(path: Path) -> ValueError:
    kind = f"a binary {path.suffix} file" if path.suffix else "a binary file"
    return ValueError(f"this is {kind}, in a format that fomlearn does not read. {_EXPORT}")
