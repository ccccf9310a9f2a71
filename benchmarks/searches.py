"""Error rates after a search, and its speed. Name the parts to run: rates, speed."""

import sys
import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.ndimage import gaussian_filter1d
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from threadpoolctl import threadpool_limits

import fomlearn
from benchmarks.common import load, publish
from benchmarks.timing import milliseconds, ratio, timed
from fomlearn import metrics

N_SEARCHES, N_TEST, MSE = 120, 100, "neg_mean_squared_error"
BANDS = np.exp(-(((np.arange(100) - np.array([[45], [58], [27]])) / 30) ** 2))
FINE_BANDS = np.exp(-(((np.arange(400) / 4 - np.array([[45], [58], [27]])) / 30) ** 2))
MODES = [np.exp(-(((np.arange(n) / n - np.array([[0.4], [0.6]])) / 0.2) ** 2)) for n in (12, 10)]
LANDSCAPES = MODES[0][:, :, None] * MODES[1][:, None, :]


class Channels(TransformerMixin, BaseEstimator):
    """Smooth the spectra with a Gaussian of this width, and keep a slice of the channels."""

    def __init__(self, start=0, count=100, step=1, width=0.0):
        self.start = start
        self.count = count
        self.step = step
        self.width = width

    def fit(self, X, y=None):
        self.n_features_in_ = X.shape[1]
        return self

    def transform(self, X):
        X = gaussian_filter1d(X, self.width) if self.width else X
        return X[:, self.start :: self.step][:, : self.count]


@dataclass(frozen=True)
class Search:
    name: str
    model: Any
    grid: dict
    noise: float = 0.003
    #: The relative error in each sample's analyte.
    proportional: float = 0.0
    signals: Any = None

    def read(self, c, rng):
        signals = BANDS if self.signals is None else self.signals
        own = c * (1 + self.proportional * rng.normal(size=len(c)))
        amounts = np.column_stack([own, rng.uniform(size=(len(c), len(signals) - 1))])
        return rng.normal(np.tensordot(amounts, signals, 1), self.noise)


def after(n_components=3, **channels):
    return fomlearn.make_pipeline(Channels(**channels), fomlearn.PLSRegressor(n_components))


SETS = {"channels__start": range(12)}
SEARCHES = [
    Search("4 sets of channels", after(step=12), {"channels__start": range(4)}),
    Search("12 sets of channels", after(step=12), SETS),
    Search("12 sets of channels, 10 times the noise", after(step=12), SETS, noise=0.03),
    Search("12 sets of channels, 3% error", after(step=12), SETS, proportional=0.03),
    Search(
        "50 sets of channels", after(step=50), {"channels__start": range(50)}, signals=FINE_BANDS
    ),
    Search("50 windows of 20 channels", after(count=20), {"channels__start": range(15, 65)}),
    Search("8 counts of components", fomlearn.PLSRegressor(), {"n_components": range(1, 9)}),
    Search(
        "5 filters and 5 counts",
        after(),
        {"channels__width": [0, 1, 2, 4, 8], "plsregressor__n_components": range(2, 7)},
    ),
    Search(
        "4 ranks of PARAFAC",
        fomlearn.PARAFACCalibrator(),
        {"n_components": range(1, 5)},
        signals=LANDSCAPES,
    ),
]


def trial(search, n, seed, how):
    """False positives, false negatives, coverage, whether it warned, and the median LOD."""
    rng = np.random.default_rng([seed, n])
    c, unknown = rng.uniform(size=n), rng.uniform(size=N_TEST)
    X, samples = search.read(c, rng), search.read(np.append(unknown, np.zeros(N_TEST)), rng)
    if how in ("lod", "error"):
        model = fomlearn.CalibratorSearchCV(search.model, search.grid, criterion=how)
    else:
        model = GridSearchCV(search.model, search.grid, scoring=how, cv=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, c)
        caught.clear()  # the winner's own stay in warnings_
        found = fomlearn.figures_of_merit(model, samples)
        of_choice = any("CalibratorSearchCV" in str(each.message) for each in caught)
        lod = np.median(found.lod[N_TEST:])
        spiked = search.read(np.full(N_TEST, min(lod, 10)), rng)
        missed = ~fomlearn.figures_of_merit(model, spiked).detected
    last = model.best_estimator_
    last = last[-1] if hasattr(last, "steps") else last
    lower, upper = (end[:N_TEST] for end in found.interval())
    covered = (lower < unknown) & (unknown < upper)
    warned = of_choice or bool(last.warnings_)
    return found.detected[N_TEST:].mean(), missed.mean(), covered.mean(), warned, lod


def trials(search, n, how, count, first_seed=0, n_jobs=-1):
    seeds = range(first_seed, first_seed + count)
    return np.array(Parallel(n_jobs)(delayed(trial)(search, n, seed, how) for seed in seeds))


def rates():
    for search, n in product(SEARCHES, (12, 60)):
        lod, error = (trials(search, n, how, N_SEARCHES) for how in ("lod", "error"))
        plain = trials(search, n, metrics.lod_scorer, N_SEARCHES // 3)
        silent = plain[:, 0] * (1 - plain[:, 3])
        yield [
            search.name,
            n,
            *(f"{lod[:, i].mean():.1%} / {error[:, i].mean():.1%}" for i in range(3)),
            f"{lod[:, 3].mean():.0%}",
            f"{plain[:, 0].mean():.1%}",
            f"{plain[:, 2].mean():.1%}",
            f"{plain[:, 3].mean():.0%}",
            f"{silent.mean():.1%}",
        ]


def speed():
    d = load("corn")
    X, y, known = d["X"], d["Y"][:, 0], d["is_cal"]
    grid = {"n_components": range(1, 21)}

    def fitted(search):
        seconds = timed(lambda: search.fit(X[known], y[known]), budget=3)[0]
        return seconds, f"{metrics.rmsep(y[~known], search.predict(X[~known])):.4f}"

    ours, error = fitted(fomlearn.CalibratorSearchCV(fomlearn.PLSRegressor(), grid))
    for name, cv in (("5 folds", 5), ("10 folds", 10), ("each standard left out", LeaveOneOut())):
        peer = GridSearchCV(PLSRegression(scale=False), grid, scoring=MSE, cv=cv)
        theirs, peer_error = fitted(peer)
        times = map(milliseconds, (ours, theirs))
        yield [name, *times, ratio(theirs / ours), error, peer_error]


def main():
    parts = {"rates", "speed"} & set(sys.argv) or {"rates", "speed"}
    if "speed" in parts:
        header = ["The peer's `cv`", "Ours", "Peer", "Faster", "Our RMSEP", "Peer's RMSEP"]
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            publish("performance.md", "search speed", header, list(speed()))
    if "rates" in parts:
        header = ["Candidates", "Standards", "False positives", "False negatives", "Coverage"]
        header += ["Warns", "Plain: false positives", "coverage", "warns", "silent false positives"]
        publish("validation.md", "searches", header, list(rates()))


if __name__ == "__main__":
    main()
