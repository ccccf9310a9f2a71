"""What explains an analyte's large errors: a bad standard, growing noise, or a curve.

Each can pass for the others, so they are weighed against each other here, once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors, Standards
from fomlearn._core.typing import Array
from fomlearn._solvers.line import fit_line
from fomlearn._uncertainty import days, outlying
from fomlearn._uncertainty.days import Days
from fomlearn._uncertainty.growth import Growth, may_grow
from fomlearn._uncertainty.residuals import Evidence

#: The share of clean calibrations in which some standard is called a suspect.
SUSPECT_LEVEL = 0.01
#: The fewest degrees of freedom with which growth can be seen.
FEWEST_DOF = 2.0
#: A standard deviation that rises less than this over the range is pooled. Intervals then still
#: cover about 88% at the top, and the ordinary line keeps its published values.
LEAST_RISE = 3.0
# An analyte with zeros and no more standards than this borrows the others' proportional error.
_FEW_HOLDERS = 5
# Days are told apart at this level. That warns of nothing, and missing a difference does more harm.
_DAYS_LEVEL = 0.1
_NONE = np.empty(0, dtype=int)


@dataclass(frozen=True)
class Diagnosis:
    evidence: Evidence
    #: The fitted shapes, if the errors could be tested for growth, and that test's p-value.
    growth: Growth | None
    growth_pvalue: float
    #: Whether the figures are to follow that growth, and what other analytes say about it.
    grows: bool
    borrowed: tuple[float, float]
    #: Each standard's relative variance, as far as the errors show it.
    variance: Array
    #: Positions in the evidence.
    suspects: Array
    suspect_pvalue: float
    #: How the days differ, if they do. The evidence is then that within days.
    days: Days | None = None
    days_pvalue: float = np.nan

    @property
    def scale(self) -> float:
        """The variance that ``variance`` is relative to."""
        residual = self.evidence.whitened(self.variance)[0]
        return float(residual @ residual / max(self.evidence.spare, 1))


def is_wide(c: Array) -> bool:
    """Whether half of the levels lie in the lowest fifth of the range."""
    levels = np.unique(c[c > 0])
    return bool(levels.size > 2 and np.median(levels) < 0.2 * levels[-1])


def rise(variance: Array) -> float:
    """The largest standard deviation over a blank's."""
    return float(np.sqrt(variance.max()))


def _growth_level(evidence: Evidence, weak: bool = False) -> float:
    """The level at which growth is taken as real.

    Missing it does more harm than assuming it, so the level is looser where the test is weak. It is
    looser still for standards spread over decades, where missing it would multiply the LOD.
    """
    dof = max(evidence.dof, FEWEST_DOF)
    if weak or is_wide(evidence.concentration):
        return min(1.5 / dof, 0.4)
    return float(np.clip(5 / dof**2, 0.015, 0.1))


def diagnose(
    errors: Sequence[PredictionErrors | None], standards: Standards
) -> list[Diagnosis | None]:
    """A diagnosis per analyte, or None where there are no errors beyond rounding."""
    rounding, found = 1e-13 * np.max(standards.Y**2, axis=0), []
    for i, each in enumerate(errors):
        evidence = None if each is None else Evidence.of(each, standards, i)
        noisy = evidence is not None and np.mean(evidence.residual**2) > rounding[i]
        found.append(_by_day(evidence, standards) if evidence and noisy else None)
    return [_with_borrowing(each, found, standards) if each else None for each in found]


def _by_day(evidence: Evidence, standards: Standards) -> Diagnosis:
    """The diagnosis within days if these differ, and otherwise that of all errors together."""
    within = None if standards.noise else days.within_days(evidence, standards)
    if within is None or standards.groups is None:
        return _diagnose(evidence, standards)
    found = _diagnose(within, standards)
    kept = np.setdiff1d(np.arange(len(found.variance)), found.suspects)
    together = days.pooled(evidence, standards).take(kept)
    pvalue = days.differ(together, within.take(kept), found.variance[kept])
    if not pvalue < _DAYS_LEVEL:
        return replace(_diagnose(evidence, standards), days_pvalue=pvalue)
    between = Days.of(evidence, standards.groups, found.scale * found.variance)
    return replace(found, days=between, days_pvalue=pvalue)


