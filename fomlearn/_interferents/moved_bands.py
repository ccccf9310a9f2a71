"""Tell a calibrated band that has moved, or changed its width, from an interferent.

Such a change shares its other profiles with the compound. As a free interferent it would leave
the compound's amount undetermined. Here it has two parameters per band, and leaves it determined.
"""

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
    summarize,
)
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import Fit, combine

# The range of a band's shift and of its widening, as shares of its width.
_LOWEST, _HIGHEST = np.array([-1.0, -0.35]), np.array([1.0, 1.0])
# One step of the fit changes them by at most this much, and it takes at most so many steps.
_LONGEST_STEP, _MOST_STEPS = 0.25, 10
# The level of the test of whether interferents fit better than moved bands do.
_LEVEL = 0.01


@dataclass
class Moved:
    """One sample's answer with moved bands. Its amounts are those of the standards' basis."""

    answer: Answer
    #: The largest shift or widening, as a share of the band's width.
    size: float
    #: Per analyte, the variance of the result that the change itself leaves open.
    doubt: Array


def suspects(stage: Stage, bands: Bands, known: Known, is_last: Array) -> Array:
    """Which samples have a residual that moved bands could explain: a score test.

    At a sample's last count any significant change will do. At a lower one, it must explain half
    as much as the next interferent did.
    """
    problem, fit, summary = stage.problem, stage.fit, stage.summary
    slopes = bands.moved(np.zeros(len(bands.owners)))[1]
    wider = _with_basis(problem, np.concatenate([problem.basis, slopes]))
    step, gain = rml.first_step(wider, _padded_fit(fit, len(slopes)))
    usual = known.usual
    noise = np.maximum(summary.variance, usual.variance) * (1 + leverage(problem, fit.amounts))
    least = special.chdtri(len(slopes), thresholds.WHITE_LEVEL) * noise
    least = np.maximum(least, thresholds.ROUNDING * (summary.energy + usual.largest_energy))
    least = np.maximum(least, usual.structured * (usual.floor + usual.growth * summary.energy))
    least = np.maximum(least, np.where(is_last & (not usual.structured), 0, summary.peak / 2))
    n_basis = len(problem.basis)
    held = bands.base + (fit.amounts + step[:, :n_basis]) @ bands.mixing
    sizes = np.abs(step[:, n_basis:]) * np.sqrt(tensor.energy(slopes))
    rows, main = np.arange(len(step)), sizes.argmax(axis=1)
    possible = np.abs(step[rows, n_basis + main]) < 2 * thresholds.MOVED_FAR * np.abs(
        held[rows, bands.owners[main]]
    )
    return (gain > least) & possible


class _MovedLadder(Ladder):
    """The ladder of one sample, whose weights are fixed, with the changes as further parameters."""

    def __init__(
        self, problem: rml.Problem, energy: Array, known: Known, bands: Bands, free: Array
    ):
        self.plain, self.bands, self.free = problem, bands, free
        extra = (0, int(free.sum()))
        share = None if known.noise_share is None else np.pad(known.noise_share, extra)
        wider = Known(np.pad(known.readout, ((0, 0), extra)), known.usual, share)
        super().__init__(self.around(np.zeros(len(free))), energy, wider)
        self.changes: list[Array] = []

    def around(self, changes: Array) -> rml.Problem:
        """The problem that is linear in any further change."""
        added, slopes = self.bands.moved(changes)
        basis = self.plain.basis + combine(self.bands.mixing, added)
        moved = replace(self.plain, X=self.plain.X - combine(self.bands.base, added))
        return _with_basis(moved, np.concatenate([basis, slopes[self.free]]))

    def held(self, fit: Fit) -> Array:
        """The amount of each compound."""
        return self.bands.base + fit.amounts[0, : len(self.plain.basis)] @ self.bands.mixing

    def fitted(self, part: rml.Problem, rank: int, rows: Array) -> Stage:
        stage, changes = super().fitted(part, rank, rows), np.zeros(len(self.free))
        fit, problem, n_basis = stage.fit, stage.problem, len(self.plain.basis)
        for _ in range(_MOST_STEPS):
            held = self.held(fit)[self.bands.owners[self.free]]
            step = fit.amounts[0, n_basis:] / np.where(held == 0, np.inf, held)
            new = changes.copy()
            new[self.free] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            new = np.clip(new.reshape(-1, 2), _LOWEST, _HIGHEST).ravel()
            # What the linear terms miss is about the square of the step.
            missed = np.sum(((new - changes)[self.free] ** 2 * held) ** 2)
            if missed <= fit.rss[0] / problem.X.size:
                break
            changes, problem = new, replace(self.around(new), tol=part.tol)
            fit.amounts[0, n_basis:] = 0
            fit = rml.carry_on(problem, fit, min(part.max_iter, _MOST_STEPS))
        changes[self.free] += step
        self.changes.append(changes)
        return Stage(rows, problem, fit, summarize(problem, fit, self.energy))


