"""The choice of interferents on measured data, and on harder samples built from those data."""

import warnings
from collections import defaultdict
from itertools import combinations, product

import numpy as np

import fomlearn
from benchmarks.common import aldehydes, load, publish
from fomlearn import datasets, metrics
from fomlearn.preprocessing import ScatterMask

MODELS = ("PARAFACCalibrator", "UPLSRBL", "NPLS", "MCRALSCalibrator", "PARAFAC2Calibrator")


def as_measured():
    """Label, standards, their concentrations, test samples and theirs."""
    amino, hplc = load("amino"), load("hplc_aldehydes")
    masked = ScatterMask(amino["emission"], amino["excitation"]).fit_transform(amino["X"])
    for (label, X), i in product((("", amino["X"]), (", scatter masked", masked)), range(3)):
        yield (
            f"amino {amino['analytes'][i]}{label}",
            X[[i]],
            amino["Y"][[i], i],
            X[3:],
            amino["Y"][3:, i],
        )
    X, Y, standards, mixtures = aldehydes(hplc)
    for i, rows in enumerate(standards):
        yield f"HPLC {hplc['analytes'][i]}", X[rows], Y[rows, i], X[mixtures], Y[mixtures, i]


def harder():
    """As above, with the true number of interferents last. Test samples reuse no standard."""
    amino, hplc = load("amino"), load("hplc_aldehydes")
    X, Y = amino["X"], amino["Y"]
    for i in range(3):
        rest = [j for j in range(3) if j != i]
        own = np.tensordot(Y[3:, rest] / Y[rest, rest], X[rest], 1)
        calibration = X[[i]], Y[[i], i]
        for label, factor in (("0.3 times", 0.3), ("3 times", 3), ("10 times", 10)):
            test = X[3:] + (factor - 1) * own
            yield f"amino, interferents {label}", *calibration, test, Y[3:, i], 2
        for crop in (np.s_[:, 20:130], np.s_[:, :, :40], np.s_[:, ::3, ::3]):
            yield "amino, cropped or thinned", X[[i]][crop], Y[[i], i], X[3:][crop], Y[3:, i], 2
    X, Y, standards, _ = aldehydes(hplc, window=(2.2, 2.85))
    standards.append(np.flatnonzero(hplc["Y"][:, 3] > 0))
    X = X[:, ::2]
    for i, held in product(range(4), (1, 2)):
        rows, analyte = np.delete(standards[i], held), standards[i][held]
        for count, factor in product((1, 2, 3), (0.3, 1, 3)):
            sets = combinations([j for j in range(4) if j != i], count)
            test = np.array(
                [X[analyte] + factor * sum(X[standards[j][held]] for j in s) for s in sets]
            )
            truth = np.full(len(test), Y[analyte, i])
            yield f"HPLC, {count} added, 0.3 to 3 times", X[rows], Y[rows, i], test, truth, count


def figures(name, label, X, y, test):
    if label.startswith("amino") and name in MODELS[3:]:
        return None  # landscapes have no elution profiles
    return getattr(fomlearn, name)(1, fit_intercept=False).fit(X, y).figures_of_merit(test)


def by_strength(n_calibrations=30):
    """What becomes of blanks that hold a faint interferent, by the height of its peak."""
    d, rng = (
        datasets.make_multilinear(n_test=20, n_interferents=1, random_state=0),
        np.random.default_rng(0),
    )
    other = np.outer(*(profile[:, 0] for profile in d.interferent_profiles))
    blanks, other = (
        np.tensordot(d.Y_test[:, 1:], np.einsum("ik,jk->kij", *d.profiles)[1:], 1),
        other / other.max(),
    )
    fits = [
        [getattr(fomlearn, name)().fit(X, d.y_cal) for name in MODELS[:2]]
        for X in rng.normal(d.X_cal_true, d.signal_std, (n_calibrations, *d.X_cal.shape))
    ]
    for height in (0, 0.25, 0.5, 1, 1.5, 2, 3, 5, 20):
        cells = []
        for models in zip(*fits):
            signal = blanks + height * d.signal_std * other
            found = [model.figures_of_merit(rng.normal(signal, d.signal_std)) for model in models]
            cells += [
                f"{np.mean([f.n_interferents > 0 for f in found]):.0%}",
                f"{np.mean([f.detected & ~f.outlier for f in found]):.0%}",
            ]
        yield [height, *cells]


def calibrated_together():
    """How often the three overlapping aldehydes' intervals cover each of four references."""
    X, Y, standards, mixtures = aldehydes(load("hplc_aldehydes"))
    slow, rows = load("hplc_whole_runs"), np.concatenate(standards)
    known = slow["kind"] == "standard"
    apart = fomlearn.MCRALSCalibrator().fit(slow["X"][known], slow["Y"][known])
    references = Y[mixtures], slow["Y_estimated"][mixtures], apart.predict(slow["X"][mixtures])

    def coverage(name, rows, test, truths):
        model = getattr(fomlearn, name)().fit(X[rows], Y[rows, :3])
        lower, upper = model.figures_of_merit(test).interval()
        return [np.mean((lower <= truth[:, :3]) & (truth[:, :3] <= upper)) for truth in truths]

    for name in ("PARAFACCalibrator", "UPLSRBL", "MCRALSCalibrator"):
        sums = [
            coverage(name, np.setdiff1d(rows, held), X[None, held].sum(1), [Y[None, held].sum(1)])
            for held in np.transpose(standards)
        ]
        shares = *coverage(name, rows, X[mixtures], references), np.mean(sums)
        yield [name, *(f"{share:.0%}" for share in shares)]


def main():
    warnings.simplefilter("ignore")
    header = [f"{name}: {what}" for name in MODELS[:2] for what in ("seen", "false positives")]
    publish("validation.md", "faint interferents", ["Peak / noise", *header], list(by_strength()))
    rows = []
    for label, X, y, test, truth in as_measured():
        found = [figures(name, label, X, y, test) for name in MODELS]
        cells = [
            f"{metrics.relative_error(truth, f.prediction):.1f}% "
            f"({np.sum(f.n_interferents == 2)}/{len(truth)})"
            if f
            else ""
            for f in found
        ]
        rows.append([label, *cells])
    publish("validation.md", "measured interferents", ["Analyte", *MODELS], rows)

    header = ["Estimator", "Published estimate", "Slow runs, integrated", "Slow runs, MCR-ALS"]
    header.append("Sums of held-out standards")
    publish("validation.md", "aldehydes together", header, list(calibrated_together()))

    results = defaultdict(list)
    for (label, X, y, test, truth, count), name in product(harder(), MODELS[:2] + MODELS[3:4]):
        if found := figures(name, label, X, y, test):
            lower, upper = found.interval()
            inside, error = (
                (lower <= truth) & (truth <= upper),
                np.abs(found.prediction / truth - 1),
            )
            results[label, name] += zip(found.n_interferents == count, inside, found.outlier, error)
    rows = []
    for (label, name), outcomes in results.items():
        right, inside, flagged, error = np.transpose(outcomes)
        kept = flagged == 0
        shares = right.mean(), flagged.mean(), inside[kept].mean()
        rows.append(
            [
                label,
                name,
                len(right),
                *(f"{s:.0%}" for s in shares),
                f"{np.median(error[kept]):.1%}",
            ]
        )
    header = ["Samples", "Estimator", "n", "Count right", "Flagged", "Covered", "Median error"]
    publish("validation.md", "harder interferents", header, rows)


if __name__ == "__main__":
    main()
