"""The assumptions that the figures rest on, each tested on one analyte's errors."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fomlearn._checks.standards_table import Check
from fomlearn._core.records import PredictionErrors, Standards
from fomlearn._core.signal_noise import propagate
from fomlearn._core.typing import Array
from fomlearn._solvers.line import fit_line
from fomlearn._uncertainty import variance_choice
from fomlearn._uncertainty.cross_validation import blank_bias, effective_variance
from fomlearn._uncertainty.days import solutions
from fomlearn._uncertainty.distributions import t_quantile
from fomlearn._uncertainty.error_model import ErrorModel, Request
from fomlearn._uncertainty.growth import Growth, falling
from fomlearn._uncertainty.residuals import Evidence
from fomlearn._uncertainty.variance_choice import FEWEST_DOF, LEAST_RISE, Diagnosis, is_wide

# The share of clean calibrations that fail each test, over all their analytes. With the suspects'
# 1% they add up to less than 5%. Curvature gets most, since it is the commonest and hardest to see.
_CURVATURE_LEVEL, _LEVEL = 0.02, 0.005
# A bias of this many standard errors turns 5% false positives into 10%.
_MATERIAL_BIAS = 0.36
# A variance that is too small by this factor does the same.
_MATERIAL_VARIANCE = 1.65
# Above this leverage, a standard that is ten standard errors off seems less than two off.
_UNCHECKED_LEVERAGE = 1 - (2 / 10) ** 2

_ADVICE = {
    "curvature": "Narrow the range, or dilute the high standards.",
    "offset": "Set fit_intercept=True, or subtract a blank.",
    "shrinkage": "Add standards or components, or drop channels without signal.",
}


@dataclass(frozen=True)
class Analyte:
    """All that the tests know about one analyte."""

    index: int
    standards: Standards
    errors: PredictionErrors
    diagnosis: Diagnosis | None
    model: ErrorModel
    request: Request
    advice: Mapping[str, str]
    #: The variance of a fit in which standards of equal composition are held out together.
    grouped_variance: Callable[[int], float]

    @property
    def name(self) -> str:
        return str(self.standards.analytes[self.index])

    @property
    def c(self) -> Array:
        return self.standards.Y[:, self.index]

    def level(self, share: float) -> float:
        return share / len(self.standards.analytes)

    def verdict(
        self, name: str, pvalue: float, failed: bool, fine: str, fault: str, material: bool = True
    ) -> Check:
        """``fault`` continues "The standards of analyte 'x'", and so does ``fine``."""
        remedy = f" {({**_ADVICE, **self.advice}).get(name, '')}".rstrip() * bool(failed)
        message = f"The standards of analyte '{self.name}' {fault if failed else fine}{remedy}"
        return Check(name, self.name, not failed, float(pvalue), message, bool(failed and material))

    def checks(self, lod: float, slope_pvalue: float) -> Iterator[Check]:
        default = self.request.is_default
        yield self._slope(slope_pvalue)
        yield self._range(lod)
        if self.request.stated is not None:
            yield stated_noise(self.model, self.name, self.index, self.request)
        if self.diagnosis is None:
            fault = (
                "show no error at all, so std is zero and the limits mean nothing. If the readings "
                "were rounded, use more digits or state signal_std, which is 0.29 of the rounding "
                "step. If the model predicts in steps, as a tree does, use one that interpolates."
            )
            yield from [self.verdict("noise", np.nan, True, "", fault)] * default
            return
        found = self.diagnosis
        kept = np.setdiff1d(np.arange(len(found.variance)), found.suspects)
        evidence, variance = found.evidence.take(kept), found.variance[kept]
        repeats, groups = self._repeats(evidence, variance)
        yield from repeats
        yield from self._shape(evidence, variance, groups)
        yield self._weights(found) if self.standards.weights is not None else self._growth(found)
        if not found.grows:
            yield from self._fall(evidence)
        if np.isfinite(found.days_pvalue):
            yield self._days(found)
        if np.count_nonzero(self.c) > 1 and len(self.c) > 2:
            yield self._lone(found)
        if self.errors.held_out and self.model.response is None and not found.suspects.size:
            yield self._shrinkage(found)
        if default and self.request.reference_variance[self.index]:
            yield self._reference()
        if default and np.count_nonzero(self.c) == 1 < len(self.c):
            fault = (
                "hold it only once, and zeros say nothing about the error of the slope. So std "
                "leaves out any error in preparing that standard. Add standards that hold it."
            )
            informed = np.count_nonzero(self.standards.Y, axis=0).max() > 1 and found.growth
            fine = "hold it only once, so its relative error comes from the other analytes."
            yield self.verdict("own standards", np.nan, not informed, fine, fault)

    def _slope(self, pvalue: float) -> Check:
        fault = (
            f"show no significant slope (p = {pvalue:.2g}), so there is no limit of detection. "
            "Check that the rows of X and y belong together, or add standards or widen their range."
        )
        fine = "give predictions that rise with the concentration."
        failed = np.broadcast_to(self.model.blind, len(self.standards.analytes))[self.index]
        return self.verdict("slope", pvalue, failed, fine, fault, self.request.is_default)

    def _range(self, lod: float) -> Check:
        """Limits below the range do not warn: many users need none, and a blank's result warns."""
        if self.c.max() < lod < np.inf and self.c.max() > 0:
            fault = (
                f"all lie below the LOD of {lod:.3g}, so they hardly calibrate it. Add higher "
                "standards, or lower the noise."
            )
            return self.verdict("limits in range", np.nan, True, "", fault)
        fault = (
            f"begin at {self.c.min():.3g}, far above zero, so the limits (LOD {lod:.3g}) are "
            "extrapolated. Results within the range hold. To report limits, add standards near "
            "zero."
        )
        failed = self.model.bounds[0, self.index] > 0 or self.c.min() > 30 * lod > 0
        fine = "reach down to the region of the limits."
        return self.verdict(
            "limits in range", np.nan, failed and self.standards.intercept, fine, fault, False
        )

    def _repeats(self, evidence: Evidence, variance: Array) -> tuple[list[Check], Array | None]:
        """The check, if there are repeats, and the groups whose errors count as one."""
        levels, groups = same_composition(self.standards), solutions(self.standards)
        if groups is not None or levels is None:
            return [], groups
        # A curve also moves the readings of one level together.
        pvalue, ratio = _between_levels(evidence, variance, levels[evidence.rows])
        if pvalue < _LEVEL and (bend := evidence.curvature(variance, levels))[0] < self.level(
            _CURVATURE_LEVEL
        ):
            straight = replace(evidence, residual=evidence.residual - bend[1])
            pvalue, ratio = _between_levels(straight, variance, levels[evidence.rows])
        shared = pvalue < self.level(_LEVEL) and ratio > _MATERIAL_VARIANCE**2
        flexible = self.errors.held_out or self.errors.design is not None
        if not shared and flexible and 4 <= levels.max() + 1 <= 0.75 * len(levels):
            # A flexible model predicts a reading from the other readings of the same solution.
            own, dof = effective_variance(self.errors, None)
            ratio = self.grouped_variance(self.index) / own
            spare = max(levels.max() + 1 - self.errors.n_parameters, 1)
            apart = special.fdtrc(spare, dof, ratio)
            pvalue, shared = np.fmin(pvalue, apart), apart < 0.01 and ratio > 2
        fault = (
            "share their errors where their concentrations are equal, as repeated readings of one "
            "solution do, so std and the limits are too small. Pass groups to fit (in a pipeline, "
            "as <step>__groups), or average the readings. If they are separate solutions, a "
            "straight line does not fit them: narrow the range."
        )
        fine = "have independent errors where their concentrations are equal."
        check = self.verdict(
            "repeated readings", pvalue, shared, fine, fault, self.request.is_default
        )
        return [check], levels if shared else None

    def _shape(self, evidence: Evidence, variance: Array, groups: Array | None) -> Iterator[Check]:
        residual = evidence.whitened(variance)[0]
        std = np.sqrt(variance * (residual @ residual) / max(evidence.spare, 1))
        pvalue, change = evidence.curvature(variance, groups)
        # Weights fitted to the same errors make small p-values some four times as common.
        level = _CURVATURE_LEVEL / (4 if self.diagnosis and self.diagnosis.grows else 1)
        failed, offset = pvalue < self.level(level), np.nan
        if not self.standards.intercept:
            whole = evidence
            if self.diagnosis and self.diagnosis.days:  # an offset must stand out from the days too
                whole = Evidence.of(self.errors, self.standards, self.index)
                whole = whole.take(np.flatnonzero(np.isin(whole.rows, evidence.rows)))
            offset, shift = whole.added_term(np.ones(len(variance)), variance, groups)
            failed &= not offset < pvalue
            if np.isfinite(offset):
                yield self.verdict(
                    "offset",
                    offset,
                    offset < self.level(_LEVEL * 2) and not failed,
                    "show no signal at zero concentration.",
                    f"show a signal at zero concentration (p = {offset:.1g}), so blanks are off.",
                    np.max(np.abs(shift) / std) > _MATERIAL_BIAS,
                )
        if np.isnan(pvalue) or len(np.union1d(self.c, [0] * (not self.standards.intercept))) < 3:
            fault = (
                "have too few levels to show curvature, so results between the levels rest on your "
                "word that the model has the right shape. Add standards in between."
            )
            yield self.verdict("curvature", np.nan, True, "", fault, False)
        else:
            bias = float(np.max(np.abs(change) / std))
            fault = (
                f"do not follow a straight line (p = {pvalue:.1g}), which biases results by up to "
                f"{bias:.1f} standard errors."
            )
            # A wrapped model's limits already follow its bend.
            curved = self.errors.ladder is not None and self.model.response is not None
            material = bias > (2 if curved else 1) * _MATERIAL_BIAS * 2
            yield self.verdict("curvature", pvalue, failed, "show no curvature.", fault, material)

    def _growth(self, found: Diagnosis) -> Check:
        name, pvalue, rise = (
            "growing noise",
            found.growth_pvalue,
            variance_choice.rise(found.variance),
        )
        if found.grows:
            fine = f"have errors that grow {rise:.2g}-fold, and the figures follow that."
            return self.verdict(name, pvalue, False, fine, "")
        if np.isnan(pvalue):
            fault = (
                "span a wide range, but are too few to show whether the error grows along it. If "
                "it does, the LOD is too high, and the intervals at the top are too narrow. Use at "
                f"least {max(6, self.errors.n_parameters + FEWEST_DOF):.0f} standards."
            )
            failed = is_wide(self.c) and self.standards.variance == "auto"
            fine = "are too few to show whether the error grows with the concentration."
            return self.verdict(name, pvalue, failed, fine, fault, self.request.is_default)
        failed, material = pvalue < self.level(_LEVEL), rise >= LEAST_RISE
        fault = (
            f"have errors that grow {rise:.2g}-fold over the range (p = {pvalue:.1g}), which the "
            "figures ignore. Use variance='auto' and signal_std=None, or variance='growing'."
            if material
            else f"have errors that grow a little over the range (p = {pvalue:.1g}), and are "
            "pooled all the same. To follow that, use variance='growing'."
        )
        fine = "show no growth of the error with the concentration."
        return self.verdict(name, pvalue, failed, fine, fault, material)

    def _fall(self, evidence: Evidence) -> Iterator[Check]:
        pvalue, ratio = falling(evidence)
        fault = (
            f"have errors that fall as the concentration rises (p = {pvalue:.1g}). Those of the "
            f"lowest standards are about {ratio**0.5:.2g} times the pooled error, so the limits "
            "are too low and blanks are detected too often. Calibrate on low standards alone for "
            "the limits, or take them from replicate blanks with detection.currie_limit."
        )
        fine = "show no fall of the error with the concentration."
        failed, material = pvalue < self.level(_LEVEL), ratio > _MATERIAL_VARIANCE
        if np.isfinite(pvalue):
            yield self.verdict("falling noise", pvalue, failed, fine, fault, material)

    def _days(self, found: Diagnosis) -> Check:
        fine = (
            "differ between the groups in offset or slope, and the figures allow for a new group."
            if found.days
            else "follow one line in all groups."
        )
        fault = (
            "differ between their two groups, and two cannot show how far a new one may lie. The "
            "intervals are very wide, and still miss too often. Measure on four or more days."
        )
        two = found.days is not None and len(found.days.lines) == 2
        failed = two and found.days_pvalue < self.level(_LEVEL)
        return self.verdict("days", found.days_pvalue, failed, fine, fault)

    def _lone(self, found: Diagnosis) -> Check:
        """Whether the line passes through some standard wherever that lies."""
        evidence, same = found.evidence, solutions(self.standards)
        c, weights = evidence.concentration, 1 / (found.variance if found.grows else evidence.cost)
        solution = np.arange(len(c)) if same is None else same[evidence.rows]
        leverage: Array = np.zeros(len(c))
        if np.ptp(c):
            own = weights * fit_line(c, c, weights, self.standards.intercept).leverage(c)
            leverage = np.bincount(solution, own)[solution]
        fault = (
            f"have one at {c[leverage.argmax()]:.3g} that lies so far from the rest that nothing "
            "checks it. An error in it, a bend or growing noise would go unseen, and bias results "
            "by more than std allows for. Add standards in the gap, or leave that one out."
        )
        fine = "are spread so that each is checked by the others."
        failed = leverage.max() > _UNCHECKED_LEVERAGE
        return self.verdict("lone standard", np.nan, failed, fine, fault, self.request.is_default)

    def _weights(self, found: Diagnosis) -> Check:
        equal = replace(found.evidence, cost=np.ones(len(found.variance)))
        gain = Growth.of(equal).gain(found.evidence.cost) if found.growth else np.nan
        pvalue = special.chdtrc(2, gain)
        fault = (
            f"contradict sample_weight (p = {pvalue:.1g}): their errors are not in proportion to "
            "one over its root, so std and the limits do not hold. Leave sample_weight out, and "
            "the weights are fitted."
        )
        return self.verdict("weights", pvalue, pvalue < 0.02, "agree with sample_weight.", fault)

    def _shrinkage(self, found: Diagnosis) -> Check:
        mean, alpha = self.c.mean() * self.standards.intercept, self.request.alpha
        leverage = np.asarray(self.model.blanks.blank_leverage)[:, self.index]
        groups, dof = self.standards.groups, self.model.observed.dof[self.index]
        bias, share = blank_bias(self.errors, self.c, mean, leverage.mean(), groups)
        rate = special.stdtr(dof, (bias - t_quantile(1 - alpha, dof)) / share)
        fault = (
            "give predictions that shrink towards the mean, which lifts blanks: expect about "
            f"{rate:.0%} false positives, not {alpha:.0%}."
        )
        # Among very few standards, holding one out itself looks like shrinkage.
        failed = rate > 2 * alpha and dof > 3 and not found.grows
        fine = "give predictions that do not shrink towards the mean."
        # Standards far from zero have a check of their own.
        return self.verdict(
            "shrinkage", np.nan, failed, fine, fault, self.model.bounds[0, self.index] <= 0
        )

    def _reference(self) -> Check:
        seen, dof = self.model.observed.variance[self.index], self.model.observed.dof[self.index]
        stated, white = (
            self.request.reference_variance[self.index],
            self.model.white_variance[self.index],
        )
        pvalue = special.chdtr(dof, dof * seen / (stated + min(white, seen)))
        failed = (pvalue < 2 * _LEVEL and stated > seen / 4) or (not white and stated >= seen)
        fault = (
            f"show an error of {seen**0.5:.3g} in all, which leaves no room for the signal's noise "
            f"beside a reference_std of {stated**0.5:.3g}. Only a part of it was taken off. Check "
            "reference_std, or leave it out."
        )
        return self.verdict("reference_std", pvalue, failed, "agree with reference_std.", fault)


