"""Precision, the accuracy profile and the statistics of a validation set."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression

from fomlearn import PLSRegressor, UnivariateCalibrator, datasets, plot
from fomlearn.exceptions import ModelWarning
from fomlearn.validation import (
    accuracy_profile,
    precision,
    predict_by_series,
    prediction_statistics,
)


def test_glucose_precision(data_folder):
    table = pd.read_csv(data_folder / "precision_glucose.csv")
    found = precision(table.result, table.day, table.run, method="satterthwaite")
    parts = np.square([found.between_series_std, found.between_runs_std, found.repeatability_std])
    assert_allclose(parts, [1.95855, 3.075, 7.9], atol=5e-6)
    assert (found.intermediate_std.round(4), found.intermediate_dof.round(2)) == (3.5963, 64.78)
    ends = 3.5963 * np.sqrt(64.78 / stats.chi2.ppf([0.975, 0.025], 64.78))
    assert_allclose(found.intermediate_interval, ends, rtol=1e-4)


def test_nicotinamide_profile(data_folder):
    table = pd.read_csv(data_folder / "nicotinamide.csv")
    cal, val = (table[table.role == role] for role in ("calibration", "validation"))
    standards = cal[["signal"]], cal.concentration, cal.series
    found = predict_by_series(UnivariateCalibrator(), *standards, val[["signal"]], val.series)
    levels = pd.DataFrame(accuracy_profile(val.concentration, found, val.series).levels)[1:]
    percent = levels[["recovery", "lower", "upper"]].round(1)
    assert_allclose(percent, [[100.5, 95.7, 105.4], [98.9, 95.6, 102.1]])
    spread = levels[["repeatability_std", "between_series_std"]].round(4)
    assert_allclose(spread, [[0.0296, 0.0442], [0.0816, 0.0281]])


def study(rng, sizes, between=1.0):
    series = np.repeat(np.arange(len(sizes)), sizes)
    return 100 + rng.normal(0, between, len(sizes))[series] + rng.normal(size=len(series)), series


def test_unbalanced_series_follow_the_textbook_formula():
    sizes = np.array([2, 5, 3, 1, 6])
    values, series = study(np.random.default_rng(0), sizes, between=3)
    groups = [values[series == i] for i in range(5)]
    within = sum(np.sum((g - g.mean()) ** 2) for g in groups) / 12
    between = within * (stats.f_oneway(*groups).statistic - 1) / ((17 - sizes @ sizes / 17) / 4)
    found = precision(values, series)
    assert_allclose([found.repeatability_std**2, found.between_series_std**2], [within, between])
    assert_allclose(found.intermediate_rsd, 100 * np.sqrt(within + between) / values.mean())
    assert np.isnan(found.between_runs_std)


def test_unbalanced_nested_components_are_unbiased_and_covered():
    rng = np.random.default_rng(0)
    run = np.repeat(np.arange(17), rng.integers(1, 5, 17))
    day = np.repeat(np.arange(7), [1, 3, 2, 4, 2, 3, 2])[run]
    values = sum(
        rng.normal(0, s, (len(run), 20000))[rows] for s, rows in ((6, day), (3, run), (1, ...))
    )
    found = precision(values, day, run)
    parts = np.square([found.between_series_std, found.between_runs_std, found.repeatability_std])
    assert_allclose(parts.mean(axis=1), [36, 9, 1], rtol=0.02)
    for ends, true in ((found.intermediate_interval, 46**0.5), (found.repeatability_interval, 1)):
        assert 0.935 < np.mean((ends[:, 0] < true) & (true < ends[:, 1])) < 0.965


@pytest.mark.parametrize("between", [0, 1, 2, 5])
@pytest.mark.parametrize("n_series", [3, 8])
def test_interval_of_the_intermediate_precision_covers(n_series, between):
    rng, series = np.random.default_rng(0), np.repeat(np.arange(n_series), 3)
    values = rng.normal(0, between, (n_series, 4000))[series] + rng.normal(size=(len(series), 4000))
    lower, upper = precision(values, series).intermediate_interval.T / np.hypot(between, 1)
    assert 0.93 < np.mean((lower < 1) & (upper > 1)) < 0.975


@pytest.mark.parametrize(
    ("sizes", "between"), [([3] * 3, 0), ([3] * 5, 1), ([2, 6, 3, 1, 4, 4], 2)]
)
def test_tolerance_interval_holds_its_share_of_future_results(sizes, between):
    rng, shares = np.random.default_rng(0), []
    for _ in range(400):
        values, series = study(rng, sizes, between)
        levels = accuracy_profile(np.full(len(values), 100), values, series).levels
        shares.append(
            np.diff(stats.norm.cdf([*levels.lower, *levels.upper], 100, np.hypot(between, 1)))
        )
    # Where the series do not differ, their variance can only be overestimated.
    assert 0.77 < np.mean(shares) < (0.83 if between else 0.86)


@pytest.fixture
def design():
    true, series = np.repeat([1.0, 2, 5, 10], 12), np.tile([1, 2, 3, 4], 12)
    return true, true + np.tile(np.random.default_rng(0).normal(0, 0.3, 12), 4), series


def test_valid_range_ends_where_the_interval_meets_the_limit(design):
    true, found, series = design
    profile = accuracy_profile(true, found, series, acceptance=10)
    worst = max(profile.levels.upper[0] - 100, 100 - profile.levels.lower[0]) / 100
    assert_allclose(profile.valid_range, [worst / 0.1, 10])  # the error is alike at all levels
    assert accuracy_profile(true, found, series, acceptance=1).valid_range is None
    assert accuracy_profile(true, found, series, acceptance=90).valid_range == (1, 10)
    gap = accuracy_profile(true, found + 5 * (true == 2), series, acceptance=90)
    assert gap.levels.accepted.tolist() == [True, False, True, True] and gap.valid_range[0] > 2
    assert b"fomlearn" not in pickle.dumps(profile)


def test_weighed_references_are_aligned_within_a_level(design):
    true, found, series = design
    weighed = np.tile([-0.05, 0.05], 24)
    aligned = accuracy_profile(true + weighed, found + weighed, series, levels=true)
    assert_allclose(aligned.levels.upper, accuracy_profile(*design).levels.upper)


@given(power=st.integers(-9, 9), seed=st.integers(0, 99))
def test_figures_follow_the_unit_and_not_the_order(power, seed):
    rng, unit = np.random.default_rng(seed), 10.0**power
    values, series = study(rng, [4, 3, 5, 4])
    order, runs, true = rng.permutation(16), np.arange(16) % 2, np.full(16, 100.0)
    names = np.array(list("dcba"))[series[order]]
    new, old = precision(unit * values[order], names, runs[order]), precision(values, series, runs)
    assert_allclose(new.intermediate_interval, unit * old.intermediate_interval)
    new = accuracy_profile(unit * true, unit * values[order], names)
    assert_allclose(new.levels.lower, accuracy_profile(true, values, series).levels.lower)


def test_each_series_gets_its_own_calibration():
    c, series = np.tile([0.0, 1, 2], 2), np.repeat(["b", "a"], 3)
    X = (c * np.repeat([1, 2], 3) + np.tile([1, -2, 1], 2) * 1e-3)[:, None]
    found = predict_by_series(
        UnivariateCalibrator(), X, c, series, [[1], [1], [2], [3]], list("baba")
    )
    assert_allclose(found, [1, 0.5, 2, 1.5])


def test_warning_names_its_series():
    c = np.tile(np.repeat(np.arange(5.0), 3), 2)
    series = np.repeat(["Monday", "Friday"], 15)
    signal = c - 0.05 * c**2 * (series == "Friday") + 0.01 * np.tile([-1, 0, 1], 10)
    with pytest.warns(ModelWarning, match="^Series Friday: "):
        predict_by_series(UnivariateCalibrator(), signal[:, None], c, series, [[1]], ["Friday"])


def test_statistics_of_a_validation_set(design):
    true, found = design[0] - 1, design[1] - 0.9
    result, errors = prediction_statistics(true, found), found - true
    test = stats.ttest_1samp(errors, 0)
    assert_allclose(
        [result.bias_pvalue, *result.bias_interval], [test.pvalue, *test.confidence_interval()]
    )
    assert_allclose(result.rmsep**2, result.bias**2 + result.sep**2 * 47 / 48)
    assert_allclose(result.rpd, true.std(ddof=1) / errors.std(ddof=1))
    ends = stats.ttest_1samp(100 * found[true == 4] / 4, 100).confidence_interval()
    assert_allclose([result.levels.lower[2], result.levels.upper[2]], ends)
    assert np.isnan(result.levels.recovery[0])


def test_plot_shows_the_profile(design):
    true, found, series = design
    model = UnivariateCalibrator().fit([[0.01], [4.98], [10.01]], [0, 5, 10])
    shown = plot.AccuracyProfileDisplay.from_estimator(
        model, found[:, None], true, series, acceptance=10
    )
    lines = {line.get_label(): line for line in shown.ax_.lines}
    profile = accuracy_profile(true, model.predict(found[:, None]), series, acceptance=10)
    assert_allclose(lines["mean recovery"].get_ydata(), profile.levels.recovery)
    assert "valid from {:.3g} to {:.3g}".format(*profile.valid_range) in lines
    plt.close(shown.figure_)


def test_bad_input_names_its_cause(design):
    true, found, series = design
    line, X = UnivariateCalibrator(), found[:, None]
    for call, cause in [
        (lambda: precision([1.0]), "Too few replicates"),
        (lambda: precision([1, 2, 3, 4], runs=[1, 1, 2, 2]), "one series"),
        (lambda: precision([1, 2, 3], [1, 2, 3]), "Too few replicates"),
        (lambda: precision([1, 2, 3, 4], [1, 1, 2, 2], [1, 1, 1, 1]), "Too few runs"),
        (lambda: precision([1, 2, 3], [1, 2]), "same length"),
        (lambda: precision([1, 2, np.nan], [1, 1, 2]), "NaN or infinity in row 2"),
        (lambda: precision([1, 2, 3], [1, 1, np.nan]), "no label in row 2"),
        (lambda: precision([1, 1, 2, 2], [1, 1, 2, 2]), "identical"),
        (lambda: accuracy_profile(true, found, true), "Too few series at the level 1"),
        (lambda: accuracy_profile(true[1:], found, series), "same length"),
        (lambda: accuracy_profile(true - 1, found, series), "blanks"),
        (lambda: accuracy_profile(true, found, series, content=80), "share"),
        (lambda: prediction_statistics(true, np.c_[found, found]), "one analyte"),
        (lambda: prediction_statistics([1], [1]), "Too few results"),
        (lambda: predict_by_series(line, X, true, series, X, series + 1), "Series 5 has no"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_flagged_samples_are_named_by_their_row():
    d, day = datasets.make_spectra(40, 4, random_state=0), np.arange(40) % 2
    X = d.X_test + np.outer([0, 0, 0.3, 0], np.roll(d.spectra[0], 30))
    with pytest.warns(ModelWarning, match="Row 2 of X is an outlier"):
        predict_by_series(PLSRegressor(3), d.X_cal, d.y_cal, day, X, [1, 0, 0, 1])
    signal = np.random.default_rng(0).normal(d.y_cal, 0.01)[:, None]
    arguments = signal, d.y_cal, day, [[9], [0.5], [0.5]], [1, 0, 0]
    with pytest.warns(ModelWarning, match="Row 0 of X is extrapolated"):
        found = predict_by_series(UnivariateCalibrator(), *arguments)
    assert_allclose(predict_by_series(LinearRegression(), *arguments), found, rtol=0.01)
