"""What a calibration knows of its errors, and which part of that applies to a test sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fomlearn._errors.budget import Budget
from fomlearn._errors.held_out import Scatter
from fomlearn._errors.noise import NoiseEstimate, as_noise, propagate, squared_norm
from fomlearn._errors.response import Response, overall_line
from fomlearn._figures.limits import check_rates
from fomlearn._records import Calibration, Linearization, PredictionErrors, Standards
from fomlearn._solvers.line import Line, fit_line
from fomlearn._storage import record
from fomlearn._typing import Array
from fomlearn._validation import check_count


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
        cls, signal_std: Any, reference_std: Any, k: int, alpha: float, beta: float, n_readings: int
    ) -> Self:
        check_rates(alpha, beta)
        check_count(n_readings, "n_replicates", 1, auto=False)
        std = np.asarray(reference_std)
        valid = std.dtype.kind in "iuf" and std.shape in ((), (1,), (k,))
        if not (valid and np.all(np.isfinite(std) & (std >= 0))):
            raise ValueError(
                f"reference_std must be a number of zero or more, or one per analyte ({k}); got "
                f"{reference_std!r}."
            )
        reference = np.broadcast_to(std.astype(float) ** 2, k)
        stated = as_noise(signal_std)
        return cls(stated, isinstance(signal_std, str), reference, alpha, beta, n_readings)

    @property
    def noise_at_model(self) -> NoiseEstimate | None:
        return self.noise_after_steps if self.noise_is_raw else self.stated

    @property
    def is_default(self) -> bool:
        """Whether the noise is to come from the standards' errors."""
        return self.stated is None and not self.from_residuals


@record
class ErrorModel:
    """The fields mean what those of `Calibration` do, with the errors reduced to variances."""

    observed: Scatter
    resolved: Scatter
    blanks: Linearization
    residual_variance: Array | float
    residual_dof: float
    noise_inflation: Array | float
    #: The lowest and highest concentration of each analyte in the standards: (2, n_analytes).
    span: Array
    #: Per analyte, a line through those concentrations. Only its leverage matters.
    lines: list[Line]
    growth: Sequence[Any] = ()
    response: Response | None = None
    #: Whether the errors come from cross-validating a whole pipeline.
    covers_steps: bool = False
    #: Bounds on the residual variance and on the blank's leverage that replace the model's flag.
    outlier_limits: Array | None = None

    @classmethod
    def of(cls, found: Calibration, standards: Standards) -> Self:
        Y, groups, errors = standards.Y, standards.groups, found.errors
        known = [each for each in errors if each is not None]
        if found.may_be_biased:
            errors = [_without_trend(each, y) for each, y in zip(known, Y.T)]
        observed = resolved = Scatter.of(errors, groups)
        if found.resolved_errors is not None:
            resolved = Scatter.of(found.resolved_errors, groups)
        noise = found.residual_variance, found.residual_dof, found.noise_inflation
        span = np.array([Y.min(axis=0), Y.max(axis=0)])
        weights = [
            1 / np.broadcast_to(e.noise_factor, len(Y)) if e and not e.held_out else np.ones(len(Y))
            for e in errors
        ]
        lines = [fit_line(c, c, w, standards.intercept) for c, w in zip(Y.T, weights)]
        model = cls(observed, resolved, found.blanks, *noise, span, lines, found.growth)
        if not found.may_be_biased:
            return model
        blank_std = np.sqrt(observed.variance * (1 + np.min(found.blanks.blank_leverage, axis=0)))
        alike = [np.ones(len(each.rows)) for each in known]
        return replace(model, response=Response.of(known, Y, groups, blank_std, alike))

    @property
    def rounding(self) -> Array:
        """Per analyte, the variance below which standards count as free of noise."""
        return 1e-13 * np.max(self.span**2, axis=0)

    def budget(self, linear: Linearization, request: Request, raw: Array | None = None) -> Budget:
        """The sources of error for these samples. ``raw`` is their gradient before any steps."""
        budget = Budget(request.reference_variance, request.alpha, request.beta)
        misfit = linear.misfit if request.is_default else 0.0
        budget = replace(budget, misfit=misfit, n_replicates=request.n_replicates)
        if request.stated is not None:
            if np.isnan(self.blanks.gradient).all():
                raise ValueError(
                    "This model has no gradient, so a stated noise cannot be carried through it. "
                    "Use signal_std=None, which takes the error from the standards."
                )
            raw = raw if request.noise_is_raw else None
            signal, dof = propagate(request.stated, linear.gradient if raw is None else raw)
            budget = replace(budget, signal=signal * self.noise_inflation, dof=dof)
            if request.stated.factors is not None and raw is None:
                # An interferent's factor can take up drift that the standards kept.
                standard = propagate(request.stated, self.blanks.gradient)[0]
                budget = replace(budget, standard=standard)
        elif request.is_default and self.observed.exists:
            factor = linear.noise_factor
            if factor is None:
                factor = squared_norm(linear.gradient) / squared_norm(self.blanks.gradient)
            variance = np.where(linear.resolved, self.resolved.variance, self.observed.variance)
            dof = np.where(linear.resolved, self.resolved.dof, self.observed.dof)
            budget = budget.from_observed(variance, dof, factor)
        else:
            per_cell, free = linear.own_noise or (self.residual_variance, self.residual_dof)
            signal = per_cell * squared_norm(linear.gradient)
            budget = replace(budget, signal=signal, dof=np.where(free > 0, free, np.nan))
        response = self.response
        if response is not None and not request.is_default:  # the noise is not the standards' own
            response = replace(response, blank_scale=np.ones(1), blank_dof=np.full(1, np.inf))
        return replace(budget, growth=self.growth, response=response)


def _without_trend(found: PredictionErrors, y: Array) -> PredictionErrors:
    line, c = overall_line(found, y), y[found.rows]
    trend = (line.intercept + line.slope * c) * np.sqrt(1 + found.leverage)
    return replace(found, errors=found.errors - trend)
