"""How precisely test samples would be measured if they held another concentration."""

from dataclasses import dataclass

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._uncertainty.budget import Budget
from fomlearn._uncertainty.error_model import ErrorModel


@dataclass(frozen=True)
class PrecisionProfile:
    """Per block of samples: its error budget, and the leverage of its samples as blanks."""

    errors: ErrorModel
    blocks: list[tuple[Budget, Array]]

    def at(self, concentration: Array | float) -> tuple[Array, Array, Array]:
        """The expected prediction, its standard error and that error's dof.

        The concentration and the results have, or broadcast to, the shape (n_samples, n_analytes).
        """
        sizes = [len(blank) for _, blank in self.blocks]
        levels = np.broadcast_to(concentration, (sum(sizes), len(self.errors.lines))).astype(float)
        parts = []
        for (budget, blank), c in zip(self.blocks, np.split(levels, np.cumsum(sizes)[:-1])):
            rise = [a.leverage(b) - a.leverage(0.0) for a, b in zip(self.errors.lines, c.T)]
            parts.append(budget.std(np.maximum(blank + np.transpose(rise), 0), c))
        std, dof = map(np.concatenate, zip(*parts))
        bias = self.errors.bias
        return levels if bias is None else bias.offset + bias.slope * levels, std, dof

    @property
    def threshold(self) -> Array:
        """Per sample and analyte, the concentration below which a peak may be missing."""
        return np.concatenate(
            [np.broadcast_to(b.threshold, blank.shape) for b, blank in self.blocks]
        )
