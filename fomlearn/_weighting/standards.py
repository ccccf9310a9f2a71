"""Weights for the standards: those that the user gives, and those that growing errors call for."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.optimize import nnls

from fomlearn._core.records import Calibration, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._uncertainty.growth import Profile, level_variances
from fomlearn._uncertainty.variance_choice import diagnose


def with_given_weights(standards: Standards) -> Standards:
    """Express ``sample_weight`` relative to the weight of each analyte's blank."""
    weights = standards.weights
    if weights is None:
        return standards
    blank = [np.interp(0, *_variance_curve(c, weights)) for c in standards.Y.T]
    return replace(standards, analyte_weights=np.outer(weights, blank))


def as_reviewed(found: Calibration, standards: Standards) -> Standards:
    """The standards as the error model is to see them.

    Nothing says how well a wrapped or added model uses ``sample_weight``. Its errors therefore
    speak for themselves, as if there were no weights.
    """
    if any(each is None or each.weights is not None for each in found.errors):
        return standards
    return replace(standards, weights=None, analyte_weights=None)


def with_given_variances(found: Calibration, standards: Standards) -> Calibration:
    """Tell the error model that ``sample_weight`` states the standards' relative variances."""
    weights = standards.analyte_weights
    if weights is None or as_reviewed(found, standards).weights is None or len(found.profiles):
        return found

    def stated(errors: PredictionErrors | None, own: Array) -> PredictionErrors | None:
        return errors and replace(errors, noise_factor=errors.noise_factor / own[errors.rows])

    curves = [_variance_curve(c, own) for c, own in zip(standards.Y.T, weights.T)]
    resolved = found.resolved_errors
    return replace(
        found,
        errors=list(map(stated, found.errors, weights.T)),
        resolved_errors=resolved and list(map(stated, resolved, weights.T)),
        profiles=[Profile.through(*curve) for curve in curves],
    )


def _variance_curve(c: Array, weights: Array) -> tuple[Array, Array]:
    """Concentrations, and the variance of a test sample at each.

    Weights that rise or fall with the concentration, or that are given level by level, are
    interpolated. Others, such as numbers of readings, say nothing about one concentration, so a
    smooth curve is drawn through them.
    """
    levels, variances = level_variances(c, weights)
    steps = np.diff(variances) / variances[1:]
    by_level = len(c) >= 2 * len(levels) and np.allclose(
        np.interp(c, levels, variances) * weights, 1
    )
    if not (by_level or np.all(steps > -1e-9) or np.all(steps < 1e-9)):
        variances = _smooth(np.abs(levels), variances)
    return levels, variances


def _smooth(c: Array, variances: Array) -> Array:
    """The gamma regression ``a + b * c + d * c**2``, or the mean if that fits about as well."""
    terms, mean = np.vander(c / c.max(), 3), np.full(len(c), variances.mean())
    fitted = mean
    for _ in range(10):
        fitted = terms @ nnls(terms / fitted[:, None], variances / fitted)[0]
        fitted = np.maximum(fitted, variances.min())
    flat, curved = (np.sum(variances / f - 1 - np.log(variances / f)) for f in (mean, fitted))
    # Schwarz's criterion for two more parameters.
    return fitted if flat > curved * len(c) ** (2 / len(c)) else mean


@record("WeightedFit")
class WeightedFit:
    """What a pipeline must know of its weighted last step to judge its own held-out errors."""

    weights: Array
    designs: list[Array | None]

    @classmethod
    def of(cls, found: Calibration, standards: Standards) -> Self | None:
        """None if every standard had a weight of 1."""
        weights = np.ones(standards.Y.shape)
        for i, each in enumerate(found.errors):
            if each is not None and each.weights is not None:
                weights[each.rows, i] = each.weights
        designs = [each.design if each else None for each in found.errors]
        return None if np.all(weights == 1) else cls(weights, designs)

    def applied_to(self, errors: list[PredictionErrors]) -> list[PredictionErrors]:
        columns = zip(errors, self.designs, self.weights.T)
        return [replace(each, design=design).weighted(own) for each, design, own in columns]


def growth_weights(found: Calibration, standards: Standards) -> Array | None:
    """Per analyte, the reciprocal variances that its errors show. None if no error grows."""
    weights = np.ones(standards.Y.shape)
    for i, each in enumerate(diagnose(found.errors, standards)):
        if each and each.growth and each.grows:
            c = standards.Y[:, i]
            weights[:, i] = 1 / each.growth.variances(c, np.ones(len(c)), each.borrowed)
    return weights if np.ptp(weights) else None


def proportional_weights(standards: Standards) -> Array | None:
    """The weights if the error were in proportion to all but the lowest concentrations."""
    if standards.variance == "constant" or (standards.variance == "auto" and standards.noise):
        return None
    Y = np.abs(standards.Y)
    low = [np.quantile(c[c > 0], 0.2) for c in Y.T]
    return 1 / (1 + (Y / low) ** 2)
