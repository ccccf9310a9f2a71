"""One analyte's errors in the form that the tests need: residuals of a linear regression."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors, Standards
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve
from fomlearn._uncertainty.cross_validation import effective_variance
from fomlearn._uncertainty.curves import CurveErrors

#: The cells of a design above which shortcuts pay.
MANY = 2000


@dataclass(frozen=True)
class Evidence:
    """A held-out error is a residual over one minus its leverage, so both kinds fit this form.

    Every array has an entry per standard that was tested.
    """

    rows: Array
    concentration: Array
    residual: Array
    leverage: Array
    #: Columns that span what the model can absorb.
    design: Array
    #: Each error's variance at equal concentration, and its weight in the model's own fit.
    cost: Array
    weights: Array
    #: The degrees of freedom that each spare standard is worth: under 1 if errors are shared.
    worth: float
    held_out: bool
    curve: Curve | None = None

    @classmethod
    def of(cls, found: PredictionErrors, standards: Standards, analyte: int) -> Self:
        rows, where, counts = np.unique(found.rows, return_inverse=True, return_counts=True)
        shrink = 1 + found.leverage if found.held_out else 1.0
        weights = 1 / np.asarray(found.noise_factor) if found.weights is None else found.weights
        residual, leverage, cost, weights = (
            np.bincount(where, values * np.ones(len(where))) / counts
            for values in (
                found.errors / shrink,
                found.leverage / shrink,
                found.noise_factor,
                weights,
            )
        )
        c = standards.Y[rows, analyte]
        design = basis_of(
            _line(c, standards.intercept) if found.design is None else found.design[rows]
        )
        spare = max(len(rows) - design.shape[1], 1)
        worth = min(effective_variance(found, standards.groups)[1] / spare, 1.0)
        curve = found.curve if isinstance(found, CurveErrors) else None
        return cls(rows, c, residual, leverage, design, cost, weights, worth, found.held_out, curve)

    @property
    def spare(self) -> int:
        return len(self.rows) - self.design.shape[1]

    @property
    def dof(self) -> float:
        return self.spare * self.worth

    def take(self, kept: Array) -> Self:
        if np.array_equal(kept, np.arange(len(self.rows))):
            return self
        names = ("rows", "concentration", "residual", "leverage", "cost", "weights")
        parts = {name: getattr(self, name)[kept] for name in names}
        return replace(self, design=basis_of(self.design[kept]), **parts)

    def as_line(self, intercept: bool) -> Self:
        return replace(self, design=basis_of(_line(self.concentration, intercept)))

    def with_given_concentration(self) -> Self:
        """The design with the given concentration in place of the one that the model fits.

        Scores hold the noise that the residuals are made of. A refit that trusts only the blanks
        could therefore predict zero for every standard, and find the blanks free of noise.
        """
        c, design = self.concentration, self.design
        if np.linalg.norm(c - design @ (design.T @ c)) <= 1e-9 * np.linalg.norm(c):
            return self
        constant = np.sum(design.sum(axis=0) ** 2) > (1 - 1e-9) * len(c)
        fitted = design.T @ (c - constant * c.mean())
        others = design @ np.linalg.svd(fitted[None])[2][1:].T
        return replace(self, design=basis_of(np.column_stack([c, others])))

    def whitened(self, variance: Array) -> tuple[Array, Array]:
        """Residuals of equal variance, and orthonormal columns for what they are free of."""
        root = np.sqrt(variance)
        basis = basis_of(self.design / root[:, None]) if np.ptp(root) else self.design
        values = self.residual / root
        return values - basis @ (basis.T @ values), basis

    def added_term(
        self, column: Array, variance: Array, groups: Array | None
    ) -> tuple[float, Array]:
        """The p-value of one more term in the model, and the change that it makes to each error.

        Errors within a group count as one.
        """
        weights = 1 / variance
        total: Array = weights
        means = np.vstack([self.residual, column, self.design.T]) * weights
        if groups is not None:
            members = np.unique(groups[self.rows], return_inverse=True)[1]
            total = np.bincount(members, weights)
            means = np.array([np.bincount(members, each) for each in means])
        means = (means / np.sqrt(total)).T
        basis = basis_of(means[:, 2:])
        residual, term = (means[:, :2] - basis @ (basis.T @ means[:, :2])).T
        dof = len(total) - basis.shape[1] - 1
        if dof < 1 or term @ term <= 1e-18 * (means[:, 1] @ means[:, 1]):
            return np.nan, np.zeros(len(weights))
        size = term @ residual / (term @ term)
        rss = np.sum((residual - size * term) ** 2)
        pvalue = special.fdtrc(1, dof, size**2 * (term @ term) * dof / max(rss, 1e-300))
        absorbed = np.linalg.lstsq(basis.T @ means[:, 2:], basis.T @ means[:, 1])[0]
        return float(pvalue), size * (column - self.design @ absorbed)

    def curvature(self, variance: Array, groups: Array | None) -> tuple[float, Array]:
        """Mandel's test. It squares the part of the concentration that the model reproduces."""
        level = self.design @ (self.design.T @ self.concentration)
        return self.added_term((level / np.abs(level).max()) ** 2, variance, groups)


def _line(c: Array, intercept: bool) -> Array:
    return np.column_stack([c, np.ones(len(c))][: 1 + intercept])


def basis_of(columns: Array) -> Array:
    """Orthonormal columns that span these."""
    if columns.size > MANY:  # the Gram matrix is faster, and exact enough for distinct columns
        values, axes = np.linalg.eigh(columns.T @ columns)
        if values[0] > 1e-5 * values[-1]:
            return columns @ (axes / np.sqrt(values))
    size = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(size > 0, size, 1), full_matrices=False)
    return vectors[:, values > 1e-9]
