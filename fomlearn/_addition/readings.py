"""Repeated readings of an aliquot, and the bend that can pass for their shared error."""

from dataclasses import replace

import numpy as np
from scipy import special

from fomlearn._addition.line import Responses, residual_squares
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn.exceptions import ModelWarning, NoiseWarning

# The shares of sound series of additions that fail each test.
_CURVATURE_LEVEL, _SHARED_LEVEL = 0.001, 0.02


def independent(found: Responses, design: Array, groups: Array | None) -> tuple[Responses, Array]:
    """One response per aliquot, with a warning if they do not scatter about a straight line."""
    if groups is not None:
        found, design = _averaged(found, design, groups)
    levels = np.unique(design, axis=0, return_inverse=True)[1].ravel()
    n_levels, bent = levels.max() + 1, _curvature(found, design)
    if groups is None and n_levels < len(levels):
        remedy = (
            "Pass groups, with a label for each aliquot: the same for repeated readings of one, "
            "and different ones for separate aliquots."
        )
        if n_levels < 3:
            warn(
                "Two levels of addition cannot show whether equal additions are separate aliquots, "
                f"as std assumes, or repeated readings, for which it is too small. {remedy}",
                NoiseWarning,
            )
        elif (pvalue := _between_levels(found, design, levels)) < _SHARED_LEVEL:
            found, design = _averaged(found, design, levels)
            bent = _curvature(found, design)
            if not bent < _CURVATURE_LEVEL:
                warn(
                    f"Equal additions share their errors (p = {pvalue:.1g}), as repeated readings "
                    f"of one aliquot do, so their means were used. {remedy} If they are separate, "
                    "a straight line does not fit them: dilute the sample or add less.",
                    NoiseWarning,
                )
    if bent < _CURVATURE_LEVEL:
        warn(
            f"The additions lie on a curve (p = {bent:.1g}), so extending a straight line gives "
            "a biased result. Dilute the sample or add less, and pass dilution if the additions "
            "changed the volume.",
            ModelWarning,
        )
    return found, design


def _averaged(found: Responses, design: Array, groups: Array) -> tuple[Responses, Array]:
    values, weights = (
        np.bincount(groups, each) / np.bincount(groups) for each in (found.values, found.weights)
    )
    first = np.unique(groups, return_index=True)[1]
    return replace(found, values=values, weights=weights), design[first]


def _between_levels(found: Responses, design: Array, levels: Array) -> float:
    """Do the levels lie further from the line than their own readings lie apart?"""
    return _improves(found, design, np.eye(levels.max() + 1)[levels])


def _curvature(found: Responses, design: Array) -> float:
    """Mandel's test: does a square term fit the aliquots clearly better?"""
    level = design[:, 1] / design[:, 0]
    if len(np.unique(level)) < 3:
        return np.nan
    return _improves(found, design, np.column_stack([design, design[:, 1] * level]))


def _improves(found: Responses, design: Array, larger: Array) -> float:
    """The p-value of the F test of a larger model against the line."""
    extra, free = larger.shape[1] - 2, len(larger) - larger.shape[1]
    if free < 1 or not (rss := residual_squares(found, design)):
        return np.nan
    left = max(residual_squares(found, larger), 1e-20 * rss)
    return float(special.fdtrc(extra, free, max(rss - left, 0) * free / (extra * left)))
