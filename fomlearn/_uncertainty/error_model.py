"""What a calibration knows of its errors, and which part of that applies to a test sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fomlearn._core.records import Linearization
from fomlearn._core.signal_noise import NoiseEstimate, propagate, squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.bias import Bias
from fomlearn._uncertainty.budget import Budget
from fomlearn._uncertainty.constant_variance import Scatter
from fomlearn._uncertainty.curves import steepnesses
from fomlearn._uncertainty.days import Days
from fomlearn._uncertainty.limits import Limits, limits
from fomlearn._uncertainty.request import Request
from fomlearn._uncertainty.variance_function import VarianceFunction


@record("ErrorModel")
class ErrorModel:
    """The first fields mean what those of `Calibration` do, with the errors reduced to variances.

    Where an analyte has a variance function, its variances are those at zero concentration. Where
    its days differ, they are those within a day.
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
    #: The other fields are described in `Budget`.
    functions: Sequence[VarianceFunction | None] = ()
    reference_functions: Sequence[VarianceFunction] = ()
    bias: Bias | None = None
    blind: Array | bool = False
    days: Sequence[Days | None] = ()
    shared: Array | float = 0.0
    overlap: Array | float = 1.0
    top: Array | float = np.inf
    threshold: Array | float = 0.0
    quantization: Array | float = 0.0
    #: Per analyte, the concentration from which a sample is known to give a peak.
    sure_peak: Array | float = 0.0
    #: The factor by which the variances have been raised to allow for a choice among models.
    #: It has an entry per analyte if there was such a choice.
    optimism: Array | float = 1.0

    def after_choice(self, optimism: Array | float) -> "ErrorModel":
        """The errors of a model whose variances were found too small by this factor."""
        factors = optimism * np.ones(len(self.lines))
        return replace(
            self,
            observed=replace(self.observed, variance=self.observed.variance * factors),
            resolved=replace(self.resolved, variance=self.resolved.variance * factors),
            days=[each and each.times(factor) for each, factor in zip(self.days, factors)],
            optimism=optimism,
        )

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

    def std_of(self, leverage: Array, concentration: Array | float = 0.0) -> Array:
        """The standard errors of samples like the standards, by the standards' own errors."""
        budget = Budget(
            reference=np.zeros(1),
            signal=self.observed.variance,
            dof=self.observed.dof,
            lines=self.lines,
            functions=self.functions,
            days=self.days,
            overlap=self.overlap,
        )
        return budget.std(leverage, concentration)[0]

    def blank_limits(self, request: Request, raw: Array | None = None) -> Limits:
        """The limits of the easiest and the hardest blank, a row each."""
        return limits(self.budget(self.blanks, request, raw), self.blanks.blank_leverage)

    def budget(self, linear: Linearization, request: Request, raw: Array | None = None) -> Budget:
        """The sources of error for these samples. ``raw`` is their gradient before any steps."""
        budget = Budget(
            reference=request.reference_variance,
            alpha=request.alpha,
            beta=request.beta,
            n_replicates=request.n_replicates,
            lines=self.lines,
            functions=self.functions,
            reference_functions=self.reference_functions,
            bias=self.bias,
            days=() if request.from_residuals else self.days,
            loq_precision=request.loq_precision,
            top=self.top,
            threshold=self.threshold,
            added=linear.blank_added_variance,
            lod_margin=linear.lod_margin,
        )
        steep = steepnesses(self.lines, linear.prediction)
        if np.ndim(steep):  # the budget holds the noise as it would count in a blank
            linear = replace(linear, gradient=_times(linear.gradient, steep))
            raw = None if raw is None else _times(raw, steep)
        if request.is_default:
            budget = replace(budget, misfit=linear.misfit, blind=self.blind)
        elif self.bias is not None:  # the noise is not the standards' own
            plain = replace(self.bias, blank_scale=np.ones(1), blank_dof=np.full(1, np.inf))
            budget = replace(budget, bias=plain)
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

    def noise_factor(self, linear: Linearization) -> Array:
        """How many times more variance the noise causes in these samples than in a standard."""
        if linear.noise_factor is not None:
            return linear.noise_factor
        own, usual = squared_norm(linear.gradient), squared_norm(self.blanks.gradient)
        return np.where(usual > 0, own / np.where(usual > 0, usual, 1), 1)  # or no gradient

    def _observed(self, budget: Budget, linear: Linearization) -> Budget:
        factor = self.noise_factor(linear)
        variance = np.where(linear.resolved, self.resolved.variance, self.observed.variance)
        dof = np.where(linear.resolved, self.resolved.dof, self.observed.dof)
        # However large the reference error, the signal keeps its white noise. If that is unknown,
        # it keeps as much as the variance is uncertain.
        white = self.white_variance if budget.reference.any() else 0.0
        least = np.where(white, white, variance * np.sqrt(2 / dof))
        budget = replace(
            budget, shared=self.shared, overlap=self.overlap, quantization=self.quantization
        )
        return budget.from_observed(variance, dof, factor, least)


def _times(gradient: Array, factor: Array | float) -> Array:
    return gradient * np.expand_dims(factor, tuple(range(2, gradient.ndim)))
