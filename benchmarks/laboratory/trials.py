"""Calibrate in one laboratory again and again, and count what a user would get."""

import warnings

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fomlearn
from benchmarks.laboratory import instrument
from benchmarks.scenarios import FIRST_ORDER
from fomlearn.preprocessing import InternalStandard

#: The samples are blanks, or lie at the lowest standard, the middle one, or near the top.
LEVELS = ("blank", "low", "middle", "top")
#: A laboratory fails with more than this share of results or fits.
LIMITS = {"silent misses": 0.2, "silent false positives": 0.15, "warned": 0.3}
_PER_LEVEL = 8


def fitted(lab, X, y, **arguments):
    """The model as this laboratory builds it. It gets nothing that a user would not know."""
    model = getattr(fomlearn, lab.estimator)()
    steps = [InternalStandard(-1)] * bool(lab.recovery)
    if lab.wrapper == "ridge":  # a penalty that hardly matters, in any unit
        size = 1.0 if lab.recovery else lab.signal_unit
        model = Ridge(1e-9 * size**2)
    if lab.wrapper == "pipeline":
        is_table = lab.estimator in FIRST_ORDER and lab.estimator != "CLSRegressor"
        steps.append(StandardScaler(with_std=False) if is_table else FunctionTransformer())
    model = fomlearn.make_pipeline(*steps, model) if steps else model
    if lab.wrapper in ("CalibratorCV", "ridge"):
        model = fomlearn.CalibratorCV(model)
    elif steps:
        last = model.steps[-1][0]
        return model.fit(X, y, **{f"{last}__{k}": v for k, v in arguments.items()}), model[-1]
    return model.fit(X, y, **arguments), model


def trial(lab, seed):
    """One calibration and its samples. The arrays have a row per level."""
    rng = np.random.default_rng(seed)
    Y = instrument.design(lab, rng)
    day = np.arange(len(Y)) % lab.days
    X = instrument.measure(lab, rng, Y, day)
    X, solution = X.reshape(-1, *X.shape[2:]), np.repeat(np.arange(len(Y)), lab.readings)
    c, bad = Y[:, 0].copy(), rng.integers(len(Y))
    Y[bad, 0] += lab.wrong_label
    y = lab.unit * (Y if lab.pure or lab.estimator == "CLSRegressor" else Y[:, :1])[solution]
    arguments = {
        "groups": solution if lab.readings > 1 else None,
        "days": day[solution] if lab.days > 1 else None,
        "sample_weight": lab.weights or None,
    }
    true = np.repeat([0, c[c > 0].min(), np.median(c[c > 0]), 0.9], _PER_LEVEL)
    others = rng.uniform(0, instrument.most_of_others(lab), (len(true), Y.shape[1] - 1))
    samples = np.column_stack([true, others])
    readings = instrument.measure(lab, rng, samples, np.arange(len(true)), lab.recovery or 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, last = fitted(lab, X, y, **{k: v for k, v in arguments.items() if v is not None})
        # A mean of readings that lack a peak would be no reading, so such samples are read once.
        count = 1 if lab.threshold or lab.clipping else lab.readings
        found = fomlearn.figures_of_merit(model, readings[:, :count].mean(1), n_replicates=count)
    lower, upper = (end[:, 0] / lab.unit for end in found.interval())
    flagged = (found.outlier | found.extrapolated)[:, 0]
    silent = ~flagged & (not last.warnings_)
    inside = (lower <= true) & (true <= upper)
    names = {check.message: check.name for check in last.checks_}
    has_result = np.where(found.no_peak[:, 0] | flagged, np.nan, 1)

    def by_level(values):
        return values.reshape(len(LEVELS), -1)

    return {
        "coverage": by_level(inside).mean(axis=1),
        "silent misses": by_level(~inside & silent).mean(axis=1),
        "silent false positives": np.mean(by_level(found.detected[:, 0] & silent)[0]),
        "warned": bool(last.warnings_),
        "flagged": flagged.mean(),
        "named alone": np.array_equal(last.standards_.suspect[:, 0], solution == bad),
        "half width": by_level(has_result * (upper - lower) / 2),
        "error": by_level(has_result * np.abs(found.prediction[:, 0] / lab.unit - true)),
        "lod": last.lod_interval_[0, 0] / lab.unit,
        "warnings": [names.get(text, text[:40]) for text in last.warnings_],
    }


def observe(lab, fewest=30, most=None):
    """Mean rates over at least ``fewest`` calibrations.

    Their number doubles, up to ``most``, while a rate is within two standard errors of its limit.
    The width is the median half width of the 95% interval over the 95th percentile of the errors.
    """
    trials = []
    while not trials or (len(trials) < (most or fewest) and _is_unclear(lab, trials)):
        seeds = range(len(trials), max(2 * len(trials), fewest))
        trials += [trial(lab, seed) for seed in seeds]
    column = {key: [each[key] for each in trials] for key in trials[0]}
    errors, halves = (np.concatenate(column.pop(key), axis=1) for key in ("error", "half width"))
    with warnings.catch_warnings(action="ignore"):  # a level may have no result at all
        width = np.nanmedian(halves, axis=1) / np.nanquantile(errors, 0.95, axis=1)
    found = {
        "calibrations": len(trials),
        "width": width,
        "lod": np.median(column.pop("lod")),
        "warnings": [name for each in column.pop("warnings") for name in each],
    }
    return found | {key: np.mean(values, axis=0) for key, values in column.items()}


def _judged(lab):
    return [name for name in LIMITS if lab.is_sound or name != "warned"]


def _is_unclear(lab, trials):
    for name in _judged(lab):
        values = np.array([each[name] for each in trials], dtype=float)
        error = values.std(axis=0) / np.sqrt(len(values))
        if np.any(np.abs(values.mean(axis=0) - LIMITS[name]) < 2 * error):
            return True
    return False


def excess(lab, found):
    """Each judged rate over its limit, at the worst level. Above 1, the laboratory fails."""
    return {name: float(np.max(found[name])) / LIMITS[name] for name in _judged(lab)}
