"""What a calibration knows of its errors, and which part of that applies to a test sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fomlearn._errors.budget import Budget
from fomlearn._errors.held_out import Scatter
from fomlearn._errors.noise import NoiseEstimate, as_noise, propagate, squared_norm
from fomlearn._figures.limits import check_rates
from fomlearn._records import Calibration, Linearization, Standards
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
    growth: Sequence[Any] = ()

    @classmethod
    def of(cls, found: Calibration, standards: Standards) -> Self:
        observed = resolved = Scatter.of(found.errors, standards.groups)
        if found.resolved_errors is not None:
            resolved = Scatter.of(found.resolved_errors, standards.groups)
        noise = found.residual_variance, found.residual_dof, found.noise_inflation
        return cls(observed, resolved, found.blanks, *noise, found.growth)

    def budget(self, linear: Linearization, request: Request, raw: Array | None = None) -> Budget:
        """The sources of error for these samples. ``raw`` is their gradient before any steps."""
        budget = Budget(request.reference_variance, request.alpha, request.beta)
        misfit = linear.misfit if request.is_default else 0.0
        budget = replace(budget, misfit=misfit, n_replicates=request.n_replicates)
        if request.stated is not None:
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
        return replace(budget, growth=self.growth)
