"""Compare the figures, checks and flags of a wide seeded set of fits with a recorded set.

    python -m benchmarks.record            the working tree against the record
    python -m benchmarks.record COMMIT     that commit against the record
    python -m benchmarks.record --write    make the working tree's results the record

A change that is meant to move no number must print no difference. ``--all`` lists every fit that
differs. The exit status is 1 if any does. Only fomlearn's public names are used, so that this
file runs on any commit.
"""

import argparse
import gzip
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections import Counter
from dataclasses import fields
from itertools import product
from pathlib import Path

import numpy as np
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.preprocessing import Normalizer
from threadpoolctl import threadpool_limits

import fomlearn
from benchmarks.laboratory.instrument import unit_signals
from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS

ROOT = Path(__file__).parent.parent
RECORD = Path(__file__).with_name("record.json.gz")
#: Processors round differently, and iterative solvers magnify that up to about this much.
TOLERANCE = 1e-6
N_STANDARDS = 18

#: How the standards are made and measured. See `measure`.
ESTIMATORS = (*FIRST_ORDER, "CalibratorCV", *MULTILINEAR, *RUNS)
DESIGNS = {
    "clean": {},
    "few": {"n": 6},
    "proportional": {"wide": True, "proportional": 0.03},
    "mislabelled": {"mislabel": 0.06},
    "bent": {"bend": 0.08},
    "repeated readings": {"readings": 3},
    "days": {"n_days": 3},
    "weights": {"wide": True, "proportional": 0.03, "weights": True},
    "uneven noise": {"uneven": True},
}
#: Parameters that every estimator takes.
SETTINGS = {
    "stated noise": lambda noise: {"signal_std": noise, "reference_std": 0.001},
    "residuals": lambda noise: {"signal_std": "residuals"},
    "reference_std": lambda noise: {"reference_std": 0.002, "alpha": 0.01, "beta": 0.1},
    "growing": lambda noise: {"variance": "growing"},
}


