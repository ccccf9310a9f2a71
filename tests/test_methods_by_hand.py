"""Reproduce the figures of a calibration line from docs/methods.md alone.

The computation uses numpy and scipy, and shares no code with the library. Its
names follow the symbols of that page. It covers days that differ, and leaves out
the search for suspects and the screening of mild shapes.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, special, stats

import fomlearn

# The library interpolates in a table. The page gives this bound for the difference.
TOLERANCE = 0.003
ALPHA = 0.05
BETA = 0.05
RISES = np.geomspace(1.05, 30_000, 30)
PRIOR_OF_SHARE = {0: 0.5, 0.001: 0.075, 0.01: 0.075, 0.1: 0.075, 0.5: 0.075, 1: 0.2}


def line_design(c):
    return np.column_stack([np.ones_like(c), c])


def regress(Z, r, w):
    """Return the coefficients, the residuals and the inverse of Z' diag(w) Z."""
    inverse = np.linalg.inv(Z.T @ (w[:, None] * Z))
    coefficients = inverse @ Z.T @ (w * r)
    return coefficients, r - Z @ coefficients, inverse


def sum_of_squares(Z, r, G):
    """Return Q, the weighted sum of squares that a regression on Z leaves."""
    _, left, _ = regress(Z, r, 1 / G)
    return np.sum(left**2 / G)


def constant(c):
    return np.ones_like(c, dtype=float)


def shape(rise, share, highest):
    """Return the function G of "The shapes of a growing variance"."""

    def G(c):
        x = np.maximum(c, 0) / highest
        return 1 + (rise**2 - 1) * (share * x + (1 - share) * x**2)

    return G


@dataclass
class Standards:
    """The standards, which were measured on several days."""

    c: np.ndarray
    y: np.ndarray
    day: np.ndarray

    def fit_line(self, w):
        """Return the intercept, the slope and the residuals r of "Residuals"."""
        (a0, a1), left, _ = regress(line_design(self.c), self.y, w)
        return a0, a1, left / a1

    def day_design(self):
        """Return a Z with the columns 1 and c for every day."""
        blocks = []
        for d in np.unique(self.day):
            blocks.append(line_design(self.c) * (self.day == d)[:, None])
        return np.hstack(blocks)

    def shared_share(self, Z, r, G):
        """Return rho and K of "Repeated readings"."""
        _, left, _ = regress(Z, r, 1 / G)
        z = left / np.sqrt(G)
        K = 0
        squared_sums = 0
        for d, level in set(zip(self.day, self.c, strict=True)):
            readings = z[(self.day == d) & (self.c == level)]
            K += len(readings) * (len(readings) - 1)
            squared_sums += readings.sum() ** 2
        if K == 0:
            return 0, 0
        rho = (squared_sums - np.sum(z**2)) / (K * np.mean(z**2))
        return np.clip(rho, 0, 1), K


