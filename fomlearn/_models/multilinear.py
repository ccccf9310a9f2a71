"""The signals of multilinear standards, to which test samples are fitted."""

from dataclasses import replace
from typing import Self

import numpy as np

from fomlearn._core.memory import blocks
from fomlearn._core.records import Linearization
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents import resolution
from fomlearn._interferents.counting import SignalResiduals, Usual
from fomlearn._interferents.resolution import Resolved, Search
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml

# Residuals of the standards are kept as samples of coloured noise if they number within these.
_FEWEST_KEPT, _MOST_KEPT = 8, 200


@record("Signals")
class Signals:
    """A sample is ``offset + amounts @ basis``. ``readout`` turns amounts into concentrations."""

    basis: Array
    #: Per mode, orthonormal columns that span the calibrated profiles.
    spaces: list[Array]
    offset: Array | None
    measured: Array
    readout: Array
    #: The noise energy per cell in each member of the basis, where that matters.
    noise_share: Array | None = None
    inverse_gram: Array | None = None
    #: The standards' residuals if they are not white, and the standards' errors of prediction.
    residuals: Array | None = None
    errors: Array | None = None

    def __post_init__(self) -> None:
        # A pickle stores a view as a contiguous array, with which BLAS may round differently.
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, np.ascontiguousarray(value))
        object.__setattr__(self, "spaces", list(map(np.ascontiguousarray, self.spaces)))

    def problem(self, X: Array, search: Search) -> rml.Problem:
        if self.offset is not None:
            X = X - self.offset
        if not self.measured.all():
            X = np.where(self.measured, X, np.nan)
        limits = search.max_iter, search.tol
        return rml.Problem(
            *tensor.split_missing(X), self.basis, self.spaces, *limits, self.inverse_gram
        )

    def fit_standards(
        self, X: Array, search: Search, spent: Array | float, leverage: Array | float = 0.0
    ) -> tuple[Self, Usual, Array, Array, Array]:
        """Fit the standards themselves, of whose dof the basis took the share ``spent``.

        Returns these signals completed, the usual residual, and for each standard its amounts,
        its variance relative to a complete standard's, and its residual standard deviation.
        """
        amounts, cost, summaries, residuals = [], [], [], []
        for rows in blocks(len(X), self.basis.size, 2**20):
            problem = self.problem(X[rows], search)
            fit = rml.fit_without_interferents(problem)
            amounts.append(fit.amounts)
            cost.append(rml.variance_factors(problem, fit, self.readout))
            energy = tensor.energy(np.nan_to_num(X[rows]))
            summaries.append(resolution.summarize(problem, fit, energy))
            if len(X) <= _MOST_KEPT:
                residuals.append(problem.residual(fit).reshape(len(fit.rss), -1))
        summary, stacked = SignalResiduals.joined(summaries), np.concatenate(amounts)
        summary.dof = np.maximum(summary.dof * (1 - spent), 1)
        usual = Usual.of(summary, leverage, spent)
        keep = usual.structured and _FEWEST_KEPT <= len(X) <= _MOST_KEPT
        kept = np.concatenate(residuals) if keep else None
        completed = replace(self, residuals=kept, inverse_gram=tensor.inverse_gram(stacked))
        return completed, usual, stacked, np.concatenate(cost), np.sqrt(summary.rss / summary.dof)

    def resolve(self, X: Array, search: Search, usual: Usual) -> list[Resolved]:
        flat = X.reshape(len(X), -1)
        energies = np.vecdot(flat, flat)
        complete, results = ~np.isnan(energies), []
        # Complete samples take a faster route, whatever else is in the call.
        for rows in filter(np.size, map(np.flatnonzero, (complete, ~complete))):
            problem = self.problem(X if len(rows) == len(X) else X[rows], search)
            energy = energies[rows] if complete[rows[0]] else np.nansum(flat[rows] ** 2, axis=1)
            for group in resolution.resolve(
                problem, energy, self.readout, usual, search, self.noise_share
            ):
                group.rows = rows[group.rows]
                results.append(group)
        return results

    def noise_factor(self, linear: Linearization, usual_norm: Array) -> Array:
        """What interferents cost in variance, given the standards' squared gradient norm.

        Under white noise that is the ratio of the squared norms. Otherwise the standards'
        residuals serve as samples of the noise: putting them through a test sample's gradient
        gives the errors that the standards would have had with its interferents.
        """
        white = squared_norm(linear.gradient) / usual_norm
        if self.residuals is None or self.errors is None or not np.any(linear.n_interferents):
            return white
        own, gradient = self.errors.T, linear.gradient
        changed = own + gradient.reshape(*gradient.shape[:2], -1) @ self.residuals.T
        coloured = np.vecdot(changed, changed) / np.maximum(np.vecdot(own, own), 1e-300)
        return np.where(linear.n_interferents, coloured, white)
