"""SpectralRidgeRegressor beside PLS and a peer. Name the parts to run: measured, scaling."""

import sys
import time
import tracemalloc
import warnings

import numpy as np
from aom_nirs.ridge import AOMRidgeRegressor
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit
from threadpoolctl import threadpool_limits

import fomlearn
from benchmarks.common import load, publish
from benchmarks.timing import milliseconds, ratio

SETS = ("bromhexine", "tetracycline", "corn", "corn_mp5", "gasoline", "metal_ions")
SIZES = ((2_500, 2_000), (5_000, 2_000), (10_000, 2_000), (200, 5_000), (200, 20_000))


def ours(kind):
    def predict(X, Y, groups, samples):
        model = kind().fit(X, Y, groups)
        found = model.figures_of_merit(samples)
        return found.prediction, *found.interval()

    return predict


def peer(X, Y, groups, samples):
    """It takes one analyte at a time, so that each gets its own pretreatment, as with ours."""
    cv = 5 if groups is None else PredefinedSplit(np.unique(groups, return_inverse=True)[1] % 5)
    model = AOMRidgeRegressor(selection="global", operator_bank="compact", cv=cv)
    prediction = np.transpose([model.fit(X, y).predict(samples).ravel() for y in Y.T])
    return prediction, prediction, prediction


def outer(predict, X, Y, groups, n_repeats):
    """Per analyte the error, the coverage, and the median time of a fold."""
    kind, parts, seconds = KFold if groups is None else GroupKFold, [], []
    for seed in range(n_repeats):
        for train, test in kind(5, shuffle=True, random_state=seed).split(X, Y, groups):
            start = time.perf_counter()
            found = predict(X[train], Y[train], None if groups is None else groups[train], X[test])
            seconds.append(time.perf_counter() - start)
            parts.append(np.array(found) - Y[test])
    error, lower, upper = np.concatenate(parts, axis=1)
    return np.sqrt(np.mean(error**2, axis=0)), np.mean(lower * upper <= 0), np.median(seconds)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def measured():
    ratios = []
    for name in SETS:
        d = load(name)
        # The small sets are repeated more, since their errors are less certain.
        data = d["X"].astype(float), d["Y"], d.get("mixture"), 1 + 2 * (d["X"].size < 25_000)
        pls, ridge = (
            outer(ours(kind), *data)
            for kind in (fomlearn.PLSRegressor, fomlearn.SpectralRidgeRegressor)
        )
        theirs = outer(peer, *data)
        coverage = outer(ours(fomlearn.SpectralRidgeRegressor), *data[:3], n_repeats=10)[1]
        errors = [geometric_mean(each[0] / pls[0]) for each in (ridge, theirs)]
        ratios.append([*errors, theirs[2] / ridge[2]])
        size = "{} x {}".format(*d["X"].shape)
        times = milliseconds(ridge[2]), milliseconds(theirs[2]), ratio(ratios[-1][2])
        yield [name, size, *(f"{each:.2f}" for each in errors), f"{coverage:.1%}", *times]
    error, peer_error, faster = map(geometric_mean, np.transpose(ratios))
    yield ["geometric mean", "", f"{error:.2f}", f"{peer_error:.2f}", "", "", "", ratio(faster)]


def scaling():
    for n, n_channels in SIZES:
        rng, axis = np.random.default_rng(0), np.linspace(0, 1, n_channels)
        bands = np.exp(-(((axis - rng.uniform(size=(10, 1))) / 0.1) ** 2))
        Y = rng.uniform(size=(n, 10))
        X = rng.normal(Y @ bands, 0.01)
        tracemalloc.start()
        start = time.perf_counter()
        fomlearn.SpectralRidgeRegressor().fit(X, Y[:, 0])
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        per_cell = f"{1e6 * seconds / X.size:.1f} \N{MICRO SIGN}s"
        memory = f"{peak / 2**20:,.0f} MiB", f"{peak / X.nbytes:.1f}"
        yield [f"{n:,}", f"{n_channels:,}", f"{seconds:.1f} s", per_cell, *memory]


def main():
    warnings.simplefilter("ignore")
    parts = {"measured", "scaling"} & set(sys.argv) or {"measured", "scaling"}
    with threadpool_limits(1):
        if "measured" in parts:
            header = ["Set", "Size", "Error over PLS's", "Peer's", "Coverage", "Time"]
            header += ["Peer's time", "Faster"]
            publish("validation.md", "spectral ridge", header, list(measured()))
        if "scaling" in parts:
            header = ["Standards", "Channels", "Time", "Per cell", "Peak memory", "Over that of X"]
            publish("performance.md", "ridge scaling", header, list(scaling()))


if __name__ == "__main__":
    main()
