"""Check that files share their axes and units."""

import os
from collections import Counter
from typing import NamedTuple

import numpy as np

from fomlearn._core.typing import Array


class Mode(NamedTuple):
    """One mode of the data in one file."""

    place: str
    size: int
    axis: Array | None

    def __str__(self) -> str:
        if self.axis is None:
            return f"{self.size} without an axis"
        return f"{self.size} from {self.axis[0]:g} to {self.axis[-1]:g}"


def common_axis(modes: list[Mode], what: str, remedy: str, runs: bool, timed: bool) -> Array | None:
    """The axis that all files share. ``runs`` may end at different points of it.

    A ``timed`` axis is known to be a detector's clock.
    """
    middle = modes[len(modes) // 2]  # blame the odd file out, even if it comes first
    agreeing = sum(_agree(mode, middle, runs, timed) for mode in modes)
    reference = middle if 2 * agreeing > len(modes) else modes[0]
    for mode in modes:
        if not _agree(mode, reference, runs, timed):
            detail = f"{mode}, against {reference}"
            if str(mode) == str(reference):
                detail = f"both have {mode}, but at other points"
            raise ValueError(
                f"{mode.place}: its {what} differ from those of "
                f"{os.path.basename(reference.place)} ({detail}). {remedy}"
            )
        if mode.size > reference.size:
            reference = mode
    return reference.axis


def common_unit(places: list[str], units: list[str | None], what: str) -> str | None:
    """The unit that the files share, as far as they state one."""
    stated = [(place, unit) for place, unit in zip(places, units) if unit]
    if not stated:
        return None
    usual = Counter(unit.casefold() for _, unit in stated).most_common(1)[0][0]
    reference, unit = next(pair for pair in stated if pair[1].casefold() == usual)
    for place, other in stated:
        if other.casefold() != usual:
            raise ValueError(
                f"{place}: the unit of its {what} is {other!r}, whereas that of "
                f"{os.path.basename(reference)} is {unit!r}. Export all samples in one unit."
            )
    return unit


def _agree(one: Mode, other: Mode, runs: bool, timed: bool) -> bool:
    if (one.size != other.size and not runs) or (one.axis is None) != (other.axis is None):
        return False
    if one.axis is None or other.axis is None:
        return True
    n = min(one.size, other.size)
    step = np.median(np.diff(other.axis)) if other.size > 1 else 0.0
    # A detector's clock starts up to a point early or late, so runs get that slack.
    clock = timed or (runs and abs(other.axis[0]) <= 10 * step)
    return bool(abs(one.axis[:n] - other.axis[:n]).max() <= (0.99 if clock else 0.1) * step)
