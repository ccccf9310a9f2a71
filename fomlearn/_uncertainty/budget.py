"""The sources of error in a prediction, and the standard errors and limits that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.bias import Response
from fomlearn._uncertainty.curves import steepnesses
from fomlearn._uncertainty.days import Days
from fomlearn._uncertainty.distributions import noncentrality, satterthwaite, t_quantile
from fomlearn._uncertainty.growth import Profile

# Taking the reference error out of a cross-validated one can leave next to nothing, for which
# Satterthwaite's rule gives limits without bound. The floor on the variance makes that needless.
_FEWEST_DOF = 3.0
# No limit is this large, and its square does not overflow.
_ENDLESS = 1e60


@dataclass(frozen=True)
class Budget:
    """Variances in squared concentration units, which broadcast to (n_samples, n_analytes)."""

    #: Variance of the reference concentrations.
    reference: Array
    alpha: float
    beta: float
    #: What the noise in one test signal contributes at zero concentration, and its dof.
    signal: Array | float = np.nan
    dof: Array | float = np.nan
    #: What was subtracted from an estimated variance to obtain ``signal``.
    removed: Array | float = 0.0
    #: What the noise in one standard contributes, where that can exceed ``signal``.
    standard: Array | float = 0.0
    misfit: Array | float = 0.0
    n_replicates: int = 1
    #: Per analyte: the leverage along its own line, and how the variance changes along it.
    lines: Sequence[Line | Curve] = ()
    profiles: Sequence[Profile | None] = ()
    reference_profiles: Sequence[Profile] = ()
    #: The variance that the profiles multiply. By default it is ``signal``.
    floor: Array | None = None
    response: Response | None = None
    #: The analytes whose standards show no slope, and which so have no LOD.
    blind: Array | bool = False
    #: Per analyte, how the days of the standards differ.
    days: Sequence[Days | None] = ()

    def from_observed(self, variance: Array, dof: Array, noise_factor: Array, least: Array) -> Self:
        """Split the observed error into a reference part and a signal part, at least ``least``."""
        reference = np.clip(variance - least, 0, self.reference)
        standard = variance - reference
        parts = {"signal": standard * noise_factor, "removed": reference * noise_factor}
        return replace(
            self, reference=reference, dof=dof, standard=standard, floor=variance, **parts
        )

    def std(self, leverage: Any, concentration: Any = 0.0) -> tuple[Array, Array]:
        """Standard error of a prediction, and its degrees of freedom."""
        own, dof = self.signal, self.dof
        inherited, known = leverage * np.maximum(self.standard, own), leverage * self.reference
        if any(self.profiles):
            factor, relative_dof = self._columns(self.profiles, concentration)[:2]
            own, dof = own + self._floor * (factor - 1), dof * relative_dof
            weighted = self._weighted(self.profiles, leverage, concentration)
            inherited = inherited + self._floor * (weighted - leverage)
        if self.reference_profiles:
            known = self.reference * self._weighted(
                self.reference_profiles, leverage, concentration
            )
        estimated = np.maximum(own / self.n_replicates + inherited + self.misfit, 0)
        squares = steepnesses(self.lines, concentration) ** 2
        estimated, known, dof = np.broadcast_arrays(estimated / squares, known, dof)
        variance = estimated + known
        if np.any(self.removed):
            removed = (1 / self.n_replicates + leverage) * self.removed / squares
            share = variance / (estimated + removed)
            dof = np.clip(dof * share**2, np.minimum(dof, _FEWEST_DOF), dof)
        elif known.any():
            dof = satterthwaite([estimated, known], [dof, np.full(dof.shape, np.inf)])
        if any(self.days):
            added, square, few = self._between_days(concentration)
            variance = variance + added
            square = np.minimum(square, variance)
            dof = satterthwaite(
                [variance - square, square], np.broadcast_arrays(dof, few, square)[:2]
            )
        return np.sqrt(variance), np.where(np.isnan(variance), np.nan, dof)

    def _between_days(self, concentration: Any) -> Array:
        levels = np.atleast_2d(concentration) * np.ones(len(self.days))
        none = np.outer([0, 0, 1], np.ones(len(levels)))
        return np.stack([d.at(c) if d else none for d, c in zip(self.days, levels.T)], -1)

    @property
    def _floor(self) -> Array | float:
        return self.signal if self.floor is None else self.floor

    def _columns(self, profiles: Sequence[Profile | None], concentration: Any) -> Array:
        levels = np.atleast_2d(concentration) * np.ones(len(profiles))
        ones = np.ones((4, len(levels)))
        return np.stack([ones if p is None else p.at(c) for p, c in zip(profiles, levels.T)], -1)

    def _weighted(self, profiles: Sequence[Profile | None], leverage: Any, position: Any) -> Array:
        """The leverage, with each standard's part multiplied by that standard's variance."""
        levels = np.atleast_2d(position) * np.ones(len(self.lines))
        along = np.transpose([line.leverage(c) for line, c in zip(self.lines, levels.T)])
        along, (_, _, line, background) = (
            np.minimum(along, leverage),
            self._columns(profiles, levels),
        )
        return along * line + (leverage - along) * background

    def limits(self, blank_leverage: Any) -> tuple[Array, Array, Array]:
        """Critical level, LOD and LOQ."""
        at_zero, dof = self.std(blank_leverage)
        bias, slope, scale = np.array([[0.0], [1.0], [1.0]])
        if (found := self.response) is not None:
            dof, scale = np.minimum(dof, found.blank_dof), found.blank_scale
            bias, slope = found.blank_bias, found.blank_slope
        blind = self.blind | np.less_equal(slope, 0)
        blank_std, slope = scale * at_zero, np.where(blind, 1, slope)
        t, delta = t_quantile(1 - self.alpha, dof), noncentrality(self.alpha, self.beta, dof)
        lod, loq = delta * blank_std / slope, 10 * blank_std / slope
        # The margins above zero need the error at the limit itself.
        if any(self.profiles) or any(self.days):
            in_blank = self._between_days(0.0)[0] if any(self.days) else 0.0

            def std(level: Array) -> Array:
                pairs = zip(self.profiles, level.T)
                own = [np.interp(c, p.levels, p.own) if p else 1 + 0 * c for p, c in pairs]
                rise = self._floor * (np.transpose(own) - 1) / self.n_replicates
                if any(self.days):
                    rise = rise + self._between_days(level)[0] - in_blank
                return np.sqrt(np.maximum(blank_std**2 + rise, 0))

            lod = _settled(lambda level: (t * blank_std + (delta - t) * std(level)) / slope, lod)
            if all(each is None or each.sets_loq for each in self.profiles):
                loq = _settled(lambda c: 10 * std(c) / slope / steepnesses(self.lines, c), loq)
            reach = [
                np.inf if p is None or p.own[-1] == p.own[-2] else p.levels[-1]
                for p in self.profiles
            ]
            lod, loq = (np.where(limit > reach, np.inf, limit) for limit in (lod, loq))
        return bias + t * blank_std, np.where(blind, np.inf, lod), np.where(blind, np.inf, loq)


def _settled(function: Callable[[Array], Array], value: Array) -> Array:
    """Solve ``x = function(x)`` from below. It is infinite where the noise outgrows the signal."""
    for _ in range(1000):
        previous, value = value, np.minimum(function(value), _ENDLESS)
        if not np.any(np.abs(value - previous) > 1e-9 * value):
            break
    return np.where((value > 1.001 * previous) | (value == _ENDLESS), np.inf, value)
