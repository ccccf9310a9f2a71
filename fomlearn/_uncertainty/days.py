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
from fomlearn._uncertainty.repeated_readings import effective_size, solutions
from fomlearn._uncertainty.residuals import Residuals, basis_of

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
    def of(cls, residuals: Residuals, groups: Array, variance: Array) -> Self:
        """``variance`` is that of each standard's noise."""
        day = np.unique(groups[residuals.rows], return_inverse=True)[1]
        n_days = day.max() + 1
        design = np.power.outer(residuals.concentration / residuals.top, [0, 1])
        weighted = design / variance[:, None]
        gram = np.zeros((n_days, 2, 2))
        np.add.at(gram, day, weighted[:, :, None] * design[:, None])
        sums = np.transpose([np.bincount(day, each * _errors(residuals)) for each in weighted.T])
        # A day with a single level then says next to nothing about any other level.
        covariance = np.linalg.inv(gram + 1e-10 * np.eye(2) / variance.max())
        # A day that is held out differs more from the others than from the mean of all.
        shrink = 1 - residuals.held_out / n_days
        lines = shrink * np.vecdot(covariance, sums[:, None])
        return cls(lines=lines, covariance=covariance, top=residuals.top)

    def times(self, factor: float) -> Self:
        """The days of errors whose variances are all larger by this factor."""
        lines, covariance = self.lines * np.sqrt(factor), self.covariance * factor
        return replace(self, lines=lines, covariance=covariance)

    def at(self, c: Array) -> Array:
        """The variance that a new day adds, the mean square behind it, and that square's dof."""
        between, usual, share = self._estimate(c)
        # The calibration's own line is the mean of this many days.
        count = 1 / np.sum(share**2, axis=0)
        factor = 1 + 1 / count
        return np.array([factor * between, factor * (between + usual), np.maximum(count - 1, 1)])

    def mean_line(self, c: Array) -> Array:
        """The error of the average day. It is not zero if the days hold different levels."""
        share = self._estimate(np.array([0, self.top]))[2]
        at_zero, at_top = np.sum(share * np.cumsum(self.lines, axis=1), axis=0)
        return np.asarray(at_zero + (at_top - at_zero) * c / self.top)

    def _estimate(self, c: Array) -> tuple[Array, Array, Array]:
        """The variance between days, the noise in a day's line, and each day's weight.

        It is DerSimonian and Laird's estimate, which for like days is the analysis of variance.
        """
        point = np.power.outer(c / self.top, [0, 1])
        means = self.lines @ point.T
        noise = np.vecdot(point @ self.covariance, point)
        between = np.zeros(len(c))
        for _ in range(2):  # the second pass weights the days by their whole variance
            weights = 1 / np.maximum(noise + between, 1e-300)
            share = weights / weights.sum(axis=0)
            squares = np.sum(share * (means - np.sum(share * means, axis=0)) ** 2, axis=0)
            spread = np.maximum(np.sum(share * (1 - share), axis=0), 1e-300)
            usual = np.sum(share * (1 - share) * noise, axis=0) / spread
            between = np.maximum(squares / spread - usual, 0)
        return between, usual, share


def _errors(residuals: Residuals) -> Array:
    return residuals.values / (1 - residuals.leverage * residuals.held_out)


def across_days(residuals: Residuals) -> Residuals:
    """The errors in full, as residuals of one line or curve for all days."""
    design = residuals.design
    if residuals.held_out:
        design = basis_of(residuals.terms(residuals.concentration))
    return replace(
        residuals, values=_errors(residuals), design=design, held_out=False, is_exact=True
    )


def on_average_day(
    residuals: Residuals, within: Residuals, variance: Array, days: Days
) -> Residuals:
    """The errors that the standards would have had if all were measured on the average day."""
    noise = within.whitened(variance)[0] * np.sqrt(variance)
    return replace(across_days(residuals), values=noise + days.mean_line(residuals.concentration))


def within_days(residuals: Residuals, standards: Standards) -> Residuals | None:
    """The errors about each day's own line, or None if the groups are no days or leave none."""
    if standards.groups is None or standards.groups.max() >= _MOST_DAYS:
        return None
    day, c = standards.groups[residuals.rows], residuals.concentration
    labels = np.unique(day)
    if sum(np.ptp(c[day == each]) > 0 for each in labels) < 2:
        return None
    together = across_days(residuals)
    members = (day[:, None] == labels).astype(float)
    contrasts = members[:, 1:] - members[:, :1]
    design = basis_of(np.column_stack([together.design, contrasts, contrasts * c[:, None]]))
    apart = replace(together, design=design)
    scaled = apart.whitened(1 / apart.weights)[0]
    if apart.spare < 2 or scaled @ scaled <= 1e-13 * (apart.weights @ apart.values**2):
        return None
    size = effective_size(scaled, np.asarray(solutions(standards))[residuals.rows])
    dof = max(size - design.shape[1], 1)
    return replace(
        apart,
        n_slopes=apart.n_slopes + len(labels) - 1,
        values=scaled / np.sqrt(apart.weights),
        worth=dof / apart.spare,
        overlap=len(c) / (dof + design.shape[1]),
    )


def differ(together: Residuals, apart: Residuals, variance: Array) -> float:
    """The p-value of the hypothesis that one line serves all days."""
    whole, rest = (np.sum(each.whitened(variance)[0] ** 2) for each in (together, apart))
    extra = together.spare - apart.spare
    if min(extra, apart.spare) < 1 or not rest:
        return np.nan
    return float(special.fdtrc(extra, apart.dof, max(whole / rest - 1, 0) * apart.spare / extra))
