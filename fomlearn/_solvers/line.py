"""Calibration lines and quadratic curves."""

import numpy as np
from scipy import special

from fomlearn._core.storage import record
from fomlearn._core.typing import Array

#: A curve counts as turned where its slope is this share of that at zero.
FLATTEST = 1e-3


@record("Line")
class Line:
    slope: float
    intercept: float
    #: The weighted mean of the concentrations, and their weighted sum of squares about it.
    c_mean: float
    spread: float
    mean_leverage: float
    rss: float
    dof: float

    def leverage(self, c: Array | float) -> Array:
        return np.asarray(self.mean_leverage + (c - self.c_mean) ** 2 / self.spread)

    def value(self, c: Array) -> Array:
        return self.intercept + self.slope * c

    def slope_at(self, c: Array) -> Array:
        """One value, since it is the same everywhere."""
        return np.array([self.slope])

    def invert(self, signal: Array) -> Array:
        return (signal - self.intercept) / self.slope


def fit_line(c: Array, signal: Array, weights: Array, intercept: bool) -> Line:
    """Weighted least squares of signal on concentration."""
    total = weights.sum()
    c_mean, signal_mean = intercept * (weights @ c) / total, intercept * (weights @ signal) / total
    spread = weights @ (c - c_mean) ** 2
    slope = weights @ ((c - c_mean) * (signal - signal_mean)) / spread
    rss = weights @ (signal - signal_mean - slope * (c - c_mean)) ** 2
    offset, dof = signal_mean - slope * c_mean, len(c) - 1 - intercept
    return Line(*map(float, (slope, offset, c_mean, spread, intercept / total, rss, dof)))


@record("Curve")
class Curve:
    """``intercept + slope * c + curvature * c**2``. It has the methods of a `Line`."""

    slope: float
    intercept: float
    curvature: float
    #: The highest concentration, and the inverse Gram matrix of the powers of c over it.
    top: float
    inverse_gram: Array
    rss: float
    dof: float

    def design(self, c: Array | float) -> Array:
        return np.power.outer(np.divide(c, self.top), [2, 1, 0][: len(self.inverse_gram)])

    def leverage(self, c: Array | float) -> Array:
        return np.vecdot(self.design(c) @ self.inverse_gram, self.design(c))

    def value(self, c: Array) -> Array:
        return self.intercept + (self.slope + self.curvature * c) * c

    def slope_at(self, c: Array) -> Array:
        return self.slope + 2 * self.curvature * c

    def invert(self, signal: Array) -> Array:
        """A signal beyond the turn gives the concentration just before it."""
        straight, bend = (signal - self.intercept) / self.slope, self.curvature / self.slope
        root = np.sqrt(np.maximum(1 + 4 * bend * straight, 0))
        turn = (FLATTEST - 1) / (2 * bend) if bend else 0.0
        return np.where(root > FLATTEST, 2 * straight / (1 + root), turn)


def fit_curve(c: Array, signal: Array, weights: Array, intercept: bool) -> Curve:
    """Weighted least squares of a quadratic, on scaled concentrations."""
    top, root = float(np.abs(c).max()), np.sqrt(weights)
    design = np.power.outer(c / top, [2, 1, 0][: 2 + intercept]) * root[:, None]
    solver = np.linalg.pinv(design)
    found = solver @ (signal * root)
    rss = float(np.sum((signal * root - design @ found) ** 2))
    slope, offset, bend = float(found[1] / top), float(found[2:].sum()), float(found[0] / top**2)
    return Curve(slope, offset, bend, top, solver @ solver.T, rss, float(len(c) - len(found)))


def lack_of_fit(c: Array, signal: Array, weights: Array, line: Line | Curve) -> Array:
    """F statistic and p-value of the line against the means of replicates; NaN without them."""
    levels, level = np.unique(c, return_inverse=True)
    means = np.bincount(level, weights * signal) / np.bincount(level, weights)
    pure, pure_dof = weights @ (signal - means[level]) ** 2, len(c) - len(levels)
    dof = line.dof - pure_dof
    if pure_dof < 1 or dof < 1 or pure <= 1e-24 * (weights @ signal**2):
        return np.full(2, np.nan)
    statistic = max(line.rss - float(pure), 0) / dof / (pure / pure_dof)
    return np.array([statistic, special.fdtrc(dof, pure_dof, statistic)])
