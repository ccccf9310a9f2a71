"""The calibrated compounds with their bands moved, or changed in width.

Each band is written as a sum of narrow Gaussians. That sum can be read anywhere between the cells,
has exact derivatives, and smooths the noise.
"""

from typing import Self

import numpy as np
import scipy  # its signal module is slow to import, and loads on first use

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers import tensor

#: A Gaussian's full width at half height, in standard deviations.
FULL_WIDTH = 2.355
# The narrow Gaussians have this share of the band's standard deviation. They then give the change
# in a skewed band, or in one that the axis cuts off, to about 1%.
_NARROW = 0.6
# A profile whose bands have a standard deviation below this many cells is a list of lines, such as
# a mass spectrum. It does not show where between two cells a band lies.
_NARROWEST = 0.9
# The sum may leave out detail below this share of the profile. That keeps noise out of it.
_DETAIL = 1e-3
# A valley parts two bands if it is this deep, as a share of the profile's height. A profile has at
# most so many bands that move by themselves.
_VALLEY, _MOST_BANDS = 0.05, 4


@record("Band")
class Band:
    """The part of one compound's profile, in one mode, that lies between two valleys."""

    compound: int
    mode: int
    #: Its share of the profile's sum of squares, and its position and standard deviation in cells.
    share: float
    centre: float
    std: float
    centres: Array
    heights: Array

    @classmethod
    def all_in(cls, compound: int, mode: int, profile: Array, measured: Array) -> list[Self]:
        """The bands of a profile. There are none if it is not smooth."""
        std = _band_std(np.where(measured, profile, np.nan))
        if std is None:
            return []
        narrow, last = _NARROW * std, len(profile) - 1
        centres = np.linspace(-2 * narrow, last + 2 * narrow, int(1.5 * last / narrow) + 8)
        cells, values = np.flatnonzero(measured), profile[measured]
        design = np.exp(-0.5 * ((cells[:, None] - centres) / narrow) ** 2)
        gram = design.T @ design
        gram += _DETAIL**2 * gram.sum(axis=1).max() * np.eye(len(gram))
        solver = np.linalg.solve(gram, design.T)
        smooth = design @ (solver @ values)
        depth = _VALLEY * np.abs(smooth).max()
        valleys = cells[scipy.signal.find_peaks(-smooth, prominence=depth)[0]]
        # Two Gaussians that lie four standard deviations apart take over from each other like this.
        after = scipy.special.expit(4 * (cells - valleys[: _MOST_BANDS - 1, None]) / std)
        parts = -np.diff(after, axis=0, prepend=1, append=0) * values
        shares = parts @ values / (values @ values)
        places = parts**2 @ cells / np.vecdot(parts, parts)
        return [
            cls(compound, mode, float(share), float(place), std, centres, solver @ part)
            for part, share, place in zip(parts, shares, places)
        ]

    def at(self, size: int, shift: float, widening: float) -> Array:
        """The profile and its derivatives by both arguments, which are shares of the band's width.

        A wider band is lower, so that its norm stays the same. That is halfway between keeping
        its height and keeping its area.
        """
        narrow, width, full = _NARROW * self.std, 1 + widening, FULL_WIDTH * self.std
        offsets = (np.arange(size) - self.centre - shift * full) / width
        distances = (self.centre + offsets[:, None] - self.centres) / narrow
        parts = np.exp(-0.5 * distances**2) / np.sqrt(width)
        values, falls = parts @ self.heights, (parts * distances) @ self.heights / narrow / width
        return np.array([values, falls * full, falls * offsets - values / width / 2])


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
        bands = []
        for mode, columns in enumerate(profiles):
            seen = np.asarray(tensor.unfold(measured, mode, len(profiles)).any(axis=1))
            for compound, profile in enumerate(columns.T):
                bands += Band.all_in(compound, mode, profile, seen)
        still = [each.at(len(profiles[each.mode]), 0, 0) for each in bands]
        return cls(profiles, mixing, base, bands, still) if bands else None

    @property
    def owners(self) -> Array:
        """The compound that each change belongs to. A band has two: its shift and its widening."""
        return np.repeat([each.compound for each in self.bands], 2)

    def held(self, amounts: Array) -> Array:
        """How much of each compound some samples hold. Their first amounts are of the basis."""
        return self.base + amounts[:, : len(self.mixing)] @ self.mixing

    def slopes(self, chosen: Array | slice) -> Array:
        """The derivative of the compounds' signals by the chosen changes, before any is made."""
        return self._slopes(self.profiles, self.still, chosen)

    def moved(self, changes: Array, chosen: Array) -> tuple[Array, Array]:
        """What these changes add to each compound's signal, and the `slopes` after them."""
        profiles, after = [each.copy() for each in self.profiles], []
        for band, still, own in zip(self.bands, self.still, changes.reshape(-1, 2)):
            after.append(band.at(still.shape[1], *own) if own.any() else still)
            profiles[band.mode][:, band.compound] += after[-1][0] - still[0]
        return _signals(profiles) - _signals(self.profiles), self._slopes(profiles, after, chosen)

    def _slopes(self, profiles: list[Array], values: list[Array], chosen: Array | slice) -> Array:
        columns = [each[:, self.owners] for each in profiles]
        for i, (band, own) in enumerate(zip(self.bands, values)):
            columns[band.mode][:, 2 * i : 2 * i + 2] = own[1:].T
        return _signals([each[:, chosen] for each in columns])


def _band_std(profile: Array) -> float | None:
    """The standard deviation of a Gaussian as steep as this profile, which may have NaN."""
    # White noise adds the same to the differences over one cell and over two.
    near, far = (np.nansum((profile[lag:] - profile[:-lag]) ** 2) for lag in (1, 2))
    energy = np.nansum(profile**2)
    if np.isfinite(profile).sum() < 5 or not near < min(far, energy):
        return None
    std = np.sqrt(1.5 * energy / (far - near))
    return float(std) if _NARROWEST <= std <= len(profile) / 2 else None  # a wider one is flat


def _signals(profiles: list[Array]) -> Array:
    return tensor.compose([each.T[:, :, None] for each in profiles])