def _diagnose(evidence: Evidence, standards: Standards) -> Diagnosis:
    level, cost = SUSPECT_LEVEL / standards.Y.shape[1], evidence.cost
    growth, pvalue = _test_growth(evidence, standards)
    bad, bad_pvalue = outlying.by_concentration(evidence, cost, level)
    needed = _growth_level(evidence)
    if bad.size and bad_pvalue < pvalue < needed:  # does the growth rest on the suspects alone?
        without = _test_growth(evidence.take(np.setdiff1d(np.arange(len(cost)), bad)), standards)[1]
        untestable = np.isnan(without) and is_wide(evidence.concentration)
        pvalue = pvalue if without < needed or untestable else np.fmax(without, needed)
    forced = standards.variance == "growing" and growth is not None
    found = Diagnosis(evidence, growth, pvalue, False, (0.0, 0.0), cost, bad, bad_pvalue)
    if standards.weights is None and (pvalue < needed or forced):
        found = _growing(found, standards)
    if (
        found.suspects.size
        and found.evidence.curvature(found.variance, None)[0] < found.suspect_pvalue
    ):
        return replace(found, suspects=_NONE, suspect_pvalue=np.nan)
    return found


def _test_growth(evidence: Evidence, standards: Standards) -> tuple[Growth | None, float]:
    # Identical readings, such as blanks that an integrator reports as 0, do not show the noise.
    points = evidence.concentration + 1j * evidence.residual
    distinct = np.sort(np.unique(points, return_index=True)[1])
    evidence = evidence if len(distinct) == len(points) else evidence.take(distinct)
    if standards.variance == "growing" and len(distinct) < 6:
        raise ValueError(
            f"variance='growing' needs at least 6 distinct readings; got {len(distinct)}."
        )
    if len(distinct) < 6 or evidence.dof < FEWEST_DOF or not np.ptp(evidence.concentration):
        return None, np.nan
    if standards.variance != "growing" and standards.weights is None and not may_grow(evidence):
        return None, 0.5
    growth = Growth.of(evidence)
    # Two terms that cannot be negative give a mixture of chi-squares. They are so alike that the
    # part with two degrees of freedom has an eighth of the weight, as clean simulations show.
    gain = growth.gain(evidence.cost)
    return growth, float(special.chdtrc(1, gain) / 2 + special.chdtrc(2, gain) / 8)


def _growing(found: Diagnosis, standards: Standards) -> Diagnosis:
    """The diagnosis once the errors are known to grow."""
    assert found.growth is not None
    evidence, c = found.evidence, found.evidence.concentration
    relative = found.growth.variances(c, evidence.cost, found.borrowed)
    line = fit_line(c, c, evidence.weights, standards.intercept)
    _, dof, profile = found.growth.profile(line, found.borrowed)
    if standards.variance != "growing" and rise(relative / evidence.cost) < LEAST_RISE:
        return found
    if evidence.held_out and standards.analyte_weights is None:
        # The model ignores these variances, so its low standards inherit errors from the high ones.
        rest = np.maximum(evidence.leverage - evidence.weights * line.leverage(c), 1e-12)
        relative = relative + rest * np.average(relative, weights=rest)
        evidence = evidence.as_line(standards.intercept)
    level = SUSPECT_LEVEL / standards.Y.shape[1]
    bad, pvalue = outlying.by_concentration(evidence, relative, level, dof * profile.at(c)[1])
    free = standards.variance == "growing" or (standards.variance == "auto" and not standards.noise)
    return replace(
        found, evidence=evidence, grows=free, variance=relative, suspects=bad, suspect_pvalue=pvalue
    )


def _with_borrowing(
    found: Diagnosis, every: list[Diagnosis | None], standards: Standards
) -> Diagnosis:
    """Pure standards: another analyte's standard is a zero, and says nothing about the slope.

    An analyte with few standards of its own therefore shares the others' relative error.
    """
    c = found.evidence.concentration
    tested = [each for each in every if each and each.growth and _holders(each).size > 1]
    others = [each for each in tested if each is not found]
    if not (found.growth and others and c.min() == 0 and np.count_nonzero(c) <= _FEW_HOLDERS):
        return found
    if standards.weights is not None:
        return found
    # Fisher's rule combines the analytes' tests.
    logs = np.log([max(each.growth_pvalue, 1e-300) for each in tested])
    pvalue = float(special.chdtrc(2 * len(logs), -2 * logs.sum()))
    # With the fewest degrees of freedom, no error of pure standards gives a small p-value.
    weak = found.evidence.dof <= FEWEST_DOF and np.count_nonzero(c) <= len(c) / 2
    if pvalue >= _growth_level(found.evidence, bool(weak)):
        return found
    ratios = [
        (e.evidence.residual / np.maximum(e.evidence.concentration, 1e-300))[_holders(e)]
        for e in others
    ]
    borrowed = sum(len(r) * float(r.var()) for r in ratios), sum(len(r) - 1.0 for r in ratios)
    return _growing(replace(found, growth_pvalue=pvalue, borrowed=borrowed), standards)


def _holders(found: Diagnosis) -> Array:
    """The standards with enough analyte for their relative error to mean something."""
    c = found.evidence.concentration
    return np.flatnonzero(c > 0.05 * c.max())
