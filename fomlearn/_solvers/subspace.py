"""The space that the standards' signals span, as a model of X for U-PLS and N-PLS."""

import numpy as np

from fomlearn._solvers import cp, rank, tensor
from fomlearn._typing import Array


def signal_rank(centred: Array, centre: bool) -> tuple[int, int]:
    """How many principal components precede the last gap, and how many exceed white noise."""
    values = tensor.principal_axes(centred, 1)[0]
    shape = (len(centred) - centre, centred.shape[1])
    values = values[: min(shape)]
    return rank.count_before_gap(values, shape), max(rank.count_above_noise(values, shape), 1)


def complete(X: Array, most: int) -> Array:
    """A matrix with its NaN filled in from up to ``most`` principal components of the rest."""
    data, mask = tensor.split_missing(X)
    if mask is None:
        return X
    filled = np.where(mask > 0, data, data.sum(axis=0) / np.maximum(mask.sum(axis=0), 1))
    previous = np.inf
    for count in range(1, most + 1):
        axes = tensor.leading_rows(filled[None], count, 4)[0].T
        model = cp.alternate(data, mask, [filled @ axes, axes], None, 50, 1e-5)
        dof = mask.sum() - count * (sum(X.shape) - count)
        # A component that only fits noise would fill the gaps with noise.
        if dof <= 0 or (previous - model.rss) * dof < 3 * rank.white_peak(X.shape) * model.rss:
            break
        filled, previous = np.where(mask > 0, data, tensor.compose(model.factors)), model.rss
        if model.rss < 1e-13 * tensor.total(data):
            break
    return filled


def mode_spaces(signals: Array, count: int) -> list[Array]:
    """Per mode of a sample, the leading directions of these signals."""
    return [
        tensor.principal_axes(tensor.unfold(signals, mode, signals.ndim), count)[1]
        for mode in range(1, signals.ndim)
    ]
