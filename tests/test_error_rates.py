"""Stated error rates hold over many simulated calibrations. `benchmarks.audit` does more."""

import numpy as np
import pytest

import fomlearn
from benchmarks.common import NOISE_KINDS, make_noise
from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS, observed_rates, scenario
from fomlearn import NPLS, UPLSRBL, PLSRegressor, UnivariateCalibrator, noise

pytestmark = pytest.mark.slow


def assert_rates(rates, lowest, highest):
    assert lowest <= rates.false_positive <= highest
    assert lowest <= rates.false_negative <= highest
    assert rates.std_ratio == pytest.approx(1, abs=0.15)
    assert rates.flagged < 0.05


@pytest.mark.parametrize("name", FIRST_ORDER)
@pytest.mark.parametrize("kind", ["white", "AR(1)"])
def test_first_order_defaults(name, kind):
    case = scenario(name)
    rates = observed_rates(
        getattr(fomlearn, name)(), case, make_noise(kind, case.std), n_calibrations=250
    )
    assert_rates(rates, 0.025, 0.075)


def test_stated_reference_error():
    rates = observed_rates(
        PLSRegressor(reference_std=0.002),
        scenario("PLSRegressor"),
        reference_std=0.002,
        n_calibrations=250,
    )
    assert_rates(rates, 0.025, 0.075)


def test_noise_that_grows_with_concentration():
    c, rng, hits = np.repeat([0, 2, 5, 10, 20, 40.0], 5), np.random.default_rng(0), []

    def measure(level):
        return (level + rng.normal(0, np.hypot(0.1, 0.03 * level)))[:, None]

    for _ in range(400):
        model = UnivariateCalibrator().fit(measure(c), c)
        levels = np.repeat([0, model.lod_interval_[0]], 10)
        hits.append(model.figures_of_merit(measure(levels)).detected.reshape(2, 10).mean(axis=1))
    false_positive, power = np.mean(hits, axis=0)
    assert 0.025 < false_positive < 0.075 and 0.025 < 1 - power < 0.075


@pytest.mark.parametrize("name", MULTILINEAR)
def test_multilinear_defaults_where_some_samples_hold_an_interferent(name):
    case = scenario(name, n_interferents=1, n_cal=20)
    case.blanks[:20] = case.X - np.multiply.outer(case.y, case.unit)
    case.blanks = case.blanks[:40]
    assert_rates(observed_rates(getattr(fomlearn, name)(), case, n_calibrations=100), 0.02, 0.085)


@pytest.mark.parametrize("kind", [UPLSRBL, NPLS])
def test_twenty_noisy_standards_do_not_lift_blanks(kind):
    case = scenario("UPLSRBL", n_interferents=1, n_cal=20)
    assert_rates(observed_rates(kind(), case, 0.03, n_calibrations=100), 0.02, 0.085)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("count", [0, 1])
def test_runs_defaults(name, count):
    model = getattr(fomlearn, name)(tol=1e-4)
    rates = observed_rates(model, scenario(name, count), n_calibrations=50, n_draws=16)
    assert_rates(rates, 0.02, 0.085)


@pytest.mark.parametrize("name", FIRST_ORDER + MULTILINEAR + RUNS)
@pytest.mark.parametrize("kind", NOISE_KINDS[1:])
def test_std_given_replicates(name, kind):
    case, rng = scenario(name, n_cal=50), np.random.default_rng(0)
    draw = make_noise(kind, case.std)
    estimate = noise.from_replicates(
        draw(rng, (500, *case.X.shape[1:])),
        kind="channel" if kind == "per channel" else "covariance",
    )
    options = {} if name in FIRST_ORDER else {"n_components": 2, "n_interferents": 0, "tol": 1e-4}
    model = getattr(fomlearn, name)(signal_std=estimate, **options)
    rates = observed_rates(model, case, draw, n_calibrations=8, n_draws=40)
    assert rates.std_ratio == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore::fomlearn.exceptions.FomlearnWarning")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("count", [0, 1])
def test_blank_runs_are_unbiased(name, count):
    case, rng, scores = scenario(name, count), np.random.default_rng(0), []
    for blanks in np.split(case.blanks[:120], 12):
        X, test = (rng.normal(truth, case.std) for truth in (case.X, blanks))
        found = getattr(fomlearn, name)(tol=1e-4).fit(X, case.y).figures_of_merit(test)
        scores.append(np.mean((found.prediction / found.std)[~found.outlier]))
    assert abs(np.mean(scores)) < 0.4  # about three standard errors of this mean
