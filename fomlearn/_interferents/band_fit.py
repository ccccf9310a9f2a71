"""Fit one sample with a shift and a widening for each calibrated band, and with interferents."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._interferents import counting, thresholds
from fomlearn._interferents.bands import Bands
from fomlearn._interferents.ladder import (
    Answer,
    Known,
    Ladder,
    Stage,
    leverage,
    linearized,
    summarize,
)
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import Fit, combine

# The lowest shift and widening of a band, as shares of its width. The highest are 1.
_LOWEST = np.array([-1.0, -0.5])
# One step of the fit changes them by at most this much, and it takes at most so many steps.
_LONGEST_STEP, _MOST_STEPS = 0.25, 10


@dataclass
class Moved:
    """One sample's answer with moved bands. Its amounts are those of the standards' basis."""

    answer: Answer
    #: The largest shift or widening, as a share of its band's width.
    size: float
    #: The compound whose signal has changed the most, and its distance over all modes.
    compound: int
    distance: float
    #: The weighted sum of squares of what the changes add to the signal.
    energy: float
    #: Per analyte, the variance of the result that the change itself leaves open.
    doubt: Array


def usual_structure(summary: counting.SignalResiduals, usual: counting.Usual) -> Array:
    """The largest structure that a standard like each of these samples might show."""
    peak = np.maximum(usual.floor + usual.growth * summary.energy, usual.highest)
    return usual.structured * thresholds.PEAK_MARGIN * peak


def is_within_limit(stage: Stage, usual: counting.Usual) -> bool:
    return bool(np.min(counting.residual_headroom(usual, stage.summary)) >= 1)


def smooth_noise(stage: Stage, usual: counting.Usual) -> Array:
    """The variance along a smooth direction, in which the calibrated profiles have errors too."""
    summary, inherited = stage.summary, leverage(stage.problem, stage.fit.amounts)
    variance = np.maximum(summary.variance, usual.variance) * (1 + np.minimum(inherited, 2))
    return variance + thresholds.ROUNDING * (summary.energy + usual.largest_energy)


class BandFitter:
    """Fits one sample under fixed weights, with the bands' changes as further parameters.

    The last amounts of a fit are the changes that remain to be made, each times the amount of its
    compound.
    """

    def __init__(self, problem: rml.Problem, richest: Stage, bands: Bands, known: Known) -> None:
        self.plain, self.richest, self.bands, self.known = problem, richest, bands, known
        self.n_basis, self.energy = len(problem.basis), richest.summary.energy

    def fits(self, fewest: int) -> Iterator[Moved]:
        """For each number of interferents, the fit with those changes that are significant."""
        free = self._possible_changes()
        if not free.any():
            return
        linear = self._around(np.zeros(len(free)), free)
        ladder = Ladder(linear, self.energy, self._known(free))
        for rank in range(self.richest.count + 1):
            ladder.residuals(rank, np.arange(1))
            stage = ladder.stages[rank].take(np.arange(1))
            change = combine(stage.fit.amounts[:, self.n_basis :], linear.basis[self.n_basis :])
            # A change cannot be the main fault if it is smaller than what it leaves.
            is_main = self._energy(change) > stage.summary.peak[0]
            is_main = is_main or is_within_limit(stage, self.known.usual)
            if rank >= fewest and is_main and (found := self._pruned(stage, free)):
                yield found

    def _possible_changes(self) -> Array:
        """Those that the basis does not hold already, as it does if the standards' bands move."""
        slopes, mask = self.bands.slopes(slice(None)), self.plain.mask
        columns = np.concatenate([self.plain.basis, slopes]).reshape(-1, slopes[0].size)
        columns = columns if mask is None else columns * (mask > 0).ravel()
        if len(columns) > columns.shape[1] / 2:
            return np.zeros(len(slopes), dtype=bool)
        own = np.abs(np.diag(np.linalg.qr(tensor.unit_columns(columns.T)[0], mode="r")))
        return own[self.n_basis :] > thresholds.NEAR_COPY

    def _known(self, free: Array) -> Known:
        extra, share = (0, int(free.sum())), self.known.noise_share
        readout = np.pad(self.known.readout, ((0, 0), extra))
        return Known(readout, self.known.usual, None if share is None else np.pad(share, extra))

    def _around(self, changes: Array, free: Array) -> rml.Problem:
        """The problem that is linear in any further change."""
        added, slopes = self.bands.moved(changes, free)
        moved = replace(self.plain, X=self.plain.X - combine(self.bands.base, added))
        return with_basis(moved, moved.basis + combine(self.bands.mixing, added), slopes)

    def _energy(self, signal: Array) -> float:
        return float(np.sum(signal**2 * (1 if self.plain.mask is None else self.plain.mask)))

    def _held(self, fit: Fit) -> Array:
        """The amount of each compound."""
        return self.bands.held(fit.amounts)[0]

    def _pruned(self, stage: Stage, free: Array) -> Moved | None:
        """Drop the changes that are not significant, and refit, until all that are left are."""
        changes = np.zeros(len(free))
        while True:
            readout, noise = self._known(free).readout, smooth_noise(stage, self.known.usual)
            inverse = rml.differentiate(stage.problem, stage.fit, readout, None)[2]
            covariance = inverse[0, self.n_basis :, self.n_basis :] * noise
            sizes = (changes * self._held(stage.fit)[self.bands.owners])[free]
            kept = _significant(sizes + stage.fit.amounts[0, self.n_basis :], covariance)
            if not kept.any():
                return None
            if kept.all() and changes.any():
                break
            free = free.copy()
            free[free] = kept
            settled = self._settled(stage.fit, changes * free, free)
            if settled is None or not settled[1].any():
                return None
            stage, changes = settled
        answer = linearized(stage, self._known(free))
        if not answer.determined.all():
            return None
        return self._described(answer, changes, free)

    def _described(self, answer: Answer, changes: Array, free: Array) -> Moved:
        bands, stage, summary = self.bands, answer.stage, answer.stage.summary
        added = (bands.moved(changes, free)[0].T * self._held(stage.fit)).T
        energy = self._energy(added.sum(axis=0))
        doubt = self._doubt(stage, changes, energy)
        # The change is not modelled exactly. What that leaves is in doubt, and is no fault.
        beyond_noise = max(summary.peak[0] - summary.edge[0] * summary.variance[0] / 2, 0)
        inexact = min(
            thresholds.SMALL_MISFIT * energy,
            summary.rss[0] - summary.dof[0] * self.known.usual.variance,
        )
        inexact = max(inexact, 0) * (beyond_noise > 0)
        summary.rss, summary.peak = summary.rss - inexact, summary.peak - min(inexact, beyond_noise)
        readout, inverse = self.known.readout, answer.inverse[0, : self.n_basis, : self.n_basis]
        compound, in_modes = int(tensor.energy(added).argmax()), np.zeros(stage.problem.X.ndim - 1)
        modes = np.repeat([each.mode for each in bands.bands], 2)
        np.maximum.at(in_modes, modes, np.abs(changes) * (bands.owners == compound))
        return Moved(
            answer=replace(answer, amounts=answer.amounts[:, : self.n_basis]),
            size=float(np.abs(changes).max()),
            distance=float(np.linalg.norm(in_modes)),
            compound=compound,
            energy=energy,
            doubt=doubt + inexact * np.vecdot(readout @ inverse, readout),
        )

    def _settled(self, fit: Fit, changes: Array, free: Array) -> tuple[Stage, Array] | None:
        """Gauss-Newton steps on the free changes. None if they do not settle within their range."""
        for n_steps in range(_MOST_STEPS):
            problem = self._around(changes, free)
            amounts = np.pad(fit.amounts[:, : self.n_basis], ((0, 0), (0, free.sum())))
            fit = rml.carry_on(problem, replace(fit, amounts=amounts), 4 * _MOST_STEPS)
            held, new = self._held(fit)[self.bands.owners[free]], changes.copy()
            step = fit.amounts[0, self.n_basis :] / np.where(held == 0, np.inf, held)
            # What the linear terms miss is about the square of the step.
            is_enough = np.sum((step**2 * held) ** 2) <= fit.rss[0] / problem.X.size
            if n_steps and is_enough and np.abs(step).max() < thresholds.NEAR_COPY:
                fit = fit if fit.converged[0] else rml.refine(problem, fit)
                summary = summarize(problem, fit, self.energy)
                return Stage(np.arange(1), problem, fit, summary), changes
            new[free] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            new = np.clip(new.reshape(-1, 2), _LOWEST, 1).ravel()
            changes = new
        return None

    def _doubt(self, stage: Stage, changes: Array, energy: float) -> Array:
        """A wider band may have kept its height or its area, and a change may be a faint compound.

        Such a compound is about as large as the change, beyond any that the standards show. Its own
        shape would show if it were larger than the noise's peak. One that is very like the analyte
        in every mode can be three times that large, but cannot explain a much larger change.
        """
        bands, readout = self.bands, self.known.readout
        held, shares = self._held(stage.fit), [each.share for each in bands.bands]
        widening = np.bincount(bands.owners[1::2], changes[1::2] * shares, len(held))
        by_width = (readout @ np.linalg.pinv(bands.mixing).T) ** 2 @ (held * widening / 2) ** 2
        unseen = max(counting.noise_peak(self.known.usual, stage.summary)[0], stage.summary.peak[0])
        modes = {band.mode for band, own in zip(bands.bands, changes.reshape(-1, 2)) if own.any()}
        unusual = max(energy - usual_structure(stage.summary, self.known.usual)[0], 0)
        hidden = min(unusual, unseen / 3)  # a size that is uniform has a third of the square
        if len(modes) > 1:
            hidden = max(hidden, unusual * np.exp(-unusual / (9 * unseen)))
        clean = rml.fit_without_interferents(self.plain)
        norms = rml.variance_factors(self.plain, clean, readout)
        return by_width + hidden * (norms * rml.clean_norms(self.plain.basis, readout))[0]


def _significant(sizes: Array, covariance: Array) -> Array:
    """Backward elimination: set the least certain estimate to zero, until all are certain."""
    kept = np.ones(len(sizes), dtype=bool)
    while kept.any():
        variances = np.where(kept, np.maximum(np.diag(covariance), 1e-30 * sizes**2 + 1e-300), 1)
        squares = np.where(kept, sizes**2 / variances, np.inf)
        weakest = squares.argmin()
        if squares[weakest] > special.chdtri(1, thresholds.WHITE_LEVEL):
            break
        share = covariance[weakest] / max(covariance[weakest, weakest], 1e-300)
        sizes = sizes - share * sizes[weakest]
        covariance = covariance - np.outer(share, covariance[weakest])
        kept[weakest] = False
    return kept


def with_basis(problem: rml.Problem, basis: Array, slopes: Array) -> rml.Problem:
    gram = problem.inverse_gram
    gram = None if gram is None else np.pad(gram, (0, len(slopes)))
    return replace(problem, basis=np.concatenate([basis, slopes]), inverse_gram=gram)