def fit_moved(
    stage: Stage, tol: float, bands: Bands, known: Known, wanted: int | None
) -> Moved | None:
    """Fit one sample with up to this stage's interferents. None if no change is significant."""
    problem = replace(stage.problem, tol=tol)
    free = _possible_changes(stage, bands)
    most = stage.count
    for is_final in (False, True):
        if not free.any():
            return None
        ladder = _MovedLadder(problem, stage.summary.energy, known, bands, free)
        (answer,) = ladder.answers(ladder.climb(wanted, most), wanted is None)
        changes, held = ladder.changes[answer.stage.count], ladder.held(answer.stage.fit)
        n_basis, needed = len(problem.basis), free.copy()
        noise = answer.stage.summary.variance[0] * (
            1 + leverage(problem, answer.amounts[:, :n_basis])
        )
        sizes = (changes * held[bands.owners])[free]
        needed[free] = _significant(sizes, answer.inverse[0, n_basis:, n_basis:] * noise)
        if is_final or np.array_equal(needed, free):
            break
        free = needed
    doubt = _doubt(answer, bands, known, changes, held)
    answer = replace(answer, amounts=answer.amounts[:, :n_basis])
    return Moved(answer, float(np.abs(changes).max()), doubt)


def _possible_changes(stage: Stage, bands: Bands) -> Array:
    """The changes that the basis does not hold already, as it does if the standards' bands move."""
    slopes = bands.moved(np.zeros(len(bands.owners)))[1]
    columns = np.concatenate([stage.problem.basis, slopes]).reshape(-1, slopes[0].size)
    if stage.problem.mask is not None:
        columns = columns * (stage.problem.mask > 0).ravel()
    if len(columns) > columns.shape[1] / 2:
        return np.zeros(len(slopes), dtype=bool)
    own = np.abs(np.diag(np.linalg.qr(tensor.unit_columns(columns.T)[0], mode="r")))
    return own[-len(slopes) :] > thresholds.NEAR_COPY


def _significant(sizes: Array, covariance: Array) -> Array:
    """Backward elimination: set the least certain estimate to zero, until all others are certain."""
    kept = np.ones(len(sizes), dtype=bool)
    while kept.any():
        squares = np.where(kept, sizes**2 / np.maximum(np.diag(covariance), 1e-300), np.inf)
        weakest = squares.argmin()
        if squares[weakest] > special.chdtri(1, thresholds.WHITE_LEVEL):
            break
        share = covariance[weakest] / max(covariance[weakest, weakest], 1e-300)
        sizes = sizes - share * sizes[weakest]
        covariance = covariance - np.outer(share, covariance[weakest])
        kept[weakest] = False
    return kept


def _doubt(answer: Answer, bands: Bands, known: Known, changes: Array, held: Array) -> Array:
    """A wider band may have kept its height or its area. And the change could be a faint compound.

    Such a compound is about as large as the change. It can hardly be larger than the peak of the
    noise, since its own shape would then show.
    """
    problem, n_basis = answer.stage.problem, known.readout.shape[1]
    widening = np.bincount(bands.owners[1::2], changes[1::2], len(held))
    by_width = (known.readout @ np.linalg.pinv(bands.mixing).T) ** 2 @ (held * widening / 2) ** 2
    weights = 1.0 if problem.mask is None else problem.mask[0]
    energy = np.sum(weights * combine(held, bands.moved(changes)[0]) ** 2)
    hidden = min(energy, counting.noise_peak(known.usual, answer.stage.summary)[0])
    inverse = answer.inverse[0, :n_basis, :n_basis]
    return by_width + hidden * np.vecdot(known.readout @ inverse, known.readout)


def is_better(moved: Moved, plain: Answer, known: Known) -> bool:
    """Whether moved bands are the better account of one sample than interferents alone."""
    own, other, usual = moved.answer.stage, plain.stage, known.usual
    is_sound = plain.determined.all() and counting.is_explained(usual, other.summary)[0]
    is_sound &= not counting.is_overlapped(usual, other.summary, plain.cost).any()
    explains = counting.residual_headroom(usual, own.summary)[0][0] >= 1
    if not is_sound:
        is_closer = own.summary.peak[0] * thresholds.GAP < other.summary.peak[0]
        return bool((explains or is_closer) and moved.answer.determined.all())
    is_fewer = own.count < other.count
    if not moved.answer.determined.all():
        return False
    if moved.size > (thresholds.MOVED_FAR if is_fewer else thresholds.MOVED):
        return False
    if usual.structured:
        new, old = (
            np.sqrt(each.stage.summary.peak[0]) * each.cost.mean() for each in (moved.answer, plain)
        )
        return bool(new * thresholds.PARSIMONY < old or (is_fewer and new < old))
    if not is_fewer:
        return True
    extra = max(own.summary.dof[0] - other.summary.dof[0], 1)
    noise = other.summary.variance[0] * (1 + leverage(own.problem, own.fit.amounts)[0])
    return bool(own.summary.rss[0] - other.summary.rss[0] < special.chdtri(extra, _LEVEL) * noise)


def _with_basis(problem: rml.Problem, basis: Array) -> rml.Problem:
    gram = problem.inverse_gram
    gram = None if gram is None else np.pad(gram, (0, len(basis) - len(gram)))
    return replace(problem, basis=basis, inverse_gram=gram)


def _padded_fit(fit: Fit, extra: int) -> Fit:
    return replace(fit, amounts=np.pad(fit.amounts, ((0, 0), (0, extra))))
