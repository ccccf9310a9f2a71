"""Error measures, the joint test, and the result object."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fomlearn import PLSRegressor, datasets, metrics


def test_error_measures():
    true, found = np.array([[3.0, 1], [4, 1]]), np.array([[3.3, 1], [4.4, 1]])
    assert_allclose(metrics.rmsep(true, found), [np.sqrt(0.125), 0])
    assert_allclose(metrics.rep(true, found), [100 * np.sqrt(0.125) / 3.5, 0])
    assert_allclose(metrics.relative_error(true, found), [10, 0])
    assert_allclose(metrics.recovery(true, found), [[110, 100], [110, 100]])
    assert_allclose(metrics.lack_of_fit([3, 4, np.nan], [3.3, 4.4, 9]), 10)
    assert metrics.rmsep([1, 2], [[1], [2]]) == 0
    with pytest.raises(ValueError, match="blanks"):
        metrics.recovery([0, 1], [0.1, 1])


def test_ordinary_joint_test_equals_the_textbook():
    x = np.arange(8.0)
    y = 0.1 + 0.97 * x + np.random.default_rng(0).normal(0, 0.1, 8)
    found, ((slope, intercept), covariance) = (
        metrics.joint_test(x, y),
        np.polyfit(x, y, 1, cov=True),
    )
    gap = np.array([slope - 1, intercept])
    statistic = gap @ np.linalg.solve(covariance, gap) / 2
    assert_allclose([found.statistic, found.pvalue], [statistic, stats.f.sf(statistic, 2, 6)])
    border = found.ellipse() - [intercept, slope]
    distance = np.vecdot(border @ np.linalg.inv(covariance[::-1, ::-1]), border)
    assert_allclose(distance / 2, stats.f.ppf(0.95, 2, 6))


def test_errors_in_both_axes_give_yorks_line():
    x = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]  # Pearson's points with York's weights
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    wx = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1])
    wy = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500])
    found = metrics.joint_test(x, y, reference_std=wx**-0.5, prediction_std=wy**-0.5)
    assert_allclose([found.intercept, found.slope], [5.4799, -0.48053], rtol=2e-5)


def test_errors_in_both_axes_hold_the_rate():
    rng, truth = np.random.default_rng(0), np.linspace(0, 5, 20)
    pairs = truth + rng.normal(size=(600, 2, 20)) * [[0.6], [0.3]]
    rejected = [
        metrics.joint_test(x, y, reference_std=0.6, prediction_std=0.3).pvalue < 0.05
        for x, y in pairs
    ]
    assert 0.025 < np.mean(rejected) < 0.075


def test_result_object():
    d = datasets.make_spectra(20, 15, random_state=0)
    Y = pd.DataFrame(d.Y_cal[:, :2], columns=["<b>", "c"])
    found = pickle.loads(pickle.dumps(PLSRegressor(3).fit(d.X_cal, Y).figures_of_merit(d.X_test)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.lod = 0
    with pytest.raises(ValueError, match="read-only"):
        found.lod[0] = 0
    assert_allclose(found.interval(0.9), stats.t.interval(0.9, 16, found.prediction, found.std))
    row = found.to_frame().iloc[3]
    assert (row["sample"], row["analyte"], row["lod"]) == (1, "c", found.lod[1, 1])
    assert "10 more rows" in repr(found) and "&lt;b&gt;" in found._repr_html_()
