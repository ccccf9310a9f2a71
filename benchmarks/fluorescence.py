"""The multilinear estimators under shot noise, with moving bands and with faint interferents.

Name some of ``noise``, ``bands`` and ``faint`` to run only those. Every estimator has its defaults.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from joblib import Parallel, delayed

import fomlearn
from benchmarks.common import publish
from benchmarks.fluorimeter import Fluorimeter

MODELS = ("PARAFACCalibrator", "UPLSRBL", "NPLS")
NOISES = {
    "even, 6 standards": (6, {"shot": 0}),
    "half shot, 6 standards": (6, {"shot": 0.5}),
    "90% shot, 8 standards, 1% pipetting": (8, {"pipette": 0.01}),
    "all shot, 6 standards": (6, {"shot": 1}),
    "all shot, 20 standards": (20, {"shot": 1}),
    "all shot, 10 standards, counted photons": (10, {"shot": 1, "counts": True, "std": 0.05}),
    "99% shot, 12 standards, 3 compounds": (12, {"shot": 0.99, "n_compounds": 3}),
    "90% shot, 10 standards, scatter masked": (10, {"masked": True}),
    "90% shot, 10 standards, gain changes 4-fold": (10, {"tilt": 4}),
    "99% shot, 10 standards, three modes": (10, {"shot": 0.99, "shape": (16, 12, 10)}),
}
#: The shift and the widening in each mode, as shares of the band's width, and the instrument.
CHANGES = {
    "moved by 1%": ((0.01, 0), 0, {}),
    "moved by 5%": ((0.05, 0), 0, {}),
    "moved by 5% in both modes": ((0.05, -0.05), 0, {}),
    "5% wider": (0, (0.05, 0), {}),
    "moved by 5%, even noise of 0.01%": ((0.05, 0), 0, {"shot": 0, "std": 1e-4}),
    "moved by 5%, 3 compounds": ((0.05, 0), 0, {"n_compounds": 3}),
    "moved by 5%, scatter masked": ((0.05, 0), 0, {"masked": True}),
    "moved by 5%, three modes": ((0.05, 0, 0), 0, {"shape": (16, 12, 10)}),
    "moved by 20%": ((0.2, 0), 0, {}),
}


def covered(found, truth):
    lower, upper = found.interval()
    return (lower <= truth) & (truth <= upper)


def noise_trial(name, n_standards, settings, seed, n=12):
    """One calibration, with clean samples and samples that hold an interferent."""
    lab = Fluorimeter(np.random.default_rng(seed), **settings)
    model = getattr(fomlearn, name)().fit(*lab.standards(n_standards))
    y, other = lab.rng.uniform(size=n), lab.interferent()
    signal, blank = (lab.signal(lab.dispensed(lab.amounts(each))) for each in (y, 0 * y))
    clean, faint, strong, under = (
        model.figures_of_merit(lab.read(each))
        for each in (signal, lab.at_noise(signal, other, 3), signal + other, blank + other)
    )
    return {
        "Clean: interferent": clean.n_interferents > 0,
        "Clean: flagged": clean.outlier,
        "Clean: covered": covered(clean, y),
        "Faint: found": faint.n_interferents > 0,
        "Strong: count right": strong.n_interferents == 1,
        "Strong: covered": covered(strong, y),
        "Strong: false positives": under.detected,
    }


def band_trial(name, shift, widening, settings, seed, n=4):
    lab = Fluorimeter(np.random.default_rng(seed), **{"std": 0.005, "pipette": 0.005, **settings})
    model, outcome = getattr(fomlearn, name)().fit(*lab.standards(10)), {}
    for label, height in (("Alone", 0), ("With an interferent", 1)):
        y = lab.rng.uniform(0.2, 1, n)
        signal = lab.signal(lab.dispensed(lab.amounts(y)), shift, widening)
        found = model.figures_of_merit(lab.read(signal + height * lab.interferent()))
        is_close = np.abs(found.prediction / y - 1) < 0.03
        outcome |= {
            f"{label}: good": ~found.outlier & is_close & covered(found, y),
            f"{label}: flagged": found.outlier,
            f"{label}: std": found.std / y,
        }
    return outcome


def pooled(trial, *arguments, seeds=range(40), n_jobs=1):
    """The mean of each outcome over calibrations."""

    def quiet(seed):
        with warnings.catch_warnings(action="ignore"):
            return trial(*arguments, seed)

    outcomes = defaultdict(list)
    for found in Parallel(n_jobs)(map(delayed(quiet), seeds)):
        for name, values in found.items():
            outcomes[name].extend(values)
    return {name: np.mean(values) for name, values in outcomes.items()}


def report(title, first, trial, cases, seeds):
    rows = []
    for label, arguments in cases.items():
        for name in MODELS:
            found = pooled(trial, name, *arguments, seeds=seeds, n_jobs=2)
            rows.append([label, name, *(f"{share:.1%}" for share in found.values())])
    publish("validation.md", title, [first, "Estimator", *found], rows)


def main():
    wanted = [each for each in sys.argv[1:] if not each.startswith("-")]
    if "noise" in wanted or not wanted:
        report("shot noise", "Noise", noise_trial, NOISES, range(100))
    if "bands" in wanted or not wanted:
        report("moving bands", "The analyte's band is", band_trial, CHANGES, range(40))


if __name__ == "__main__":
    main()
