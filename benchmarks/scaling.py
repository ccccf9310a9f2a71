"""Time and peak memory at ten times the samples and ten times the cells, and for large jobs."""

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import fomlearn
from benchmarks.common import publish
from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS
from fomlearn import datasets


def measure(job):
    """Seconds, and the most megabytes allocated at once."""
    times = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak / 1e6])


def make(name, more_samples, more_cells):
    """Standards, their concentrations and as many test samples."""
    if name in FIRST_ORDER:
        rng, n = np.random.default_rng(0), 300 * more_samples
        channels = more_cells * (10 if name in ("UnivariateCalibrator", "ILSRegressor") else 400)
        k = 1 if name == "UnivariateCalibrator" else 3
        Y = rng.uniform(size=(n, k))
        X = Y @ rng.uniform(size=(k, channels)) + rng.normal(0, 0.005, (n, channels))
        return X, Y if name == "CLSRegressor" else Y[:, 0], X
    n, options = 20 * more_samples, {"n_interferents": 1, "random_state": 0}
    shape = (200, 120) if more_cells > 1 else (60, 40)
    if name in MULTILINEAR:
        d = datasets.make_multilinear(shape, n, n, **options)
    else:
        shape = (shape[0], shape[1] // 10, 10) if name == "AugmentedPARAFACCalibrator" else shape
        d = datasets.make_chromatograms(
            shape, n, n, shift=0.02, shift_together=True, spectra="broad", **options
        )
    return d.X_cal, d.y_cal, d.X_test


def growth():
    for name in FIRST_ORDER + MULTILINEAR + RUNS:
        costs = []
        for sizes in ((1, 1), (10, 1), (1, 10)):
            X, y, test = make(name, *sizes)
            model = getattr(fomlearn, name)()
            costs.append(measure(lambda m=model, X=X, y=y, t=test: m.fit(X, y).figures_of_merit(t)))
        ratios = (f"{ratio:.1f}x" for cost in costs[1:] for ratio in cost / costs[0])
        shape = " x ".join(map(str, make(name, 1, 1)[0].shape))
        yield [name, shape, f"{1000 * costs[0][0]:.0f} ms, {costs[0][1]:.1f} MB", *ratios]


def large():
    for shape in ((100, 100, 20), (200, 200, 50)):
        d = datasets.make_multilinear(shape, 6, 1, n_interferents=1, random_state=0)
        for name in MULTILINEAR:
            model = getattr(fomlearn, name)().fit(d.X_cal, d.y_cal)
            seconds, megabytes = measure(lambda m=model, d=d: m.figures_of_merit(d.X_test))
            job = (
                f"{name}: figures for one sample of {' x '.join(map(str, shape))}, one interferent"
            )
            yield [
                job,
                f"{d.X_test.nbytes / 1e6:.0f} MB",
                f"{seconds:.2f} s",
                f"{megabytes:.0f} MB",
            ]
    for model, d in (
        (fomlearn.PLSRegressor(), datasets.make_spectra(30, 1000, random_state=0)),
        (
            fomlearn.PARAFACCalibrator(),
            datasets.make_multilinear(n_test=1000, n_interferents=1, random_state=0),
        ),
    ):
        with tempfile.TemporaryDirectory() as folder:
            X = np.memmap(
                Path(folder) / "test", np.float32, "w+", shape=(100_000, *d.X_test.shape[1:])
            )
            X.reshape(100, *d.X_test.shape)[:] = d.X_test
            model.fit(d.X_cal, d.y_cal)
            seconds, megabytes = measure(lambda m=model, X=X: m.predict(X))
            job = f"{type(model).__name__}: `predict` on 100,000 samples from a memory map"
            yield [job, f"{X.nbytes / 1e6:.0f} MB", f"{seconds:.2f} s", f"{megabytes:.0f} MB"]
            del X


def main():
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        header = [
            "Estimator",
            "Standards",
            "Cost",
            "10x samples: time",
            "memory",
            "10x cells: time",
            "memory",
        ]
        publish("performance.md", "growth", header, list(growth()))
        publish("performance.md", "large", ["Job", "Input", "Time", "Peak memory"], list(large()))


if __name__ == "__main__":
    main()
