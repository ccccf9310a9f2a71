"""The choice of each analyte's variance function: constant, stated or growing, and by day or not.

A bad standard, growing noise, a curve and days that differ can each pass for the others. So they
are weighed against each other here, once per fit. Nothing that follows changes the choice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import special

from fomlearn._core.records import Calibration, PredictionErrors, Standards
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Line
from fomlearn._uncertainty import bias, days, outlying_standards
from fomlearn._uncertainty.constant_variance import Estimate, pooled_variance
from fomlearn._uncertainty.curvature import curvature
from fomlearn._uncertainty.distributions import median
from fomlearn._uncertainty.residuals import Residuals
from fomlearn._uncertainty.stated_variance import has_floor
from fomlearn._uncertainty.variance_function import VarianceFunction
from fomlearn._uncertainty.variance_shapes import (
    FEWEST_DOF,
    FEWEST_READINGS,
    Borrowed,
    Posterior,
    Shapes,
    shape_variances,
)

#: The share of clean calibrations in which some standard is called a suspect.
SUSPECT_LEVEL = 0.01
# An analyte with zeros and no more standards than this borrows the others' proportional error.
_FEW_HOLDERS = 5
# Days are told apart at this level. It is loose, since a missed difference makes intervals too
# narrow, and a false one gives no warning.
_DAYS_LEVEL = 0.1
_NONE = np.empty(0, dtype=int)


@dataclass(frozen=True)
class AnalyteErrors:
    """One analyte's errors, before anything is decided."""

    analyte: int
    #: The errors as the model gave them, and the same less their trend, if the model may have one.
    given: PredictionErrors
    errors: PredictionErrors
    trend: Line | None
    #: The variance function that the user stated, and each standard's variance by it.
    stated: VarianceFunction | None
    stated_variance: Array
    #: A blank's own variance, if the variance is as stated or else constant.
    pooled: Estimate
    residuals: Residuals
    has_noise: bool

    @classmethod
    def of(
        cls, given: PredictionErrors, standards: Standards, analyte: int, may_be_biased: bool
    ) -> Self:
        c = standards.Y[:, analyte]
        trend = bias.trend(given, c) if may_be_biased else None
        errors = given if trend is None else bias.less_trend(given, c, trend)
        stated, variance = None, np.ones(len(c))
        # Nothing says how well a wrapped model uses weights, so its errors speak for themselves.
        if standards.stated_variance and given.weights is not None:
            stated = standards.stated_variance[analyte]
            variance = 1 / np.asarray(standards.weights_of(analyte))
        pooled = pooled_variance(errors, standards.groups, variance[errors.rows])
        residuals = Residuals.of(errors, standards, analyte, pooled[1])
        return cls(
            analyte=analyte,
            given=given,
            errors=errors,
            trend=trend,
            stated=stated,
            stated_variance=variance[residuals.rows],
            pooled=pooled,
            residuals=residuals,
            has_noise=bool(np.mean(residuals.values**2) > 1e-13 * np.max(c**2)),
        )


@dataclass(frozen=True)
class Choice:
    """What was decided about one analyte's variance, with the evidence."""

    source: AnalyteErrors
    #: The function that the figures follow.
    function: Literal["constant", "stated", "growing"]
    #: The residuals that the checks see, and each one's relative variance as far as they show it.
    #: That variance may grow although the user's settings keep the function from it.
    residuals: Residuals
    variance: Array
    #: None if the standards are too few to show growth.
    shapes: Shapes | None = None
    #: If growth was found: the weights of the shapes, and the largest standard deviation over a
    #: blank's.
    posterior: Posterior | None = None
    rise: float = 1.0
    by_day: bool = False
    #: Positions in the residuals.
    suspects: Array = field(default_factory=_NONE.copy)
    #: The p-values of a constant variance, the stated one, one line for all days, and no suspect.
    growth_pvalue: float = np.nan
    stated_pvalue: float = np.nan
    days_pvalue: float = np.nan
    suspect_pvalue: float = np.nan

    @property
    def shrinking_trend(self) -> Line | None:
        """The trend of the errors, weighted by their variances, if predictions clearly shrink."""
        rows = self.residuals.rows
        c, weights = np.zeros((2, rows.max() + 1))
        c[rows], weights[rows] = self.residuals.concentration, 1 / self.variance
        return bias.shrinking_trend(self.source.given, c, weights)

    @cached_property
    def mean_variance(self) -> Array:
        """For each residual, the relative variance of the mean of its solution's readings."""
        if self.posterior is None or self.shapes is None or self.shapes.of_means is None:
            return self.variance
        posterior = self.shapes.of_means.growing(self.posterior.borrowed)
        return posterior.typical(shape_variances(self.residuals))

    @property
    def kept(self) -> Array:
        """The positions of the residuals that are no suspects."""
        every = np.arange(len(self.variance))
        return np.delete(every, self.suspects) if self.suspects.size else every


