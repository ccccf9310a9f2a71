"""Curves, days, and designs or errors that the usual formulas do not suit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import Ridge

from fomlearn import (
    CalibratorCV,
    ILSRegressor,
    PLSRegressor,
    UnivariateCalibrator,
    datasets,
    detection,
)
from fomlearn._core.warnings import quietly
from fomlearn.exceptions import ModelWarning
from tests.test_standards import check, line

SPECTRA = datasets.make_spectra(random_state=0).spectra
LEVELS = np.repeat([0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1], 3)


def curve(c, bend=-0.3):
    return c + bend * c**2


@pytest.mark.parametrize("signal_std", [None, 0.003])
@pytest.mark.parametrize("bend", [-0.3, 0.5])
def test_a_curves_limits_use_the_slope_where_they_lie(bend, signal_std):
    signal = np.random.default_rng(0).normal(curve(LEVELS, bend), 0.003)
    model = line(LEVELS, signal, degree=2, variance="constant", signal_std=signal_std)
    terms = model.line_curvature_, model.line_slope_, model.line_intercept_
    X = np.polyval(terms, [[0.0], [0.6], [0.95]])
    found, decided = model.figures_of_merit(X), detection.decision_limits(model, X, 0.6)
    assert_allclose(found.lod, model.lod_interval_[0])
    assert_allclose(decided.cc_alpha, 0.6 + stats.t.ppf(0.95, found.dof[1]) * found.std[1])
    assert_allclose(decided.cc_beta, decided.cc_beta[0])
    assert_allclose(detection.din_loq(model, X).loq, detection.din_loq(model).loq)
    noise = signal_std or model.residual_std_
    assert_allclose(found.analytical_sensitivity, found.sensitivity / noise)


@pytest.mark.parametrize("bend", [-0.3, 0.5])
def test_a_weighted_curve_has_the_error_of_the_delta_method(bend):
    std = np.hypot(0.002, 0.02 * curve(LEVELS, bend))
    signal = np.random.default_rng(0).normal(curve(LEVELS, bend), std)
    terms, covariance = np.polyfit(LEVELS, signal, 2, w=1 / std, cov="unscaled")
    scale = np.sum(((signal - np.polyval(terms, LEVELS)) / std) ** 2) / 21
    model = UnivariateCalibrator(degree=2, variance="constant")
    model.fit(signal[:, None], LEVELS, sample_weight=std**-2)
    c = LEVELS[::3]
    powers, slope = np.vander(c, 3), np.polyval(np.polyder(terms), c)
    expected = np.sqrt(scale * (std[::3] ** 2 + np.vecdot(powers @ covariance, powers))) / slope
    assert_allclose(model.figures_of_merit(np.polyval(terms, c)[:, None]).std, expected, rtol=1e-6)


def covered(model, X, truth):
    lower, upper = model.figures_of_merit(X).interval()
    return (lower < truth) & (truth < upper)


@pytest.mark.slow
def test_a_curve_with_noise_in_proportion_to_its_signal_covers_the_top():
    rng, truth, inside = np.random.default_rng(0), np.full(40, 0.95), []

    def measure(c):
        return rng.normal(curve(c), np.hypot(0.002, 0.02 * curve(c)))[:, None]

    with quietly():
        for _ in range(300):
            model = line(LEVELS, measure(LEVELS), degree=2)
            inside.append(covered(model, measure(truth), truth))
    assert 0.90 <= np.mean(inside) <= 0.98


def on_days(rng, c, day, spectra=False, gain=0.05):
    gains = rng.normal(1, gain, day.max() + 1)[day, None]
    if not spectra:
        return rng.normal(gains * c[:, None], 0.005)
    return rng.normal(gains * np.column_stack([c, rng.uniform(0, 1, (len(c), 2))]) @ SPECTRA, 0.01)


C, DAY = np.tile(np.linspace(0, 1, 6), 4), np.repeat(np.arange(4), 6)


def test_a_new_day_has_the_variance_of_the_days_own_lines():
    signal = on_days(np.random.default_rng(0), C, DAY)
    model = UnivariateCalibrator(variance="constant").fit(signal, C, groups=DAY)
    model = pickle.loads(pickle.dumps(model))
    fits = [np.polyfit(C[:6], each, 1, full=True) for each in signal.reshape(4, 6)]
    noise, found = sum(fit[1][0] for fit in fits) / 16, model.figures_of_merit([[0.9]])
    leverage = 1 / 6 + (found.prediction[0] - 0.5) ** 2 / (6 * C.var())
    between = np.var([np.polyval(fit[0], found.prediction[0]) for fit in fits], ddof=1)
    terms = np.array([noise * (1 - leverage), between * (1 + 1 / 4)]) / model.line_slope_**2
    assert_allclose(found.std**2, terms.sum())
    assert_allclose(found.dof, terms.sum() ** 2 / np.sum(terms**2 / [16, 3]))
    assert model.figures_of_merit([[0.9]], n_replicates=100).std > 0.95 * found.std
    assert "allow for a new group" in check(model, "days").message


def test_two_days_that_differ_are_too_few():
    signal = np.random.default_rng(0).normal(C * (1 + 0.1 * DAY), 0.005)[:12, None]
    with pytest.warns(ModelWarning, match="two cannot show"):
        UnivariateCalibrator().fit(signal, C[:12], groups=DAY[:12])


def test_days_do_not_hide_curvature():
    signal = on_days(np.random.default_rng(0), curve(C, -0.1), DAY)
    with pytest.warns(ModelWarning, match="straight line"):
        UnivariateCalibrator().fit(signal, C, groups=DAY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "n"),
    [(UnivariateCalibrator(), 300), (PLSRegressor(), 150), (CalibratorCV(Ridge(1e-3)), 100)],
    ids=["line", "PLS", "ridge"],
)
def test_intervals_hold_on_a_new_day_with_another_slope(model, n):
    rng, truth, inside = np.random.default_rng(0), np.full(40, 0.95), []
    spectra = not isinstance(model, UnivariateCalibrator)
    with quietly():
        for _ in range(n):
            model.fit(on_days(rng, C, DAY, spectra), C, groups=DAY)
            inside.append(covered(model, on_days(rng, truth, np.arange(40), spectra), truth))
    assert 0.90 <= np.mean(inside) <= 0.98


@pytest.mark.parametrize("kind", [UnivariateCalibrator, PLSRegressor])
def test_noise_that_falls_with_concentration(kind):
    c = np.linspace(0, 1, 60)
    X = np.random.default_rng(0).normal(c, 0.005 * (10 - 9 * c))[:, None]
    with quietly():
        found = check(kind().fit(X, c), "falling noise")
    assert found.warned and "limits are too low" in found.message


@pytest.mark.parametrize("kind", [UnivariateCalibrator, PLSRegressor])
def test_designs_that_cannot_be_tested(kind):
    rng, c = np.random.default_rng(0), np.append(np.linspace(0, 0.1, 15), 1)
    with pytest.warns(ModelWarning, match="one at 1 that lies so far from the rest"):
        kind(variance="constant").fit(rng.normal(c, 0.002)[:, None], c)
    c = np.repeat([0.0, 1.0], 6)
    found = check(kind().fit(rng.normal(c, 0.002)[:, None], c), "curvature")
    assert not found.passed and not found.warned and "too few levels" in found.message


def test_an_infinite_loq_is_explained():
    c = np.repeat([0, 1, 3, 10, 30, 100.0], 12)
    with pytest.warns(ModelWarning, match="the LOQ is infinite.*nowhere below 10%"):
        model = line(c, np.random.default_rng(0).normal(c, np.hypot(0.2, 0.15 * c)))
    assert np.isinf(model.loq_interval_).all() and np.isfinite(model.lod_interval_).all()


def test_days_that_are_held_out_give_the_error_of_days_that_are_not():
    """ILS holds out each day, which then lies further from the rest than from the mean of all."""
    signal = on_days(np.random.default_rng(0), C, DAY)
    line, inverse = (
        kind(variance="constant").fit(signal, C, groups=DAY).figures_of_merit([[0.9]]).std
        for kind in (UnivariateCalibrator, ILSRegressor)
    )
    assert_allclose(inverse, line, rtol=0.05)
