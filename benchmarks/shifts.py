"""The noise-and-shift study: 3 systems, 5 shifts, 4 noise levels and 3 algorithms.

The design follows Ahmadvand and others, Anal. Chim. Acta 952 (2017) 18-31. The summary leaves
out the noise of 0.5%, which lies between two others. Pass --all to run and print every case too.
"""

import sys
import warnings
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import publish, table
from fomlearn import MCRALSCalibrator, PARAFAC2Calibrator, PARAFACCalibrator, datasets, metrics

SYSTEMS = ((2, 0), (3, 0), (2, 2))  # analytes and interferents
SHIFTS, NOISES = (0, 0.01, 0.03, 0.05, 0.1), (0, 0.001, 0.005, 0.01)
SUMMARY_NOISES = (0, 0.001, 0.01)
KINDS = (MCRALSCalibrator, PARAFACCalibrator, PARAFAC2Calibrator)
LEVELS = (0.1, 0.5, 1, 5, 10, 50, 100)
FIELDS = ("Lack of fit", "Floor", "r^2", "Cosine", "Error", "Flagged")
FIELDS += ("Analytical sensitivity", "Selectivity", "LOD")


def one_case(kind, system, shift, noise):
    """The `FIELDS`: the worst analyte's fit and error, and the median figures of the test runs."""
    d = datasets.make_chromatograms(
        n_test=3,
        n_components=system[0],
        n_interferents=system[1],
        shift=shift,
        noise=noise,
        levels=LEVELS,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = kind(system[0], non_negative=kind is not PARAFAC2Calibrator).fit(d.X_cal, d.Y_cal)
        found = model.figures_of_merit(d.X_test)
    cosines = np.abs(model.profiles_[1].T @ d.spectra[0]) / np.linalg.norm(d.spectra[0], axis=0)
    return (
        model.lack_of_fit_,
        metrics.lack_of_fit(d.X_cal, d.X_cal_true),
        min(np.corrcoef(scores, d.y_cal)[0, 1] ** 2 for scores in model.scores_.T),
        np.diag(cosines).min(),
        metrics.relative_error(d.Y_test, found.prediction).max(),
        found.outlier.mean(),
        *(np.median(each) for each in (found.analytical_sensitivity, found.selectivity, found.lod)),
    )


def percent(error):
    return f"{error:.1f}%" if error < 100 else "over 100%"


def main(shifts=SHIFTS):
    every = "--all" in sys.argv
    cases = list(product(KINDS, SYSTEMS, shifts, NOISES if every else SUMMARY_NOISES))
    results = np.array(Parallel(n_jobs=-1)(delayed(one_case)(*case) for case in cases))
    if every:
        header = ["Model", "System", "Shift", "Noise", *FIELDS]
        rows = [[c[0].__name__, *c[1:], *(f"{v:.6g}" for v in r)] for c, r in zip(cases, results)]
        print(table(header, rows))
    results = results[[case[3] in SUMMARY_NOISES for case in cases]]
    results = results.reshape(len(KINDS), len(SYSTEMS), len(shifts), len(SUMMARY_NOISES), -1)
    rows, merits = [], []
    for (i, kind), (j, shift) in product(enumerate(KINDS), enumerate(shifts)):
        fit, floor, r2, cosine, error, flagged, *figures = np.moveaxis(results[i, :, j], -1, 0)
        cells = [f"{each[0, 1]:.3g} / {each[2, 1]:.3g}" for each in figures]
        merits.append([kind.__name__, f"{shift:.0%}", *cells])
        rows.append(
            [
                kind.__name__,
                f"{shift:.0%}",
                f"{fit[:, 0].max():.1f}%",
                f"{np.max(fit[:, 1:] / floor[:, 1:]):.3f}",
                f"{np.floor(r2.min() * 1e5) / 1e5:.5f}",
                f"{cosine.min():.3f}",
                percent(error[:2, 1].max()),
                percent(error[2, 1]),
                f"{flagged[:, 1].max():.0%}",
            ]
        )
    header = [
        "Estimator",
        "Shift",
        "Lack of fit, no noise",
        "Over the noise floor",
        "r²",
        "Spectra",
        "Error",
        "with interferents",
        "Flagged",
    ]
    publish("chromatography.md", "shift study", header, rows)
    publish("chromatography.md", "shift figures", ["Estimator", "Shift", *FIELDS[-3:]], merits)


if __name__ == "__main__":
    main()
