"""Checks of errors that standards share: repeated readings of one solution, and days."""

from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._checks.case import Case
from fomlearn._checks.levels import MATERIAL_VARIANCE
from fomlearn._checks.standards_table import Check
from fomlearn._core.records import Standards
from fomlearn._core.typing import Array
from fomlearn._uncertainty.curvature import curvature
from fomlearn._uncertainty.residuals import Residuals


def same_composition(standards: Standards) -> Array | None:
    """A number per distinct composition, or None if no two standards have the same."""
    if len(np.unique(standards.Y[:, 0])) == len(standards.Y):
        return None
    axis = 0 if standards.Y.shape[1] > 1 else None
    levels = np.unique(standards.Y, axis=axis, return_inverse=True)[1].ravel()
    return levels if levels.max() + 1 < len(levels) else None


def blanks_apart(standards: Standards, levels: Array | None) -> Array | None:
    """These numbers, with one of its own for each blank.

    Blanks may hold a matrix that no other standard has. A model must not lose all of them at once.
    """
    if levels is None:
        return None
    own = np.where(standards.Y.any(axis=1), levels, -1 - np.arange(len(levels)))
    return np.unique(own, return_inverse=True)[1]


def repeated_readings(case: Case, levels: Array) -> Check:
    """Whether standards of equal composition, which ``levels`` numbers, share their errors."""
    name, residuals, errors = "repeated readings", case.residuals, case.choice.source.errors
    pvalue, ratio = _between_levels(residuals, case, levels)
    if pvalue < case.level(name):  # a curve also moves the readings of one level together
        bend, change = curvature(residuals, case.variance, levels)
        if bend < case.level("curvature"):
            straight = replace(residuals, values=residuals.values - change)
            pvalue, ratio = _between_levels(straight, case, levels)
    shared = pvalue < case.level(name) and ratio > MATERIAL_VARIANCE**2
    n_levels = np.max(np.asarray(blanks_apart(case.standards, levels))) + 1
    flexible = errors.held_out or errors.design is not None
    if not shared and flexible and 4 <= n_levels <= 0.75 * len(levels):
        # A flexible model predicts a reading from the other readings of the same solution.
        variance, dof = case.choice.source.pooled
        ratio = case.grouped_variance()[case.index] / variance
        apart = special.fdtrc(max(n_levels - errors.n_parameters, 1), dof, ratio)
        pvalue, shared = np.fmin(pvalue, apart), apart < 0.01 and ratio > 2
    if shared:
        return case.failed(name, pvalue, warn=case.request.is_default)
    return case.passed(name, pvalue)


def _between_levels(residuals: Residuals, case: Case, levels: Array) -> tuple[float, float]:
    """Analysis of variance: the p-value, and the ratio of the scatter between levels to within."""
    errors = residuals.whitened(case.variance)[0]
    levels = np.unique(levels[residuals.rows], return_inverse=True)[1]
    sizes = np.bincount(levels)
    means = np.bincount(levels, errors) / sizes
    dofs = len(sizes) - min(residuals.design.shape[1], 2), len(errors) - len(sizes)
    between = float(sizes @ means**2)
    within = float(np.sum((errors - means[levels]) ** 2))
    if min(dofs) < 1 or not between:
        return np.nan, np.nan
    # Readings that agree to the last digit still have the error of their rounding.
    least = max(case.quantization / case.variance.min(), 1e-30 * between)
    ratio = between / dofs[0] / max(within / dofs[1], least)
    return float(special.fdtrc(*dofs, ratio)), float(ratio)


def days(case: Case) -> Check | None:
    """Whether days that differ are too few. The F test is `_uncertainty.days.differ`."""
    pvalue, found = case.choice.days_pvalue, case.model.days[case.index]
    if np.isnan(pvalue):
        return None
    if found and len(found.lines) == 2 and pvalue < case.level("days"):
        return case.failed("days", pvalue)
    return case.passed("days", pvalue, "followed" if found else "passed")
