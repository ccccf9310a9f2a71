"""Decisions at a permitted limit, and the limits that regulators name."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fomlearn
from fomlearn import (
    CalibratorCV,
    PLSRegressor,
    UnivariateCalibrator,
    datasets,
    detection,
    validation,
)
from fomlearn._core.warnings import quietly
from fomlearn.exceptions import ModelWarning, NoiseWarning
from tests.cases import EVERY, case, outer


@pytest.fixture(scope="module")
def din(measured):
    data = measured("din32645")
    return UnivariateCalibrator().fit(data["X"], data["Y"][:, 0]), data["X"][4:5]


@pytest.fixture(scope="module")
def line():
    c = np.repeat(np.arange(6.0), 2)
    signal = 1 + 2 * c + np.random.default_rng(0).normal(0, 0.1, 12)
    return UnivariateCalibrator().fit(signal[:, None], c), c, signal


def test_reference_values_of_the_din_data(din):
    model, x = din
    found = detection.decision_limits(model, x, limit=0.25)
    assert_allclose([found.cc_alpha[0], found.cc_beta[0]], [0.28887, 0.32561], atol=5e-6)
    found = detection.decision_limits(model, x, alpha=0.01, beta=0.01)
    assert (found.cc_alpha[0].round(4), found.cc_beta[0].round(2)) == (0.0698, 0.14)
    assert detection.din_loq(model, k=3, alpha=0.01).loq.round(3) == 0.212
    found = detection.ich_limits(model)
    assert_allclose([found.lod, found.loq], [0.06568, 0.19902], atol=5e-6)


def test_reference_values_of_the_epa_data(measured):
    data = measured("cadmium_epa")
    x, c = data["X"][:, 0], data["Y"][:, 0]
    found = detection.epa_mdl(x[c == 10], x[c == 0])
    assert_allclose([found.from_spikes, found.from_blanks], [1.80712, 2.62485], atol=5e-6)
    assert found.mdl == found.from_blanks and detection.epa_mdl(x[c == 10]).mdl == found.from_spikes
    with pytest.warns(NoiseWarning, match="grow"):  # the reference value ignores that
        model = UnivariateCalibrator(variance="constant", alpha=0.005, beta=0.005).fit(
            x[:, None], c
        )
    found = detection.hubaux_vos_limit(model)
    critical_signal = model.line_intercept_ + model.line_slope_ * found.critical_level
    assert_allclose([critical_signal, found.lod], [7.677842, 12.364670], atol=5e-7)


def test_negative_mean_of_blanks_does_not_lower_the_mdl():
    values = np.arange(7.0)
    found = detection.epa_mdl(0.1 * values, values - 10)
    assert_allclose(found.mdl, stats.t.ppf(0.99, 6) * values.std(ddof=1))


def test_ich_limits_from_each_source(line):
    model, c, signal = line
    fit = stats.linregress(c, signal)
    found = detection.ich_limits(model, source="intercept")
    assert_allclose(found.lod, 3.3 * fit.intercept_stderr / fit.slope)
    blanks = np.array([[1.0], [1.2], [0.9]])
    found = detection.ich_limits(model, blanks, source="blanks")
    assert_allclose(found.loq, 10 * blanks.std(ddof=1) / fit.slope)


@pytest.mark.parametrize("name", EVERY)
def test_every_estimator_decides_with_its_own_standard_error(name):
    c = case(name)
    with quietly():  # the checks of the standards are tested elsewhere
        model = c.model.fit(c.X, c.y)
    figures, shape = model.figures_of_merit(c.test), c.truth.shape
    # A rate that differs from the model's own takes the general route.
    found = detection.decision_limits(model, c.test, alpha=0.05 + 1e-12)
    assert_allclose([found.cc_alpha, found.cc_beta], [figures.critical_level, figures.lod], 1e-6)
    found = detection.decision_limits(model, c.test, limit=figures.prediction[0])
    margin = stats.t.ppf(0.95, figures.dof[0]) * figures.std[0]
    assert_allclose(found.cc_alpha[0] - figures.prediction[0], margin, rtol=0.1)
    assert all(value.shape == shape for value in found.values())
    assert_array_equal(found.exceeds, figures.prediction > found.cc_alpha)
    assert detection.din_loq(model, c.test).loq.shape == shape
    assert_allclose(detection.ich_limits(model, c.test).lod, 3.3 / figures.analytical_sensitivity)


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(with_std=False), PLSRegressor(3)),
        GridSearchCV(PLSRegressor(), {"n_components": [3]}, cv=2),
        CalibratorCV(Ridge(1e-4)),
    ],
    ids=["pipeline", "search", "wrapped"],
)
def test_wrapped_models_agree_with_the_plain_one(model):
    d = datasets.make_spectra(60, 3, random_state=0)

    def limits(fitted):
        found = detection.decision_limits(fitted, d.X_test, 0.5)
        return found.cc_alpha - 0.5, found.cc_beta - 0.5, detection.din_loq(fitted, d.X_test).loq

    tolerance = 0.5 if isinstance(model, CalibratorCV) else 1e-6
    plain = PLSRegressor(3).fit(d.X_cal, d.y_cal)
    assert_allclose(limits(model.fit(d.X_cal, d.y_cal)), limits(plain), rtol=tolerance)


@given(power=st.integers(-9, 6), seed=st.integers(0, 99))
def test_limits_follow_the_unit_and_not_the_order(line, power, seed):
    model, c, signal = line
    unit, order = 10.0**power, np.random.default_rng(seed).permutation(len(c))
    other = UnivariateCalibrator().fit(signal[order, None], unit * c[order])
    new, old = (
        detection.decision_limits(m, [[7.0]], 3 * u) for m, u in ((other, unit), (model, 1))
    )
    assert_allclose([new.cc_alpha, new.cc_beta], unit * np.array([old.cc_alpha, old.cc_beta]))
    assert_allclose(detection.din_loq(other).loq, unit * detection.din_loq(model).loq)


def test_limits_by_analyte_name_and_with_replicates():
    d = datasets.make_spectra(30, 2, random_state=0)
    model = PLSRegressor(3).fit(d.X_cal, pd.DataFrame(d.Y_cal, columns=list("abc")))
    found = detection.decision_limits(model, d.X_test, {"c": 0.7, "a": 0.2, "b": 0})
    assert_allclose(found.cc_alpha, [[0.2, 0, 0.7]] * 2, atol=0.01)
    averaged = detection.decision_limits(model, d.X_test, [0.2, 0, 0.7], n_replicates=4)
    assert np.all(averaged.cc_beta < found.cc_beta)


def test_precision_study_replaces_the_models_error(line):
    study = validation.precision([3.1, 3.3, 2.6, 2.8, 3.4, 3.2], [1, 1, 2, 2, 3, 3])
    found = detection.decision_limits(line[0], [[7.0]], 3, precision=study)
    std, dof = study.intermediate_std, study.intermediate_dof
    assert_allclose(found.cc_alpha, 3 + stats.t.ppf(0.95, dof) * std)
    assert_allclose(found.cc_beta, 3 + detection.noncentrality(dof=dof) * std)


def test_loq_has_the_stated_precision_or_is_infinite(line):
    model = line[0]
    loq = detection.din_loq(model, k=10).loq
    lower, upper = model.figures_of_merit(
        [[model.line_intercept_ + model.line_slope_ * loq]]
    ).interval()
    assert_allclose(upper - lower, 0.2 * loq)
    with pytest.warns(
        ModelWarning, match="infinite: no concentration .* is measured to within 0.1%"
    ):
        assert detection.din_loq(model, k=1000).loq == np.inf


def test_three_zones():
    d = datasets.make_spectra(12, 1, random_state=0)
    model = PLSRegressor(3).fit(d.X_cal, d.y_cal)
    X = np.column_stack([np.linspace(0, 0.03, 300), np.full((300, 2), 0.4)]) @ d.spectra
    found, figures = detection.detection_zones(model, X), model.figures_of_merit(X)
    expected = np.digitize(figures.prediction, model.lod_interval_)
    assert_array_equal(found.zone, np.array(["below", "inside", "above"])[expected])
    assert set(found.present[found.zone == "inside"]) == {False, True}


def test_zone_is_not_above_while_an_interferent_hides_the_analyte():
    d = datasets.make_multilinear((20, 16), n_interferents=1, random_state=0)
    model = fomlearn.PARAFACCalibrator(2).fit(d.X_cal, d.y_cal)
    x = d.X_test_true[0] + (1.1 * model.lod_interval_[1] - d.y_test[0]) * outer(d.profiles, 0)
    X = x + np.random.default_rng(0).normal(0, d.signal_std, (40, *x.shape))
    figures, zone = model.figures_of_merit(X), detection.detection_zones(model, X).zone
    hidden = (figures.prediction > model.lod_interval_[1]) & ~figures.above_lod
    assert hidden.any() and set(zone[hidden]) == {"inside"}


def test_table_lists_the_regulators_limits(line):
    model, noise = line[0], np.random.default_rng(1).normal(0, 0.1, (2, 7, 1))
    blanks, spikes = 1 + noise[0], 2 + noise[1]
    for X in (None, [[4.0], [6.0]]):
        table = detection.limits_table(model, X, blanks=blanks, spikes=spikes, limit=3, k=3)
        table, decided = table.set_index("limit"), detection.decision_limits(model, [[4.0]], 3)
        mdl = detection.epa_mdl(model.predict(spikes), model.predict(blanks)).mdl
        assert_allclose(table.critical_level["EPA MDL"], mdl)
        assert_allclose(table.lod["CC alpha and CC beta"], decided.cc_beta)
        assert_allclose(table.loq["DIN 32645"], detection.din_loq(model).loq)
        assert_allclose(table.loq["ICH, residuals"], detection.ich_limits(model).loq)
        assert_allclose(table.lod["ICH, blanks"], 3.3 * model.predict(blanks).std(ddof=1))


def test_bad_input_names_its_cause(line):
    model, seven, c = line[0], np.arange(7.0), case("PLSRegressor")
    single = UnivariateCalibrator(fit_intercept=False)
    with quietly():
        single.fit([[1.0]], [1.0])
    for call, cause in [
        (lambda: detection.epa_mdl(seven[:6]), "Too few spikes"),
        (lambda: detection.epa_mdl(seven, seven[:3]), "Too few blanks"),
        (lambda: detection.epa_mdl(seven, 0 * seven + 1), "that differ"),
        (lambda: detection.epa_mdl(seven, seven[:, None]), "same columns"),
        (lambda: detection.ich_limits(model, [[1.0]], source="blanks"), "Too few blanks"),
        (lambda: detection.ich_limits(model, source="noise"), "source must be"),
        (lambda: detection.decision_limits(model, [[1.0]], -1), "zero or more"),
        (lambda: detection.decision_limits(model, [[1.0]], [1, 2]), "one per analyte"),
        (lambda: detection.decision_limits(model, [[1.0]], 1, alpha=5), "false-positive"),
        (lambda: detection.decision_limits(model, [[1.0]], 1, precision=0.1), "validation"),
        (lambda: detection.decision_limits(single, [[1.0]], 1), "no estimate of its error"),
        (lambda: detection.din_loq(model, k=0.33), "reciprocal"),
        (lambda: detection.din_loq(c.model.fit(c.X, c.y)), "as X"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(ModelWarning, match="above the highest standard"):
        detection.decision_limits(model, [[4.0]], 50)


def error_rates(name, proportional, n_calibrations, limit=0.5, n_test=20):
    """False rejections at the limit, and false passes at CC beta, over many calibrations.

    Proportional noise scales the analyte's whole signal, as an error of volume does.
    """
    if name == "PLSRegressor":
        units = datasets.make_spectra(random_state=0).spectra[:, ::3]
    elif name == "PARAFACCalibrator":
        profiles = datasets.make_multilinear((12, 10), random_state=0).profiles
        units = np.array([outer(profiles, 0), outer(profiles, 1)])
    else:
        units = np.ones((1, 1))
    rng, counts = np.random.default_rng(0), []

    def signals(c):
        held = c * (1 + proportional * rng.normal(size=len(c)))
        X = np.tensordot(np.column_stack([held, rng.random((len(c), len(units) - 1))]), units, 1)
        return X + rng.normal(0, 0.005, X.shape)

    y = np.repeat([0, 0.05, 0.1, 0.25, 0.5, 0.75, 1], 4)
    for _ in range(n_calibrations):
        with quietly():
            model = getattr(fomlearn, name)(*[len(units)][: len(units) - 1]).fit(signals(y), y)
            at_limit = detection.decision_limits(model, signals(np.full(n_test, limit)), limit)
            beyond = detection.decision_limits(model, signals(at_limit.cc_beta), limit)
        counts.append([at_limit.exceeds.mean(), 1 - beyond.exceeds.mean()])
    return np.mean(counts, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "proportional"),
    [
        ("UnivariateCalibrator", 0),
        ("UnivariateCalibrator", 0.05),
        ("PLSRegressor", 0),
        ("PARAFACCalibrator", 0),
    ],
)
def test_both_error_rates_at_a_permitted_limit(name, proportional):
    rates = error_rates(name, proportional, 120)
    assert np.all((rates >= 0.025) & (rates <= 0.075)), rates


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PLSRegressor", "PARAFACCalibrator"])
def test_error_rates_of_multivariate_models_under_proportional_noise(name):
    # At 0.5 a pooled variance is about right by chance, so the limit lies well above that.
    rates = error_rates(name, 0.05, 120, limit=0.8)
    assert np.all((rates >= 0.025) & (rates <= 0.075)), rates


def test_studies_are_matched_to_the_analytes_by_name():
    d, rng = datasets.make_spectra(n_test=2, random_state=0), np.random.default_rng(0)
    model = PLSRegressor(3).fit(d.X_cal, pd.DataFrame(d.Y_cal[:, :2], columns=["Cu", "Zn"]))
    results = pd.DataFrame(rng.normal(0.5, [0.01, 0.05, 0.1], (12, 3)), columns=["Cu", "Zn", "Pb"])

    def decide(table):
        study = validation.precision(table, np.arange(12) // 3)
        return detection.decision_limits(model, d.X_test, 0.5, precision=study).cc_alpha

    expected = decide(results.to_numpy()[:, :2])
    assert_allclose(decide(results[["Pb", "Zn", "Cu"]]), expected)
    with pytest.raises(ValueError, match="names Pb, Cu, but the analytes are Cu, Zn"):
        decide(results[["Pb", "Cu"]])
    with pytest.warns(ModelWarning, match="matched in that order"):
        assert_allclose(decide(results[["Cu", "Zn"]].add_prefix("found ")), expected)
    turned = detection.epa_mdl(results, results.iloc[:, ::-1])
    assert_allclose(turned.mdl, detection.epa_mdl(results, results).mdl)


def test_a_flagged_blank_is_named():
    d = datasets.make_spectra(n_test=8, random_state=0)
    blanks = d.X_test - np.outer(d.y_test, d.spectra[0])
    blanks[5] += 0.3 * np.roll(d.spectra[0], 30)
    with pytest.warns(ModelWarning, match="Row 5 of the blanks is an outlier") as caught:
        detection.limits_table(PLSRegressor().fit(d.X_cal, d.y_cal), blanks=blanks)
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["UnivariateCalibrator", "CLSRegressor", "PLSRegressor"])
def test_the_table_takes_a_noise_and_replicates(name):
    c = case(name)
    inner = clone(c.model)
    scaled = make_pipeline(FunctionTransformer(lambda X: 100 * X), inner).fit(c.X, c.y)
    options = {"limit": 0.3, "k": 3, "n_replicates": 4}
    with quietly():
        stated = c.model.set_params(signal_std=0.004).fit(c.X, c.y)
        expected = detection.limits_table(stated, c.test, **options)
        found = detection.limits_table(scaled, c.test, signal_std=0.004, **options)
        single = detection.limits_table(stated, c.test, limit=0.3, k=3).set_index("limit")
        lod = stated.figures_of_merit(c.test, n_replicates=4).lod
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    found = found.set_index("limit")
    assert_allclose(found.lod["IUPAC, per sample"], np.median(lod, axis=0), rtol=1e-5)
    assert set(single.index) - set(found.index) <= {"ICH, residuals", "pseudo-univariate"}
    for limit in set(found.lod.dropna().index):
        assert np.all(found.lod[limit] < single.lod[limit])
