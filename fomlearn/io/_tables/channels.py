"""Tell the channels of a table from the columns that stand beside them."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fomlearn._core.typing import Array
from fomlearn.io._tables.table import Edge, Table
from fomlearn.io._text.axes import is_ordered
from fomlearn.io._text.labels import DESCRIPTIVE, meaning
from fomlearn.io._text.numbers import is_number, to_number

_NUMBER = re.compile(r"(?:^-)?\d+(?:[.,]\d+)?")
_DAMAGED = re.compile(r"[\d.,]+\D?[\d.,]*|nan|n/?a|inf|#.+|", re.IGNORECASE)
_NO_SPECTRUM = re.compile(
    r"(step|index|no|nr|temp|temperature|sd|std\.? ?dev|error)\.?(\s*[(\[\uff08].*)?|#",
    re.IGNORECASE,
)


@lru_cache(maxsize=20_000)
def _shape(label: str) -> str:
    return "0" if is_number(label) else _NUMBER.sub("0", label)


def series(labels: Sequence[str]) -> Array:
    """A mask of the largest set of labels that differ only in their numbers, if it has three."""
    shapes = [*map(_shape, labels)]
    numbered = [shape for shape in shapes if "0" in shape]
    shape, count = Counter(numbered).most_common(1)[0] if numbered else ("", 0)
    enough = count >= 3 or (count == 2 and shape == "0" and len(labels) < 4)
    return np.array([enough and other == shape for other in shapes], bool)


def channels(edge: Edge, words_only: bool = False) -> Array:
    """A mask of the labels along a spectrum that are channels.

    A label that could be a damaged point of the axis counts as one, so that it causes an error.
    With ``words_only``, so does any text beside an axis of numbers, unless its meaning is known.
    """
    alike = series(edge.labels)
    known = np.array([not a and meaning(x) in DESCRIPTIVE for a, x in zip(alike, edge.labels)])
    if not alike.any() or (2 * alike.sum() <= (~known).sum() and alike.sum() < 10):
        return ~known if (~known).any() else ~alike
    at = np.flatnonzero(alike)
    numeric = bool(np.isfinite(edge.values[at]).all())
    keep = alike.copy()
    for i in np.flatnonzero(~alike & ~known):
        label = edge.labels[i]
        keep[i] = (
            at[0] < i < at[-1]
            or (numeric and words_only)
            or (numeric and _DAMAGED.fullmatch(label) is not None)
            or _continues(label, [edge.labels[j] for j in (at[:2] if i < at[0] else at[:-3:-1])])
        )
    return keep


def _continues(label: str, nearest: list[str]) -> bool:
    """Whether a label such as "400 nm" holds the number that would extend an axis."""
    found = [_NUMBER.findall(text) for text in (label, *nearest)]
    if not all(len(numbers) == 1 for numbers in found):
        return False
    value, end, inner = (to_number(numbers[0].replace(",", "."), ".") for numbers in found)
    return value > 10 and abs(value - (2 * end - inner)) <= abs(end - inner) / 2


def spectra_columns(table: Table) -> Array:
    """A mask of the columns that are spectra, and no second axis or other record of the scan."""
    keep = np.ones(len(table.columns), bool)
    for j, label in enumerate(table.header.labels if table.header else []):
        if _NO_SPECTRUM.fullmatch(label) and label not in ("NO", "NR"):
            keep[j] = False
        elif meaning(label) == "axis":
            keep[j] = not is_ordered(table.column(j))
    return keep if keep.any() else ~keep