def stated_noise(
    model: ErrorModel, name: str, i: int, request: Request, raw: Array | None = None
) -> Check:
    """``raw`` is a typical sample's gradient, if the noise describes the signal before steps."""
    assert request.stated is not None
    signal, dof = propagate(request.stated, model.blanks.gradient if raw is None else raw)
    signal = signal * model.noise_inflation
    expected, seen = signal[0, i] + request.reference_variance[i], model.observed.variance[i]
    ratio = seen / expected if expected else np.inf
    below = special.fdtr(model.observed.dof[i], min(dof[0, i], 1e7), min(ratio, 1e30))
    failed = (ratio > 1.5 and below > 0.999) or (ratio < 1 / 9 and below < 0.001)
    failed = bool(failed and seen > model.rounding[i])  # noise-free standards, as in a plan
    message = f"The stated noise agrees with the standards of analyte '{name}'."
    if failed:
        message = (
            f"The stated noise implies an error of {expected**0.5:.3g} for analyte '{name}', but "
            f"the standards show {seen**0.5:.3g}, so the stated error rates will not hold. Check "
            "signal_std and reference_std, or use signal_std=None to estimate the error from the "
            "standards."
        )
    return Check(
        "stated noise", name, not failed, float(2 * min(below, 1 - below)), message, failed
    )


def same_composition(standards: Standards) -> Array | None:
    """A number per distinct composition, or None if no two standards have the same."""
    if len(np.unique(standards.Y[:, 0])) == len(standards.Y):
        return None
    levels = np.unique(standards.Y, axis=0, return_inverse=True)[1].ravel()
    return levels if levels.max() + 1 < len(levels) else None


def _between_levels(evidence: Evidence, variance: Array, levels: Array) -> tuple[float, float]:
    """Analysis of variance: the p-value, and the ratio of the scatter between levels to within."""
    errors, levels = evidence.whitened(variance)[0], np.unique(levels, return_inverse=True)[1]
    sizes = np.bincount(levels)
    means = np.bincount(levels, errors) / sizes
    dofs = len(sizes) - min(evidence.design.shape[1], 2), len(errors) - len(sizes)
    between, within = float(sizes @ means**2), float(np.sum((errors - means[levels]) ** 2))
    if min(dofs) < 1 or not between:
        return np.nan, np.nan
    ratio = between / dofs[0] / max(within / dofs[1], 1e-30 * between)
    return float(special.fdtrc(*dofs, ratio)), float(ratio)
