"""The calibrated compounds with their bands moved, or changed in width.

A profile is written as a sum of narrow Gaussians. Moving each of those moves the profile, and
widening each widens every band in it. Both have exact derivatives, and the sum smooths the noise.
"""

from typing import Self

import numpy as np

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers import tensor

#: A Gaussian's full width at half height, in standard deviations.
FULL_WIDTH = 2.355
# The narrow Gaussians have this share of the band's standard deviation. A band can then become 60%
# as wide before they vanish, and a band that is skewed is still matched closely.
_NARROW = 0.8
# A profile whose bands have a standard deviation below this many cells is a list of lines, such as
# a mass spectrum. It does not show where between two cells a band lies.
_NARROWEST = 0.9
# The sum may leave out detail below this share of the profile. That keeps noise out of it.
_DETAIL = 1e-3


@record("Band")
class Band:
    """One compound's profile in one mode."""

    compound: int
    mode: int
    #: The standard deviation of its bands, in cells.
    std: float
    centres: Array
    heights: Array

    @classmethod
    def of(cls, compound: int, mode: int, profile: Array, measured: Array) -> Self | None:
        """None if the profile has no bands that could move."""
        values = np.where(measured, profile, np.nan)
        # White noise adds the same to the differences over one cell and over two.
        near, far = (np.nansum((values[lag:] - values[:-lag]) ** 2) for lag in (1, 2))
        if measured.sum() < 5 or far <= near:
            return None
        std = min(np.sqrt(1.5 * np.nansum(values**2) / (far - near)), len(profile) / 2)
        if std < _NARROWEST or near > np.nansum(values**2):
            return None
        narrow, last = _NARROW * std, len(profile) - 1
        centres = np.linspace(-2 * narrow, last + 2 * narrow, int(1.5 * last / narrow) + 8)
        design = np.exp(-0.5 * ((np.flatnonzero(measured)[:, None] - centres) / narrow) ** 2)
        gram = design.T @ design
        gram += _DETAIL**2 * gram.sum(axis=1).max() * np.eye(len(gram))
        heights = np.linalg.solve(gram, design.T @ profile[measured])
        return cls(compound, mode, float(std), centres, heights)

    def at(self, size: int, shift: float, widening: float) -> Array:
        """The profile and its derivatives by both arguments, which are shares of the band's width.

        A wider band is lower, so that its norm stays the same. That is halfway between keeping
        its height and keeping its area.
        """
        narrow, width = _NARROW * self.std, 1 + widening
        variance = narrow**2 + self.std**2 * (width**2 - 1)
        distance = np.arange(size)[:, None] - self.centres - shift * FULL_WIDTH * self.std
        parts = np.exp(-0.5 * distance**2 / variance) * narrow * np.sqrt(width / variance)
        by_shift = distance * (FULL_WIDTH * self.std / variance)
        by_width = (distance**2 / variance - 1) * self.std**2 * width / variance + 0.5 / width
        return np.array([parts, parts * by_shift, parts * by_width]) @ self.heights


@record("Bands")
class Bands:
    """A sample holds ``base + amounts @ mixing`` of the compounds that have these ``profiles``."""

    profiles: list[Array]
    mixing: Array
    base: Array
    bands: list[Band]
    #: Per band, its `Band.at` without any change: (3, size of the mode).
    still: list[Array]

    @classmethod
    def of(cls, profiles: list[Array], mixing: Array, base: Array, measured: Array) -> Self | None:
        """None if no profile has bands that could move."""
        found = [
            Band.of(compound, mode, profile, tensor.unfold(measured, mode, len(profiles)).any(1))
            for mode, columns in enumerate(profiles)
            for compound, profile in enumerate(columns.T)
        ]
        bands = [each for each in found if each is not None]
        still = [each.at(len(profiles[each.mode]), 0, 0) for each in bands]
        return cls(profiles, mixing, base, bands, still) if bands else None

    @property
    def owners(self) -> Array:
        """The compound that each change belongs to. A band has two: its shift and its widening."""
        return np.repeat([each.compound for each in self.bands], 2)

    def moved(self, changes: Array) -> tuple[Array, Array]:
        """What these changes add to each compound's signal, and that signal's derivative by each."""
        profiles, slopes = [each.copy() for each in self.profiles], []
        for band, still, own in zip(self.bands, self.still, changes.reshape(-1, 2)):
            now = band.at(still.shape[1], *own) if own.any() else still
            profiles[band.mode][:, band.compound] += now[0] - still[0]
            slopes.append(now[1:].T)
        columns = [each[:, self.owners] for each in profiles]
        for i, (band, slope) in enumerate(zip(self.bands, slopes)):
            columns[band.mode][:, 2 * i : 2 * i + 2] = slope
        added = _signals(profiles) - _signals(self.profiles)
        return added, _signals(columns)


def _signals(profiles: list[Array]) -> Array:
    return tensor.compose([each.T[:, :, None] for each in profiles])
