"""A simulated fluorimeter, with shot noise, bands that move, and interferents of any strength."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

#: A Gaussian's full width at half height, in standard deviations.
FULL_WIDTH = 2.355


@dataclass
class Fluorimeter:
    """Random compounds on an instrument. Concentrations run from 0 to 1, as do peak heights.

    At a signal of 1 a cell's noise is ``std``, of whose variance the share ``shot`` grows with the
    signal. The gain at one end of each axis is ``tilt`` times that at the other. With ``counts``
    the shot noise is that of counted photons, and not normal.
    """

    rng: np.random.Generator
    shape: tuple = (40, 24)
    n_compounds: int = 1
    std: float = 0.01
    shot: float = 0.9
    tilt: float = 1.0
    counts: bool = False
    masked: bool = False
    pipette: float = 0.0

    def __post_init__(self):
        size = (self.n_compounds, len(self.shape))
        spread = np.linspace(0.3, 0.7, self.n_compounds + 2)[1:-1] * 1.6 - 0.3
        self.centres = np.transpose([self.rng.permutation(spread) for _ in self.shape])
        self.centres += self.rng.uniform(-0.03, 0.03, size)
        self.widths = self.rng.uniform(0.1, 0.14, size)
        tilts = [self.tilt ** np.linspace(-0.5, 0.5, size) for size in self.shape]
        self.gain = reduce(np.multiply.outer, tilts)

    def band(self, centres, widths):
        axes = [np.linspace(0, 1, size) for size in self.shape]
        profiles = [np.exp(-0.5 * ((x - c) / w) ** 2) for x, c, w in zip(axes, centres, widths)]
        return reduce(np.multiply.outer, profiles)

    def signal(self, amounts, shift=0.0, widening=0.0):
        """The first compound moves and widens by these shares of its width, one for each mode."""
        centres, widths = self.centres.copy(), self.widths.copy()
        centres[0] += np.multiply(shift, FULL_WIDTH * widths[0])
        widths[0] *= np.add(1, widening)
        return np.tensordot(amounts, list(map(self.band, centres, widths)), 1)

    def interferent(self, distance=(1.5, 3)):
        """A band of height 1, this many standard deviations from the first compound in each mode.

        In one mode at least, it is as far from each of the other compounds.
        """
        n_modes = len(self.shape)
        while True:
            steps = self.rng.uniform(*distance, n_modes) * self.rng.choice([-1, 1], n_modes)
            centres = self.centres[0] + steps * self.widths[0]
            apart = np.abs(centres - self.centres) / self.widths
            if np.all(np.abs(centres - 0.5) < 0.45) and apart.max(axis=1).min() >= distance[0]:
                return self.band(centres, self.rng.uniform(0.12, 0.16, n_modes))

    def noise(self, signal):
        """The standard deviation of each cell."""
        return self.std * np.sqrt(self.gain * ((1 - self.shot) * self.gain + self.shot * signal))

    def at_noise(self, signal, extra, height):
        """Each signal plus ``extra``, which peaks at ``height`` times the noise in that cell."""
        sizes, apex = np.full((len(signal), *[1] * extra.ndim), self.std), extra.argmax()
        for _ in range(20):
            noise = self.noise(signal + sizes * extra).reshape(len(signal), -1)[:, apex]
            sizes = height * noise.reshape(sizes.shape) / extra.max()
        return signal + sizes * extra

    def read(self, signal):
        if self.counts:
            count = self.std**2 * self.shot * self.gain
            X = self.rng.normal(self.rng.poisson(signal / count) * count, self.noise(0.0))
        else:
            X = self.rng.normal(signal, self.noise(signal))
        if self.masked:
            first, second = (np.linspace(0, 1, size) for size in self.shape[:2])
            X[:, np.abs(first[:, None] - 0.6 * second) < 0.07] = np.nan
        return X

    def amounts(self, first):
        """These amounts of the first compound, with random amounts of the others."""
        others = self.rng.uniform(size=(len(first), self.n_compounds - 1))
        return np.column_stack([first, others])

    def dispensed(self, amounts):
        return amounts * self.rng.normal(1, self.pipette, (len(amounts), 1))

    def standards(self, n):
        y = np.linspace(0, 1, n)
        return self.read(self.signal(self.dispensed(self.amounts(y)))), y
