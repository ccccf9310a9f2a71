"""Methods that several estimators share. Each class names those that it has."""

from typing import Any

import numpy as np

from fomlearn._calibration.access import calibrated
from fomlearn._core.typing import Array
from fomlearn.base import BaseCalibrator


def net_analyte_signal(self: BaseCalibrator, X: Any) -> Array:
    """The part of each spectrum that only the analyte explains.

    In an inverse model it points along the regression vector, and its norm is the prediction
    times the sensitivity. In CLS it is orthogonal to the other constituents.

    Returns
    -------
    ndarray of shape (n_samples, n_channels) or (n_samples, n_analytes, n_channels)
    """
    blocks = calibrated(self).ask("net_signal", X)
    return calibrated(self).layout.like_y(np.concatenate(list(blocks)), axis=1)


def resolve(self: BaseCalibrator, X: Any) -> list[list[Array]]:
    """The interferents' profiles in each test sample.

    Returns
    -------
    list of list of ndarray
        Per sample, a matrix per mode of shape (size of the mode, n_interferents), with unit
        columns and the largest interferent first. Two or more interferents in a matrix are
        not unique: their non-negative rotation is given where one exists.
    """
    blocks = calibrated(self).ask("interferents", X)
    return [sample for block in blocks for sample in block]


def elution_profiles(self: BaseCalibrator, X: Any) -> list[Array]:
    """Per test run, the calibrated compounds' profiles: (run length, n_components)."""
    blocks = calibrated(self).ask("elution_profiles", X)
    return [run for block in blocks for run in block]


def ambiguity_range(self: BaseCalibrator, X: Any) -> tuple[Array, Array]:
    """The lowest and highest concentration that fit equally well under the constraints.

    Without interferents both equal the prediction. With them, the prediction is the point in
    this range where the analyte's peak has the standards' shape.

    Returns
    -------
    lower, upper : ndarray shaped like ``predict(X)``
    """
    blocks = calibrated(self).ask("ambiguity_range", X)
    lower, upper = (
        calibrated(self).layout.like_y(np.concatenate(end), axis=1) for end in zip(*blocks)
    )
    return lower, upper
