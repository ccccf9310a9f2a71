import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("FOMLEARN_DATA")
    if not folder:
        pytest.skip("FOMLEARN_DATA does not name the folder of measured data")
    return Path(folder)


@pytest.fixture(scope="session")
def measured(data_folder):
    return lambda name: dict(np.load(data_folder / f"{name}.npz"))
