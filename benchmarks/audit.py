"""Observed error rates: by kind of noise, and on measured data.

Name ``noise`` or ``measured`` to run only that part.
"""

import os
import sys
import warnings
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import GroupKFold, KFold

import fomlearn
from benchmarks.common import NOISE_KINDS, load, make_noise, publish
from benchmarks.interferents import as_measured
from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS, observed_rates, scenario

N_REPLICATES = 1000
ESTIMATE = {
    "white": "pooled",
    "per channel": "channel",
    "AR(1)": "covariance",
    "drift": "covariance",
}


def percent(rate):
    """In bold if it lies outside 2.5-7.5%."""
    text = f"{100 * rate:.1f}"
    return text if 2.5 <= float(text) <= 7.5 else f"**{text}**"


def simulated(name, count, kind):
    warnings.simplefilter("ignore")
    case = scenario(name, count)
    draw = make_noise(kind, case.std)
    replicates = draw(np.random.default_rng(1), (N_REPLICATES, *case.X.shape[1:]))
    measured = fomlearn.noise.from_replicates(replicates, kind=ESTIMATE[kind])
    n_calibrations = 400 if name in FIRST_ORDER else 150 if name in MULTILINEAR else 60
    cells = []
    for signal_std in (None, measured, "residuals"):
        if name == "ILSRegressor" and signal_std == "residuals":
            cells.append("no residuals")
            continue
        share = 3 if signal_std == "residuals" else 1
        model = getattr(fomlearn, name)(signal_std=signal_std)
        rates = observed_rates(model, case, draw, n_calibrations=n_calibrations // share)
        cells.append(f"{percent(rates.false_positive)} / {percent(rates.false_negative)}")
        if signal_std is None:
            cells += [f"{100 * rates.coverage:.0f}", f"{100 * rates.flagged:.1f}"]
        elif signal_std is measured:
            cells.append(f"{rates.std_ratio:.2f}")
    return [name, count, kind, *cells]


def intervals(model, X, y, test, truth, **fit):
    """A row per value: whether its interval covers it, its half width, its error, and itself.

    The last column says whether ``fit`` warned.
    """
    found = model.fit(X, y, **fit).figures_of_merit(test)
    half = (found.interval()[1] - found.prediction).ravel()
    error = np.abs(found.prediction - truth).ravel()
    return np.column_stack(
        [error <= half, half, error, np.ravel(truth), np.full(error.size, bool(model.warnings_))]
    )


def summary(default, from_residuals):
    """Coverage, and the median half width and error in percent of the value; then the other's."""
    covers, half, error, truth, _ = np.concatenate(default).T
    relative = (np.median(each[truth > 0] / truth[truth > 0]) for each in (half, error))
    other = np.concatenate(from_residuals)[:, 0].mean()
    return [f"{covers.mean():.0%}", *(f"{100 * each:.2g}%" for each in relative), f"{other:.0%}"]


def at_the_ends(default, Y):
    """Coverage in the lowest and highest fifth of the range, and the share of fits that warn."""
    found = np.concatenate(default).reshape(-1, Y.shape[1], 5)
    covers, truth, warned = found[..., 0], found[..., 3], found[..., 4]
    low, high = Y.min(axis=0) + np.outer([0.2, 0.8], np.ptp(Y, axis=0))
    ends = (
        f"{covers[truth <= low].mean():.0%} of {np.sum(low >= Y)}",
        f"{covers[truth >= high].mean():.0%} of {np.sum(high <= Y)}",
    )
    return [*ends, f"{warned.mean():.0%}"]


def on_measured_data():
    settings = (None, "residuals")
    for data, name in (
        *product(
            ("corn", "gasoline", "tetracycline", "bromhexine"), ("PLSRegressor", "PCRRegressor")
        ),
        *product(["metal_ions"], ("PLSRegressor", "CLSRegressor")),
        *product(("din32645", "cadmium", "norris", "toluene"), ["UnivariateCalibrator"]),
        ("toluene", "PLSRegressor"),
    ):
        d = load(data)
        X, Y, groups = d["X"], d["Y"], d.get("mixture")
        folds = [
            split
            for seed in range(5)
            for split in (KFold if groups is None else GroupKFold)(
                10, shuffle=True, random_state=seed
            ).split(X, Y, groups)
        ]
        found = [
            [
                intervals(
                    model, X[a], Y[a], X[b], Y[b], groups=None if groups is None else groups[a]
                )
                for a, b in folds
            ]
            for model in (getattr(fomlearn, name)(signal_std=std) for std in settings)
        ]
        yield [data, name, Y.size, *summary(*found), *at_the_ends(found[0], Y)]
    d = load("corn")
    split = [d[key][rows] for rows in (d["is_cal"], ~d["is_cal"]) for key in "XY"]
    found = [[intervals(fomlearn.PLSRegressor(signal_std=std), *split)] for std in settings]
    yield ["corn, MVC1's one split", "PLSRegressor", split[-1].size, *summary(*found), "", "", ""]
    for data, name in (*product(("amino", "HPLC"), MULTILINEAR), *product(["HPLC"], RUNS[:2])):
        cases = [case[1:] for case in as_measured() if case[0].startswith(data)]
        models = (
            getattr(fomlearn, name)(1, fit_intercept=False, signal_std=std) for std in settings
        )
        found = [[intervals(model, *case) for case in cases] for model in models]
        yield [f"{data} mixtures", name, sum(map(len, found[0])), *summary(*found), "", "", ""]


def by_kind_of_noise():
    cases = [
        *product(FIRST_ORDER, [0], NOISE_KINDS),
        *product(MULTILINEAR + RUNS, [0, 1], NOISE_KINDS),
    ]
    return Parallel(n_jobs=-1, batch_size=1)(delayed(simulated)(*case) for case in cases)


def main():
    warnings.simplefilter("ignore")
    parts = {"noise", "measured"}
    parts = parts & set(sys.argv) or parts
    if "noise" in parts:
        header = ["Estimator", "Interferents", "Noise", "Default: FP / FN", "coverage", "flagged"]
        header += ["Replicates: FP / FN", "error / `std`", '`"residuals"`: FP / FN']
        publish("validation.md", "simulated rates", header, by_kind_of_noise())
    if "measured" in parts and os.environ.get("FOMLEARN_DATA"):
        header = ["Data", "Estimator", "Values", "Coverage", "Half width", "Error"]
        header += ['Coverage with `"residuals"`', "Lowest fifth", "Highest fifth", "Warned"]
        publish("validation.md", "measured coverage", header, list(on_measured_data()))


if __name__ == "__main__":
    main()
