"""How well each shape of the variance ``a + b * c + d * c**2`` explains the residuals.

A few standards cannot pin three terms down, so no single shape is fitted. Each shape on a grid is
weighted by its restricted likelihood, with the scale ``a`` integrated out. With x = c / top, the
shape of rise R and counting share q is

    g(x) = 1 + (R**2 - 1) * (q * x + (1 - q) * x**2)

so that R is the standard deviation at the top over that at zero. The first shape is constant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fomlearn._core.memory import blocks
from fomlearn._core.typing import Array
from fomlearn._uncertainty import solution_means
from fomlearn._uncertainty.curves import steepness
from fomlearn._uncertainty.residuals import Residuals

#: The fewest distinct readings, and the fewest degrees of freedom, with which growth can be seen.
FEWEST_READINGS, FEWEST_DOF = 6, 2.0
_RISES = np.geomspace(1.05, 3e4, 30)
# The counting shares, with their prior weights. Before any data, a purely proportional error is as
# likely as all other mixtures together.
_SHARES = {0.0: 0.5, 1e-3: 0.075, 0.01: 0.075, 0.1: 0.075, 0.5: 0.075, 1.0: 0.2}
_GAIN = np.append(0, np.tile(_RISES**2 - 1, len(_SHARES)))
_COUNTING = np.append(0, np.repeat(list(_SHARES), len(_RISES)))
_PRIOR = np.append(0, np.repeat(list(_SHARES.values()), len(_RISES)))
# With this many degrees of freedom, the residuals show their variance without a refit.
_MANY_DOF = 15
_DOFS = np.geomspace(1, 1e6, 200)
_LOG_DOUBTS = np.log(special.polygamma(1, _DOFS / 2))


def growth(residuals: Residuals, c: Array) -> Array:
    """``g - 1`` for each shape (rows), as a variance of results at these concentrations.

    On a curve every shape comes twice, since an error in proportion to the signal then differs
    from one in proportion to the concentration.
    """
    top, curve = residuals.top, residuals.curve
    if curve is None:
        return _growth(c / top)
    steep, at_top = steepness(curve, c), steepness(curve, np.array(top))
    signal = np.maximum(c, 0) * (1 + steep) / (top * (1 + at_top))
    amount = c * steep / (top * at_top)
    of_signal = _growth(signal)
    of_amount = of_signal + np.outer(_GAIN * (1 - _COUNTING), amount**2 - signal**2)
    return np.vstack([of_signal, np.maximum(of_amount, 0)]) / steep**2


def _growth(x: Array) -> Array:
    x = np.maximum(x, 0)
    return np.outer(_GAIN * _COUNTING, x) + np.outer(_GAIN * (1 - _COUNTING), x**2)


def weighted_fits(design: Array, values: Array, variances: Array) -> tuple[Array, Array]:
    """For each row of variances, the Gram matrix and the coefficients of least squares."""
    size, weights = design.shape[1], 1 / variances
    products = (design[:, :, None] * design[:, None]).reshape(len(design), size**2)
    gram = (weights @ products).reshape(len(weights), size, size)
    moments = weights @ (design * values[:, None])
    return gram, np.linalg.solve(gram, moments[..., None])[..., 0]


def deviance(residuals: Residuals, variances: Array) -> tuple[Array, Array]:
    """For each row of variances: the weighted residual sum of squares, and the rest of -2 log L."""
    rss, volume = np.empty((2, len(variances)))
    for rows in blocks(len(variances), variances.shape[1], 2**16):
        part = variances[rows]
        gram, coefficients = weighted_fits(residuals.design, residuals.values, part)
        rss[rows] = np.sum((residuals.values - coefficients @ residuals.design.T) ** 2 / part, 1)
        volume[rows] = np.log(part).sum(axis=1) + np.linalg.slogdet(gram)[1]
    return np.maximum(rss, 1e-300), volume


@dataclass(frozen=True)
class Borrowed:
    """Other analytes' sum of squared relative errors, and its degrees of freedom."""

    squares: float = 0.0
    dof: float = 0.0


@dataclass(frozen=True)
class Posterior:
    """Each shape's probability and sum of squares, and the degrees of freedom of those sums."""

    probability: Array
    rss: Array
    dof: float
    borrowed: Borrowed

    def average(self, factors: Array) -> tuple[Array, Array]:
        """The variance ``a * factors``, given a row of factors per shape, and its dof.

        These are the variance and the dof whose logarithm has the same mean and the same variance
        as it has over the shapes and the scale.
        """
        logs = np.log(factors * self.rss[:, None] / 2) - special.digamma(self.dof / 2)
        mean = self.probability @ logs
        doubt = self.probability @ (logs - mean) ** 2 + special.polygamma(1, self.dof / 2)
        dof = np.exp(np.interp(-np.log(doubt), -_LOG_DOUBTS, np.log(_DOFS)))
        return np.exp(mean + special.digamma(dof / 2)) * 2 / dof, dof

    def typical(self, factors: Array) -> Array:
        """The geometric mean of the factors over the shapes."""
        return np.exp(self.probability @ np.log(factors))


