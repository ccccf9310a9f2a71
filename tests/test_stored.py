"""What users stored with any release still opens.

``python -m tests.test_stored`` writes the file for a new format version. Never rewrite an old one.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fomlearn import PLSRegressor, noise
from fomlearn._estimators.base import FORMAT_VERSION
from tests.cases import EVERY, case

FOLDER = Path(__file__).parent / "stored"


@pytest.mark.filterwarnings("ignore::fomlearn.exceptions.AmbiguityWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_estimators_give_their_stored_figures(version):
    stored = pickle.loads(gzip.decompress((FOLDER / f"format_{version}.pickle.gz").read_bytes()))
    assert len(stored) >= 12
    for model, X, expected in stored:
        found = model.figures_of_merit(X)
        for field in ("prediction", "std", "lod", "sensitivity", "n_interferents"):
            assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-4)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade fomlearn"):
        PLSRegressor().__setstate__({"_format_version": FORMAT_VERSION + 1})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [case(name, n_interferents=1, n_cal=10, n_test=1) for name in EVERY]
    replicates = np.random.default_rng(0).normal(0, 0.002, (12, 31))
    cases.append(
        case("CLSRegressor", signal_std=noise.from_replicates(replicates, kind="covariance"))
    )
    stored = [(c.model.fit(c.X, c.y), c.test, c.model.figures_of_merit(c.test)) for c in cases]
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"format_{FORMAT_VERSION}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(stored), mtime=0))
