"""What a calibration knows of its errors, and which part of that applies to a test sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from fomlearn._core.input_checks import check_count
from fomlearn._core.records import Calibration, Linearization, PredictionErrors, Standards
from fomlearn._core.reference import reference_variances
from fomlearn._core.signal_noise import NoiseEstimate, as_noise, propagate, squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly
from fomlearn._solvers.line import Curve, Line, fit_line
from fomlearn._uncertainty.bias import Response, overall_line
from fomlearn._uncertainty.budget import Budget
from fomlearn._uncertainty.cross_validation import Scatter, effective_variance
from fomlearn._uncertainty.curves import ReadOffLines, pull, steepnesses
from fomlearn._uncertainty.days import Days
from fomlearn._uncertainty.distributions import check_rates
from fomlearn._uncertainty.floor import WHITE_DOF, is_needed, least_variance, raised, shows_no_floor
from fomlearn._uncertainty.growth import Profile, deviance
from fomlearn._uncertainty.variance_choice import Diagnosis

#: Without a slope that is significant at this level, there is no limit of detection.
SLOPE_LEVEL = 0.05


@dataclass(frozen=True)
class Request:
    """The settings of one call, checked once and then passed down."""

    stated: NoiseEstimate | None
    from_residuals: bool
    reference_variance: Array
    alpha: float
    beta: float
    n_replicates: int
    #: Whether ``stated`` describes the signal before a pipeline's steps.
    noise_is_raw: bool = False
    #: What the steps make of a raw noise, where that is the same for every sample.
    noise_after_steps: NoiseEstimate | None = None

    @classmethod
    def of(
        cls,
        signal_std: Any,
        reference_std: Any,
        analytes: Array,
        alpha: float,
        beta: float,
        n_readings: int,
    ) -> Self:
        check_rates(alpha, beta)
        check_count(n_readings, "n_replicates", 1, auto=False)
        with quietly():  # `fit` has warned of names that do not match
            reference = reference_variances(reference_std, analytes).mean(axis=0)
        stated = as_noise(signal_std)
        return cls(stated, isinstance(signal_std, str), reference, alpha, beta, n_readings)

    @property
    def noise_at_model(self) -> NoiseEstimate | None:
        return self.noise_after_steps if self.noise_is_raw else self.stated

    @property
    def is_default(self) -> bool:
        """Whether the noise is to come from the standards' errors."""
        return self.stated is None and not self.from_residuals


