"""Straight calibration lines, and a model for noise that grows with concentration."""

import numpy as np
from scipy import optimize, special

from fomlearn._storage import record
from fomlearn._typing import Array


@record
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


def fit_line(c: Array, signal: Array, weights: Array, intercept: bool) -> Line:
    """Weighted least squares of signal on concentration."""
    total = weights.sum()
    c_mean, signal_mean = intercept * (weights @ c) / total, intercept * (weights @ signal) / total
    spread = weights @ (c - c_mean) ** 2
    slope = weights @ ((c - c_mean) * (signal - signal_mean)) / spread
    rss = weights @ (signal - signal_mean - slope * (c - c_mean)) ** 2
    offset, dof = signal_mean - slope * c_mean, len(c) - 1 - intercept
    return Line(*map(float, (slope, offset, c_mean, spread, intercept / total, rss, dof)))


def fit_growth(c: Array, signal: Array, intercept: bool) -> tuple[float, float]:
    """Fit noise variance proportional to ``1 + growth * c**2`` by restricted likelihood.

    Returns the growth, and the p-value of the hypothesis that it is zero.
    """
    top = np.abs(c).max()
    relative = c / top

    def deviance(log_growth: float) -> float:
        weights = 1 / (1 + np.exp(log_growth) * relative**2)
        line = fit_line(relative, signal, weights, intercept)
        information = np.log(line.spread) + intercept * np.log(weights.sum())
        return float(line.dof * np.log(line.rss) - np.log(weights).sum() + information)

    # It takes two readings to see noise. Below them it may fall no more than 3 times.
    lowest = np.sort(np.abs(relative))[1]
    upper = np.log(min(1e8, 8 / lowest**2 if lowest else np.inf))
    grid = np.linspace(-7, upper, 30)
    best = grid[np.argmin([deviance(point) for point in grid])]
    bounds = (best - 1, min(best + 1, upper))
    found = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-7})
    gain = max(deviance(-np.inf) - found.fun, 0.0)
    return float(np.exp(found.x) / top**2), float(special.chdtrc(1, gain) / 2)


def growth_information(c: Array, growth: float, leverage: Array) -> Array:
    """Inverse information for the log-variance's two terms; it gives the dof at any level."""
    constant = 1 / (1 + growth * c**2)
    shares = np.column_stack([constant, 1 - constant])
    return np.linalg.pinv(shares.T @ (shares * (1 - leverage)[:, None]))


def lack_of_fit(c: Array, signal: Array, weights: Array, line: Line) -> Array:
    """F statistic and p-value of the line against the means of replicates; NaN without them."""
    levels, level = np.unique(c, return_inverse=True)
    means = np.bincount(level, weights * signal) / np.bincount(level, weights)
    pure, pure_dof = weights @ (signal - means[level]) ** 2, len(c) - len(levels)
    dof = line.dof - pure_dof
    if pure_dof < 1 or dof < 1 or pure <= 1e-24 * (weights @ signal**2):
        return np.full(2, np.nan)
    statistic = max(line.rss - float(pure), 0) / dof / (pure / pure_dof)
    return np.array([statistic, special.fdtrc(dof, pure_dof, statistic)])
