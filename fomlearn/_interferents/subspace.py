"""The space that the standards' signals span, as a model of X for U-PLS and N-PLS."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._interferents import counting, thresholds
from fomlearn._interferents.bands import Bands
from fomlearn._interferents.cp_selection import Candidates
from fomlearn._interferents.resolution import Search
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import cp

# PARAFAC also fits a background only if more standards than this are left over.
_FEW_SPARE = 2


@dataclass(frozen=True)
class Basis:
    """Orthonormal rows that span the standards' signals, with the size of each."""

    basis: Array
    sizes: Array
    #: Per standard: the share of its dof that the basis took, and its leverage on the basis.
    spent: Array
    leverage: Array
    #: The share of the noise that the basis still holds, and the standards that are left over.
    noise_kept: float
    spare: int


def signal_basis(
    X: Array,
    centred: Array,
    measured: Array,
    solutions: Array | None,
    centre: bool,
    n_latent: int,
    search: Search,
) -> Basis:
    """PLS loadings will not do as a basis. They may omit a compound that does not disturb the
    analyte, and those of N-PLS need not span the signals at all.
    """
    n, distinct = len(X), centred[:, measured]
    if solutions is not None:  # repeated readings can share their noise, which is no compound
        members = solutions == np.arange(solutions.max() + 1)[:, None]
        distinct = members @ distinct / np.sqrt(members.sum(axis=1, keepdims=True))
    spare, kept = len(distinct) - centre, 1.0
    if n >= 3:
        before_gap, above_noise = signal_rank(distinct, centre)
        count = max(before_gap, min(n_latent, above_noise))
        count = max(min(count, spare - 1, int(measured.sum())), 1)
        scores = tensor.principal_axes(centred, count)[1]
        signals = scores.T @ centred
        rss = max(tensor.total(centred) - tensor.total(signals), 0)
        noise = rss / max((n - centre - count) * measured.sum(), 1)
        signals = np.where(measured, signals, np.nan).reshape(count, *X.shape[1:])
        signals, kept = denoise(signals, noise)
        own = np.vecdot(scores, scores)
        spent, leverage = np.minimum(np.outer([kept, 1], own) + centre / n, 0.9)
    else:  # one or two standards are their own basis, noise and all, unless it is multilinear
        rng = np.random.default_rng(0)
        fits = Candidates(*tensor.split_missing(X), rng, search.max_iter, search.tol)
        found = fits.choose(1, 6).factors if n > 1 else fits.fit(1).factors
        count, signals = min(found[0].shape[1], n), tensor.compose(found).reshape(n, -1) * measured
        spent = leverage = np.zeros(n)
    _, sizes, basis = np.linalg.svd(signals.reshape(len(signals), -1), full_matrices=False)
    return Basis(basis[:count], sizes[:count], spent, leverage, kept, spare - count)


def needs_offset(centred: Array, mean: Array, count: int) -> bool:
    """Whether the standards are to be centred before ``count`` components model their signals.

    With few standards the mean takes up their misfit, which is then extrapolated to every blank.
    So it is used only if they show a background that they share.
    """
    spare = len(centred) - 1 - count
    if not 0 < spare <= _FEW_SPARE:
        return True
    with_mean, without = (
        tensor.principal_axes(each, 1)[0][count:].sum() for each in (centred, centred + mean)
    )
    return bool(without - with_mean > special.fdtri(1, spare, 0.95) * with_mean / spare)


def signal_rank(centred: Array, centre: bool) -> tuple[int, int]:
    """How many principal components precede the last gap, and how many exceed white noise."""
    values = tensor.principal_axes(centred, 1)[0]
    shape = (len(centred) - centre, centred.shape[1])
    values = values[: min(shape)]
    before_gap, count = (
        counting.count_before_gap(values, shape),
        counting.count_above_noise(values, shape),
    )
    # With many cells, noise lifts all values alike, and a gap shows only above that level.
    lifted = values - values[-1]
    if 0 < count <= len(values) - 3 and lifted[count - 1] > 2 * thresholds.GAP * lifted[count]:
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
        if dof <= 0 or (previous - model.rss) * dof < 3 * counting.white_peak(X.shape) * model.rss:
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
        model = Candidates(signals, mask, np.random.default_rng(0), 50, 1e-6).fit(len(signals))
        if model.rss > 1.5 * noise * mask.sum() or not noise:
            return signals, 1.0
        kept = len(signals) * sum(shape) / mask.sum()
        return tensor.compose(model.factors) * mask, min(kept, 1.0)
    for mode in range(1, signals.ndim):
        flat = tensor.unfold(signals, mode, signals.ndim)
        values, axes = tensor.principal_axes(flat, len(flat))
        count = max(counting.count_above_noise(values, flat.shape), len(signals))
        if 2 * count < min(flat.shape):
            core = tensor.mode_product(signals, axes[:, :count].T, mode)
            signals = tensor.mode_product(core, axes[:, :count], mode)
        ranks.append(count if 2 * count < min(flat.shape) else len(flat))
    kept = np.prod(ranks) + np.dot(ranks, np.subtract(shape, ranks)) / len(signals)
    return signals, float(min(kept / np.prod(shape), 1))


def bands_of(basis: Array, sizes: Array, offset: Array, measured: Array) -> Bands | None:
    """The compounds that make up an orthonormal basis, by PARAFAC. None if they cannot be told."""
    count = len(basis)
    if count > min(basis.shape[1:]):
        return None
    data, mask = tensor.split_missing(np.where(measured, (basis.T * sizes).T, np.nan))
    if count == 1 and mask is None:
        size, profiles = tensor.rank_one(data)
        factors = [size[:, None], *(each[0] for each in profiles)]
    else:
        factors = Candidates(data, mask, np.random.default_rng(0), 30, 1e-5).fit(count).factors
    if cp.is_degenerate(factors) or not cp.alive(factors).all():
        return None
    mixing = factors[0] / np.maximum(sizes, 1e-150)[:, None]
    base = basis.reshape(count, -1) @ offset.ravel() @ mixing
    return Bands.of(factors[1:], mixing, base, measured)


def mode_spaces(signals: Array, count: int) -> list[Array]:
    """Per mode of a sample, the leading directions of these signals."""
    return [
        tensor.principal_axes(tensor.unfold(signals, mode, signals.ndim), count)[1]
        for mode in range(1, signals.ndim)
    ]
