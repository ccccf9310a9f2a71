"""Time fomlearn beside its peers on measured data, with one thread, and compare their errors."""

import logging
import warnings
from itertools import product

import numpy as np
from pymcr.mcr import McrAR
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold
from threadpoolctl import threadpool_limits

import fomlearn
from benchmarks.common import load, publish
from benchmarks.timing import milliseconds, ratio, time_tensorly, timed
from fomlearn import metrics
from fomlearn.preprocessing import ScatterMask


def calibrate(model, standards, y, samples):
    """The times of `fit` and of `figures_of_merit`, and the figures."""
    return timed(lambda: model.fit(standards, y))[0], *timed(
        lambda: model.figures_of_merit(samples)
    )


def row(job, peer, ours, theirs, truth):
    """``ours`` comes from `calibrate`, and ``theirs`` starts with a time and predictions."""
    fit, test, figures = ours
    errors = (
        " / ".join(f"{each:.3g}" for each in np.atleast_1d(metrics.relative_error(truth, found)))
        for found in (figures.prediction, theirs[1])
    )
    accuracy = "error {}%, peer {}%".format(*errors)
    if figures.outlier.any():
        accuracy += f"; {figures.outlier.sum()} flagged"
    times = map(milliseconds, (fit, test, theirs[0]))
    return [job, peer, *times, ratio(theirs[0] / test), ratio(theirs[0] / (fit + test)), accuracy]


def amino():
    d = load("amino")
    masked, Y = ScatterMask(d["emission"], d["excitation"]).fit_transform(d["X"]), d["Y"]
    for (label, X), i in product((("", d["X"]), (", scatter masked", masked)), range(3)):
        data = X[[i]], Y[[i], i], X[3:]
        ours = calibrate(fomlearn.PARAFACCalibrator(1, fit_intercept=False), *data)
        theirs = time_tensorly(*data, 3)
        peer = f"tensorly refit, rank 3, {theirs[2]} start"
        yield row(f"amino, {d['analytes'][i]}{label}", peer, ours, theirs, Y[3:, i])


def olive_oil():
    d = load("olive_oil")
    X, y, known = d["X"], d["Y"][:, 0], np.isin(d["brand"], ["A", "B"])
    data = X[known], y[known], X[~known]
    models = fomlearn.PARAFACCalibrator(), fomlearn.UPLSRBL()
    results = [calibrate(model, *data) for model in models]
    # The rank is unknown, and one that does not suit takes many times longer. Take the fastest.
    rank = min((2, 3, 4), key=lambda each: time_tensorly(*data, each, together=True)[0])
    for together, how in ((False, "refit"), (True, "once for all samples")):
        theirs = time_tensorly(*data, rank, together)
        peer = f"tensorly {how}, rank {rank}, {theirs[2]} start"
        for model, ours in zip(models, results):
            yield row(f"olive_oil, {type(model).__name__}", peer, ours, theirs, y[~known])


def pymcr_predictions(X, Y, standards, samples):
    """One bilinear model of the runs less their day's blank, within the standards' peaks."""
    X = np.concatenate([X[:17] - X[0], X[17:] - X[25]], dtype=float)
    height = np.linalg.norm(X[standards], axis=2)
    times = np.flatnonzero(height.max(axis=0) > 0.05 * height.max())
    runs = X[np.append(standards, samples), times[0] - 10 : times[-1] + 11]
    highest = Y[standards].argmax(axis=0)
    solver = McrAR()
    solver.fit(np.vstack(runs), ST=X[standards[highest], height[highest].argmax(axis=1)])
    areas, n = solver.C_opt_.reshape(*runs.shape[:2], -1).sum(axis=1), len(standards)
    slope, offset = np.transpose([np.polyfit(y, a[:n], 1) for y, a in zip(Y[standards].T, areas.T)])
    return (areas[n:] - offset) / slope


def whole_runs():
    d = load("hplc_whole_runs")
    X, Y = d["X"], d["Y"]
    standards, samples = (np.flatnonzero(d["kind"] == kind) for kind in ("standard", "mixture"))
    ours = calibrate(fomlearn.MCRALSCalibrator(), X[standards], Y[standards], X[samples])
    theirs = timed(lambda: pymcr_predictions(X, Y, standards, samples))
    peer = "pyMCR once for all runs, cropped, less the blank"
    yield row("hplc_whole_runs, four analytes", peer, ours, theirs, d["Y_estimated"][samples])


def grid_search():
    d = load("corn")
    X, y, known = d["X"], d["Y"][:, 0], d["is_cal"]

    def search(model):
        folds, grid = KFold(5, shuffle=True, random_state=0), {"n_components": range(1, 21)}
        found = GridSearchCV(model, grid, scoring="neg_mean_squared_error", cv=folds)
        return found.fit(X[known], y[known]).best_estimator_

    theirs = timed(lambda: search(PLSRegression(scale=False)).predict(X[~known]))
    fit, best = timed(lambda: search(fomlearn.PLSRegressor()))
    peer = "`GridSearchCV` over `PLSRegression(scale=False)`"
    ours = fit, *timed(lambda: best.figures_of_merit(X[~known]))
    cells = row("corn, `GridSearchCV` over `PLSRegressor`", peer, ours, theirs, y[~known])
    cells[5] = ""  # the peer's time is its search, so the test samples alone do not compare
    yield cells


def main():
    warnings.simplefilter("ignore")
    logging.disable()
    with threadpool_limits(1):
        rows = [each for job in (amino, olive_oil, whole_runs, grid_search) for each in job()]
    header = ["Job", "Peer", "`fit`", "Test samples", "Peer's time", "Faster", "With `fit`"]
    publish("performance.md", "measured speed", [*header, "Accuracy"], rows)


if __name__ == "__main__":
    main()
