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

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.curves import pull, steepness
from fomlearn._uncertainty.residuals import Evidence

# A shape is the standard deviation at the top over that at zero, and the counting term's share of
# that rise. Before any data, pure proportional noise is as likely as all other mixtures together.
_RISE, _COUNTING = (
    each.ravel() for each in np.meshgrid(np.geomspace(1.05, 3e4, 30), [0, 1e-3, 0.01, 0.1, 0.5, 1])
)
_PRIOR = np.repeat([0.5, 0.075, 0.075, 0.075, 0.075, 0.2], 30)
# The concentrations, as shares of the highest, at which the result is kept.
_LEVELS = np.append(0, np.geomspace(1e-6, 1e3, 181))
# The logarithms of the variance at the bottom over that at the top.
_FALLS = np.append(0, np.geomspace(0.25, 8, 11))
_DOFS = np.geomspace(1, 1e6, 200)


@record("Profile")
class Profile:
    """Variances against concentration, relative to a blank's own. A curve's are of its signal."""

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

    @classmethod
    def through(cls, levels: Array, variances: Array) -> Self | None:
        """Interpolated between these variances, and held beyond them. None if all are 1."""
        if np.allclose(variances, 1):
            return None
        far = 2 * abs(levels[-1]) + 1e-300
        return cls.of_own(np.append(levels, far), np.append(variances, variances[-1]))

    def at(self, c: Array) -> Array:
        """The four columns at these concentrations."""
        columns = self.own, self.dof, self.line, self.background
        return np.array([np.interp(c, self.levels, each) for each in columns])


def level_variances(c: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct concentrations, and the mean variance that the weights imply at each."""
    levels, level = np.unique(c, return_inverse=True)
    return levels, np.bincount(level, 1 / weights) / np.bincount(level)


def _shapes(share: Array) -> Array:
    """What each shape (rows) adds to a floor of 1, at these shares of the top concentration."""
    share = np.maximum(share, 0)
    return (_RISE**2 - 1)[:, None] * (np.outer(_COUNTING, share - share**2) + share**2)


def _added(evidence: Evidence, c: Array) -> Array:
    """What each shape adds to the variance of a result at these concentrations.

    On a curve every shape comes twice, since an error in proportion to the signal then differs
    from one in proportion to the concentration.
    """
    top, curve = np.abs(evidence.concentration).max(), evidence.curve
    if curve is None:
        return _shapes(c / top)
    steep, at_top = steepness(curve, c), steepness(curve, top)
    signal = np.maximum(c, 0) * (1 + steep) / (top * (1 + at_top))
    of_signal, rise = _shapes(signal), (_RISE**2 - 1) * (1 - _COUNTING)
    of_amount = of_signal + np.outer(rise, (c * steep / (top * at_top)) ** 2 - signal**2)
    return np.vstack([of_signal, np.maximum(of_amount, 0)]) / steep**2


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
        evidence = evidence if evidence.curve else evidence.with_given_concentration()
        variances = evidence.cost + _added(evidence, evidence.concentration)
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
        relative = np.resize(_RISE**2 - 1, len(self.rss)) / self.top**2
        rss, dof = worth * self.rss + squares / relative, self.evidence.dof + extra
        score = dof * np.log(rss) + worth * self.volume + extra * np.log(relative)
        # It takes two readings to see noise. No data show a floor far below the second lowest
        # standard's error, so such floors count less.
        lowest = np.sort(np.abs(self.evidence.concentration))[1:2]
        score += np.log1p(_added(self.evidence, lowest)[:, 0])
        score -= 2 * np.log(np.resize(_PRIOR, len(score)))
        probability = np.exp((score.min() - score) / 2)
        return probability / probability.sum(), rss, dof

    def variances(self, c: Array, cost: Array, borrowed: tuple[float, float]) -> Array:
        """Each standard's most plausible variance, relative to a blank's."""
        return np.exp(self.posterior(borrowed)[0] @ np.log(cost + _added(self.evidence, c)))

    def profile(
        self, line: Line | Curve, borrowed: tuple[float, float]
    ) -> tuple[float, float, Profile]:
        """A blank's own variance, its dof, and the profile. ``line`` gives the leverage."""
        found, levels = self.evidence, self.top * _LEVELS
        probability, rss, dof = self.posterior(borrowed)
        c, line = found.concentration, found.curve or line
        squares = steepness(line, c) ** 2
        variances, weights = (found.cost + _added(found, c)) * squares, found.weights / squares
        inherited = variances @ (weights[:, None] * pull(line, c, levels)) ** 2
        rest = np.maximum(found.leverage - weights * line.leverage(c), 1e-12)
        background = variances @ (weights * rest) / rest.sum()
        own, usual = 1 + _added(found, levels) * steepness(line, levels) ** 2, rest.mean()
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


def falling(evidence: Evidence) -> tuple[float, float]:
    """The p-value of errors that fall with concentration, and the lowest standard's variance then.

    That variance is relative to the mean of all. The test is a likelihood ratio.
    """
    c = evidence.concentration
    if len(c) < 6 or evidence.spare < 3 or not np.ptp(c):
        return np.nan, 1.0
    shapes = np.exp(-np.outer(_FALLS, (c - c.min()) / np.ptp(c)))
    if evidence.spare > 100 * evidence.design.shape[1]:  # the model then takes next to nothing
        rss, volume = (
            (evidence.residual**2 / evidence.cost) @ (1 / shapes).T,
            np.log(shapes).sum(axis=1),
        )
        volume = volume * evidence.spare / len(c)
    else:
        rss, volume = deviance(evidence, evidence.cost * shapes)
    gains = evidence.worth * (evidence.spare * np.log(rss[0] / rss) + volume[0] - volume)
    best = int(np.argmax(gains))
    return float(special.chdtrc(1, gains[best]) / 2), float(1 / shapes[best].mean())
