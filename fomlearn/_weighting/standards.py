"""Weights for the standards, where growing errors call for them."""

from dataclasses import replace
from typing import Self

import numpy as np

from fomlearn._core.records import Calibration, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._uncertainty.variance_shapes import growth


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
    """Per analyte, the reciprocal variances that its choice shows. None if no error grows."""
    weights = np.ones(standards.Y.shape)
    for i, choice in enumerate(found.choices):
        if choice and choice.function == "growing":
            factors = 1 + growth(choice.residuals, standards.Y[:, i])
            weights[:, i] = 1 / choice.posterior.typical(factors)
    return weights if np.ptp(weights) else None


def proportional_weights(standards: Standards) -> Array | None:
    """The weights if the error were in proportion to all but the lowest concentrations."""
    if standards.variance == "constant" or (standards.variance == "auto" and standards.noise):
        return None
    Y = np.abs(standards.Y)
    low = [np.quantile(c[c > 0], 0.2) for c in Y.T]
    return 1 / (1 + (Y / low) ** 2)
