"""The multilinear estimators under shot noise, with moving bands and with faint interferents.

Name some of ``noise``, ``bands`` and ``faint`` to run only those. Every estimator has its defaults.
"""

import sys
import warnings
from collections import defaultdict
from itertools import product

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
    "5% wider, at the same height": (0, (0.05, 0), {}),
    "moved by 5% and 3% narrower": ((0.05, 0), (-0.03, 0), {}),
    "moved by 5%, even noise of 0.01%": ((0.05, 0), 0, {"shot": 0, "std": 1e-4}),
    "moved by 5%, 3 compounds": ((0.05, 0), 0, {"n_compounds": 3}),
    "moved by 5%, scatter masked": ((0.05, 0), 0, {"masked": True}),
    "moved by 5%, three modes": ((0.05, 0, 0), 0, {"shape": (16, 12, 10)}),
    "moved by 20%": ((0.2, 0), 0, {}),
}
#: The norm of a faint interferent's net signal over the noise, and its likeness to the analyte.
STRENGTHS, LIKENESSES = (0, 2, 3, 4, 6, 8, 10, 12, 16), (0.2, 0.4, 0.7)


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


def with_likeness(lab, likeness):
    """An interferent whose net signal has this cosine with the analyte's, and a norm of one."""
    signals = lab.signal(np.eye(lab.n_compounds)).reshape(lab.n_compounds, -1)
    others, analyte = np.linalg.qr(signals[1:].T)[0], np.linalg.pinv(signals)[:, 0]
    direction, widths = (
        lab.rng.normal(size=len(lab.shape)),
        lab.rng.uniform(0.1, 0.16, len(lab.shape)),
    )
    while True:
        for distance in np.linspace(0, 0.6, 200):
            centres = lab.centres[0] + distance * direction / np.linalg.norm(direction)
            band = lab.band(centres, widths).ravel()
            size = np.linalg.norm(band - others @ (others.T @ band))
            if band @ analyte < likeness * size * np.linalg.norm(analyte):
                return band.reshape(lab.shape) / size
        direction = lab.rng.normal(size=len(lab.shape))


def faint_trial(name, remedy, likeness, seed, n=20, shape=(30, 20)):
    """Blanks with an interferent of each strength, and samples without one at the stated LOD."""
    lab = Fluorimeter(np.random.default_rng(seed), shape, n_compounds=2, shot=0)
    (X, y), other = lab.standards(15), lab.std * with_likeness(lab, likeness)
    usual = getattr(fomlearn, name)().fit(X, y)
    if remedy == "matrix blanks":
        amounts = lab.rng.uniform(0, 2 * max(STRENGTHS), 10)
        blanks = lab.signal(lab.amounts(np.zeros(10))) + np.multiply.outer(amounts, other)
        X, y = np.concatenate([X, lab.read(blanks)]), np.append(y, np.zeros(10))
    model = getattr(fomlearn, name)(faint_interferents=remedy == "faint_interferents").fit(X, y)

    def measure(concentration, strength, model=model):
        signal = lab.signal(lab.amounts(np.full(n, concentration))) + strength * other
        return model.figures_of_merit(lab.read(signal))

    found = [measure(0, strength) for strength in STRENGTHS]
    lod = np.median(found[0].lod)
    clean = lab.read(lab.signal(lab.amounts(np.zeros(n))))
    return {
        **{strength: each.detected & ~each.outlier for strength, each in zip(STRENGTHS, found)},
        "lod": [lod / np.median(usual.figures_of_merit(clean).lod)],
        "missed": ~measure(lod, 0).detected,
        "missed without": ~measure(np.median(usual.figures_of_merit(clean).lod), 0, usual).detected,
    }


def faint_rows(seeds):
    for remedy, name in product(("none", "faint_interferents", "matrix blanks"), MODELS):
        found = [pooled(faint_trial, name, remedy, r, seeds=seeds, n_jobs=2) for r in LIKENESSES]
        worst = [max(each[strength] for strength in STRENGTHS) for each in found]
        clean, missed = (np.mean([each[key] for each in found]) for key in (0, "missed"))
        lods = " / ".join(f"{each['lod']:.2f}" for each in found)
        yield [remedy, name, *(f"{share:.0%}" for share in (*worst, clean, missed)), lods]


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
    if "faint" in wanted or not wanted:
        header = [f"Worst false positives at {each}" for each in LIKENESSES]
        header += ["In clean blanks", "Missed at the LOD", "LOD, relative"]
        publish(
            "validation.md",
            "faint remedies",
            ["Remedy", "Estimator", *header],
            list(faint_rows(range(30))),
        )


if __name__ == "__main__":
    main()
