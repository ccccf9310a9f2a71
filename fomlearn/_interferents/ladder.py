"""Fit multilinear samples with one interferent more at a time, and choose each sample's count."""

from dataclasses import dataclass, replace

import numpy as np

from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.typing import Array
from fomlearn._interferents import counting, thresholds
from fomlearn._interferents.cell_noise import CellNoise
from fomlearn._interferents.counting import SignalResiduals, Usual
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import Fit

# A factor too many drifts for ever, so the search gives each count this long; the chosen one
# then runs to convergence.
_SEARCH_ITERATIONS = 40
# Under coloured noise most counts are fitted only to be compared, by sizes that must differ by 25%.
_SEARCH_TOL = 1e-4


@dataclass(frozen=True)
class Known:
    """What the standards have shown. `Signals` describes the fields."""

    readout: Array
    usual: Usual
    noise_share: Array | None = None
    noise: CellNoise | None = None
    offset: Array | float = 0.0


@dataclass
class Stage:
    """Some samples, fitted with one number of interferents under the weights of ``problem``."""

    rows: Array
    problem: rml.Problem
    fit: Fit
    summary: SignalResiduals

    @property
    def count(self) -> int:
        return self.fit.factors[0].shape[2]

    def take(self, rows: Array) -> "Stage":
        where = self.rows.searchsorted(rows)
        return Stage(rows, self.problem.take(where), self.fit.take(where), self.summary.take(where))


@dataclass
class Answer:
    """A stage at its minimum, with what it says about the analytes."""

    stage: Stage
    amounts: Array
    gradient: Array
    #: The inverse of the normal matrix, and the norm of the gradient relative to a clean sample's.
    inverse: Array
    cost: Array
    determined: Array

    def take(self, rows: Array) -> "Answer":
        where = self.stage.rows.searchsorted(rows)
        arrays = self.amounts, self.gradient, self.inverse, self.cost, self.determined
        return Answer(self.stage.take(rows), *(a[where] if len(a) > 1 else a for a in arrays))


def leverage(problem: rml.Problem, amounts: Array) -> Array:
    if problem.inverse_gram is None:
        return np.zeros(len(amounts))
    return np.vecdot(amounts @ problem.inverse_gram, amounts)


def summarize(problem: rml.Problem, fit: Fit, energy: Array) -> SignalResiduals:
    residual, shape = problem.residual(fit), problem.X.shape[1:]
    used = len(problem.basis) + rml.n_parameters(shape, fit.factors[0].shape[2])
    aligned, n_aligned = np.zeros(len(residual)), 0
    for free in range(len(shape)):
        part = residual
        for mode, space in reversed(list(enumerate(problem.spaces))):
            part = part if mode == free else tensor.mode_product(part, space.T, mode + 1)
        aligned, n_aligned = aligned + tensor.energy(part), n_aligned + part[0].size
    return SignalResiduals.of(
        peak=tensor.peak(residual),
        rss=tensor.energy(residual),
        dof=problem.n_measured() - used,
        energy=energy,
        shape=shape,
        leverage=leverage(problem, fit.amounts),
        aligned=aligned / n_aligned,
        n_aligned=n_aligned,
        usual_leverage=problem.usual_leverage,
    )


def weighted(
    problem: rml.Problem, noise: CellNoise, signal: Array, leverages: Array
) -> rml.Problem:
    """The problem with the weights that suit the noise of this signal."""
    weights = noise.weights(signal, leverages)
    weights = weights if problem.mask is None else weights * (problem.mask > 0)
    return replace(problem, mask=weights, basis_noise=noise.usual)


