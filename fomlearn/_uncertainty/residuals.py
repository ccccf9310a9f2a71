"""One analyte's errors in the form that all tests need: residuals of a linear regression."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors, Standards
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve
from fomlearn._uncertainty.curves import CurveErrors
from fomlearn._uncertainty.repeated_readings import repeated

_PER_STANDARD = "rows", "concentration", "values", "leverage", "relative", "weights"


@dataclass(frozen=True)
class Residuals:
    """A held-out error is a residual over one minus its leverage, so both kinds fit this form.

    Every array has an entry per standard that was tested.
    """

    rows: Array
    concentration: Array
    values: Array
    leverage: Array
    #: Each reading's variance relative to a complete one's at the same concentration.
    relative: Array
    #: Each standard's weight in the model's own fit.
    weights: Array
    #: Orthonormal columns that span what the model can absorb.
    design: Array
    #: The degrees of freedom that each spare standard is worth: under 1 if errors are shared.
    worth: float
    #: How many readings count as one in the fit, since they share their errors. It is 1 for
    #: held-out errors, which already hold what the fit loses by that.
    overlap: float
    held_out: bool
    intercept: bool
    curve: Curve | None = None
    #: Whether these are residuals of this very design, and it holds the given concentration.
    is_exact: bool = False
    #: How many columns of the design are slopes, which cannot move the residual of a blank.
    n_slopes: int = 1
    #: The solution that each is a reading of, on one day. None if no reading is repeated.
    solution: Array | None = None

    @classmethod
    def of(cls, found: PredictionErrors, standards: Standards, analyte: int, dof: float) -> Self:
        """``dof`` is that of the pooled variance of these errors."""
        rows, per_standard = by_standard(found.rows)
        c = standards.Y[rows, analyte]
        columns = _line(c, standards.intercept) if found.design is None else found.design[rows]
        design = basis_of(columns)
        shrink = 1 + found.leverage if found.held_out else 1.0
        weights = 1 / np.asarray(found.noise_factor) if found.weights is None else found.weights
        curve = found.curve if isinstance(found, CurveErrors) else None
        return cls(
            rows=rows,
            concentration=c,
            values=per_standard(found.errors / shrink),
            leverage=per_standard(found.leverage / shrink),
            relative=per_standard(found.noise_factor),
            weights=per_standard(weights),
            design=design,
            worth=min(dof / max(len(rows) - design.shape[1], 1), 1.0),
            overlap=1.0 if found.held_out else max(len(rows) / (dof + found.n_parameters), 1.0),
            held_out=found.held_out,
            intercept=standards.intercept,
            curve=curve,
            is_exact=curve is not None,
            n_slopes=2 if curve else 1,
            solution=repeated(standards, rows),
        )

    @property
    def spare(self) -> int:
        return len(self.rows) - self.design.shape[1]

    @property
    def dof(self) -> float:
        return self.spare * self.worth

    @property
    def divisor(self) -> float:
        """What turns a sum of squared residuals into a variance."""
        return max(len(self.rows) - self.design.shape[1] * self.overlap, 1.0)

    @property
    def top(self) -> float:
        return float(np.abs(self.concentration).max()) or 1.0

    def take(self, kept: Array) -> Self:
        if np.array_equal(kept, np.arange(len(self.rows))):
            return self
        parts = {name: getattr(self, name)[kept] for name in _PER_STANDARD}
        solution = None if self.solution is None else self.solution[kept]
        return replace(self, design=basis_of(self.design[kept]), solution=solution, **parts)

    def terms(self, c: Array) -> Array:
        """The columns of the calibration line or curve at these concentrations."""
        return self.curve.design(c) if self.curve else _line(c / self.top, self.intercept)

    @cached_property
    def on_concentration(self) -> "Residuals":
        """The residuals of a regression on the given concentration and the model's other terms.

        A model's scores hold the noise that its residuals are made of. A refit on them that trusted
        only the blanks could predict zero for every standard, and find the blanks free of noise. So
        for fitting variances, the given concentration replaces the one that the model fits. Each
        held-out error is scaled to the variance that it would have in that regression.
        """
        c, design = self.concentration, self.design
        if self.is_exact:
            return self
        coordinates = design.T @ c
        if np.linalg.norm(c - design @ coordinates) > 1e-9 * np.linalg.norm(c):
            fitted = design.T @ (c - self.intercept * c.mean())
            others = design @ np.linalg.svd(fitted[None])[2][1:].T
            own = c - others @ (others.T @ c)
            design = np.column_stack([own / np.linalg.norm(own), others])
        values = self.values
        if self.held_out:
            root = np.sqrt(self.weights)[:, None]
            weighted = basis_of(design * root) if np.ptp(root) else design
            room = np.maximum(1 - np.vecdot(weighted, weighted), 0)
            values = values * np.sqrt(room / (1 - self.leverage))
        return replace(self, values=values, design=design, is_exact=True)

    def whitened(self, variance: Array) -> tuple[Array, Array]:
        """Residuals of equal variance, and orthonormal columns for what they are free of."""
        root = np.sqrt(variance)
        basis = basis_of(self.design / root[:, None]) if np.ptp(root) else self.design
        values = self.values / root
        return values - basis @ (basis.T @ values), basis

    def mean_square(self, variance: Array) -> float:
        """The variance that ``variance`` is relative to."""
        values = self.whitened(variance)[0]
        return float(values @ values / self.divisor)

    def _with_columns(
        self, columns: Array, variance: Array, groups: Array | None
    ) -> tuple[Array, Array, Array]:
        """The residuals and these rows as weighted columns, the design likewise, and its basis.

        Errors within a group count as one.
        """
        weights = 1 / variance
        total: Array = weights
        means = np.vstack([self.values, columns, self.design.T]) * weights
        if groups is not None:
            members = np.unique(groups[self.rows], return_inverse=True)[1]
            total = np.bincount(members, weights)
            means = np.array([np.bincount(members, each) for each in means])
        tested, design = np.split((means / np.sqrt(total)).T, [1 + len(columns)], axis=1)
        is_plain = groups is None and not np.ptp(weights)
        return tested, design, self.design if is_plain else basis_of(design)

    def explained_by(self, columns: Array, variance: Array, groups: Array | None) -> Array:
        """How far each of these rows, as one more term, lowers the weighted sum of squares."""
        tested, _, basis = self._with_columns(columns, variance, groups)
        left = (tested - basis @ (basis.T @ tested)).T
        return np.asarray((left[1:] @ left[0]) ** 2 / (np.vecdot(left[1:], left[1:]) + 1e-300))

    def added_terms(
        self, columns: Array, variance: Array, groups: Array | None, n_searched: int = 0
    ) -> tuple[float, Array]:
        """The p-value of more terms in the model, a row each, and their change to each error.

        ``n_searched`` is the number of parameters that were fitted to find the terms.
        """
        tested, design, basis = self._with_columns(columns, variance, groups)
        absorbed = basis.T @ tested
        left = tested - basis @ absorbed
        residual, terms, count = left[:, 0], left[:, 1:], len(columns) + n_searched
        gram, dof = terms.T @ terms, len(basis) - basis.shape[1] - count
        if dof < 1 or np.linalg.eigvalsh(gram)[0] <= 1e-14 * np.sum(tested[:, 1:] ** 2):
            return np.nan, np.zeros(len(variance))
        sizes = np.linalg.solve(gram, terms.T @ residual)
        rss = np.sum((residual - terms @ sizes) ** 2)
        pvalue = special.fdtrc(count, dof, sizes @ gram @ sizes / count * dof / max(rss, 1e-300))
        coefficients = np.linalg.lstsq(basis.T @ design, absorbed[:, 1:] @ sizes)[0]
        return float(pvalue), sizes @ columns - self.design @ coefficients


def by_standard(rows: Array) -> tuple[Array, Callable[[Array | float], Array]]:
    """The standards that were tested, and a function that averages over each one's errors."""
    counts = np.bincount(rows)
    tested, ones = np.flatnonzero(counts), np.ones(len(rows))
    counts = counts[tested]
    return tested, lambda values: np.bincount(rows, values * ones)[tested] / counts


def _line(c: Array, intercept: bool) -> Array:
    return np.column_stack([c, np.ones(len(c))][: 1 + intercept])


def basis_of(columns: Array) -> Array:
    """Orthonormal columns that span these."""
    size = np.sqrt(np.vecdot(columns.T, columns.T))
    unit = columns / np.where(size > 0, size, 1)
    values, axes = np.linalg.eigh(unit.T @ unit)
    if values[0] > 1e-3 * values[-1]:  # the columns are distinct enough for this faster way
        return unit @ (axes / np.sqrt(values))
    vectors, values, _ = np.linalg.svd(unit, full_matrices=False)
    return vectors[:, values > 1e-9]
