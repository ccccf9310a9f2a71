"""Resolve multilinear test samples: choose the interferents, then linearize the amounts."""

from dataclasses import dataclass, replace

import numpy as np

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents import thresholds
from fomlearn._interferents.counting import SignalResiduals, Usual, count_interferents, is_noise
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import Fit

# A factor too many drifts for ever, so the search gives each count this long; the chosen one
# then runs to convergence.
_SEARCH_ITERATIONS = 40
# Under coloured noise most counts are fitted only to be compared, by sizes that must differ by 25%.
_SEARCH_TOL = 1e-5


@record("Search")
class Search:
    """How to look for interferents. ``wanted`` is None to choose, and ``bound`` is the most."""

    wanted: int | None
    bound: int
    max_iter: int
    tol: float

    def counts(self) -> tuple[int | None, int]:
        """The number of interferents to fit, if it is given, and the most to try."""
        most = min(self.wanted or thresholds.MOST_INTERFERENTS, self.bound)
        return self.wanted and most, most


@dataclass
class Resolved:
    """Samples that have the same number of interferents."""

    rows: Array
    amounts: Array  # (n, n_basis)
    gradient: Array  # (n or 1, n_analytes, *shape)
    residuals: SignalResiduals
    converged: Array
    factors: list[Array]  # the interferents, (n, size of the mode, count)
    reliable: Array | bool = True
    profiles: Array | None = None  # for a run: the calibrated compounds over time
    #: Variance of each prediction, beyond noise, that the residual does not show.
    misfit: Array | float = 0.0
    #: Why a result is not ``reliable``, in a few words.
    doubt: str = ""


def summarize(problem: rml.Problem, fit: Fit, energy: Array) -> SignalResiduals:
    residual, shape = problem.residual(fit), problem.X.shape[1:]
    used = len(problem.basis) + rml.n_parameters(shape, fit.factors[0].shape[2])
    peak = tensor.peak(residual)
    leverage = 0.0
    if problem.inverse_gram is not None:
        leverage = np.vecdot(fit.amounts @ problem.inverse_gram, fit.amounts)
    dof = problem.n_measured() - used
    aligned, n_aligned = np.zeros(len(residual)), 0
    for free in range(len(shape)):
        part = residual
        for mode, space in reversed(list(enumerate(problem.spaces))):
            part = part if mode == free else tensor.mode_product(part, space.T, mode + 1)
        aligned, n_aligned = aligned + tensor.energy(part), n_aligned + part[0].size
    rss = tensor.energy(residual)
    return SignalResiduals.of(
        peak, rss, dof, energy, shape, leverage, aligned / n_aligned, n_aligned
    )


class _Stages:
    """Fits of growing rank, each for the samples that still need it."""

    def __init__(
        self, problem: rml.Problem, energy: Array, readout: Array, standards: Usual
    ) -> None:
        self.problem, self.energy = problem, energy
        self.readout, self.standards = readout, standards
        self.stages: list[tuple[Array, Fit, SignalResiduals]] = []

    def stage(self, rank: int, rows: Array) -> tuple[Fit, SignalResiduals]:
        held, fit, summary = self.stages[rank]
        where = held.searchsorted(rows)
        return fit.take(where), summary.take(where)

    def residuals(self, rank: int, rows: Array) -> SignalResiduals:
        part, energy = self.problem.take(rows), self.energy[rows]
        if not rank:
            fit = rml.fit_without_interferents(part)
            summary = summarize(part, fit, energy)
        else:
            previous, summary = self.stage(rank - 1, rows)

            def is_final(which: Array, found: Fit) -> Array:
                new = summarize(part.take(which), found, energy[which])
                summary.put(which, new)
                return is_noise(self.standards, new)

            most = min(part.max_iter, _SEARCH_ITERATIONS)
            fit = rml.fit_interferents(
                part, rank, previous, is_final, most, self.standards.structured
            )
        self.stages.append((rows, fit, summary))
        return summary

    def cost(self, rank: int, rows: Array) -> Array:
        part, fit = self.problem.take(rows), self.stage(rank, rows)[0]
        relative = rml.variance_factors(part, fit, self.readout)
        return np.sqrt(np.mean(relative, axis=1))


def resolve(
    problem: rml.Problem,
    energy: Array,
    readout: Array,
    standards: Usual,
    settings: Search,
    noise_share: Array | None = None,
) -> list[Resolved]:
    """Resolve a batch with a given number of interferents, or with the best."""
    n_interferents, most = settings.counts()
    rough = standards.structured and problem.tol < _SEARCH_TOL
    quick = replace(problem, tol=_SEARCH_TOL) if rough else problem
    search, everyone = _Stages(quick, energy, readout, standards), np.arange(len(problem.X))
    if n_interferents is None:
        counts = count_interferents(standards, len(everyone), most, search.residuals, search.cost)
    else:
        counts = np.full(len(everyone), n_interferents)
        for rank in range(n_interferents + 1):
            search.residuals(rank, everyone)
    results = []
    for rank in sorted(set(counts.tolist())):
        rows = everyone[counts == rank]
        part, (fit, summary) = problem.take(rows), search.stage(rank, rows)
        cut_short = ~fit.converged & (problem.max_iter > _SEARCH_ITERATIONS)
        slow = (cut_short | (rough and rank > 0)).nonzero()[0]
        if slow.size:
            fit.put(slow, rml.refine(part.take(slow), fit.take(slow)))
            summary.put(slow, summarize(part.take(slow), fit.take(slow), energy[rows][slow]))
        amounts, gradient, inverse = rml.differentiate(part, fit, readout, noise_share)
        # Without noise to speak of, the probe would only see rounding error.
        noise = np.maximum(summary.variance, 1e-13 * summary.energy)
        reliable = rml.is_determined(part, fit, inverse, readout, noise, noise_share)
        found = rows, amounts, gradient, summary, fit.converged, fit.factors, reliable
        results.append(Resolved(*found, doubt="an interferent mimics the analyte"))
    return results