class Ladder:
    """Fits of growing rank, each for the samples that still need it."""

    def __init__(self, problem: rml.Problem, energy: Array, known: Known) -> None:
        self.problem, self.energy, self.known = problem, energy, known
        self.is_rough = known.usual.structured and problem.tol < _SEARCH_TOL
        self.stages: list[Stage] = []

    def climb(self, wanted: int | None, most: int) -> Array:
        """Each sample's number of interferents. ``wanted`` is None to choose it."""
        n_samples = len(self.problem.X)
        if wanted is None:
            usual = self.known.usual
            return counting.count_interferents(usual, n_samples, most, self.residuals, self._cost)
        for rank in range(wanted + 1):
            self.residuals(rank, np.arange(n_samples))
        return np.full(n_samples, wanted)

    def residuals(self, rank: int, rows: Array) -> SignalResiduals:
        """Add the next stage, for these samples."""
        part = self.problem.take(rows)
        part = replace(part, tol=_SEARCH_TOL) if self.is_rough else part
        self.stages.append(self._fitted(part, rank, rows))
        return self.stages[-1].summary

    def _cost(self, rank: int, rows: Array) -> Array:
        stage = self.stages[rank].take(rows)
        relative = rml.variance_factors(stage.problem, stage.fit, self.known.readout)
        return np.sqrt(np.mean(relative, axis=1))

    def _fitted(self, part: rml.Problem, rank: int, rows: Array) -> Stage:
        """The next stage. Uneven noise weights the cells by their readings, and then by the fit.

        Weights from the readings favour those that noise has lowered, so they serve only to start.
        """
        noise, offset, energy = self.known.noise, self.known.offset, self.energy[rows]
        if not rank:
            fit = rml.fit_without_interferents(part)
            if noise is not None:
                part = weighted(part, noise, part.fitted(fit) + offset, leverage(part, fit.amounts))
                fit = rml.fit_without_interferents(part)
            return Stage(rows, part, fit, summarize(part, fit, energy))
        previous = self.stages[rank - 1].take(rows)
        if noise is None:
            return self._searched(part, rank, previous)
        rough = replace(part, tol=max(part.tol, _SEARCH_TOL))
        start = weighted(rough, noise, part.X + offset, leverage(part, previous.fit.amounts))
        fit = self._searched(start, rank, previous).fit
        part = weighted(part, noise, part.fitted(fit) + offset, leverage(part, fit.amounts))
        fit = rml.carry_on(part, fit, min(part.max_iter, _SEARCH_ITERATIONS))
        return Stage(rows, part, fit, summarize(part, fit, energy))

    def _searched(self, part: rml.Problem, rank: int, previous: Stage) -> Stage:
        """The best of several starts. ``previous`` has one interferent fewer, and is used up."""
        usual, summary, energy = self.known.usual, previous.summary, self.energy[previous.rows]

        def is_final(which: Array, found: Fit) -> Array:
            new = summarize(part.take(which), found, energy[which])
            summary.put(which, new)
            return counting.is_noise(usual, new)

        most = min(part.max_iter, _SEARCH_ITERATIONS)
        fit = rml.fit_interferents(part, rank, previous.fit, is_final, most, usual.structured)
        return Stage(previous.rows, part, fit, summary)

    def _answer(self, rank: int, rows: Array) -> Answer:
        """Run these samples' fits to convergence, and linearize them."""
        stage = self.stages[rank].take(rows)
        stage.problem = part = replace(stage.problem, tol=self.problem.tol)
        cut_short = ~stage.fit.converged & (part.max_iter > _SEARCH_ITERATIONS)
        slow = (cut_short | (self.is_rough and rank > 0)).nonzero()[0]
        if slow.size:
            fit = rml.refine(part.take(slow), stage.fit.take(slow))
            stage.fit.put(slow, fit)
            stage.summary.put(slow, summarize(part.take(slow), fit, self.energy[rows][slow]))
        if self.known.noise is None or rank:
            return linearized(stage, self.known)
        # The standards were read without weights, and so is a sample that is like them.
        plain = self.problem.take(rows)
        found = linearized(
            Stage(rows, plain, rml.fit_without_interferents(plain), stage.summary), self.known
        )
        return replace(found, stage=stage)

    def answers(self, counts: Array, may_step_down: bool) -> list[Answer]:
        """An answer for each count. A count that leaves an analyte open may give way to a lower.

        It does so if the lower one explains the sample within the limits of the flag. It also does
        if it says next to nothing of any analyte, and the lower one leaves only a small part of the
        signal. That result stays marked as not determined.
        """
        counts, found = counts.copy(), []
        trusted = np.ones((len(counts), 1), dtype=bool)
        for rank in range(counts.max(), -1, -1):
            rows = np.flatnonzero(counts == rank)
            if not rows.size:
                continue
            answer = self._answer(rank, rows)
            is_lost = answer.cost > min(thresholds.LOST_SENSITIVITY)
            is_open = is_lost | ~answer.determined
            if may_step_down and rank and is_open.any():
                lower = self.stages[rank - 1].take(rows).summary
                is_near = counting.residual_headroom(self.known.usual, lower)[0] >= 1
                is_small = lower.peak < thresholds.SMALL_MISFIT * lower.energy
                is_void = np.all(is_lost & ~answer.determined, axis=1)
                down = np.where(is_near, is_open.any(axis=1), is_small & is_void)
                counts[rows[down]] -= 1
                trusted[rows[down & ~is_near]] = False
                rows = rows[~down]
                if not rows.size:
                    continue
                answer = answer.take(rows)
            found.append(replace(answer, determined=answer.determined & trusted[rows]))
        return found


def linearized(stage: Stage, known: Known) -> Answer:
    problem, fit, summary = stage.problem, stage.fit, stage.summary
    readout, share = known.readout, known.noise_share
    amounts, gradient, inverse = rml.differentiate(problem, fit, readout, share)
    # Without noise to speak of, the probe would only see rounding error.
    noise = np.maximum(summary.variance, 1e-13 * summary.energy)
    determined = rml.is_determined(problem, fit, inverse, readout, noise, share)
    cost = np.sqrt(squared_norm(gradient) / rml.clean_norms(problem.basis, readout))
    return Answer(stage, amounts, gradient, inverse, cost, determined)
