"""A small sample of the simulated laboratories. `benchmarks.laboratory` runs hundreds."""

import numpy as np
import pytest

from benchmarks.laboratory.conditions import Laboratory, draw
from benchmarks.laboratory.trials import excess, observe
from benchmarks.scenarios import RUNS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("first", [0, 25])
def test_few_laboratories_fail(first):
    labs = [draw(seed) for seed in range(first, first + 25)]
    labs = [lab for lab in labs if lab.standards >= 10 and lab.estimator not in RUNS]
    found = [observe(lab, 12, most=48) for lab in labs]
    # If 3% failed in either way, three of twenty would do so in a tenth of such samples.
    assert sum(max(excess(*each).values()) > 1 for each in zip(labs, found)) <= 2
    assert np.all(np.mean([each["silent misses"] for each in found], axis=0) <= 0.08)
    assert np.mean([each["silent false positives"] for each in found]) <= 0.06
    assert np.nanmedian([each["width"] for each in found]) <= 1.4


@pytest.mark.parametrize("name", ["UnivariateCalibrator", "PLSRegressor", "PARAFACCalibrator"])
def test_the_control_and_single_faults(name):
    clean = observe(Laboratory(name), 150)
    assert clean["warned"] <= 0.08 and clean["flagged"] <= 0.01  # 5%, and the sampling error
    assert observe(Laboratory(name, standards=30, wrong_label=0.05), 40)["named alone"] >= 0.9
    wide = Laboratory(name, standards=30, decades=3, blanks=0, floor=1e-4, preparation=0.02)
    found = observe(wide, 400)
    assert found["silent false positives"] <= 0.08 and np.all(found["width"] < 1.5)
    assert np.all(found["coverage"] >= 0.9)


@pytest.mark.parametrize("name", ["CLSRegressor", "PARAFACCalibrator", "UPLSRBL"])
def test_pure_standards(name):
    lab = Laboratory(name, standards=6, blanks=0, pure=True, floor=0.001, preparation=0.05)
    found = observe(lab, 80)
    assert np.all(found["coverage"] >= 0.9) and found["silent false positives"] <= 0.08


def test_repeating_the_blank_and_the_top_lowers_the_lod():
    even = Laboratory(standards=8, floor=0.002, preparation=0.03)
    ends = Laboratory(**{**vars(even), "levels": (0, 0, 0, 0.5, 0.5, 1, 1, 1)})
    plain, found = observe(even, 200), observe(ends, 200)
    assert found["lod"] < 0.5 * plain["lod"] and found["coverage"][-1] >= 0.9
