"""Tell a calibrated band that has moved, or changed its width, from an interferent.

Such a change shares its other profiles with the compound. As a free interferent it would leave
the compound's amount undetermined. Here it has two parameters per band, and leaves it determined.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._core.memory import blocks
from fomlearn._core.typing import Array
from fomlearn._interferents import counting, thresholds
from fomlearn._interferents.band_fit import (
    BandFitter,
    Moved,
    is_within_limit,
    smooth_noise,
    usual_structure,
    with_basis,
)
from fomlearn._interferents.bands import FULL_WIDTH, Bands
from fomlearn._interferents.ladder import (
    Answer,
    Known,
    Ladder,
    Stage,
)
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import combine

# The level of the test of whether more interferents fit better than moved bands do.
_LEVEL = 0.01
# An interferent has taken a compound's place if it leaves less than this share of it.
_REPLACED = 0.25


def suspects(ladder: Ladder, counts: Array, bands: Bands, is_fixed: bool) -> Array:
    """Which samples are worth a fit with moved bands.

    At a sample's own count any significant change will do. If an interferent resembles a calibrated
    compound, it may itself be such a change. That shows at a lower count, or in that it has taken
    the compound's place.
    """
    found, resembles = np.zeros((2, len(counts)), dtype=bool)
    plain = ladder.stages[0].fit
    for stage in reversed(ladder.stages):
        is_last = counts[stage.rows] == stage.count
        if stage.count and not is_fixed and is_last.any():
            factors = [each[is_last] for each in stage.fit.factors]
            rows, like = stage.rows[is_last], _resembles(factors, bands)
            left, whole = bands.held(stage.fit.amounts[is_last]), bands.held(plain.amounts[rows])
            resembles[rows] = like.any(axis=1)
            found[rows] = np.any(like & (np.abs(left) < _REPLACED * np.abs(whole)), axis=1)
        rows = stage.rows[is_last | resembles[stage.rows]]
        if rows.size:
            own = stage if len(rows) == len(stage.rows) else stage.take(rows)
            found[rows] |= _score_test(own, bands, ladder.known, counts[rows] == stage.count)
    return found


def _resembles(factors: list[Array], bands: Bands) -> Array:
    """Whether each sample's interferents could pass for each calibrated compound."""
    cosines = [
        np.sum((tensor.orthonormal_rows(own.mT) @ tensor.unit_columns(known)[0]) ** 2, axis=1)
        for own, known in zip(factors, bands.profiles)
    ]
    # This is the squared cosine between a Gaussian band and itself, moved as far as may be.
    least = np.exp(-((FULL_WIDTH * thresholds.MOVED_FAR) ** 2) / 2)
    return np.prod(cosines, axis=0) > least


def _score_test(stage: Stage, bands: Bands, known: Known, is_last: Array) -> Array:
    """Below a sample's own count, a change must explain about as much as the next factor did."""
    summary, usual, owners = stage.summary, known.usual, bands.owners
    significant = special.chdtri(len(owners), thresholds.WHITE_LEVEL) * smooth_noise(stage, usual)
    # The standards' errors already hold the effect of a change that is no larger than theirs.
    as_standards = usual_structure(summary, usual)
    if stage.count and usual.structured:  # an interferent magnifies it, so a typical one counts
        own = tensor.energy(combine(stage.fit.amounts, stage.problem.basis) + known.offset)
        as_standards = usual.floor + usual.growth * own
    as_next = np.where(is_last & (not usual.structured), 0, summary.peak / thresholds.PARSIMONY)
    # In a very large sample the bands are tested a few at a time, to save memory.
    parts = blocks(len(bands.bands), 2 * stage.problem.X[0].size, 2**19)
    gains = [_gain(stage, bands, slice(2 * part.start, 2 * part.stop)) for part in parts]
    return np.sum(gains, axis=0) > np.max([significant, as_standards, as_next], axis=0)


def _gain(stage: Stage, bands: Bands, chosen: slice) -> Array:
    """How far these changes would lower the sum of squares, if the main one is not too large."""
    problem, fit, slopes = stage.problem, stage.fit, bands.slopes(chosen)
    padded = replace(fit, amounts=np.pad(fit.amounts, ((0, 0), (0, len(slopes)))))
    step, gain = rml.first_step(with_basis(problem, problem.basis, slopes), padded)
    in_amounts, in_bands = np.split(step, [len(problem.basis)], axis=1)
    held = bands.held(fit.amounts + in_amounts)[:, bands.owners[chosen]]
    main = np.arange(len(step)), np.argmax(in_bands**2 * tensor.energy(slopes), axis=1)
    return gain * (np.abs(in_bands[main]) < 1.5 * thresholds.MOVED_FAR * np.abs(held[main]))


def better_account(
    plain: Answer, richest: Stage, bands: Bands, known: Known, is_fixed: bool
) -> Moved | None:
    """Moved bands, if they explain one sample better than interferents alone do in ``plain``.

    ``richest`` is its fit with the most interferents that were counted, and ``is_fixed`` says that
    the user gave that number. A small change must fit as well as that. Failing one, a change that
    explains most of the misfit takes the place of a result that would be flagged anyway. It also
    takes the place of one in which an interferent has all but replaced the calibrated compound.
    """
    usual, other = known.usual, plain.stage.summary
    is_open = ~plain.determined | counting.is_overlapped(usual, other, plain.cost)
    is_sound = not is_open.any() and is_within_limit(plain.stage, usual)
    problem, second = replace(richest.problem, tol=plain.stage.problem.tol), None
    for moved in BandFitter(problem, richest, bands, known).fits(richest.count * is_fixed):
        own = moved.answer.stage
        explains = is_within_limit(own, usual)
        is_small = explains and moved.size <= thresholds.MOVED
        if is_small and _fits_as_well(moved.answer, plain, richest, usual, is_sound):
            return moved
        will_do = explains or own.summary.peak[0] * thresholds.GAP < moved.energy
        if is_sound:
            left = bands.held(plain.amounts)[0, moved.compound]
            whole = bands.held(moved.answer.amounts)[0, moved.compound]
            is_replaced = abs(left) < _REPLACED * abs(whole)
            if own.count < plain.stage.count:
                will_do = will_do and is_replaced
            else:  # the change is large and significant, which only white noise makes sure of
                will_do = explains and not usual.structured
            will_do = will_do and moved.distance <= thresholds.MOVED_FAR
        if will_do and (not second or _is_far_closer(own, second.answer.stage)):
            second = moved
    return second


def _is_far_closer(stage: Stage, other: Stage) -> bool:
    return bool(stage.summary.peak[0] * thresholds.WIDE_GAP < other.summary.peak[0])


def _fits_as_well(
    moved: Answer, plain: Answer, richest: Stage, usual: counting.Usual, is_sound: bool
) -> bool:
    own = moved.stage
    if usual.structured and not is_sound:
        return bool(counting.is_explained(usual, own.summary)[0])
    if usual.structured:  # the lower bound on the error decides, as it does between counts
        new, old = (np.sqrt(a.stage.summary.peak[0]) * a.cost.mean() for a in (moved, plain))
        return bool(new * (1 if own.count < plain.stage.count else thresholds.PARSIMONY) < old)
    extra = max(own.summary.dof[0] - richest.summary.dof[0], 1)
    allowed = special.chdtri(extra, _LEVEL) * smooth_noise(richest, usual)[0]
    return bool(own.summary.rss[0] - richest.summary.rss[0] < allowed)
