"""The size of a spectrum's residual, where the noise grows with the signal.

The plain sum of squares is then larger in a strong sample than in a weak one. A limit on it either
flags the strong samples, or is blind to an interferent in the weak ones.
"""

from typing import Self

import numpy as np

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents.cell_noise import CellNoise, learning_rows
from fomlearn._solvers import tensor


@record("SpectrumNoise")
class SpectrumNoise:
    noise: CellNoise
    #: The rows that the model takes out of a spectrum.
    loadings: Array

    @classmethod
    def of(
        cls, X: Array, scores: Array, loadings: Array, offset: Array, hats: Array
    ) -> Self | None:
        """None for even noise. The model of the spectra X is ``offset + scores @ loadings``."""
        if X.shape[1] <= 2 * len(loadings) or hats.max() > 0.99:
            return None
        rows = learning_rows(X)
        signal = offset + scores[rows] @ loadings
        noise = CellNoise.of_matrix(signal, X[rows] - signal, hats[rows])
        return None if noise is None else cls(noise, loadings)

    def _weights(self, signal: Array, leverage: Array) -> Array:
        """A residual holds the sample's own noise, and the share ``leverage`` of the standards'."""
        noise, leverage = self.noise, leverage[:, None]
        return (1 + leverage) / (noise.variance(signal) + noise.floor + leverage * noise.usual)

    def energy(self, X: Array, residual: Array, leverage: Array) -> Array:
        """The sums of squares that these residuals would have under even noise."""
        weights = self._weights(X - residual, leverage)
        # The model's scores are unweighted. Their errors are large beside a quiet channel's noise.
        gram = (weights @ tensor.pairs(self.loadings.T)).reshape(len(X), len(self.loadings), -1)
        scores = tensor.solve_psd(gram, ((weights * residual) @ self.loadings.T)[..., None])
        return np.vecdot(weights, (residual - scores[..., 0] @ self.loadings) ** 2)

    def of_standards(self, X: Array, residual: Array, hats: Array, held_out: Array) -> Array:
        """The energies on which a limit rests. ``held_out`` has the plain ones, over 1 + leverage.

        A standard that is mostly quieter than the floor of the weights says nothing of that limit.
        """
        leverage, plain = hats / (1 - hats), np.maximum(tensor.energy(residual), tensor.TINY)
        floors = self._weights(X - residual, leverage) * self.noise.floor / (1 + leverage[:, None])
        live = 1 - floors.mean(axis=1)
        kept = live >= live.max() / 2
        return (self.energy(X, residual, leverage) * held_out / plain)[kept] / live[kept]
