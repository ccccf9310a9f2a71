"""Residuals of repeated readings, split into two independent parts.

The mean of a solution's readings holds the error of its preparation, and a part of their noise.
Their scatter about that mean holds the noise alone. Each part may grow in its own way.
"""

from dataclasses import replace

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._uncertainty.residuals import Residuals, basis_of


def numbered(residuals: Residuals) -> tuple[Array, Array, Array]:
    """Each solution's first reading, each reading's solution, and each solution's readings."""
    solution = np.asarray(residuals.solution)
    return np.unique(solution, return_index=True, return_inverse=True, return_counts=True)[1:]


def of_means(residuals: Residuals) -> Residuals:
    """One residual per solution. These are independent, so each counts in full."""
    first, member, count = numbered(residuals)
    room = 1 - residuals.leverage * residuals.held_out
    leverage = np.bincount(member, residuals.leverage / room)
    shrink = 1 + leverage * residuals.held_out
    design = np.transpose([np.bincount(member, each) / count for each in residuals.design.T])
    return replace(
        residuals,
        rows=residuals.rows[first],
        concentration=residuals.concentration[first],
        values=np.bincount(member, residuals.values / room) / count / shrink,
        leverage=leverage / shrink,
        relative=residuals.relative[first],
        weights=np.bincount(member, residuals.weights),
        design=basis_of(design),
        worth=1.0,
        overlap=1.0,
        solution=None,
    )


def within(residuals: Residuals) -> Residuals | None:
    """A residual for each further reading of a solution, or None if all its readings are equal."""
    first, member, count = numbered(residuals)
    errors = residuals.values / (1 - residuals.leverage * residuals.held_out)
    squares = np.bincount(member, (errors - (np.bincount(member, errors) / count)[member]) ** 2)
    # Readings that are equal, by rounding or as copies, do not show their noise.
    differ = squares > 1e-20 * np.bincount(member, errors**2)
    rows = np.repeat(first, (count - 1) * differ)
    spread = np.sqrt(squares / np.maximum(count - 1, 1))
    return as_scatter(residuals, rows, spread[member[rows]]) if rows.size else None


def as_scatter(residuals: Residuals, rows: Array, values: Array) -> Residuals:
    """Errors at these standards to which nothing was fitted, with a degree of freedom each."""
    return replace(
        residuals,
        rows=residuals.rows[rows],
        concentration=residuals.concentration[rows],
        values=values,
        leverage=np.zeros(len(rows)),
        relative=residuals.relative[rows],
        weights=np.ones(len(rows)),
        design=np.zeros((len(rows), 0)),
        worth=1.0,
        overlap=1.0,
        held_out=False,
        is_exact=True,
        solution=None,
    )
