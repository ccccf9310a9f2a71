"""Resolve multilinear test samples: choose the interferents, then linearize the amounts."""

from dataclasses import dataclass

import numpy as np

from fomlearn._solvers import rml, tensor
from fomlearn._solvers.gauss_newton import Fit
from fomlearn._solvers.rank import Residuals, count_interferents, is_noise
from fomlearn._typing import Array

# A factor too many drifts for ever, so the search gives each count this long; the chosen one
# then runs to convergence.
_SEARCH_ITERATIONS = 40


@dataclass
class Resolved:
    """Samples that have the same number of interferents."""

    rows: Array
    amounts: Array  # (n, n_basis)
    gradient: Array  # (n or 1, n_analytes, *shape)
    left: Residuals
    converged: Array
    factors: list[Array]  # the interferents, (n, size of the mode, count)
    reliable: Array | bool = True
    profiles: Array | None = None  # for a run: the calibrated compounds over time


def summarize(problem: rml.Problem, fit: Fit, signal: Array) -> Residuals:
    left, shape = problem.residual(fit), problem.X.shape[1:]
    used = len(problem.basis) + rml.n_parameters(shape, fit.factors[0].shape[2])
    peak = tensor.rank_one(left)[0] ** 2
    leverage = 0.0
    if problem.inverse_gram is not None:
        leverage = np.vecdot(fit.amounts @ problem.inverse_gram, fit.amounts)
    dof = problem.n_measured() - used
    aligned, n_aligned = np.zeros(len(left)), 0
    for free in range(len(shape)):
        part = left
        for mode, space in reversed(list(enumerate(problem.spaces))):
            part = part if mode == free else tensor.mode_product(part, space.T, mode + 1)
        aligned, n_aligned = aligned + tensor.energy(part), n_aligned + part[0].size
    rss = tensor.energy(left)
    return Residuals.of(peak, rss, dof, signal, shape, leverage, aligned / n_aligned, n_aligned)


class _Search:
    """Fits of growing rank, each for the samples that still need it."""

    def __init__(
        self, problem: rml.Problem, signal: Array, readout: Array, standards: dict[str, float]
    ) -> None:
        self.problem, self.signal = problem, signal
        self.readout, self.standards = readout, standards
        self.stages: list[tuple[Array, Fit, Residuals]] = []

    def stage(self, rank: int, rows: Array) -> tuple[Fit, Residuals]:
        held, fit, left = self.stages[rank]
        where = np.searchsorted(held, rows)
        return fit.take(where), left.take(where)

    def residuals(self, rank: int, rows: Array) -> Residuals:
        part, signal = self.problem.take(rows), self.signal[rows]
        if not rank:
            fit = rml.fit_without_interferents(part)
            left = summarize(part, fit, signal)
        else:
            previous, left = self.stage(rank - 1, rows)

            def is_final(which: Array, found: Fit) -> Array:
                summary = summarize(part.take(which), found, signal[which])
                left.put(which, summary)
                return is_noise(self.standards, summary)

            most = min(part.max_iter, _SEARCH_ITERATIONS)
            fit = rml.fit_interferents(part, rank, previous, is_final, most)
        self.stages.append((rows, fit, left))
        return left

    def cost(self, rank: int, rows: Array) -> Array:
        part, fit = self.problem.take(rows), self.stage(rank, rows)[0]
        relative = rml.variance_factors(part, fit, self.readout)
        return np.sqrt(np.mean(relative, axis=1))


def resolve(
    problem: rml.Problem,
    signal: Array,
    readout: Array,
    standards: dict[str, float],
    n_interferents: int | None,
    most: int,
    noise_share: Array | None = None,
) -> list[Resolved]:
    """Resolve a batch with a given number of interferents, or with the best up to ``most``."""
    search, everyone = _Search(problem, signal, readout, standards), np.arange(len(problem.X))
    if n_interferents is None:
        counts = count_interferents(standards, len(everyone), most, search.residuals, search.cost)
    else:
        counts = np.full(len(everyone), n_interferents)
        for rank in range(n_interferents + 1):
            search.residuals(rank, everyone)
    results = []
    for rank in np.unique(counts):
        rows = np.flatnonzero(counts == rank)
        part, (fit, left) = problem.take(rows), search.stage(rank, rows)
        slow = np.flatnonzero(~fit.converged)
        if slow.size and problem.max_iter > _SEARCH_ITERATIONS:
            fit.put(slow, rml.refine(part.take(slow), fit.take(slow)))
            left.put(slow, summarize(part.take(slow), fit.take(slow), signal[rows][slow]))
        amounts, gradient = rml.linearize(part, fit, readout, noise_share)
        # Without noise to speak of, the probe would only see rounding error.
        noise = np.maximum(left.variance, 1e-13 * left.signal)
        reliable = rml.is_determined(part, fit, readout, noise, noise_share)
        results.append(
            Resolved(rows, amounts, gradient, left, fit.converged, fit.factors, reliable)
        )
    return results
