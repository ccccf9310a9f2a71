"""Variance components of a nested design, by equating mean squares to their expectations."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fomlearn._core.typing import Array


@dataclass(frozen=True)
class Nested:
    """The rows run from the outermost factor to the replicates. Columns are analytes."""

    mean_squares: Array
    dof: Array
    #: The expected mean squares are this matrix times the variance components.
    expectation: Array

    @classmethod
    def of(cls, results: Array, factors: list[Array]) -> Self:
        """Each factor numbers its groups from zero, and subdivides the one before it."""
        n = len(results)
        groups = [np.zeros(n, dtype=int), *factors, np.arange(n)]
        centred = results - results.mean(axis=0)
        sizes = [np.bincount(group)[group] for group in groups]
        means = [
            np.column_stack([np.bincount(group, column)[group] / size for column in centred.T])
            for group, size in zip(groups, sizes)
        ]
        dof = np.diff([group.max() + 1.0 for group in groups])
        squares = np.sum(np.diff(means, axis=0) ** 2, axis=1)
        # How much of a factor's variance the squared means of a grouping hold, over all results.
        held = [[np.sum(np.minimum(inner / outer, 1)) for inner in sizes[1:]] for outer in sizes]
        return cls(squares / dof[:, None], dof, np.diff(held, axis=0) / dof[:, None])

    @property
    def components(self) -> Array:
        """An estimate below zero counts as zero."""
        return np.maximum(np.linalg.solve(self.expectation, self.mean_squares), 0)

    @property
    def _weights(self) -> Array:
        """What each mean square counts for in the sum of the components."""
        return np.linalg.inv(self.expectation).sum(axis=0)[:, None]

    @property
    def total_dof(self) -> Array:
        """Satterthwaite's rule, for the mean squares that the components imply."""
        terms = self._weights * (self.expectation @ self.components)
        return terms.sum(axis=0) ** 2 / np.sum(terms**2 / self.dof[:, None], axis=0)

    def total_interval(self, confidence: float) -> Array:
        """Graybill and Wang's modified large-sample interval for the sum of the components.

        It joins the exact intervals of the mean squares, and so allows for a mean square of few
        degrees of freedom that came out small by chance.
        """
        terms, total = self._weights * self.mean_squares, self.components.sum(axis=0)
        moves = np.sort(terms * (variance_factors(self.dof, confidence)[..., None] - 1), axis=0)
        down, up = np.sqrt(np.sum(moves**2, axis=1))
        centre = terms.sum(axis=0)
        return np.array([np.clip(centre - down, 0, total), np.maximum(centre + up, total)])


def variance_factors(dof: Array, confidence: float) -> Array:
    """What to multiply an estimated variance by for the two ends of its chi-square interval."""
    tail = (1 - confidence) / 2
    return np.array([dof / special.chdtri(dof, tail), dof / special.chdtri(dof, 1 - tail)])