class LineByHand:
    """A calibration line with the variance that the page describes."""

    def __init__(self, standards, sample_weight):
        self.standards = standards
        self.c = standards.c
        self.Z = standards.day_design()
        self.n, self.p = self.Z.shape
        self.w = constant(self.c) if sample_weight is None else sample_weight
        self.a0, self.a1, self.r = standards.fit_line(self.w)
        self.count_independent_readings()
        self.choose_variance(has_weights=sample_weight is not None)
        self.rho, _ = standards.shared_share(self.Z, self.r, self.typical(self.c))
        self.days_differ = self.days_p_value() < 0.1
        self.day_lines = self.fit_days()

    def count_independent_readings(self):
        rho, K = self.standards.shared_share(self.Z, self.r, 1 / self.w)
        independent = self.n / (1 + rho**2 * K / self.n)
        self.nu = max(independent - self.p, 1)
        self.m = self.n / (self.nu + self.p)

    def scale(self, G):
        """Return sigma squared for the variances G of the standards."""
        return sum_of_squares(self.Z, self.r, G) / (self.n - self.p * self.m)

    def deviance(self, G):
        """Return -2 log L for the variances G of the standards."""
        Q = sum_of_squares(self.Z, self.r, G)
        _, log_det = np.linalg.slogdet(self.Z.T @ (self.Z / G[:, None]))
        V = np.sum(np.log(G)) + log_det
        return self.nu * np.log(Q) + V * self.nu / (self.n - self.p)

    def level(self, loose):
        """Return the level of the tests that choose a variance function."""
        positive = np.unique(self.c[self.c > 0])
        if loose or np.median(positive) < positive[-1] / 5:
            return min(1.5 / self.nu, 0.4)
        return np.clip(5 / self.nu**2, 0.015, 0.1)

    def stated(self, c):
        """Return the function of "A stated variance", which is 1 at c = 0."""
        levels = np.unique(self.c)
        variances = [np.mean(1 / self.w[self.c == level]) for level in levels]
        return np.interp(c, levels, variances) / np.interp(0, levels, variances)

    def weights_have_floor(self):
        lowest, second = np.unique(self.c)[:2]
        rise = self.stated(second) / self.stated(lowest)
        return lowest == 0 or rise < second / lowest * (1 - 1e-9)

    def choose_variance(self, has_weights):
        """Take the three steps of "The choice of a variance function"."""
        self.shapes = []
        priors = []
        for share, prior in PRIOR_OF_SHARE.items():
            for rise in RISES:
                G = shape(rise, share, self.c.max())
                self.shapes.append(G)
                priors.append(prior / np.sqrt(G(np.sort(self.c)[self.p // 2])))
        deviances = np.array([self.deviance(G(self.c)) for G in self.shapes])
        flat = self.deviance(constant(self.c))

        if has_weights and self.weights_have_floor():
            ratio = self.deviance(self.stated(self.c)) - min(deviances.min(), flat)
            if stats.chi2.sf(ratio, 2) >= self.level(loose=False):
                self.choice = "stated"
                return

        ratio = flat - deviances.min()
        p_value = stats.chi2.sf(ratio, 1) / 2 + stats.chi2.sf(ratio, 2) / 8
        if p_value < self.level(loose=has_weights):
            self.choice = "growing"
            self.P = np.array(priors) * np.exp((deviances.min() - deviances) / 2)
            self.P /= self.P.sum()
        else:
            self.choice = "constant"
            self.shapes = [constant]
            self.P = np.ones(1)

        self.first_P = self.P
        if not has_weights and np.sqrt(self.typical(self.c.max())) >= 3:
            self.w = 1 / self.typical(self.c)
            self.a0, self.a1, self.r = self.standards.fit_line(self.w)
            self.count_independent_readings()
            deviances = np.array([self.deviance(G(self.c)) for G in self.shapes])
            self.P = np.array(priors) * np.exp((deviances.min() - deviances) / 2)
            self.P /= self.P.sum()

        # These parts of "A fitted variance" do not depend on the concentration.
        self.G = np.array([G(self.c) for G in self.shapes])
        self.sigma2 = np.array([self.scale(G) for G in self.G])
        fits = [regress(line_design(self.c), self.r, 1 / G) for G in self.G]
        self.best_lines = np.array([line for line, _, _ in fits])
        self.C = np.array([C for _, _, C in fits])

    def typical(self, c):
        """Return the chosen function, which is the typical shape if it is fitted."""
        if self.choice == "stated":
            return self.stated(c)
        return np.exp(self.first_P @ np.log([G(c) for G in self.shapes]))

    def days_p_value(self):
        G = self.typical(self.c)
        within = sum_of_squares(self.Z, self.r, G)
        between = sum_of_squares(line_design(self.c), self.r, G) - within
        F = (between / (self.p - 2)) / (within / (self.n - self.p))
        return stats.f.sf(F, self.p - 2, self.n - self.p)

    def stated_variance(self, c):
        """Return v(c), u(c) and their dof, from "A stated variance"."""
        w = 1 / self.stated(self.c)
        mean = np.sum(w * self.c) / np.sum(w)
        h = 1 / np.sum(w) + (c - mean) ** 2 / np.sum(w * (self.c - mean) ** 2)
        sigma2 = self.scale(1 / w)
        return self.stated(c) * sigma2, self.m * h * sigma2, self.nu

    def fitted_variance(self, c):
        """Return v(c), u(c) and their dof, from "A fitted variance"."""
        z = np.array([1, c])
        Z1 = line_design(self.c)
        _, _, inverse = regress(Z1, self.r, self.w)
        pull = self.w * (Z1 @ inverse @ z)

        # Each of these arrays has one entry for each shape.
        G = np.array([function(c) for function in self.shapes])
        D = self.best_lines @ z
        expected = self.m * (self.G @ pull**2)
        seen = self.m * (self.C @ z @ z) + D**2 / self.sigma2
        U = np.maximum(expected, seen)
        y = np.log(self.sigma2 * (G + U) * self.nu / 2) - special.digamma(self.nu / 2)

        mu = self.P @ y
        spread = self.P @ (y - mu) ** 2 + special.polygamma(1, self.nu / 2)
        dof = optimize.brentq(lambda x: special.polygamma(1, x / 2) - spread, 0.01, 1e4)
        dof = max(dof, 1)
        T = np.exp(mu + special.digamma(dof / 2)) * 2 / dof
        v = T * (self.P @ (G / (G + U)))
        return v, T - v, dof

    def within_day(self, c):
        if self.choice == "stated":
            return self.stated_variance(c)
        return self.fitted_variance(c)

    def fit_days(self):
        """Return each day's line through the residuals, with its covariance."""
        G = self.typical(self.c)
        w = 1 / (self.scale(G) * G)
        lines = []
        for d in np.unique(self.standards.day):
            rows = self.standards.day == d
            Z = line_design(self.c[rows])
            line, _, covariance = regress(Z, self.r[rows], w[rows])
            lines.append((line, covariance))
        return lines

    def new_day(self, c):
        """Return b(c), the mean square S and its dof, from "Days"."""
        z = np.array([1, c])
        M_d = np.array([z @ line for line, _ in self.day_lines])
        E_d = np.array([z @ covariance @ z for _, covariance in self.day_lines])
        tau2 = 0
        for _ in range(2):
            k = 1 / (E_d + tau2)
            k /= k.sum()
            B = np.sum(k * (M_d - k @ M_d) ** 2) / np.sum(k * (1 - k))
            E = np.sum(k * (1 - k) * E_d) / np.sum(k * (1 - k))
            tau2 = max(B - E, 0)
        n_d = 1 / np.sum(k**2)
        factor = 1 + 1 / n_d
        return factor * tau2, factor * (tau2 + E), max(n_d - 1, 1)

    def std(self, c, N, inherited=None):
        """Return s(c) and its dof, or s*(c) if the inherited part is given."""
        v, u, nu = self.within_day(c)
        b, S, day_dof = self.new_day(c)
        if inherited is not None:
            u = inherited
        s2 = v * (self.rho + (1 - self.rho) / N) + u + b
        S = min(S, s2)
        dof = s2**2 / ((s2 - S) ** 2 / nu + S**2 / day_dof)
        return np.sqrt(s2), dof

    def figures(self, signals, N):
        """Return the figures of test samples that are each a mean of N readings."""
        prediction = (signals - self.a0) / self.a1
        std, dof = np.transpose([self.std(c, N) for c in prediction])
        s0, dof0 = self.std(0.0, N)
        _, u0, _ = self.within_day(0.0)
        t = stats.t.ppf(1 - ALPHA, dof0)
        delta = optimize.brentq(lambda x: stats.nct.cdf(t, dof0, x) - BETA, t, 3 * t)

        def s_star(L):
            return self.std(L, N, inherited=u0)[0]

        def solve(equation):
            return optimize.brentq(equation, 0, self.c.max(), rtol=1e-6)

        return {
            "prediction": prediction,
            "std": std,
            "dof": dof,
            "critical_level": t * s0,
            "lod": solve(lambda L: t * s0 + (delta - t) * s_star(L) - L),
            "loq": solve(lambda L: 10 * s_star(L) - L),
        }


WITH_BLANK = (0, 1, 2, 5, 10, 20, 50, 100)
WITHOUT_BLANK = (0.5, 1, 2, 5, 10, 20, 50, 100)
TEST_CONCENTRATIONS = np.array([0, 0.7, 3, 30, 90])


def true_variance(c):
    return 0.05**2 + (0.02 * c) ** 2


def simulate(seed, levels, n_readings, gaps=False):
    """Return standards from three days that differ in offset and slope."""
    rng = np.random.default_rng(seed)
    c = np.tile(np.array(levels, dtype=float), 3)
    day = np.repeat([0, 1, 2], len(levels))
    if gaps:
        # Days with different levels get different weights k in "Days".
        missing = (day == 1) & np.isin(c, [0, 1, 100])
        missing |= (day == 2) & np.isin(c, [2, 50])
        c = c[~missing]
        day = day[~missing]
    offset = np.array([-0.1, 0.02, 0.12])[day]
    gain = np.array([1.03, 0.96, 1.01])[day]

    # The readings of one solution have half of their variance in common.
    shared = rng.normal(size=(len(c), 1))
    own = rng.normal(size=(len(c), n_readings))
    noise = np.sqrt(true_variance(c) / 2)[:, None] * (shared + own)
    y = 1 + 10 * ((offset + gain * c)[:, None] + noise)
    return Standards(np.repeat(c, n_readings), y.ravel(), np.repeat(day, n_readings))


WEIGHTS = {
    "none": lambda c: None,
    "1/c": lambda c: 1 / c,
    "1/c**2": lambda c: 1 / c**2,
    "true": lambda c: 1 / true_variance(c),
}


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    ("weights", "levels", "n_readings", "gaps"),
    [
        pytest.param("none", WITH_BLANK, 1, False, id="no weights"),
        pytest.param("none", WITH_BLANK, 1, True, id="no weights, uneven days"),
        pytest.param("1/c", WITHOUT_BLANK, 1, False, id="1/c"),
        pytest.param("1/c**2", WITHOUT_BLANK, 1, False, id="1/c**2"),
        pytest.param("true", WITH_BLANK, 1, False, id="true weights"),
        pytest.param("none", WITH_BLANK, 3, False, id="no weights, repeated"),
        pytest.param("1/c", WITHOUT_BLANK, 3, False, id="1/c, repeated"),
        pytest.param("true", WITH_BLANK, 3, False, id="true weights, repeated"),
    ],
)
def test_the_page_reproduces_a_line(weights, levels, n_readings, gaps, seed):
    standards = simulate(seed, levels, n_readings, gaps)
    sample_weight = WEIGHTS[weights](standards.c)
    signals = 1 + 10 * TEST_CONCENTRATIONS
    by_hand = LineByHand(standards, sample_weight)
    model = fomlearn.UnivariateCalibrator().fit(
        standards.y[:, None],
        standards.c,
        groups=standards.day,
        sample_weight=sample_weight,
    )

    # The computation by hand holds only under these conditions.
    if any(each.name == "suspect standards" and each.pvalue < 0.01 for each in model.checks_):
        pytest.skip("A standard was set aside in the tests, which this computation leaves out.")
    assert by_hand.days_differ

    figures = model.figures_of_merit(signals[:, None], n_replicates=n_readings)
    for name, expected in by_hand.figures(signals, n_readings).items():
        # No interpolation enters the prediction.
        rtol = 1e-6 if name == "prediction" else TOLERANCE
        actual = getattr(figures, name)
        np.testing.assert_allclose(actual, expected, rtol=rtol, err_msg=name)
