"""From a prediction, its gradient and a leverage to standard errors and limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fomlearn._figures.limits import noncentrality, satterthwaite, t_quantile
from fomlearn._typing import Array

# Taking the reference error out of a cross-validated one can leave next to nothing, for which
# Satterthwaite's rule gives limits without bound. The floor on the variance makes that needless.
_FEWEST_DOF = 3.0


@dataclass
class Linearization:
    """All that a model says about some test samples.

    Fields broadcast to (n_samples, n_analytes). ``gradient`` has the sample's axes after those.
    """

    prediction: Array
    gradient: Array
    leverage: Any
    blank_leverage: Any
    residual_std: Any
    outlier: Any
    n_interferents: Any = 0
    #: Variance of the prediction from misfit that the standards did not show.
    misfit: Any = 0.0
    #: Where the standards leave no residual: each sample's own noise variance, and its dof.
    own_noise: tuple[Array, float] | None = None
    #: Where samples take different routes: each route's effective variance, its dof, and the
    #: squared gradient norm that it goes with.
    route: tuple[Array, Array, Array] | None = None
    #: The analyte's sensitivity on its own in this sample, relative to that in the standards.
    signal_scale: Any = 1.0
    #: The lowest and highest concentration that the constraints allow.
    bounds: tuple[Array, Array] | None = None


@dataclass
class Budget:
    """The sources of error, in squared concentration units."""

    #: What the noise in one test signal contributes, and its degrees of freedom.
    signal: Any
    dof: Any
    #: Variance of the reference concentrations.
    reference: Any
    #: What was subtracted from an estimated variance to obtain ``signal``.
    removed: Any = 0.0
    #: What the noise in one standard contributes, where that can exceed ``signal``.
    standard: Any = 0.0
    misfit: Any = 0.0
    #: Maps concentration to the noise variance, and its dof, relative to the blank's.
    growth: Callable[[Any], tuple[Any, Any]] | None = None
    n_replicates: int = 1

    def std(self, leverage: Any, concentration: Any = 0.0) -> tuple[Array, Array]:
        """Standard error of a prediction, and its degrees of freedom."""
        factor, dof_factor = self.growth(concentration) if self.growth else (1.0, 1.0)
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

    def limits(self, blank_leverage: Any, alpha: float, beta: float) -> tuple[Array, Array, Array]:
        """Critical level, LOD and LOQ."""
        blank_std, dof = self.std(blank_leverage)
        critical = t_quantile(1 - alpha, dof) * blank_std
        lod = noncentrality(alpha, beta, dof) * blank_std
        if self.growth:  # the margin above the critical level needs the noise at the LOD itself
            margin = (lod - critical) / np.where(blank_std > 0, blank_std, 1)
            for _ in range(100):
                previous, lod = lod, critical + margin * self.std(blank_leverage, lod)[0]
                unsettled = np.abs(lod - previous) > 1e-10 * lod
                if not unsettled.any():
                    break
            lod = np.where(lod > 1.001 * previous, np.inf, lod)  # noise outgrows the signal
        return critical, lod, 10 * blank_std


def empirical_budget(variance: Array, dof: Array, reference: Array, cost: Any) -> Budget:
    """Split the observed error of the standards into its signal and reference parts.

    ``cost`` is a test sample's squared gradient norm relative to the standards'.
    """
    reference = np.minimum(reference, variance)
    signal = variance - reference
    return Budget(signal * cost, dof, reference, removed=reference * cost, standard=signal)


def effective_size(errors: Array, groups: Array | None) -> float:
    """How many independent errors these are worth for estimating a variance.

    Replicates count in full where their errors are independent, and once where they are shared.
    """
    if groups is None or not errors.any():
        return float(errors.size)
    sizes = np.bincount(groups)
    pairs = float(sizes @ (sizes - 1))
    if not pairs:
        return float(errors.size)
    shared = (np.sum(np.bincount(groups, errors) ** 2) - errors @ errors) / pairs
    correlation = np.clip(shared / np.mean(errors**2), 0, 1)
    return float(errors.size / (1 + correlation**2 * pairs / errors.size))


def errors_are_shared(errors: Array, groups: Array) -> bool:
    """Whether errors differ far more between groups than within them, by analysis of variance."""
    sizes = np.bincount(groups)
    means = np.bincount(groups, errors) / sizes
    dofs = len(sizes) - 2, len(errors) - len(sizes)
    if min(dofs) < 1:
        return False
    between, within = sizes @ means**2 / dofs[0], np.sum((errors - means[groups]) ** 2) / dofs[1]
    return bool(between > within * max(4, special.fdtri(*dofs, 0.9999)) and between > 0)


def residual_variance(
    residuals: Array, groups: Array | None, n_parameters: float
) -> tuple[float, float]:
    """Error variance from the residuals of a least-squares fit, and its dof."""
    size = effective_size(residuals, groups)
    dof = max(size - n_parameters, 1.0)
    return float(np.mean(residuals**2) * size / dof), dof


def effective_variance(
    errors: Array, leverage: Array, rows: Array, groups: Array | None, n_parameters: int
) -> tuple[float, float]:
    """Boque's effective variance from the held-out errors of ``rows``, and its dof."""
    scaled = errors / np.sqrt(1 + leverage)
    tested, first = np.unique(rows, return_index=True)
    size = effective_size(scaled[first], None if groups is None else groups[tested])
    return float(np.mean(scaled**2)), max(size - n_parameters, 1.0)