def choose(
    errors: Sequence[PredictionErrors | None], standards: Standards, may_be_biased: bool = False
) -> list[Choice | None]:
    """A choice per analyte, or None where the standards are too few to show an error."""
    choices = [
        _by_day_or_not(AnalyteErrors.of(each, standards, i, may_be_biased), standards)
        if each
        else None
        for i, each in enumerate(errors)
    ]
    return _with_borrowing(choices, standards)


def with_choices(found: Calibration, standards: Standards) -> Calibration:
    """The calibration with its choices. Those that it brings are kept if they fit its errors."""
    pairs = zip(found.errors, found.choices)
    if found.choices and all(
        errors is None or (choice and choice.source.given.errors is errors.errors)
        for errors, choice in pairs
    ):
        kept = [errors and choice for errors, choice in zip(found.errors, found.choices)]
        return replace(found, choices=kept)
    return replace(found, choices=choose(found.errors, standards, found.may_be_biased))


def after_refit(choice: Choice, errors: PredictionErrors, standards: Standards) -> Choice:
    """The same decisions about growing noise, for the errors of a line that is weighted by it."""
    source = AnalyteErrors.of(errors, standards, choice.source.analyte, may_be_biased=False)
    within = days.within_days(source.residuals, standards) if choice.by_day else None
    residuals = (within or source.residuals).on_concentration
    shapes = Shapes(_distinct(residuals))
    assert choice.posterior is not None
    posterior = shapes.growing(choice.posterior.borrowed)
    return replace(choice, source=source, residuals=residuals, shapes=shapes, posterior=posterior)


def is_wide(c: Array) -> bool:
    """Whether half of the levels lie in the lowest fifth of the range."""
    levels = np.unique(c[c > 0])
    return bool(levels.size > 2 and median(levels) < 0.2 * levels[-1])


def _growth_level(residuals: Residuals, expected: bool = False) -> float:
    """The level at which growth is taken as real.

    Missing it does more harm than assuming it, so the level is looser where the test is weak. It is
    looser still where growth is ``expected``, and for standards spread over decades, where missing
    it would multiply the LOD.
    """
    dof = max(residuals.dof, FEWEST_DOF)
    if expected or is_wide(residuals.concentration):
        return min(1.5 / dof, 0.4)
    return float(np.clip(5 / dof**2, 0.015, 0.1))


def _by_day_or_not(source: AnalyteErrors, standards: Standards) -> Choice:
    """The choice within days if these differ, and otherwise that for all errors together."""
    residuals = source.residuals
    if not source.has_noise:
        return _as_assumed(source, residuals)
    within = None if standards.noise else days.within_days(residuals, standards)
    if within is None:
        return _choose_function(source, residuals, standards)
    found = _choose_function(source, within, standards)
    together = days.across_days(residuals).take(found.kept)
    pvalue = days.differ(together, within.take(found.kept), found.variance[found.kept])
    if pvalue < _DAYS_LEVEL:
        return replace(found, by_day=True, days_pvalue=pvalue)
    return replace(_choose_function(source, residuals, standards), days_pvalue=pvalue)


def _as_assumed(source: AnalyteErrors, residuals: Residuals) -> Choice:
    return Choice(
        source=source,
        function="stated" if source.stated else "constant",
        residuals=residuals,
        variance=residuals.relative * source.stated_variance,
    )


def _is_free(standards: Standards) -> bool:
    """Whether the user's settings leave the variance function to the standards."""
    return standards.variance == "growing" or (standards.variance == "auto" and not standards.noise)


def _choose_function(source: AnalyteErrors, residuals: Residuals, standards: Standards) -> Choice:
    forced = standards.variance == "growing"
    shapes = _shapes(residuals)
    if forced and shapes is None and (count := len(_distinct(residuals).rows)) < FEWEST_READINGS:
        raise ValueError(
            f"variance='growing' needs at least {FEWEST_READINGS} distinct readings; got "
            f"{count}. Add standards, or use variance='auto'."
        )
    found = _with_suspects(replace(_as_assumed(source, residuals), shapes=shapes), standards)
    named = None
    if source.stated and shapes:
        level = _growth_level(residuals)
        variance = np.full(len(standards.Y), np.nan)
        variance[residuals.rows] = found.variance
        pvalue = _pvalue(found, lambda each: each.pvalue_of(variance[each.source.rows]), level)
        found = replace(found, stated_pvalue=pvalue)
        if _is_free(standards) and (forced or source.stated.varies or pvalue < level):
            # Weights that state a blank's noise, and that hold, still show the suspects.
            named = found if has_floor(source.stated) and pvalue >= level else None
            found = replace(found, function="constant", variance=residuals.relative)
            found = _with_suspects(found, standards)
    if shapes and found.function == "constant":
        # Where the weights expect growth, a high standard that seems to be off is a sign of it.
        expected = bool(source.stated and source.stated.varies)
        level, pvalue = _growth_level(residuals, expected), shapes.growth_pvalue
        if not expected:
            pvalue = _pvalue(found, lambda each: each.growth_pvalue, level)
        found = replace(found, growth_pvalue=pvalue)
        if forced or found.growth_pvalue < level:
            found = _growing(found, standards, Borrowed())
    if named and named.suspects.size > found.suspects.size:
        found = replace(found, suspects=named.suspects, suspect_pvalue=named.suspect_pvalue)
    if found.suspects.size:  # a curve also sets the standards at its ends apart
        bend = curvature(found.residuals, found.variance, None)[0]
        if bend < found.suspect_pvalue:
            return replace(found, suspects=_NONE, suspect_pvalue=np.nan)
    return found


