"""What the error model needs to know of a calibration curve.

A curve's noise is described in its signal, over the slope at zero. Dividing by the steepness at
some concentration gives the error there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fomlearn._core.records import PredictionErrors
from fomlearn._core.typing import Array
from fomlearn._solvers.line import FLATTEST, Curve, Line


class ReadOffLines:
    """A model that reads each analyte's concentration off a line or a curve."""

    lines: Sequence[Line | Curve]


@dataclass(frozen=True, eq=False)
class CurveErrors(PredictionErrors):
    """The residuals of a curve, each over the slope at its standard."""

    curve: Curve | None = None


def steepness(line: Line | Curve, c: Array) -> Array:
    """The slope at these concentrations over that at zero. It is next to nothing past a turn."""
    if isinstance(line, Line):
        return np.ones(np.shape(c))
    return np.maximum(line.slope_at(c) / line.slope, FLATTEST)


def steepnesses(lines: Sequence[Line | Curve], concentration: Array | float) -> Array | float:
    """The same for a column per analyte."""
    if all(isinstance(line, Line) for line in lines):
        return 1.0
    levels = np.atleast_2d(concentration) * np.ones(len(lines))
    return np.transpose([steepness(line, c) for line, c in zip(lines, levels.T)])


def pull(line: Line | Curve, c: Array, levels: Array) -> Array:
    """How far a standard of unit weight at each ``c`` (rows) moves the fit at these levels."""
    if isinstance(line, Curve):
        return line.design(c) @ line.inverse_gram @ line.design(levels).T
    return np.outer(c - line.c_mean, levels - line.c_mean) / line.spread + line.mean_leverage
