"""Values that come with the names of their analytes are matched by name, not by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fomlearn._core.input_checks import is_frame
from fomlearn._core.typing import Array
from fomlearn._core.warnings import listed, warn
from fomlearn.exceptions import ModelWarning


def column_names(values: Any) -> tuple[str, ...] | None:
    """The columns of a data frame, or the name of a series."""
    if is_frame(values):
        return tuple(map(str, values.columns))
    name = getattr(values, "name", None)
    return None if name is None else (str(name),)


def positions(labels: Sequence[Any] | None, analytes: Sequence[Any], what: str) -> Array | slice:
    """Where each analyte stands among these labels. Without names on both sides, order counts."""
    given, wanted = [str(each) for each in labels or ()], [str(each) for each in analytes]
    found = [name for name in wanted if name in given]
    if len(found) == len(wanted) and all(given.count(name) == 1 for name in wanted):
        return np.array([given.index(name) for name in wanted])
    if given == wanted or _are_positions(given) or _are_positions(wanted):
        return slice(None)
    names = f"{what} names {listed(given)}, but the analytes are {listed(wanted)}"
    if found:
        raise ValueError(f"{names}. Name each analyte once, or pass an array in their order.")
    if len(given) == len(wanted) > 1:
        warn(f"{names}, so they were matched in that order. Use the same names.", ModelWarning)
    return slice(None)


def by_name(values: Any, analytes: Sequence[Any], samples: Array | None, what: str) -> Array:
    """An array in the order of the analytes and of the standards, wherever labels say which."""
    if isinstance(values, Mapping):
        return np.array(list(values.values()))[positions(list(values), analytes, what)]
    array, index = np.asarray(values), getattr(values, "index", None)
    rows = None if index is None or callable(index) else list(index)
    if is_frame(values):
        array = array[:, positions(column_names(values), analytes, what)]
    elif rows is not None and (len(analytes) > 1 or str(analytes[0]) in rows):
        return array[positions(rows, analytes, what)]
    if rows is None or samples is None or len(set(samples)) < len(samples):
        return array
    if _are_positions(list(map(str, samples))) or len(rows) != len(samples):
        return array
    place = {label: i for i, label in enumerate(rows)}
    return array[[place[each] for each in samples]] if set(samples) == set(place) else array


def _are_positions(names: list[str]) -> bool:
    """Whether these are the labels that pandas or fomlearn give to columns without names."""
    return all(name in (str(i), f"y{i}") for i, name in enumerate(names))
