"""The two remedies for an interferent that is too faint to be counted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fomlearn
from benchmarks import fluorescence
from benchmarks.fluorimeter import Fluorimeter
from fomlearn import datasets
from fomlearn._interferents import faint
from tests.cases import MULTILINEAR

kinds = pytest.mark.parametrize("name", MULTILINEAR)


def test_average_equals_a_sum_over_sizes():
    scores, biases, sizes = (
        np.array([-1.0, 0.5, 3]),
        np.array([[0.1, 0.4, 0.8]]),
        np.arange(0.0005, 20, 0.001),
    )
    prior = faint._prior(biases[0] / np.hypot(biases[0], 1)) * faint._ODDS / faint._SPAN
    weights = 0.001 * prior[:, None] * np.exp(np.outer(scores, sizes) - sizes**2 / 2)
    mean, square = (
        np.sum(weights * np.outer(biases, sizes) ** p) / (1 + weights.sum()) for p in (1, 2)
    )
    found = faint._averaged(scores, biases, np.ones(1), spacing=0)
    assert_allclose(found[:, 0], [mean, square - mean**2], rtol=1e-5)


@kinds
@pytest.mark.parametrize("stated", [None, 0.005])
@pytest.mark.parametrize("shape", [(30, 20), (10, 9, 8), (6, 5, 6, 5)])
@pytest.mark.filterwarnings("ignore::fomlearn.exceptions.FomlearnWarning")
def test_price_in_the_lod(name, stated, shape):
    d = datasets.make_multilinear(
        shape, n_test=4, n_interferents=1, signal_std=0.005, random_state=0
    )
    usual, careful = (
        getattr(fomlearn, name)(signal_std=stated, faint_interferents=each).fit(d.X_cal, d.y_cal)
        for each in (False, True)
    )
    price = careful.lod_interval_ / usual.lod_interval_
    # Without a stated noise, the price also depends on how large the standards' errors came out.
    assert np.all((price > 1.05) & (price < (1.25 if stated else 2)))
    before, after = (each.figures_of_merit(d.X_test) for each in (usual, careful))
    assert np.all(after.std > before.std) and np.all(after.lod > before.lod)
    assert_allclose(after.prediction, careful.predict(d.X_test))
    assert_allclose(after.prediction, before.prediction, atol=3 * before.std.max())


def test_the_setting_is_true_or_false():
    d = datasets.make_multilinear(random_state=0)
    with pytest.raises(ValueError, match="faint_interferents must be True or False; got 'auto'"):
        fomlearn.UPLSRBL(faint_interferents="auto").fit(d.X_cal, d.y_cal)


@kinds
def test_blanks_of_the_matrix_are_not_taken_for_repeated_readings(name):
    lab = Fluorimeter(np.random.default_rng(0), (30, 20), n_compounds=2, shot=0)
    (X, y), other = lab.standards(15), lab.interferent()
    blanks = lab.signal(lab.amounts(np.zeros(10))) + np.multiply.outer(
        np.linspace(0, 0.2, 10), other
    )
    model = getattr(fomlearn, name)().fit(
        np.concatenate([X, lab.read(blanks)]), np.append(y, [0] * 10)
    )
    assert not model.warnings_


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "remedy", "likeness", "most"),
    [
        *((name, "faint_interferents", 0.4, 0.15) for name in MULTILINEAR[:2]),
        *((name, "matrix blanks", 0.7, 0.1) for name in MULTILINEAR),
    ],
)
def test_false_positives_at_the_worst_strength(name, remedy, likeness, most):
    found = fluorescence.pooled(fluorescence.faint_trial, name, remedy, likeness, seeds=range(25))
    assert max(found[strength] for strength in fluorescence.STRENGTHS) <= most
    # Two shares of 500 samples each differ by up to three points by chance.
    assert found["missed"] <= found["missed without"] + 0.03 or remedy == "matrix blanks"
    assert found["lod"] <= 1.2 or remedy == "matrix blanks"


@kinds
def test_a_strong_interferent_under_shot_noise_is_no_faint_one(name):
    lab = Fluorimeter(np.random.default_rng(0), shot=0.98, std=0.03)
    model = getattr(fomlearn, name)(faint_interferents=True).fit(*lab.standards(12))
    found = model.figures_of_merit(lab.read(np.tile(3 * lab.interferent(), (40, 1, 1))))
    assert found.detected.mean() <= 0.1 and fluorescence.covered(found, 0).mean() >= 0.9
