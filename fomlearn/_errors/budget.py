"""The sources of error in a prediction, and the standard errors and limits that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fomlearn._errors.response import Response
from fomlearn._figures.limits import noncentrality, satterthwaite, t_quantile
from fomlearn._typing import Array

# Taking the reference error out of a cross-validated one can leave next to nothing, for which
# Satterthwaite's rule gives limits without bound. The floor on the variance makes that needless.
_FEWEST_DOF = 3.0


@dataclass(frozen=True)
class Budget:
    """Variances in squared concentration units, which broadcast to (n_samples, n_analytes)."""

    #: Variance of the reference concentrations.
    reference: Array
    alpha: float
    beta: float
    #: What the noise in one test signal contributes, and its degrees of freedom.
    signal: Array | float = np.nan
    dof: Array | float = np.nan
    #: What was subtracted from an estimated variance to obtain ``signal``.
    removed: Array | float = 0.0
    #: What the noise in one standard contributes, where that can exceed ``signal``.
    standard: Array | float = 0.0
    misfit: Array | float = 0.0
    growth: Sequence[Any] = ()
    response: Response | None = None
    n_replicates: int = 1

    def from_observed(self, variance: Array, dof: Array, noise_factor: Array) -> Self:
        """Split the observed error of the standards into its signal and reference parts."""
        reference = np.minimum(self.reference, variance)
        standard = variance - reference
        signal, removed = standard * noise_factor, reference * noise_factor
        return replace(
            self, reference=reference, signal=signal, dof=dof, removed=removed, standard=standard
        )

    def std(self, leverage: Any, concentration: Any = 0.0) -> tuple[Array, Array]:
        """Standard error of a prediction, and its degrees of freedom."""
        factor: Any = 1.0
        dof_factor: Any = 1.0
        if self.growth:
            levels = np.maximum(np.atleast_2d(concentration) * np.ones(len(self.growth)), 0)
            factor, dof_factor = np.stack([g.at(c) for g, c in zip(self.growth, levels.T)], -1)
        weight = factor / self.n_replicates + leverage
        inherited = leverage * np.maximum(self.standard - self.signal, 0)
        estimated, known, dof = np.broadcast_arrays(
            weight * self.signal + inherited + self.misfit,
            leverage * self.reference,
            self.dof * dof_factor,
        )
        variance = estimated + known
        if not np.any(self.removed):
            dof = satterthwaite([estimated, known], [dof, np.full(dof.shape, np.inf)])
        else:
            share = variance / (estimated + weight * self.removed)
            dof = np.clip(dof * share**2, np.minimum(dof, _FEWEST_DOF), dof)
        return np.sqrt(variance), dof

    def limits(self, blank_leverage: Any) -> tuple[Array, Array, Array]:
        """Critical level, LOD and LOQ."""
        blank_std, dof = self.std(blank_leverage)
        if self.response is not None:
            found, dof = self.response, np.minimum(dof, self.response.blank_dof)
            blank_std = blank_std * found.blank_scale
            with np.errstate(divide="ignore"):
                in_truth = blank_std / np.maximum(found.blank_slope, 0)
            critical = found.blank_bias + t_quantile(1 - self.alpha, dof) * blank_std
            return critical, noncentrality(self.alpha, self.beta, dof) * in_truth, 10 * in_truth
        critical = t_quantile(1 - self.alpha, dof) * blank_std
        lod = noncentrality(self.alpha, self.beta, dof) * blank_std
        if self.growth:  # the margin above the critical level needs the noise at the LOD itself
            margin = (lod - critical) / np.where(blank_std > 0, blank_std, 1)
            for _ in range(100):
                previous, lod = lod, critical + margin * self.std(blank_leverage, lod)[0]
                unsettled = np.abs(lod - previous) > 1e-10 * lod
                if not unsettled.any():
                    break
            lod = np.where(lod > 1.001 * previous, np.inf, lod)  # noise outgrows the signal
        return critical, lod, 10 * blank_std
