"""The signals of multilinear standards, to which test samples are fitted."""

from dataclasses import replace
from typing import Self

import numpy as np

from fomlearn._core.memory import blocks
from fomlearn._core.records import Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents import counting, ladder, resolution
from fomlearn._interferents.bands import Bands
from fomlearn._interferents.cell_noise import CellNoise, learning_rows
from fomlearn._interferents.counting import SignalResiduals, Usual
from fomlearn._interferents.resolution import Resolved, Search
from fomlearn._interferents.thresholds import USUAL_LEVERAGE
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import combine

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
    #: Up to this, a leverage excuses a residual by itself. Older formats have no such bound.
    usual_leverage: float = np.inf
    #: How the noise differs between cells, if it does.
    noise: CellNoise | None = None
    #: The calibrated compounds, if they have bands that could move.
    bands: Bands | None = None
    #: Per analyte, the amounts that a unit of its concentration gives.
    unit_amounts: Array | None = None
    #: The sum of squares of all the standards.
    energy: float = np.inf
    #: Whether the figures allow for an interferent that is too faint to be counted.
    allows_faint: bool = False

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
            *tensor.split_missing(X),
            self.basis,
            self.spaces,
            *limits,
            self.inverse_gram,
            self.usual_leverage,
        )

    def signal(self, amounts: Array) -> Array:
        """The samples that hold these amounts, without interferents or noise."""
        return combine(amounts, self.basis) + self._offset

    @property
    def _offset(self) -> Array | float:
        return 0.0 if self.offset is None else self.offset

    def fit_standards(
        self,
        standards: Standards,
        search: Search,
        spent: Array | float,
        leverage: Array | float = 0.0,
    ) -> tuple[Self, Usual, Array, Array, Array]:
        """Fit the standards themselves, of whose dof the basis took the share ``spent``.

        Returns these signals completed, the usual residual, and for each standard its amounts,
        its variance relative to a complete standard's, and its residual standard deviation.
        """
        X, parts = np.asarray(standards.X), []
        for rows in blocks(len(X), self.basis.size, 2**20):
            problem = self.problem(X[rows], search)
            fit = rml.fit_without_interferents(problem)
            parts.append((fit.amounts, rml.variance_factors(problem, fit, self.readout)))
        amounts, cost = map(np.concatenate, zip(*parts))
        noise, gram = self._learned_noise(X, amounts, spent), tensor.inverse_gram(amounts)
        summary = self._summary(X, search, amounts, noise)
        if noise is not None and counting.is_mostly_misfit(summary, noise.live):
            noise, summary = None, self._summary(X, search, amounts, None)
        summary.dof = np.maximum(summary.dof * (1 - spent), 1)
        usual, kept = Usual.of(summary, leverage, spent, noise.scale if noise else 0.0), None
        if usual.structured and _FEWEST_KEPT <= len(X) <= _MOST_KEPT:
            kept = np.nan_to_num(self._residuals(X, amounts)).reshape(len(X), -1)
        design = np.column_stack([standards.Y, np.ones((len(X), int(standards.intercept)))])
        design, sizes = tensor.unit_columns(design)
        unit_amounts = (np.linalg.lstsq(design, amounts)[0].T / sizes).T[: standards.Y.shape[1]]
        completed = replace(
            self,
            residuals=kept,
            inverse_gram=gram,
            usual_leverage=USUAL_LEVERAGE,
            noise=noise,
            unit_amounts=unit_amounts,
            energy=float(summary.energy.sum()),
        )
        return completed, usual, amounts, cost, np.sqrt(summary.rss / summary.dof)

    def _summary(
        self, X: Array, search: Search, amounts: Array, noise: CellNoise | None
    ) -> SignalResiduals:
        """The standards' residuals, under the weights that test samples will get."""
        parts, leverage = [], np.vecdot(amounts @ tensor.inverse_gram(amounts), amounts)
        for rows in blocks(len(X), self.basis.size, 2**20):
            problem, energy = self.problem(X[rows], search), tensor.energy(np.nan_to_num(X[rows]))
            if noise is not None:
                signal = self.signal(amounts[rows])
                problem = ladder.weighted(problem, noise, signal, leverage[rows])
            parts.append(ladder.summarize(problem, rml.fit_without_interferents(problem), energy))
        return SignalResiduals.joined(parts)

    def _residuals(self, X: Array, amounts: Array) -> Array:
        return np.where(self.measured, X - self.signal(amounts), np.nan)

    def _learned_noise(self, X: Array, amounts: Array, spent: Array | float) -> CellNoise | None:
        rows = learning_rows(X)
        signal, residual = self.signal(amounts[rows]), self._residuals(X[rows], amounts[rows])
        shared = (self.offset is not None) / len(X)
        own = np.take(spent, rows) if np.ndim(spent) else spent
        return CellNoise.of(signal, residual, own, shared)

    def resolve(self, X: Array, search: Search, usual: Usual) -> list[Resolved]:
        flat = X.reshape(len(X), -1)
        energies = np.vecdot(flat, flat)
        complete, results = ~np.isnan(energies), []
        known = ladder.Known(self.readout, usual, self.noise_share, self.noise, self._offset)
        # Complete samples take a faster route, whatever else is in the call.
        for rows in filter(np.size, map(np.flatnonzero, (complete, ~complete))):
            problem = self.problem(X if len(rows) == len(X) else X[rows], search)
            energy = energies[rows] if complete[rows[0]] else np.nansum(flat[rows] ** 2, axis=1)
            for group in resolution.resolve(problem, energy, known, search, self.bands):
                group.rows = rows[group.rows]
                results.append(group)
        return results