def measure(name, seed, n=N_STANDARDS, readings=1, n_days=1, **fault):
    """The arguments of ``fit``, five test samples, and the noise per cell."""
    rng = np.random.default_rng(seed)
    units, scale = unit_signals(name, 3)
    noise = scale * (0.0005 if fault.get("wide") else 0.004)
    spread = np.resize([1, 8], units.shape[-1]) if fault.get("uneven") else 1
    per_day = n // readings // n_days
    levels = np.geomspace(0.002, 1, per_day) if fault.get("wide") else np.linspace(0, 1, per_day)
    day = np.repeat(np.arange(n_days), per_day)
    Y = np.column_stack([np.tile(levels, n_days), rng.uniform(0, 0.5, len(day))])[:, : len(units)]

    def signals(amounts):
        amounts = amounts * rng.normal(1, fault.get("proportional", 0), amounts.shape)
        amounts[:, 0] += fault.get("bend", 0) * amounts[:, 0] ** 2
        return rng.normal(np.tensordot(amounts, units[: amounts.shape[1]], 1), noise * spread)

    X = np.repeat(signals(Y * (1 + 0.05 * day[:, None])), readings, axis=0)
    X = rng.normal(X, 0.3 * noise * (readings > 1))
    Y = np.repeat(Y, readings, axis=0)
    Y[len(Y) // 2, 0] += fault.get("mislabel", 0)
    arguments = {"X": X, "y": Y if name == "CLSRegressor" else Y[:, 0]}
    if readings > 1 or n_days > 1:
        arguments["groups"] = day if n_days > 1 else np.arange(len(Y)) // readings
    if fault.get("weights"):
        arguments["sample_weight"] = 1 / (0.0005**2 + (0.03 * Y[:, 0]) ** 2)
    # A blank, a sample in the range, one above it, one with an interferent and a noisy one.
    amounts = [[0, 0.2, 0], [0.6, 0.3, 0], [2, 0.2, 0], [0.4, 0.2, 0.5], [0.4, 0.2, 0]]
    test = signals(np.array(amounts)[:, : len(units)])
    test[-1] = rng.normal(test[-1], 30 * noise)
    return arguments, test, noise


def estimator(name, **parameters):
    inner = [Ridge(1e-4)] if name == "CalibratorCV" else []
    return getattr(fomlearn, name)(*inner, **parameters)


def cases():
    """A label, an unfitted model, the arguments of its ``fit`` and test samples."""
    for name, (design, fault) in product(ESTIMATORS, DESIGNS.items()):
        for seed in range(3 if name in FIRST_ORDER else 1):
            arguments, test, _ = measure(name, seed, **fault)
            yield f"{name}, {design}, seed {seed}", estimator(name), arguments, test
        if design in ("proportional", "uneven noise") and "weighting" in vars(estimator(name)):
            yield f"{name}, {design}, weighting", estimator(name, weighting="auto"), arguments, test
    for name, (setting, parameters) in product(ESTIMATORS, SETTINGS.items()):
        arguments, test, noise = measure(name, 3)
        yield f"{name}, {setting}", estimator(name, **parameters(noise)), arguments, test
    for design, fault in DESIGNS.items():
        arguments, test, _ = measure("UnivariateCalibrator", 4, **{"bend": 0.1, **fault})
        yield f"curve, {design}", fomlearn.UnivariateCalibrator(degree=2), arguments, test
        yield from composites(design, fault)


def composites(design, fault):
    arguments, test, _ = measure("PLSRegressor", 5, **fault)
    other = measure("PLSRegressor", 6)[0]
    frozen = FrozenEstimator(fomlearn.PLSRegressor().fit(**other))
    for inner in (KernelRidge(alpha=1e-4, kernel="rbf", gamma=0.01), frozen):
        yield f"{type(inner).__name__}, {design}", fomlearn.CalibratorCV(inner), arguments, test
    routed = {
        key if key in "Xy" else f"plsregressor__{key}": value for key, value in arguments.items()
    }
    for step in (SelectKBest(f_regression, k=15), PCA(3), Normalizer()):
        model = fomlearn.make_pipeline(step, fomlearn.PLSRegressor())
        yield f"{type(step).__name__} pipeline, {design}", model, routed, test


def results(model, arguments, test):
    """All that a user gets from one fit, as lists of numbers or of text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = clone(model).fit(**arguments)
        except ValueError as error:
            return {"error": [str(error)]}
        figures = fomlearn.figures_of_merit(model, test)
        found = {each.name: getattr(figures, each.name) for each in fields(figures)}
        found["std of 3 readings"] = fomlearn.figures_of_merit(model, test, n_replicates=3).std
        found["lod_interval"] = fomlearn.lod_interval(model)
    final = model[-1] if isinstance(model, fomlearn.Pipeline) else model
    for name in ("held_out", "standardized_error", "suspect"):
        found[name] = getattr(final.standards_, name)
    found["variance_grows_"] = final.variance_grows_
    found["checks"] = [f"{c.name}: {c.passed}, {c.warned}" for c in final.checks_]
    found["p-values"] = [each.pvalue for each in final.checks_]
    found["warnings"] = sorted(each.category.__name__ for each in caught)
    return {name: [_rounded(v) for v in np.ravel(each).tolist()] for name, each in found.items()}


def _rounded(value):
    return float(f"{value:.9g}") if isinstance(value, float) else value


def observe():
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return {label: results(*case) for label, *case in cases()}


def at_commit(commit):
    """The results of that commit's package for today's cases."""
    archive = subprocess.check_output(["git", "archive", commit, "fomlearn"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        code = "import json; from benchmarks import record; print(json.dumps(record.observe()))"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        output = subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
    return json.loads(output)


def differences(new, old):
    """For each result of one fit that differs, the old and the new values."""
    found = {}
    for name in dict.fromkeys([*old, *new]):
        before, after = old.get(name, []), new.get(name, [])
        if len(before) == len(after) and all(isinstance(v, float) for v in before + after):
            floor = TOLERANCE * max((abs(v) for v in before if np.isfinite(v)), default=0)
            same = np.allclose(after, before, rtol=TOLERANCE, atol=floor, equal_nan=True)
        else:
            same = before == after
        if not same:
            found[name] = before, after
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?")
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    new = at_commit(options.commit) if options.commit else observe()
    if options.write:
        RECORD.write_bytes(gzip.compress(json.dumps(new).encode(), mtime=0))
        return
    old = json.loads(gzip.decompress(RECORD.read_bytes()))
    changed = {label: differences(new.get(label, {}), old.get(label, {})) for label in old | new}
    changed = {label: found for label, found in changed.items() if found}
    for label, found in list(changed.items())[: None if options.all else 10]:
        print(label)
        for name, (before, after) in found.items():
            print(f"    {name}: {before}\n    {' ' * (len(name) - 2)}now {after}")
    counts = Counter(name for found in changed.values() for name in found)
    print(f"{len(changed)} of {len(new)} fits differ.", *(f"{n}: {k};" for n, k in counts.items()))
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
