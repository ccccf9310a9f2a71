"""The pretreatments of spectra over which ridge regression is averaged.

Each is a scaling followed by a filter. All are linear but SNV, so each gives back its regression
coefficients for the spectrum before it, or for that spectrum's SNV.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fomlearn._core.typing import Array

#: The order of each filter's difference, and the standard deviation of its Gaussian in channels.
#: Much wider ones leave so few directions that a small penalty fits the standards by chance.
_FILTERS = {
    "": (0, 0.0),
    ", smoothed": (0, 3.0),
    ", first derivative": (1, 2.0),
    ", second derivative": (2, 3.0),
}
# The noise is smoothed over this many channels, and no channel counts as quieter than this share
# of the mean.
_NOISE_WIDTH, _LEAST_NOISE = 3.0, 1e-3


@dataclass(frozen=True)
class Pretreatment:
    name: str
    is_snv: bool
    scale: Array | float
    order: int
    width: float

    def _smoothed(self, values: Array) -> Array:
        """With reflected ends, smoothing is its own transpose."""
        return ndimage.gaussian_filter1d(values, self.width, axis=1) if self.width else values

    def filtered(self, scaled: Array) -> Array:
        return self._smoothed(np.diff(scaled, self.order))

    def pulled_back(self, coefficients: Array) -> Array:
        """Rows of coefficients for the treated spectra, as rows for those before the filter."""
        found = self._smoothed(coefficients)
        for _ in range(self.order):
            found = -np.diff(found, prepend=0, append=0)
        return found / self.scale


def snv(X: Array) -> tuple[Array, Array]:
    """The standard normal variate, and the spreads that it divides by. A flat spectrum gives 0."""
    mean = X.mean(axis=1, keepdims=True)
    centred = X - mean
    spread = np.sqrt(np.vecdot(centred, centred) / X.shape[1])[:, None]
    spread = np.where(spread > 1e-13 * np.abs(mean), spread, np.inf)
    return centred / spread, spread


def treated(X: Array, weights: Array) -> Iterator[tuple[Pretreatment, Array]]:
    """Each pretreatment that these standards allow, with what it makes of them."""
    has_shape = X.shape[1] > 2
    for scaling, scale, scaled in _scaled(X, weights) if has_shape else [("raw", 1.0, X)]:
        for suffix, (order, width) in _FILTERS.items():
            if has_shape or not width:
                step = Pretreatment(scaling + suffix, scaling == "SNV", scale, order, width)
                yield step, step.filtered(scaled)


def _scaled(X: Array, weights: Array) -> Iterator[tuple[str, Array | float, Array]]:
    yield "raw", 1.0, X
    yield "SNV", 1.0, snv(X)[0]
    noise = _noise(X, weights / weights.sum())
    if noise.any():
        logs = np.log(np.maximum(noise, _LEAST_NOISE * noise.mean()))
        scale = np.exp(ndimage.gaussian_filter1d(logs, _NOISE_WIDTH))
        yield "noise-scaled", scale, X / scale


def _noise(X: Array, share: Array) -> Array:
    """Per channel, how much the standards' second differences scatter."""
    rough = np.diff(X, 2)
    noise = np.sqrt(share @ (rough - share @ rough) ** 2)
    return np.concatenate([noise[:1], noise, noise[-1:]])
