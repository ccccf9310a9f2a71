"""The sources of error in a prediction, and the standard error that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.bias import Bias
from fomlearn._uncertainty.curves import steepnesses
from fomlearn._uncertainty.days import Days
from fomlearn._uncertainty.distributions import satterthwaite
from fomlearn._uncertainty.variance_function import VarianceFunction

# Taking the reference error out of a cross-validated one can leave next to nothing, for which
# Satterthwaite's rule gives limits without bound. The floor on the variance makes that needless.
_FEWEST_DOF = 3.0

Functions = Sequence[VarianceFunction | None]


@dataclass(frozen=True)
class Budget:
    """Variances in squared concentration units, which broadcast to (n_samples, n_analytes)."""

    #: Variance of the reference concentrations.
    reference: Array
    alpha: float = 0.05
    beta: float = 0.05
    #: What the noise in one test signal contributes at zero concentration, and its dof.
    signal: Array | float = np.nan
    dof: Array | float = np.nan
    #: What was subtracted from an estimated variance to obtain ``signal``.
    removed: Array | float = 0.0
    #: What the noise in one standard contributes, where that can exceed ``signal``.
    standard: Array | float = 0.0
    misfit: Array | float = 0.0
    #: Further variance that has no uncertainty of its own.
    added: Array | float = 0.0
    #: What the model asks to have added to the LOD.
    lod_margin: Array | float = 0.0
    n_replicates: int = 1
    #: The share of a reading's variance that repeated readings have in common, and how many
    #: readings of the standards count as one for that reason.
    shared: Array | float = 0.0
    overlap: Array | float = 1.0
    #: Per analyte: the leverage along its own line, and how the variances of the readings and of
    #: the references change along it. None is a constant variance.
    lines: Sequence[Line | Curve] = ()
    functions: Functions = ()
    reference_functions: Sequence[VarianceFunction] = ()
    #: The variance that the functions multiply. By default it is ``signal``.
    floor: Array | None = None
    bias: Bias | None = None
    #: The analytes whose standards show no slope, and which so have no LOD.
    blind: Array | bool = False
    #: Per analyte, how the days of the standards differ.
    days: Sequence[Days | None] = ()
    #: Whether to leave out the sample's own error, and keep what it inherits.
    inherited_only: bool = False
    #: The variance that the rounding of a reading causes. Standards on its grid would hide it.
    quantization: Array | float = 0.0
    loq_precision: float = 0.1
    #: Per analyte: the highest standard, and the concentration below which a peak may be missing.
    top: Array | float = np.inf
    threshold: Array | float = 0.0

    def from_observed(self, variance: Array, dof: Array, noise_factor: Array, least: Array) -> Self:
        """Split the observed error into a reference part and a signal part, at least ``least``."""
        reference = np.clip(variance - least, 0, self.reference)
        standard = variance - reference
        return replace(
            self,
            reference=reference,
            signal=standard * noise_factor,
            dof=dof,
            removed=reference * noise_factor,
            standard=standard,
            floor=variance,
        )

    def std(self, leverage: Any, concentration: Any = 0.0) -> tuple[Array, Array]:
        """Standard error of a prediction, and its degrees of freedom."""
        dof = self.dof
        inherited = leverage * np.maximum(self.standard, self.signal)
        known = leverage * self.reference
        if any(self.functions):
            dof = dof * _columns(self.functions, concentration, self.n_replicates > 1)[1]
            weighted = self._weighted(self.functions, leverage, concentration)
            inherited = inherited + self._floor * (weighted - leverage)
        if self.reference_functions:
            weighted = self._weighted(self.reference_functions, leverage, concentration)
            known = self.reference * weighted
        estimated = self.own(concentration) + self.overlap * inherited + self.misfit
        squares = steepnesses(self.lines, concentration) ** 2
        estimated, known, dof = np.broadcast_arrays(np.maximum(estimated, 0) / squares, known, dof)
        variance = estimated + known
        if np.any(self.removed):
            removed = (self._after_averaging(concentration) + leverage) * self.removed / squares
            share = variance / (estimated + removed)
            dof = np.clip(dof * share**2, np.minimum(dof, _FEWEST_DOF), dof)
        elif known.any():
            dof = satterthwaite([estimated, known], [dof, np.full(dof.shape, np.inf)])
        if np.any(self.added) and not self.inherited_only:
            variance, added, dof = np.broadcast_arrays(variance, self.added / squares, dof)
            joint = satterthwaite([variance, added], [dof, np.full(dof.shape, np.inf)])
            variance, dof = variance + added, np.where(added > 0, joint, dof)
        if any(self.days):
            added, square, days_dof = self.between_days(concentration)
            variance = variance + added
            square = np.minimum(square, variance)
            dofs = np.broadcast_arrays(dof, days_dof, square)[:2]
            dof = satterthwaite([variance - square, square], dofs)
        return np.sqrt(variance), np.where(np.isnan(variance), np.nan, dof)

    def own(self, concentration: Any) -> Any:
        """The variance of the mean of the sample's own readings."""
        variance = self.signal
        if any(self.functions):
            levels = _per_analyte(concentration, len(self.functions))
            pairs = zip(self.functions, levels.T)
            factor = np.transpose([f.own_at(c) if f else np.ones(len(c)) for f, c in pairs])
            variance = variance + self._floor * (factor - 1)
        return np.maximum(variance, self.quantization) * self._after_averaging(concentration)

    def between_days(self, concentration: Any) -> Array:
        """The three rows of `Days.at`, each with a column per analyte."""
        levels = _per_analyte(concentration, len(self.days))
        none = np.outer([0, 0, 1], np.ones(len(levels)))
        return np.stack([each.at(c) if each else none for each, c in zip(self.days, levels.T)], -1)

    def _after_averaging(self, concentration: Any) -> Array | float:
        """The share of one reading's variance that is left in the sample's mean."""
        if self.n_replicates == 1 or self.inherited_only:
            return 1.0 - self.inherited_only
        shared = self.shared
        if any(self.functions):
            levels = _per_analyte(concentration, len(self.functions))
            shared = shared * np.ones(levels.shape)
            for i, each in enumerate(self.functions):
                if each and each.shared is not None:
                    shared[:, i] = np.interp(levels[:, i], each.levels, each.shared)
        return shared + (1 - shared) / self.n_replicates

    @property
    def _floor(self) -> Array | float:
        return self.signal if self.floor is None else self.floor

    def _weighted(self, functions: Functions, leverage: Any, concentration: Any) -> Array:
        """The leverage, with each of its two parts multiplied by the variance that it carries."""
        levels = _per_analyte(concentration, len(self.lines))
        along = np.transpose([line.leverage(c) for line, c in zip(self.lines, levels.T)])
        along = np.minimum(along, leverage)
        line, background = _columns(functions, levels)[2:]
        return along * line + (leverage - along) * background


def _per_analyte(concentration: Any, n_analytes: int) -> Array:
    return np.atleast_2d(concentration) * np.ones(n_analytes)


def _columns(functions: Functions, concentration: Any, is_mean: bool = False) -> Array:
    """The four rows of `VarianceFunction.at`, each with a column per analyte."""
    levels = _per_analyte(concentration, len(functions))
    ones = np.ones((4, len(levels)))
    return np.stack(
        [each.at(c, is_mean) if each else ones for each, c in zip(functions, levels.T)], -1
    )
