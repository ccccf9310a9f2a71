"""Check that files share their axes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fomlearn._typing import Array


class Mode(NamedTuple):
    """One mode of the data in one file."""

    file: Path
    size: int
    axis: Array | None

    def __str__(self) -> str:
        if self.axis is None:
            return f"{self.size} without an axis"
        return f"{self.size} from {self.axis[0]:g} to {self.axis[-1]:g}"


def common_axis(modes: list[Mode], what: str, runs: bool = False) -> Array | None:
    """The axis that all files share. ``runs`` may end at different points of it."""
    middle = modes[len(modes) // 2]  # blame the odd file out, even if it comes first
    agreeing = sum(_agree(mode, middle, runs) for mode in modes)
    reference = middle if 2 * agreeing > len(modes) else modes[0]
    for mode in modes:
        if not _agree(mode, reference, runs):
            detail = f"{mode}, against {reference}"
            if str(mode) == str(reference):
                detail = f"both have {mode}, but at other points"
            raise ValueError(
                f"{mode.file}: its {what} differ from those of {reference.file.name} ({detail}). "
                "Export the files on one axis, or leave this one out with a list or a pattern."
            )
        if mode.size > reference.size:
            reference = mode
    return reference.axis


def _agree(one: Mode, other: Mode, runs: bool) -> bool:
    if (one.size != other.size and not runs) or (one.axis is None) != (other.axis is None):
        return False
    if one.axis is None or other.axis is None:
        return True
    n = min(one.size, other.size)
    step = np.median(np.diff(other.axis)) if other.size > 1 else 0.0
    # A detector's clock starts up to a point early or late, so runs from time zero get that slack.
    from_zero = runs and abs(other.axis[0]) <= 10 * step
    return bool(abs(one.axis[:n] - other.axis[:n]).max() <= (0.99 if from_zero else 0.1) * step)