@record("ErrorModel")
class ErrorModel:
    """The first fields mean what those of `Calibration` do, with the errors reduced to variances.

    Where an analyte has a profile, its variances are those at zero concentration.
    """

    observed: Scatter
    resolved: Scatter
    blanks: Linearization
    residual_variance: Array | float
    residual_dof: float
    noise_inflation: Array | float
    #: Per analyte, the concentrations beyond which a result is extrapolated: (2, n_analytes).
    bounds: Array
    #: Per analyte, a line through the standards' concentrations. Only its leverage matters.
    #: A calibration curve stands here itself, since its slope matters too.
    lines: Sequence[Line | Curve]
    profiles: Sequence[Profile | None] = ()
    reference_profiles: Sequence[Profile] = ()
    response: Response | None = None
    blind: Array | bool = False
    #: Per analyte, how the days differ. Where they do, the variances are those within a day.
    days: Sequence[Days | None] = ()

    @classmethod
    def of(
        cls, found: Calibration, standards: Standards, diagnoses: list[Diagnosis | None]
    ) -> Self:
        Y, groups, errors = standards.Y, standards.groups, own_errors(found, standards)
        observed = Scatter.of(errors, groups)
        resolved = Scatter.of(found.resolved_errors or errors, groups)
        lines = [_level_line(each, c, standards.intercept) for each, c in zip(errors, Y.T)]
        profiles = list(found.profiles or [None] * len(lines))
        for i, (each, diagnosis) in enumerate(zip(errors, diagnoses)):
            if each is None or diagnosis is None:
                continue
            if diagnosis.growth and diagnosis.grows and not profiles[i]:
                floor, dof, profiles[i] = diagnosis.growth.profile(lines[i], diagnosis.borrowed)
                evidence = diagnosis.growth.evidence
                if evidence.held_out:  # the design only approximates a model not linear in y
                    plain = deviance(evidence, 1 / evidence.weights[None])[0][0] / evidence.spare
                    floor *= effective_variance(each.as_weighted(), groups)[0] / plain
            elif diagnosis.days:
                plain = replace(diagnosis, variance=diagnosis.evidence.cost)
                floor, dof = plain.scale, diagnosis.evidence.dof
            else:
                continue
            for scatter in (observed, resolved):
                scatter.variance[i], scatter.dof[i] = floor, dof
        noise = found.residual_variance, found.residual_dof, found.noise_inflation
        bounds = np.transpose([_bounds(c, standards.intercept) for c in Y.T])
        model = cls(observed, resolved, found.blanks, *noise, bounds, lines, profiles)
        model = model._above_white_noise(errors, standards, found.noise_share)
        if isinstance(found.model, ReadOffLines) and isinstance(found.model.lines[0], Curve):
            model = replace(model, lines=found.model.lines)
        days = [each.days if each else None for each in diagnoses]
        model = replace(model, days=days)
        pvalues = [slope_pvalue(each, c, standards) for each, c in zip(found.errors, Y.T)]
        model = replace(model, blind=np.greater(pvalues, SLOPE_LEVEL))
        if standards.reference_variance is not None:
            pairs = zip(standards.reference_variance.T, Y.T, lines)
            model = replace(model, reference_profiles=[_inherited(*each) for each in pairs])
        return model._with_response(found, standards) if found.may_be_biased else model

    def _above_white_noise(
        self, errors: list[PredictionErrors | None], standards: Standards, share: float
    ) -> Self:
        profiles, bounds = list(self.profiles), self.bounds.copy()
        for i, (found, c, profile) in enumerate(zip(errors, standards.Y.T, self.profiles)):
            variance = self.observed.variance[i]
            if found is None or profile is None or not variance > 0:
                continue
            given = standards.weights
            if given is not None and not self.white_variance[i] and shows_no_floor(c, given):
                bounds[0, i] = max(bounds[0, i], c.min() / 2)
            # Given weights are tested on all standards, but for a blank only the lowest counts.
            dof = self.observed.dof[i] if given is None else 1.0
            factor = (
                least_variance(found, c, share * self.white_variance[i], variance, dof) / variance
            )
            if is_needed(factor, self.observed.dof[i]):
                profiles[i] = raised(profile, factor, self.observed.dof[i], found, c, self.lines[i])
                for scatter in (self.observed, self.resolved):
                    scatter.variance[i], scatter.dof[i] = scatter.variance[i] * factor, WHITE_DOF
        return replace(self, profiles=profiles, bounds=bounds)

    def _with_response(self, found: Calibration, standards: Standards) -> Self:
        budget = Budget(np.zeros(1), 0.5, 0.5, self.observed.variance, self.observed.dof)
        budget = replace(budget, lines=self.lines, profiles=self.profiles, days=self.days)
        blank_std = budget.std(np.min(self.blanks.blank_leverage, axis=0)[None])[0][0]
        errors = [each for each in found.errors if each]
        response = Response.of(
            errors, standards.Y, standards.groups, blank_std, self.profiles, self.days
        )
        return replace(self, response=response)

    @property
    def rounding(self) -> Array:
        """Per analyte, the variance below which standards count as free of noise."""
        return 1e-13 * np.max(np.nan_to_num(self.bounds**2, posinf=0.0), axis=0)

    @property
    def white_variance(self) -> Array:
        """What the white noise in the standards' residuals adds to a prediction; 0 if unknown."""
        # A line's residual is its error of prediction, so it says nothing more.
        known = self.residual_dof > np.max(self.observed.dof) + 1
        return np.nan_to_num(known * self.residual_variance * squared_norm(self.blanks.gradient)[0])

    def blank_limits(
        self, request: Request, raw: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Critical level, LOD and LOQ of the easiest and the hardest blank, a row each."""
        return self.budget(self.blanks, request, raw).limits(self.blanks.blank_leverage)

    def budget(self, linear: Linearization, request: Request, raw: Array | None = None) -> Budget:
        """The sources of error for these samples. ``raw`` is their gradient before any steps."""
        budget = Budget(
            request.reference_variance,
            request.alpha,
            request.beta,
            n_replicates=request.n_replicates,
            lines=self.lines,
            profiles=self.profiles,
            reference_profiles=self.reference_profiles,
            response=self.response,
            days=() if request.from_residuals else self.days,
        )
        steep = steepnesses(self.lines, linear.prediction)
        if np.ndim(steep):  # the budget holds the noise as it would count in a blank
            linear = replace(linear, gradient=_times(linear.gradient, steep))
            raw = None if raw is None else _times(raw, steep)
        if request.is_default:
            budget = replace(budget, misfit=linear.misfit, blind=self.blind)
        elif self.response is not None:  # the noise is not the standards' own
            plain = replace(self.response, blank_scale=np.ones(1), blank_dof=np.full(1, np.inf))
            budget = replace(budget, response=plain)
        if request.stated is not None:
            return self._stated(
                budget, request.stated, linear, raw if request.noise_is_raw else None
            )
        if request.is_default and self.observed.exists:
            return self._observed(budget, linear)
        per_cell, free = linear.own_noise or (self.residual_variance, self.residual_dof)
        signal = per_cell * squared_norm(linear.gradient)
        return replace(budget, signal=signal, dof=np.where(free > 0, free, np.nan))

    def _stated(
        self, budget: Budget, noise: NoiseEstimate, linear: Linearization, raw: Array | None
    ) -> Budget:
        if np.isnan(self.blanks.gradient).all():
            raise ValueError(
                "This model has no gradient, so a stated noise cannot be carried through it. "
                "Use signal_std=None, which takes the error from the standards."
            )
        signal, dof = propagate(noise, linear.gradient if raw is None else raw)
        budget = replace(budget, signal=signal * self.noise_inflation, dof=dof)
        if noise.factors is None or raw is not None:
            return budget
        # An interferent's factor can take up drift that the standards kept.
        return replace(budget, standard=propagate(noise, self.blanks.gradient)[0])

    def _observed(self, budget: Budget, linear: Linearization) -> Budget:
        factor = linear.noise_factor
        if factor is None:
            own, usual = squared_norm(linear.gradient), squared_norm(self.blanks.gradient)
            factor = np.where(usual > 0, own / np.where(usual > 0, usual, 1), 1)  # or no gradient
        variance = np.where(linear.resolved, self.resolved.variance, self.observed.variance)
        dof = np.where(linear.resolved, self.resolved.dof, self.observed.dof)
        # However large the reference error, the signal keeps its white noise. If that is unknown,
        # it keeps as much as the variance is uncertain.
        white = self.white_variance if budget.reference.any() else 0.0
        least = np.where(white, white, variance * np.sqrt(2 / dof))
        return budget.from_observed(variance, dof, factor, least)


def _times(gradient: Array, factor: Array | float) -> Array:
    return gradient * np.expand_dims(factor, tuple(range(2, gradient.ndim)))


def own_errors(found: Calibration, standards: Standards) -> list[PredictionErrors | None]:
    """The errors, less their trend with concentration where the figures allow for that."""
    errors = list(found.errors)
    for i, each in enumerate(errors if found.may_be_biased else ()):
        assert each is not None
        line, c = overall_line(each, standards.Y[:, i]), standards.Y[each.rows, i]
        trend = (line.intercept + line.slope * c) * np.sqrt(1 + each.leverage)
        errors[i] = replace(each, errors=each.errors - trend)
    return errors


def slope_pvalue(found: PredictionErrors | None, y: Array, standards: Standards) -> float:
    """The p-value of the hypothesis that the predictions do not follow the concentration."""
    if found is None:
        return np.nan
    c, ones = y[found.rows], np.ones(len(found.rows))
    # The spread of held-out predictions is a leverage's worth too large.
    weights = ones / (1 + found.leverage) if found.held_out else found.weights
    line = fit_line(c, c + found.errors, ones if weights is None else weights, standards.intercept)
    dof = min(line.dof, len(y) - 1 - standards.intercept)
    if dof < 1 or not line.rss:
        return 0.0 if dof >= 1 else np.nan
    return float(
        min(2 * special.stdtr(dof, -line.slope * np.sqrt(line.spread * dof / line.rss)), 1)
    )


def _level_line(found: PredictionErrors | None, c: Array, intercept: bool) -> Line:
    weights = np.ones(len(c)) if found is None or found.weights is None else found.weights
    return fit_line(c, c, weights, intercept)


def _bounds(c: Array, intercept: bool) -> tuple[float, float]:
    """The standards' range, widened by a fifth and by the mean gap between their levels.

    It reaches down to zero if the lowest standard is within a third of the highest.
    """
    levels = np.unique(c if intercept else np.append(c, 0))
    margin = np.ptp(levels) * (0.2 + 1 / (len(levels) - 1))
    lowest = min(levels[0], 0) if levels[0] <= levels[-1] / 3 else levels[0]
    return lowest - margin, levels[-1] + margin


def _inherited(variances: Array, c: Array, line: Line) -> Profile:
    """What a prediction inherits from standards with these variances, relative to their mean."""
    levels = np.abs(c).max() * np.append(0, np.geomspace(1e-4, 10, 100))
    squares = pull(line, c, levels).T ** 2
    share = squares @ variances / np.maximum(squares.sum(axis=1) * variances.mean(), 1e-300)
    return replace(Profile.of_own(levels, np.ones(len(levels))), line=share)