def _distinct(residuals: Residuals) -> Residuals:
    """Identical readings, such as blanks that an integrator reports as 0, do not show the noise."""
    if np.diff(np.sort(residuals.values)).all():
        return residuals
    points = residuals.concentration + 1j * residuals.values
    return residuals.take(np.sort(np.unique(points, return_index=True)[1]))


def _shapes(residuals: Residuals) -> Shapes | None:
    residuals = _distinct(residuals)
    enough = len(residuals.rows) >= FEWEST_READINGS and residuals.dof >= FEWEST_DOF
    return Shapes(residuals) if enough and np.ptp(residuals.concentration) else None


def _with_suspects(found: Choice, standards: Standards, dof: Array | None = None) -> Choice:
    level = SUSPECT_LEVEL / standards.Y.shape[1]
    suspects, pvalue = outlying_standards.by_concentration(
        found.residuals, found.variance, level, dof
    )
    return replace(found, suspects=suspects, suspect_pvalue=pvalue)


def _pvalue(found: Choice, test: Callable[[Shapes], float], level: float) -> float:
    """The p-value of an assumed variance. A contradiction by the suspects alone is none."""
    assert found.shapes is not None
    pvalue = test(found.shapes)
    if not (found.suspects.size and found.suspect_pvalue < pvalue < level):
        return pvalue
    others = _shapes(found.residuals.take(found.kept))
    if others is None:
        return pvalue if is_wide(found.residuals.concentration) else level
    without = test(others)
    return pvalue if without < level else without


def _growing(found: Choice, standards: Standards, borrowed: Borrowed) -> Choice:
    """The choice once the errors are known to grow."""
    assert found.shapes is not None
    residuals = found.residuals.on_concentration
    posterior = found.shapes.growing(borrowed)
    factors = shape_variances(residuals)
    variance = posterior.typical(factors)
    found = replace(
        found,
        function="growing" if _is_free(standards) else found.function,
        residuals=residuals,
        variance=variance,
        posterior=posterior,
        rise=float(np.sqrt(np.max(variance / residuals.relative))),
    )
    return _with_suspects(found, standards, dof=posterior.average(factors)[1])


def _with_borrowing(choices: list[Choice | None], standards: Standards) -> list[Choice | None]:
    """Pure standards: another analyte's standard is a zero, and says nothing about the slope.

    An analyte with few standards of its own therefore shares the others' relative error.
    """
    tested = [each for each in choices if each and each.growth_pvalue >= 0]
    needy = [each for each in tested if _has_few_holders(_independent(each).source.concentration)]
    if not needy or len(tested) < 2:
        return choices
    lent = {each.source.analyte: _relative_errors(each) for each in tested}
    lenders = [each for each in tested if lent[each.source.analyte].dof]
    # Fisher's rule combines the analytes' tests.
    logs = np.log([max(each.growth_pvalue, 1e-300) for each in lenders])
    pvalue = float(special.chdtrc(2 * len(logs), -2 * logs.sum()))
    choices = list(choices)
    for found in needy:
        others = [each for analyte, each in lent.items() if analyte != found.source.analyte]
        borrowed = Borrowed(
            squares=sum(each.squares for each in others), dof=sum(each.dof for each in others)
        )
        # With the fewest degrees of freedom, no error of pure standards gives a small p-value.
        c = found.residuals.concentration
        weak = found.residuals.dof <= FEWEST_DOF and np.count_nonzero(c) <= len(c) / 2
        if borrowed.dof and pvalue < _growth_level(found.residuals, bool(weak)):
            found = replace(found, growth_pvalue=pvalue)
            choices[found.source.analyte] = _growing(found, standards, borrowed)
    return choices


def _independent(found: Choice) -> Shapes:
    """The shapes for residuals of which each belongs to a solution of its own."""
    assert found.shapes is not None
    return found.shapes.of_means or found.shapes


def _has_few_holders(c: Array) -> bool:
    return bool(c.min() == 0 and np.count_nonzero(c) <= _FEW_HOLDERS)


def _relative_errors(found: Choice) -> Borrowed:
    """The scatter of the relative errors about the best line, where there is enough analyte."""
    shapes = _independent(found)
    residuals = shapes.residuals
    holds = residuals.concentration > 0.05 * residuals.top
    if holds.sum() < 2:
        return Borrowed()
    posterior = (shapes is found.shapes and found.posterior) or shapes.growing(Borrowed())
    variance = posterior.typical(shape_variances(residuals))
    errors = residuals.whitened(variance)[0] * np.sqrt(variance)
    relative = errors[holds] / residuals.concentration[holds]
    return Borrowed(squares=float(len(relative) * relative.var()), dof=len(relative) - 1.0)
