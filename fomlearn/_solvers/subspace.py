"""The space that the standards' signals span, as a model of X for U-PLS and N-PLS."""

import numpy as np

from fomlearn._solvers import cp, rank, tensor
from fomlearn._solvers.cp_selection import Standards
from fomlearn._typing import Array


def signal_rank(centred: Array, centre: bool) -> tuple[int, int]:
    """How many principal components precede the last gap, and how many exceed white noise."""
    values = tensor.principal_axes(centred, 1)[0]
    shape = (len(centred) - centre, centred.shape[1])
    values = values[: min(shape)]
    before_gap, count = rank.count_before_gap(values, shape), rank.count_above_noise(values, shape)
    # With many cells, noise lifts all values alike, and a gap shows only above that level.
    lifted = values - values[-1]
    if 0 < count <= len(values) - 3 and lifted[count - 1] > 2 * rank.GAP * lifted[count]:
        before_gap = count
    if before_gap > len(values) - 3:
        # Too few values are left to tell a minor compound from the standards' misfit, and a basis
        # that takes up the misfit would hide what to expect of a test sample.
        before_gap = min(before_gap, int(np.sum(values > 0.03 * values[0])))
    return before_gap, max(count, 1)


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


def denoise(signals: Array, noise: float) -> tuple[Array, float]:
    """Keep the directions of each mode that stand above noise; also give the share of noise left.

    A principal component of n standards holds a full cell's noise in every cell. With many cells
    that leaves a trace of the analyte in a test sample's residual, which looks like an interferent.
    NaN cells come back as zeros. ``noise`` is the variance of a cell.
    """
    (signals, mask), shape, ranks = tensor.split_missing(signals), signals.shape[1:], []
    if mask is not None:  # gaps hide the low rank, unless a multilinear model can bridge them
        if min(shape) <= 2 * len(signals):
            return signals, 1.0
        model = Standards(signals, mask, np.random.default_rng(0), 50, 1e-6).fit(len(signals))
        if model.rss > 1.5 * noise * mask.sum() or not noise:
            return signals, 1.0
        kept = len(signals) * sum(shape) / mask.sum()
        return tensor.compose(model.factors) * mask, min(kept, 1.0)
    for mode in range(1, signals.ndim):
        flat = tensor.unfold(signals, mode, signals.ndim)
        values, axes = tensor.principal_axes(flat, len(flat))
        count = max(rank.count_above_noise(values, flat.shape), len(signals))
        if 2 * count < min(flat.shape):
            core = tensor.mode_product(signals, axes[:, :count].T, mode)
            signals = tensor.mode_product(core, axes[:, :count], mode)
        ranks.append(count if 2 * count < min(flat.shape) else len(flat))
    kept = np.prod(ranks) + np.dot(ranks, np.subtract(shape, ranks)) / len(signals)
    return signals, float(min(kept / np.prod(shape), 1))


def mode_spaces(signals: Array, count: int) -> list[Array]:
    """Per mode of a sample, the leading directions of these signals."""
    return [
        tensor.principal_axes(tensor.unfold(signals, mode, signals.ndim), count)[1]
        for mode in range(1, signals.ndim)
    ]
