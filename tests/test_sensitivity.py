"""Published sensitivities: Boque's table for CLS, and the formulas for runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fomlearn import CLSRegressor, MCRALSCalibrator, datasets
from fomlearn.sensitivity import run_sensitivity
from tests.cases import kronecker_sensitivity


@pytest.mark.parametrize(
    ("apart", "sensitivity", "selectivity"),
    [(20, [3.5071, 3.4748], [0.9906, 0.9815]), (2, [0.1944, 0.1001], [0.0549, 0.0283])],
)
def test_boques_table_for_cls(apart, sensitivity, selectivity):
    spectra = np.exp(-((np.arange(1, 101) - 50 - apart * np.c_[[-1, 0, 1]]) ** 2) / 100)
    Y = np.random.default_rng(0).uniform(size=(8, 3))
    model = CLSRegressor(signal_std=0.001).fit(Y @ spectra, Y)
    assert_allclose(model.sensitivity_[:2], sensitivity, atol=5e-5)
    assert_allclose(model.selectivity_[:2], selectivity, atol=5e-5)


def test_run_sensitivity_equals_noise_addition_to_summed_areas():
    rng = np.random.default_rng(0)
    spectra = rng.uniform(size=(12, 4))
    areas = (rng.normal(size=(4000, 30, 12)) @ np.linalg.pinv(spectra).T).sum(axis=1)
    found = run_sensitivity([spectra[:, :2]], [spectra[:, [2, 3, 3]]], n_times=30)
    assert_allclose(found, 1 / areas.std(axis=0)[:2], rtol=0.04)


def test_run_sensitivity_with_two_spectral_modes():
    rng = np.random.default_rng(0)
    known, unknown = ([rng.uniform(size=(size, n)) for size in (7, 6)] for n in (2, 1))
    found = run_sensitivity(known, unknown, n_times=16)
    assert_allclose(found, kronecker_sensitivity(known, unknown) / 4)


def test_run_sensitivity_is_the_estimators_without_interferents():
    d = datasets.make_chromatograms((50, 24), 12, random_state=0)
    found = run_sensitivity([d.spectra[0] * d.elution_cal[0].sum(axis=0)], n_times=50)
    assert_allclose(MCRALSCalibrator(2).fit(d.X_cal, d.Y_cal).sensitivity_, found, rtol=0.02)
    with pytest.raises(ValueError, match="modes of sizes"):
        run_sensitivity(d.spectra, [np.ones(5)], n_times=50)
