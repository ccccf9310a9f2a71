"""Groups of standards that each span the range, as days do, and differ in offset or in slope.

Each day's errors follow a line of their own. The scatter about those lines is the noise, and the
scatter between the lines is what a sample from a new day has as well.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import special

from fomlearn._core.records import Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._uncertainty.cross_validation import effective_size
from fomlearn._uncertainty.residuals import Evidence, basis_of

# More groups than this have degrees of freedom to spare, and a slope that changes between them
# shows as growing noise. A line for each would only be slow.
_MOST_DAYS = 50


@record("Days")
class Days:
    """Per day, the intercept and slope of its errors, and their covariance from the noise."""

    lines: Array
    covariance: Array
    #: The concentration that counts as 1 in those lines.
    top: float

    @classmethod
    def of(cls, evidence: Evidence, groups: Array, variance: Array) -> Self:
        """``variance`` is that of each standard's noise."""
        day = np.unique(groups[evidence.rows], return_inverse=True)[1]
        top, n_days = float(np.abs(evidence.concentration).max()), day.max() + 1
        design = np.power.outer(evidence.concentration / top, [0, 1])
        weighted, gram = design / variance[:, None], np.zeros((n_days, 2, 2))
        np.add.at(gram, day, weighted[:, :, None] * design[:, None])
        sums = np.transpose([np.bincount(day, each * _errors(evidence)) for each in weighted.T])
        # A day with a single level then says next to nothing about any other level.
        covariance = np.linalg.inv(gram + 1e-10 * np.eye(2) / variance.max())
        # A day that is held out differs more from the others than from the mean of all.
        shrink = 1 - evidence.held_out / n_days
        return cls(shrink * np.vecdot(covariance, sums[:, None]), covariance, top)

    def at(self, c: Array) -> Array:
        """The variance that a new day adds, the mean square behind it, and that square's dof.

        It is DerSimonian and Laird's estimate, which for like days is the analysis of variance.
        """
        point = np.power.outer(c / self.top, [0, 1])
        means, noise = self.lines @ point.T, np.vecdot(point @ self.covariance, point)
        between = np.zeros(len(c))
        for _ in range(2):  # the second pass weights the days by their whole variance
            weights = 1 / np.maximum(noise + between, 1e-300)
            share = weights / weights.sum(axis=0)
            squares = np.sum(share * (means - np.sum(share * means, axis=0)) ** 2, axis=0)
            spread = np.maximum(np.sum(share * (1 - share), axis=0), 1e-300)
            usual = np.sum(share * (1 - share) * noise, axis=0) / spread
            between = np.maximum(squares / spread - usual, 0)
        # The calibration's own line is the mean of this many days.
        count = 1 / np.sum(share**2, axis=0)
        factor = 1 + 1 / count
        return np.array([factor * between, factor * (between + usual), np.maximum(count - 1, 1)])


def _errors(evidence: Evidence) -> Array:
    return evidence.residual / (1 - evidence.leverage if evidence.held_out else 1)


def solutions(standards: Standards) -> Array | None:
    """A number for each composition within each group. These are readings of one solution."""
    if standards.groups is None:
        return None
    keys = np.column_stack([standards.groups, standards.Y])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def pooled(evidence: Evidence, standards: Standards) -> Evidence:
    """The errors in full, as residuals of one line or curve for all days."""
    base = evidence.as_line(standards.intercept) if evidence.held_out else evidence
    return replace(base, residual=_errors(evidence), held_out=False)


def within_days(evidence: Evidence, standards: Standards) -> Evidence | None:
    """The errors about each day's own line, or None if the groups are no days or leave none."""
    if standards.groups is None or standards.groups.max() >= _MOST_DAYS:
        return None
    cells = solutions(standards)
    assert cells is not None
    day, cells = standards.groups[evidence.rows], cells[evidence.rows]
    labels, c = np.unique(day), evidence.concentration
    if sum(np.ptp(c[day == each]) > 0 for each in labels) < 2:
        return None
    base, members = pooled(evidence, standards), (day[:, None] == labels).astype(float)
    contrasts = members[:, 1:] - members[:, :1]
    design = basis_of(np.column_stack([base.design, contrasts, contrasts * c[:, None]]))
    found = replace(base, design=design)
    scaled = found.whitened(found.cost)[0]
    if found.spare < 2 or scaled @ scaled <= 1e-13 * (base.residual @ base.residual):
        return None
    worth = max(effective_size(scaled, cells) - design.shape[1], 1) / found.spare
    return replace(found, residual=scaled * np.sqrt(found.cost), worth=worth)


def differ(together: Evidence, apart: Evidence, variance: Array) -> float:
    """The p-value of the hypothesis that one line serves all days."""
    whole, rest = (np.sum(each.whitened(variance)[0] ** 2) for each in (together, apart))
    extra = together.spare - apart.spare
    if min(extra, apart.spare) < 1 or not rest:
        return np.nan
    return float(special.fdtrc(extra, apart.dof, max(whole / rest - 1, 0) * apart.spare / extra))