@dataclass(frozen=True)
class Shapes:
    """The restricted likelihood of each shape: ``-2 log L = dof * log(rss) + worth * volume``."""

    #: The residuals as the model left them.
    source: Residuals

    @property
    def residuals(self) -> Residuals:
        return self.source.on_concentration

    @cached_property
    def _deviance(self) -> tuple[Array, Array]:
        return deviance(self.residuals, shape_variances(self.residuals))

    @property
    def rss(self) -> Array:
        return self._deviance[0]

    @property
    def volume(self) -> Array:
        return self._deviance[1]

    @cached_property
    def of_means(self) -> "Shapes | None":
        """For the solutions' means, if readings are repeated and enough solutions are left."""
        if self.source.solution is None:
            return None
        means = solution_means.of_means(self.source)
        return Shapes(means) if means.spare >= FEWEST_DOF else None

    @cached_property
    def of_readings(self) -> "Shapes | None":
        """For the scatter of the readings about those means."""
        scatter = solution_means.within(self.source) if self.of_means else None
        return Shapes(scatter) if scatter else None

    @cached_property
    def growth_pvalue(self) -> float:
        """The p-value of a constant variance, by the likelihood ratio of the best shape."""
        if self.of_means:  # the two parts are independent, and either may grow
            pvalues = [each.growth_pvalue for each in (self.of_means, self.of_readings) if each]
            return 1 - (1 - min(pvalues)) ** len(pvalues)
        if not np.ptp(self.source.concentration):
            return 0.5
        x = self.source.concentration / self.source.top
        if looks_constant(self.source, self.source.relative, 1 + np.outer(_GAIN[1:12], x**2)):
            return 0.5
        gain = self._gain(self.rss[0], self.volume[0])
        # Two terms that cannot be negative give a mixture of chi-squares. They are so alike that
        # the part with two degrees of freedom has an eighth of the weight, as simulations show.
        return float(special.chdtrc(1, gain) / 2 + special.chdtrc(2, gain) / 8)

    def pvalue_of(self, variance: Array) -> float:
        """The p-value of these relative variances. The best shape has two parameters more."""
        (rss,), (volume,) = deviance(self.residuals, variance[None])
        return float(special.chdtrc(2, self._gain(rss, volume)))

    def _gain(self, rss: float, volume: float) -> float:
        gains = self.residuals.spare * np.log(rss / self.rss) + volume - self.volume
        return float(self.residuals.worth * max(gains.max(), 0))

    def constant(self) -> Posterior:
        """The posterior once the variance is taken to be constant."""
        first = np.arange(len(self.rss)) == 0
        return Posterior(
            probability=1.0 * first,
            rss=self._worth_of_rss,
            dof=self.residuals.dof,
            borrowed=Borrowed(),
        )

    @property
    def _worth_of_rss(self) -> Array:
        """The sums of squares that so many independent residuals would have."""
        return self.rss * self.residuals.dof / self.residuals.divisor

    def growing(self, borrowed: Borrowed) -> Posterior:
        """The posterior once the variance is taken to grow."""
        found = self.residuals
        prior = np.resize(_PRIOR, len(self.rss))
        relative = np.resize(np.maximum(_GAIN, _GAIN[1]), len(prior)) / found.top**2
        rss = self._worth_of_rss + borrowed.squares / relative
        dof = found.dof + borrowed.dof
        # The design can match the lowest few readings exactly: for a line, one. No data show a
        # floor far below the error of the next standard, so such floors count less.
        matched = max(found.design.shape[1] - found.n_slopes, min(found.design.shape[1], 1))
        following = np.sort(np.abs(found.concentration))[[matched]]
        prior = prior / np.sqrt(1 + growth(found, following)[:, 0])
        score = dof * np.log(rss) + found.worth * self.volume + borrowed.dof * np.log(relative)
        probability = prior * np.exp(np.minimum(score[prior > 0].min() - score, 0) / 2)
        return Posterior(
            probability=probability / probability.sum(), rss=rss, dof=dof, borrowed=borrowed
        )


def shape_variances(residuals: Residuals) -> Array:
    """The variance of each residual (columns) under each shape (rows), relative to a blank's."""
    return residuals.relative + growth(residuals, residuals.concentration)


def looks_constant(residuals: Residuals, variance: Array, factors: Array) -> bool:
    """A quick look, which spares many standards the refits if their errors are alike.

    It is true if no row of ``factors`` on this variance gains more than chance does on average.
    """
    if residuals.dof < _MANY_DOF:
        return False
    squares = residuals.values**2 / variance
    gains = len(squares) * np.log(squares.sum() / ((1 / factors) @ squares))
    return bool(np.max(gains - np.log(factors).sum(axis=1)) < 1)
