"""Read the SPC format of Galactic and Thermo GRAMS, in its old and its new layout."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fomlearn._core.typing import Array
from fomlearn.io._text.cells import Format
from fomlearn.io._text.content import Content, damaged
from fomlearn.io._text.labels import stated_units

_NEW, _NEW_BIG_ENDIAN, _OLD = b"KLM"
_SHORT, _MULTIPLE, _UNEVEN, _LABELLED, _OWN_X, _STORED_X = 0x01, 0x04, 0x18, 0x20, 0x40, 0x80
_FLOAT = -128  # the exponent that marks values as floating point
_X_UNITS = {
    **{1: "1/cm", 2: "µm", 3: "nm", 4: "s", 5: "min", 6: "Hz", 7: "kHz", 8: "MHz", 9: "m/z"},
    **{10: "ppm", 11: "days", 13: "1/cm", 14: "eV", 18: "degrees", 23: "ms", 30: "h"},
}
_Y_UNITS = {
    **{1: "interferogram", 2: "absorbance", 3: "Kubelka-Munk", 4: "counts", 5: "V", 7: "mA"},
    **{9: "mV", 10: "log(1/R)", 11: "%", 128: "transmittance", 129: "reflectance"},
}


class _Header(NamedTuple):
    flags: int
    exponent: int
    n_points: int
    first: float
    last: float
    n_traces: int
    x_type: int
    y_type: int
    z_type: int = 0


def is_spc(start: bytes) -> bool:
    """SPC has only one byte of signature, which zip archives and some texts share."""
    if len(start) < 32 or start[1] not in (_NEW, _NEW_BIG_ENDIAN, _OLD):
        return False
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06", b"MM\0*", b"BM")):
        return False
    return b"\0\0" in start[2:32] or (start[1] == _OLD and 0 in start[2:8])


class _Cursor:
    """Takes arrays from a file in turn, and never reads past its end."""

    def __init__(self, raw: bytes, position: int, order: str) -> None:
        self.raw, self.position, self.order = raw, position, order

    def take(self, code: str, count: int) -> Array:
        start, dtype = self.position, np.dtype(self.order + code)
        self.position += count * dtype.itemsize
        if count < 1 or self.position > len(self.raw):
            raise damaged(f"this SPC file states {count} values at a place that has no such room")
        return np.frombuffer(self.raw, dtype, count, start)


@np.errstate(invalid="ignore")  # damaged values may be NaN, which is no cause for a warning
def read(path: Path, form: Format) -> list[Content]:
    raw = path.read_bytes()
    old, order = raw[1] == _OLD, ">" if raw[1] == _NEW_BIG_ENDIAN else "<"
    if len(raw) < (256 if old else 544):
        raise damaged("this SPC file ends within its header")
    head = _old_header(raw) if old else _Header(*struct.unpack_from(order + "BxxbIddIBBB", raw))
    cursor = _Cursor(raw, 224 if old else 512, order)
    multiple, own_x = bool(head.flags & _MULTIPLE), bool(head.flags & _OWN_X)
    x = cursor.take("f4", head.n_points) if head.flags & _STORED_X and not own_x else None
    traces, axes, times = [], [], []
    for _ in range(head.n_traces if multiple else 1):
        exponent, *time, n_own = struct.unpack(order + "xbxxff4xI12x", cursor.take("u1", 32).data)
        n_points = n_own if own_x else head.n_points
        if own_x:
            axes.append(cursor.take("f4", n_points).astype(float))
        if not multiple or head.exponent == _FLOAT:
            exponent = head.exponent
        traces.append(_take_values(cursor, n_points, exponent, head.flags, old))
        times.append(time)
    if not traces:
        raise damaged("this SPC file states that it holds no spectra")
    log = 0 if old else struct.unpack_from(order + "I", raw, 248)[0]
    # Programs pad the file a little. More than that means that the count of points is too low.
    spare = raw[cursor.position : log or None].rstrip(b"\0")
    if not own_x and not old and len(spare) > 256:
        raise damaged(f"this SPC file has {len(spare)} bytes beyond the points that it states")

    at = 194 if old else 218
    labels = raw[at : at + 30].decode("latin-1").split("\0") if head.flags & _LABELLED else []
    x_label, y_label, *_ = [*labels, "", ""]
    x_unit, unit = stated_units(
        x_label or _X_UNITS.get(head.x_type, ""), y_label or _Y_UNITS.get(head.y_type, "")
    )
    if own_x:
        return [Content(y[None], (x,), (x_unit,), unit) for x, y in zip(axes, traces)]
    if not np.isfinite([head.first, head.last]).all() and x is None:
        raise damaged("the ends of this SPC file's axis are not numbers")
    axis = np.linspace(head.first, head.last, head.n_points) if x is None else x.astype(float)
    content = Content(np.array(traces), (axis,), (x_unit,), unit)
    if multiple:
        step, n_planes = (0, 0) if old else struct.unpack_from(order + "fI", raw, 312)
        z = np.array(times)[:, 0]
        if not head.flags & _UNEVEN:
            z = z[0] + (step or times[0][1] - z[0]) * np.arange(len(z))
        known = n_planes < 2 and len(set(z)) == len(z)
        content = replace(content, series=(z if known else None, _X_UNITS.get(head.z_type)))
    return [content]


def _old_header(raw: bytes) -> _Header:
    flags, exponent, n_points, first, last, x_type, y_type = struct.unpack_from("<BxhfffBB", raw)
    if not (1 <= n_points < len(raw) and abs(exponent) <= 128):
        raise damaged("the header of this SPC file does not fit its size")
    size = 32 + int(n_points) * (2 if flags & _SHORT else 4)
    n_traces = -(-(len(raw) - 224) // size)  # the old layout does not state it
    flags &= ~(_OWN_X | _STORED_X)
    return _Header(flags, exponent, int(n_points), first, last, n_traces, x_type, y_type)


def _take_values(cursor: _Cursor, n_points: int, exponent: int, flags: int, old: bool) -> Array:
    if exponent == _FLOAT:
        return cursor.take("f4", n_points).astype(float)
    if flags & _SHORT:
        return cursor.take("i2", n_points) * 2.0 ** (exponent - 16)
    whole = cursor.take("i4", n_points)
    if old:  # which stores the high half of each number first
        whole = whole.view("<i2").reshape(-1, 2)[:, ::-1].copy().view("<i4").ravel()
    return whole * 2.0 ** (exponent - 32)
