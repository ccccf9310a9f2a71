"""Standards as laboratories make them, for any estimator, and what then becomes of its figures."""

import warnings

import numpy as np
from sklearn.linear_model import Ridge

import fomlearn
from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS

ESTIMATORS = (*FIRST_ORDER, "CalibratorCV", *MULTILINEAR, *RUNS)
#: Each condition's settings of `trial`.
CONDITIONS = {
    "clean": {},
    "clean, 1000-fold range": {"wide": True, "error": 1e-4},
    "2% proportional, 1000-fold range": {"wide": True, "error": 1e-4, "proportional": 0.02},
    "3% proportional, even levels": {"error": 0.002, "proportional": 0.03},
    "pure standards, 5% proportional": {"pure": True, "error": 0.001, "proportional": 0.05},
    "one label 10 errors off": {"mislabel": 10},
    "5% curvature": {"bend": 0.05},
    "three readings each, no groups": {"readings": 3},
    "offset, forced through zero": {"offset": 0.03},
    "reference_std too large": {"reference_std": 0.0075},
    "standards from 0.8 to 1.2": {"lowest": 0.8, "bend": 0.03},
}


def _peaks(size, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, size) - np.c_[centres]) / width) ** 2)


def unit_signals(name, count):
    """A signal per compound, and the white noise that gives the first an error of 1."""
    if name == "UnivariateCalibrator":
        return np.ones((1, 1)), 1.0
    sizes = (3 if name == "ILSRegressor" else 40,)
    if name in MULTILINEAR + RUNS:
        sizes = (24, 6, 5) if name == "AugmentedPARAFACCalibrator" else (24, 12)
    units = np.ones(count)
    for mode, size in enumerate(sizes):
        in_time = len(sizes) > 1 and not mode
        centres = [0.4, 0.6, 0.5] if in_time else [0.5, 0.2, 0.8]
        profiles = _peaks(size, centres[:count], 0.07 if in_time else 0.17)
        units = units[..., None] * profiles.reshape(count, *[1] * mode, size)
    dual = np.linalg.pinv(units.reshape(count, -1))[:, 0]
    if name in RUNS:  # an area is summed over the run
        spectra = units.sum(axis=1).reshape(count, -1)
        dual = np.linalg.pinv(spectra)[:, 0] * np.sqrt(sizes[0])
    return units, 1 / np.linalg.norm(dual)


def applies(name, n, condition):
    settings = CONDITIONS[condition]
    if "offset" in settings:
        return name not in ("PLSRegressor", "PCRRegressor", "ILSRegressor", "CalibratorCV")
    return not (settings.get("pure") and name == "UnivariateCalibrator")


def _design(rng, n, count, wide=False, pure=False, lowest=0.0):
    if pure:  # a third of the standards hold each compound alone
        Y = np.zeros((n, count))
        for k in range(count):
            Y[k::count, k] = np.linspace(1, 0.3, len(Y[k::count]))
        return Y
    c = np.geomspace(0.001, 1, n) if wide else np.linspace(lowest, 1.2 if lowest else 1, n)
    return np.column_stack([c, rng.uniform(0, 1, (n, count - 1)) * (0.05 if wide else 1)])


def trial(name, n, seed, error=0.005, proportional=0.0, n_test=10, **fault):
    """One calibration on n standards, tested on blanks and at the middle and top of the range.

    ``error`` is the standard error that the signal's noise causes, for a top standard near 1.
    """
    rng, pure = np.random.default_rng(seed), fault.get("pure", False)
    units, scale = unit_signals(name, 3 if pure else 2)
    readings, lowest = fault.get("readings", 1), fault.get("lowest", 0.0)
    Y = _design(rng, n, len(units), fault.get("wide"), pure, lowest)

    def measure(C, repeats=1):
        amounts = C * rng.normal(1, proportional, C.shape)
        amounts[:, 0] += fault.get("bend", 0) * C[:, 0] ** 2 + fault.get("offset", 0)
        X = np.tensordot(amounts, units, 1)
        X = np.repeat(rng.normal(X, error * scale), repeats, axis=0)
        return rng.normal(X, 0.2 * error * scale * (readings > 1))

    X, y, bad = measure(Y, readings), np.repeat(Y, readings, axis=0), rng.integers(n)
    y[bad, 0] += fault.get("mislabel", 0) * error
    options = {"reference_std": fault.get("reference_std", 0.0)}
    if "offset" in fault:
        options["fit_intercept"] = False
    inner = [Ridge(1e-6)] * (name == "CalibratorCV")
    levels = np.repeat([0, (lowest + Y[:, 0].max()) / 2, 0.95 * Y[:, 0].max()], n_test)
    others = rng.uniform(0, Y[:, 1:].max(initial=0), (len(levels), len(units) - 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = getattr(fomlearn, name)(*inner, **options)
        model.fit(X, y if pure or name == "CLSRegressor" else y[:, :1])
        found = model.figures_of_merit(measure(np.column_stack([levels, others])))
    lower, upper = (end[:, 0] for end in found.interval())
    flagged, warned = (found.outlier | found.extrapolated)[:, 0], bool(model.warnings_)
    inside, silent = (lower <= levels) & (levels <= upper), ~flagged & (not warned)
    named = np.flatnonzero(model.standards_.suspect[:, 0]).tolist()
    return {
        "coverage": inside.reshape(3, -1).mean(axis=1),
        "half width": ((upper - lower) / 2).reshape(3, -1).mean(axis=1),
        "error": np.abs(found.prediction[:, 0] - levels).reshape(3, -1),
        "false positives": np.mean(found.detected[:n_test, 0]),
        "silent false positives": np.mean((found.detected[:, 0] & silent)[:n_test]),
        "silently wrong": np.mean(~inside & silent),
        "warned": warned,
        "flagged": flagged.mean(),
        "named alone": named == [bad],
        "lod": model.lod_interval_[0, 0],
        "warnings": model.warnings_,
    }


def observe(name, n, condition, n_trials):
    """Mean rates over many calibrations, the median LOD, and the width over the actual error.

    That ratio is the median half width of the 95% interval over the 95th percentile of the errors,
    at whichever of the three levels it is largest.
    """
    trials = [trial(name, n, seed, **CONDITIONS[condition]) for seed in range(n_trials)]
    column = {key: [each[key] for each in trials] for key in trials[0]}
    errors = np.quantile(np.concatenate(column.pop("error"), axis=1), 0.95, axis=1)
    found = {
        "width": np.max(np.median(column.pop("half width"), axis=0) / errors),
        "lod": np.median(column.pop("lod")),
        "warnings": [message for each in column.pop("warnings") for message in each],
    }
    return found | {key: np.mean(values, axis=0) for key, values in column.items()}
