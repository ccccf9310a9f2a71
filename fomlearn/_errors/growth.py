"""Errors that grow with concentration: a floor, a counting term and a proportional term.

The variance is ``a + b * c + d * c**2``. A few standards cannot pin three terms down, so no
single shape is fitted. Each shape on a grid is weighted by its restricted likelihood. The spread of
the variance between shapes then gives its degrees of freedom at each concentration: the floor gets
those of the standards near zero, and the proportional term those of the standards with analyte.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fomlearn._errors.evidence import Evidence
from fomlearn._solvers.line import Line
from fomlearn._storage import record
from fomlearn._typing import Array

# A shape is the standard deviation at the top over that at zero, and the counting term's share of
# that rise. Before any data, pure proportional noise is as likely as all other mixtures together.
_RISE, _COUNTING = (
    each.ravel() for each in np.meshgrid(np.geomspace(1.05, 3e4, 30), [0, 1e-3, 0.01, 0.1, 0.5, 1])
)
_PRIOR = np.repeat([0.5, 0.075, 0.075, 0.075, 0.075, 0.2], 30)
# The concentrations, as shares of the highest, at which the result is kept.
_LEVELS = np.append(0, np.geomspace(1e-6, 1e3, 181))
_DOFS = np.geomspace(1, 1e6, 200)


@record
class Profile:
    """Variances against concentration, relative to a blank's own."""

    levels: Array
    #: A sample's own variance, and the degrees of freedom relative to a blank's.
    own: Array
    dof: Array
    #: What it inherits per unit of leverage: along the analyte's line, and from its background.
    line: Array
    background: Array
    #: Whether the LOQ is where the relative error is 10%, and not ten errors of the blank.
    sets_loq: bool = True

    @classmethod
    def of_own(
        cls, levels: Array, own: Array, dof: Array | float = 1.0, sets_loq: bool = True
    ) -> Self:
        """For a fit that is weighted by these variances, so that its leverage says the rest."""
        ones = np.ones(len(levels))
        return cls(levels, own, dof * ones, ones, ones, sets_loq)

    def at(self, c: Array) -> Array:
        """The four columns at these concentrations."""
        columns = self.own, self.dof, self.line, self.background
        return np.array([np.interp(c, self.levels, each) for each in columns])


def _shapes(share: Array) -> Array:
    """What each shape (rows) adds to a floor of 1, at these shares of the top concentration."""
    share = np.maximum(share, 0)
    return (_RISE**2 - 1)[:, None] * (np.outer(_COUNTING, share - share**2) + share**2)


def deviance(evidence: Evidence, variances: Array) -> tuple[Array, Array]:
    """For each row of variances: the weighted residual sum of squares, and the rest of -2 log L."""
    columns = np.column_stack([evidence.design, evidence.residual])
    triangle = np.linalg.qr(columns / np.sqrt(variances)[:, :, None], mode="r")
    squares = np.maximum(np.diagonal(triangle, axis1=1, axis2=2) ** 2, 1e-300)
    return squares[:, -1], np.log(variances).sum(axis=1) + np.log(squares[:, :-1]).sum(axis=1)


@dataclass(frozen=True)
class Growth:
    """How well each shape explains one analyte's errors."""

    evidence: Evidence
    top: float
    rss: Array
    volume: Array

    @classmethod
    def of(cls, evidence: Evidence) -> Self:
        top = float(np.abs(evidence.concentration).max())
        variances = evidence.cost + _shapes(evidence.concentration / top)
        parts = [
            deviance(evidence, part)
            for part in np.array_split(variances, 1 + variances.size // 2**15)
        ]
        return cls(evidence, top, *map(np.concatenate, zip(*parts)))

    def gain(self, variance: Array) -> float:
        """Twice the log likelihood ratio of the best shape to these variances."""
        (rss,), (volume,) = deviance(self.evidence, variance[None])
        gains = self.evidence.spare * np.log(rss / self.rss) + volume - self.volume
        return float(self.evidence.worth * max(gains.max(), 0))

    def posterior(self, borrowed: tuple[float, float]) -> tuple[Array, Array, float]:
        """Each shape's probability, its sum of squares, and the degrees of freedom of that.

        ``borrowed`` holds other analytes' sum of squared relative errors, and its dof.
        """
        worth, (squares, extra) = self.evidence.worth, borrowed
        relative = (_RISE**2 - 1) / self.top**2
        rss, dof = worth * self.rss + squares / relative, self.evidence.dof + extra
        score = dof * np.log(rss) + worth * self.volume + extra * np.log(relative)
        # It takes two readings to see noise. No data show a floor far below the second lowest
        # standard's error, so such floors count less.
        lowest = np.sort(np.abs(self.evidence.concentration))[1:2] / self.top
        score += np.log1p(_shapes(lowest)[:, 0]) - 2 * np.log(_PRIOR)
        probability = np.exp((score.min() - score) / 2)
        return probability / probability.sum(), rss, dof

    def variances(self, c: Array, cost: Array, borrowed: tuple[float, float]) -> Array:
        """Each standard's most plausible variance, relative to a blank's."""
        return np.exp(self.posterior(borrowed)[0] @ np.log(cost + _shapes(c / self.top)))

    def profile(self, line: Line, borrowed: tuple[float, float]) -> tuple[float, float, Profile]:
        """A blank's own variance, its dof, and the profile. ``line`` gives the leverage."""
        found, levels = self.evidence, self.top * _LEVELS
        probability, rss, dof = self.posterior(borrowed)
        variances, c = found.cost + _shapes(found.concentration / self.top), found.concentration
        pull = np.outer(c - line.c_mean, levels - line.c_mean) / line.spread + line.mean_leverage
        inherited = variances @ (found.weights[:, None] * pull) ** 2
        rest = np.maximum(found.leverage - found.weights * line.leverage(c), 1e-12)
        background = variances @ (found.weights * rest) / rest.sum()
        own, usual = 1 + _shapes(_LEVELS), rest.mean()
        total = own + inherited + usual * background[:, None]
        logs = np.log(total * rss[:, None] / 2) - special.digamma(dof / 2)
        mean = probability @ logs
        doubt = probability @ (logs - mean) ** 2 + special.polygamma(1, dof / 2)
        # A variance with this many degrees of freedom has as much doubt on the log scale.
        local = np.interp(-np.log(doubt), -np.log(special.polygamma(1, _DOFS / 2)), _DOFS)
        scale = np.exp(mean + special.digamma(local / 2)) * 2 / local
        parts = own, inherited / np.maximum(line.leverage(levels), 1e-300), background[:, None]
        own, along, beside = (scale * (probability @ (part / total)) for part in parts)
        relative = (own / own[0], local / local[0], along / own[0], beside / own[0])
        return float(own[0]), float(local[0]), Profile(levels, *relative)


def may_grow(evidence: Evidence) -> bool:
    """A quick look, which spares many standards the whole grid if their errors are alike."""
    if evidence.design.size < 600:
        return True
    added = _shapes(evidence.concentration / np.abs(evidence.concentration).max())[:12:2]
    variances, squares = evidence.cost + np.vstack([0 * added[0], added]), evidence.residual**2
    score = np.log(variances).sum(axis=1) + len(squares) * np.log((squares / variances).sum(axis=1))
    return bool(score[0] - score.min() > 1)
