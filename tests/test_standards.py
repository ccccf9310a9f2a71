"""Standards as laboratories make them: each fault is allowed for, or named."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_predict

import fomlearn
from fomlearn import CLSRegressor, PLSRegressor, UnivariateCalibrator, datasets, plot
from fomlearn.exceptions import FomlearnWarning, ModelWarning, NoiseWarning
from tests.cases import EVERY, case
from tests.test_stored import load

DATA = datasets.make_spectra(20, 20, random_state=0)
quiet = pytest.mark.filterwarnings("ignore::fomlearn.exceptions.FomlearnWarning")


def band(centre, width):
    return np.exp(-0.5 * ((np.arange(100) - centre) / width) ** 2)


def line(c, signal, **options):
    return UnivariateCalibrator(**options).fit(np.reshape(signal, (-1, 1)), c)


def check(model, name):
    return next(each for each in model.checks_ if each.name == name)


def test_the_table_equals_refits_without_each_standard():
    found = PLSRegressor(3).fit(DATA.X_cal, DATA.y_cal).standards_
    peer = PLSRegression(3, scale=False)
    assert_allclose(
        found.held_out, cross_val_predict(peer, DATA.X_cal, DATA.y_cal, cv=LeaveOneOut())
    )
    assert_allclose(np.mean(found.standardized_error**2), 1)
    assert_allclose(found.residual_std, DATA.signal_std, rtol=0.35)
    assert_allclose(found.leverage.sum(), 4, rtol=0.02)
    c = np.linspace(0, 1, 8)
    signal = c + np.random.default_rng(0).normal(0, 0.01, 8)
    hat = np.vander(c, 2) @ np.linalg.pinv(np.vander(c, 2))
    residual = signal - hat @ signal
    studentized = residual / np.sqrt(residual @ residual / 6 * (1 - np.diag(hat)))
    found = line(c, signal).standards_
    assert_allclose([found.leverage, found.standardized_error], [np.diag(hat), studentized])


@pytest.mark.parametrize("name", EVERY)
def test_a_mislabelled_standard_is_named_by_every_estimator(name):
    c = case(name, n_cal=20)
    y = pd.DataFrame(c.y).rename(index="std{}".format)
    y.iloc[7, 0] += 0.1
    with pytest.warns(FomlearnWarning) as caught:
        model = c.model.fit(c.X, y)
    message = next(str(w.message) for w in caught if "standard std7 " in str(w.message))
    assert "Without it the LOD would be" in message and message in model.warnings_
    frame = pickle.loads(pickle.dumps(model)).standards_.to_frame()
    assert set(frame["sample"][frame["suspect"]]) == {"std7"}
    assert model.standards_.suspect.shape == y.shape


def test_three_bad_standards_cannot_hide_each_other():
    c = np.linspace(0, 1, 20)
    signal = c + np.random.default_rng(0).normal(0, 0.005, 20)
    signal[[3, 4, 15]] += 0.06
    with pytest.warns(ModelWarning, match="Without them the LOD would be") as caught:
        model = line(c, signal)
    assert np.flatnonzero(model.standards_.suspect).tolist() == [3, 4, 15]
    clean = line(np.delete(c, [3, 4, 15]), np.delete(signal, [3, 4, 15])).lod_interval_[0]
    assert f"would be {clean:.3g}," in str(caught[0].message)
    assert model.lod_interval_[0] > 3 * clean, "no standard is dropped"


@pytest.mark.parametrize("fault", ["label", "contaminated"])
def test_a_bad_standard_does_not_disarm_the_flag(fault):
    X, y = DATA.X_cal.copy(), DATA.y_cal.copy()
    y[7] += 0.2 * (fault == "label")
    X[7] += 0.5 * band(85, 5) * (fault == "contaminated")
    with pytest.warns(ModelWarning, match="standard 7 "):
        model = PLSRegressor().fit(X, y)
    found = model.figures_of_merit(DATA.X_test + 0.1 * band(58, 10))
    assert found.outlier.all() and set(found.reason) == {"signal that the standards lack"}
    clean = model.figures_of_merit(DATA.X_test)
    assert not clean.outlier.any() and set(clean.reason) == {""}


def test_curvature_is_mandels_test_and_a_curve_mends_it():
    c = np.linspace(0, 1, 20)
    signal = c - 0.1 * c**2 + np.random.default_rng(0).normal(0, 0.003, 20)
    with pytest.warns(ModelWarning, match="straight line.*degree=2"):
        model = line(c, signal)
    straight, bent = (np.polyfit(c, signal, degree, full=True)[1][0] for degree in (1, 2))
    assert_allclose(
        check(model, "curvature").pvalue, stats.f.sf((straight - bent) / bent * 17, 1, 17)
    )
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(line(c, signal, degree=2).residual_std_, np.sqrt(bent / 17))


@pytest.mark.parametrize("bend", [-0.3, 0.3])
def test_a_curve_has_the_error_of_the_delta_method(bend):
    c = np.linspace(0, 1, 12)
    signal = 0.1 + c + bend * c**2 + np.random.default_rng(0).normal(0, 0.003, 12)
    terms, covariance = np.polyfit(c, signal, 2, cov="unscaled")
    variance = np.sum((signal - np.polyval(terms, c)) ** 2) / 9
    model = line(c, signal, degree=2, variance="constant")
    found = model.figures_of_merit([[0.1], [0.7]])
    powers, slope = np.vander(found.prediction, 3), np.polyval(np.polyder(terms), found.prediction)
    assert_allclose(np.polyval(terms, found.prediction), [0.1, 0.7])
    assert_allclose(found.sensitivity, slope)
    assert_allclose(
        found.std**2, variance * (1 + np.vecdot(powers @ covariance, powers)) / slope**2
    )


def test_a_curve_refuses_its_turn():
    c, noise = np.linspace(0, 1, 12), np.random.default_rng(0).normal(0, 0.003, 12)
    with pytest.raises(ValueError, match="curve turns"):
        line(c, c - 0.7 * c**2 + noise, degree=2)
    found = line(c, c - 0.3 * c**2 + noise, degree=2).figures_of_merit([[0.5], [2.0]])
    assert found.reason.tolist() == ["", "signal beyond the curve's turn"]
    with pytest.raises(ValueError, match="degree must be"):
        line(c, c, degree=3)


@quiet
def test_pontius(measured):
    d = measured("pontius")
    model = UnivariateCalibrator(degree=2).fit(d["X"], d["Y"].ravel())
    found = model.line_intercept_, model.line_slope_, model.line_curvature_, model.residual_std_
    certified = 0.673565789473684e-3, 0.732059160401003e-6, -0.316081871345029e-14
    assert_allclose(found, [*certified, 0.205177424076185e-3], rtol=1e-8)
    figures = model.figures_of_merit([[1.0]])
    assert (figures.prediction[0].round(1), figures.std[0].round(2)) == (1373231.9, 291.27)
    pvalue = check(UnivariateCalibrator().fit(d["X"], d["Y"], np.arange(40)), "curvature").pvalue
    assert_allclose(np.log(pvalue), stats.f.logsf(4218.53, 1, 37), rtol=1e-5)


@pytest.mark.parametrize("cv", [None, KFold(10, shuffle=True, random_state=0)])
@pytest.mark.parametrize("baseline", [0, 0.1])
def test_repeated_readings_without_groups(cv, baseline):
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(20), 3)
    X = DATA.X_cal[rows] + rng.normal(0, 0.001, (60, 100)) + rng.normal(0, baseline, (60, 1))
    with pytest.warns(NoiseWarning, match="Pass groups"):
        PLSRegressor(cv=cv).fit(X, DATA.y_cal[rows])


@pytest.mark.parametrize("kind", [UnivariateCalibrator, CLSRegressor])
def test_an_offset_in_a_line_through_zero(kind):
    c = np.linspace(0, 10, 11)
    signal = 0.5 + c + np.random.default_rng(0).normal(0, 0.05, 11)
    with pytest.warns(ModelWarning, match="signal at zero.*fit_intercept=True"):
        kind(fit_intercept=False).fit(signal[:, None], c)


def test_lines_that_cannot_have_a_limit():
    rng, c = np.random.default_rng(0), np.repeat([0, 1, 2, 5, 10.0], 3)
    infinite = []
    for signal in rng.normal(5, 1, (20, 15)):
        with pytest.warns(FomlearnWarning) as caught:
            infinite.append(np.isinf(line(c, signal).lod_interval_).all())
        told = "no significant slope" if infinite[-1] else "all lie below the LOD"
        assert any(told in str(each.message) for each in caught)
    assert np.mean(infinite) >= 0.8
    with pytest.warns(NoiseWarning, match="rounded"):
        line(c, np.round(c + rng.normal(0, 0.1, 15)))
    c = np.geomspace(0.01, 1, 5)
    with pytest.warns(NoiseWarning, match="too few to show whether the error grows"):
        line(c, c * rng.normal(1, 0.02, 5))


@pytest.mark.parametrize("power", [1, 2])
def test_usual_weights_that_the_standards_contradict(power):
    rng, c = np.random.default_rng(0), np.repeat([1, 3, 10, 30, 100, 300, 1000.0], 4)
    X = rng.normal(c, np.hypot(0.5, 0.05 * c))[:, None]
    with pytest.warns(NoiseWarning, match="contradict sample_weight"):
        UnivariateCalibrator(variance="constant").fit(X, c, sample_weight=c**-power)
    # By default they only weight the fit, and the figures are close to those without them.
    model, plain = UnivariateCalibrator().fit(X, c, sample_weight=c**-power), line(c, X[:, 0])
    assert not check(model, "weights").passed and not model.warnings_
    assert_allclose(model.predict([[900]], True)[1], plain.predict([[900]], True)[1], rtol=0.1)
    assert_allclose(model.lod_interval_, plain.lod_interval_, rtol=0.2)
    weights = np.where(c == 3, 0, 1 / (0.25 + (0.05 * c) ** 2))
    model = UnivariateCalibrator().fit(X, c, sample_weight=weights)
    assert check(model, "weights").passed
    assert_array_equal(np.isnan(model.standards_.held_out), c == 3)


@quiet
def test_counts_get_the_limit_of_their_true_weights():
    rng, c, ratios = np.random.default_rng(0), np.linspace(0, 1, 20), []
    for X in rng.poisson(1e4 * c + 5, (15, 20)).astype(float)[..., None]:
        true = UnivariateCalibrator(variance="constant").fit(X, c, sample_weight=1 / (1e4 * c + 5))
        counted = UnivariateCalibrator(variance="counts").fit(X, c)
        ratios.append(counted.lod_interval_[0] / true.lod_interval_[0])
    assert np.median(ratios) == pytest.approx(1, abs=0.2)
    whole, scaled = (UnivariateCalibrator().fit(X * unit, c) for unit in (1, 1e-3))
    assert_allclose(whole.lod_interval_, scaled.lod_interval_)  # counts are never guessed


@pytest.mark.parametrize(
    ("X", "fit", "remedy"),
    [
        ([[1.5], [9], [21], [30]], {}, "whole numbers"),
        ([[1, 1], [9, 9], [21, 21], [30, 30]], {}, "one signal per sample"),
        ([[1], [9], [21], [30]], {"sample_weight": [1, 1, 2, 2]}, "only one of the three"),
    ],
)
def test_what_cannot_be_counts_is_refused(X, fit, remedy):
    with pytest.raises(ValueError, match=remedy):
        UnivariateCalibrator(variance="counts").fit(X, [0, 1, 2, 3], **fit)


@quiet
def test_the_loq_is_where_the_relative_error_is_a_tenth():
    rng, c = np.random.default_rng(0), np.repeat([0, 1, 3, 10, 30, 100.0], 12)
    model = line(c, rng.normal(c, np.hypot(0.2, 0.06 * c)))
    loq = model.loq_interval_[0]
    found = model.figures_of_merit([[model.line_intercept_ + model.line_slope_ * loq]])
    assert found.std[0] / loq == pytest.approx(0.1, rel=0.03)
    assert np.isinf(line(c, rng.normal(c, np.hypot(0.2, 0.15 * c))).loq_interval_).all()


def test_a_stated_noise_keeps_its_formula_and_growth_is_told():
    rng, c = np.random.default_rng(0), np.repeat(np.geomspace(0.001, 1, 10), 2)
    with pytest.warns(FomlearnWarning) as caught:
        model = line(c, rng.normal(c, np.hypot(1e-4, 0.02 * c)), signal_std=0.005)
    assert any("which the figures ignore" in str(each.message) for each in caught)
    found = model.figures_of_merit([[0.0], [0.9]])
    assert_allclose(found.std, 0.005 / found.sensitivity * np.sqrt(1 + found.leverage))


def test_a_reference_error_per_standard():
    c = np.linspace(0, 1, 8)
    stated, rng = 0.001 + 0.01 * c, np.random.default_rng(0)
    model = line(c, rng.normal(c, np.hypot(stated, 0.002)), signal_std=0.002, reference_std=stated)
    found = model.figures_of_merit([[0.0], [0.9]])
    weights = np.vander(found.prediction, 2) @ np.linalg.pinv(np.vander(c, 2))
    expected = (0.002 / found.sensitivity) ** 2 * (1 + found.leverage) + weights**2 @ stated**2
    assert_allclose(found.std**2, expected, rtol=0.01)
    with pytest.raises(ValueError, match=r"needs the shape of y.*and a signal_std"):
        line(c, c, reference_std=stated)


@pytest.mark.parametrize("kind", [UnivariateCalibrator, PLSRegressor])
def test_extrapolated_results(kind):
    c, rng = np.linspace(0.03, 0.3, 10), np.random.default_rng(0)
    model = kind().fit(rng.normal(c, 0.002)[:, None], c)
    assert not model.figures_of_merit([[0.0], [0.32]]).extrapolated.any()
    with pytest.warns(ModelWarning, match="sample 1 is extrapolated"):
        found = model.figures_of_merit([[0.1], [3.0]])
    assert found.extrapolated.tolist() == [False, True] and "extrapolated" in repr(found)
    model.fit(rng.normal(c + 0.8, 0.002)[:, None], c + 0.8).figures_of_merit([[0.9]])
    assert not model.warnings_ and not check(model, "limits in range").passed
    with pytest.warns(ModelWarning, match="extrapolated"):
        assert model.figures_of_merit([[0.001]]).extrapolated.all()
    with pytest.warns(ModelWarning, match="limit is extrapolated"):
        fomlearn.lod_interval(model)


@quiet
def test_a_forest_cannot_hide_a_sample_above_the_range():
    d = datasets.make_spectra(40, 3, random_state=0)
    model = fomlearn.CalibratorCV(RandomForestRegressor(10, random_state=0), cv=5)
    high = d.X_test + np.outer(1.5 - d.y_test, d.spectra[0])
    assert model.fit(d.X_cal, d.y_cal).figures_of_merit(high).outlier.all()


def test_an_old_pickle_says_to_refit():
    model = load("format_1")[0][0]
    for name in ("standards_", "checks_"):
        with pytest.raises(AttributeError, match="Refit it"):
            getattr(model, name)


@quiet
@given(st.floats(-9, 6), st.floats(-6, 6), st.permutations(range(20)))
def test_growth_and_checks_ignore_units_and_order(y_power, x_power, order):
    rng, c = np.random.default_rng(0), np.repeat(np.geomspace(0.001, 1, 10), 2)
    C = np.column_stack([c * rng.normal(1, 0.02, 20), rng.uniform(0, 0.1, (20, 2))])
    X, unit = rng.normal(C @ DATA.spectra, 1e-4), 10**y_power
    plain, other = (
        PLSRegressor().fit(X, c),
        PLSRegressor().fit(X[order] * 10**x_power, c[order] * unit),
    )
    assert plain.variance_grows_
    assert_allclose(other.lod_interval_, plain.lod_interval_ * unit, rtol=1e-5)
    assert_allclose(*([each.pvalue for each in m.checks_] for m in (other, plain)), rtol=1e-4)


@quiet
def test_toluene_is_covered_at_the_top_by_pls_as_by_the_line(measured):
    X, y = measured("toluene")["X"], measured("toluene")["Y"].ravel()
    for kind in (UnivariateCalibrator, PLSRegressor):
        for row in np.flatnonzero(y == y.max()):
            model = kind().fit(np.delete(X, row, 0), np.delete(y, row))
            lower, upper = model.figures_of_merit(X[[row]]).interval()
            assert lower < y[row] < upper < 1.6 * y[row]


def test_the_plot_names_the_suspects():
    y = DATA.y_cal + 0.1 * (np.arange(20) == 7)
    with warnings.catch_warnings(action="ignore"):
        model = fomlearn.make_pipeline(PLSRegressor()).fit(DATA.X_cal, y)
    display = plot.StandardsDisplay.from_estimator(model)
    assert [text.get_text() for text in display.ax_.texts] == ["7"]
    assert_allclose(display.ax_.lines[0].get_xdata(), np.delete(y, 7))
    display.figure_.clear()


@quiet
def test_reference_std_is_matched_by_name():
    y = pd.DataFrame(DATA.Y_cal[:, :2], columns=["Cu", "Zn"]).rename(index="std{}".format)

    def std(reference_std, y=y):
        model = PLSRegressor(3, signal_std=0.005, reference_std=reference_std)
        return model.fit(DATA.X_cal, y).figures_of_merit(DATA.X_test).std

    assert_allclose(std(pd.Series({"Zn": 0.01, "Cu": 0.001})), std([0.001, 0.01]))
    each = 0.001 + y * [0.002, 0.02]
    assert_allclose(std(each.iloc[::-1, ::-1]), std(each.to_numpy()))
    assert_allclose(std(each.Zn[::-1], y.Zn), std(each.Zn.to_numpy(), y.Zn))
    with pytest.raises(ValueError, match="names Pb, Cu, but the analytes are Cu, Zn"):
        std(pd.Series({"Pb": 0.01, "Cu": 0.001}))


def test_limits_from_residuals_that_do_not_exist():
    model = fomlearn.CalibratorCV(PLSRegression(3, scale=False), cv=5).fit(DATA.X_cal, DATA.y_cal)
    with pytest.warns(NoiseWarning, match="no signal residual"):
        assert np.isnan(fomlearn.lod_interval(model, signal_std="residuals")).all()
