"""Time fomlearn beside its peers, on the same data in the same run, and compare their accuracy."""

import contextlib
import io
import logging
import subprocess
import sys
import warnings

import numpy as np
from ikpls.fast_cross_validation.numpy import PLS
from pymcr.mcr import McrAR
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

import fomlearn
from benchmarks.common import load, publish
from benchmarks.timing import milliseconds, ratio, time_tensorly, timed
from fomlearn import datasets, metrics
from fomlearn._core.folds import make_folds
from fomlearn._solvers import latent, mcr
from fomlearn.sensitivity import multilinear_sensitivity


def test_samples():
    d = datasets.make_multilinear((60, 40), 20, 500, n_interferents=1, random_state=0)
    limit, few = d.signal_std / d.sensitivity, d.X_test[:20]

    def accuracy(ours, theirs):
        errors = (metrics.rmsep(d.y_test[: len(each)], each) / limit for each in (ours, theirs))
        return "error over noise/SEN: {:.2f}, peer {:.2f}".format(*errors)

    refits, found, start = time_tensorly(d.X_cal, d.y_cal, few, 3)
    refit, peer = refits / len(few), f"tensorly refit, rank 3, {start} start"
    models = [
        kind().fit(d.X_cal, d.y_cal) for kind in (fomlearn.PARAFACCalibrator, fomlearn.UPLSRBL)
    ]
    for model in models:
        name = type(model).__name__
        ours, figures = timed(lambda m=model: m.figures_of_merit(d.X_test))
        job = f"Figures for 500 samples, {name}"
        yield job, peer, ours, 500 * refit, accuracy(figures.prediction, found)
        errors = accuracy(figures.prediction[: len(few)], found)
        for job, call in (("Figures", model.figures_of_merit), ("`predict`", model.predict)):
            ours = timed(lambda call=call: [call(x[None]) for x in few])[0] / len(few)
            yield f"{job} for one sample, {name}", peer, ours, refit, errors
    joint, found, start = time_tensorly(d.X_cal, d.y_cal, d.X_test, 3, together=True)
    ours, figures = timed(lambda: models[0].fit(d.X_cal, d.y_cal).figures_of_merit(d.X_test))
    job, peer = "`fit` and figures for 500 samples, PARAFACCalibrator", f"rank 3, {start} start"
    yield (
        job,
        f"tensorly once for all samples, {peer}",
        ours,
        joint,
        accuracy(figures.prediction, found),
    )


def ikpls_errors(X, y, folds):
    """Time and cross-validated errors of ikpls's faster algorithm."""

    def run(algorithm):
        with contextlib.redirect_stdout(io.StringIO()):
            press = PLS(algorithm, scale_X=False, scale_Y=False).cross_validate(
                X,
                y,
                20,
                folds,
                lambda y, found: np.sum((found - y) ** 2, axis=(1, 2)),
                n_jobs=1,
                verbose=0,
            )
        return np.sqrt(sum(press.values()) / len(y))

    return min((timed(lambda a=a: run(a)) for a in (1, 2)), key=lambda pair: pair[0])


def agreement(ours, theirs):
    return f"errors agree to {np.abs(ours[: len(theirs)] / theirs - 1).max():.0e}"


def corn():
    d = load("corn")
    X, y = d["X"], d["Y"][:, 0]
    ours, model = timed(lambda: fomlearn.PLSRegressor().fit(X, y))
    job = "`PLSRegressor().fit` on corn, leave-one-out, LOD included"
    peer, errors = ikpls_errors(X, y, np.arange(len(y)))
    yield job, "ikpls, 20 components", ours, peer, agreement(model.rmsecv_, errors)
    search = GridSearchCV(
        PLSRegression(scale=False),
        {"n_components": range(1, 21)},
        scoring="neg_mean_squared_error",
        cv=LeaveOneOut(),
    )
    peer, search = timed(lambda: search.fit(X, y))
    errors = np.sqrt(-search.cv_results_["mean_test_score"])
    yield job, "`GridSearchCV` over `PLSRegression`", ours, peer, agreement(model.rmsecv_, errors)


def tall():
    rng = np.random.default_rng(0)
    amounts = rng.uniform(size=(5000, 25))
    X = amounts @ rng.normal(size=(25, 500)).cumsum(axis=1) + rng.normal(0, 0.1, (5000, 500))
    y = amounts[:, 0].copy()

    def one_pass():
        centred, (train, test) = X - X.mean(axis=0), make_folds(KFold(10), X, y, None)
        path = latent.score_path(centred, y, train, test, latent.pls_weights(1.0), 20)
        return np.sqrt(np.mean(path.errors**2, axis=1))

    peer, errors = ikpls_errors(X, y, np.arange(5000) // 500)
    ours, found = timed(one_pass)
    yield (
        "Cross-validation pass on 5000 x 500, 10 folds",
        "ikpls",
        ours,
        peer,
        agreement(found, errors),
    )
    ours, model = timed(lambda: fomlearn.PLSRegressor(20, cv=10).fit(X, y))
    yield (
        "The whole `fit` on the same",
        "ikpls, cross-validation only",
        ours,
        peer,
        agreement(model.rmsecv_, errors),
    )


def decomposition():
    d = datasets.make_multilinear((100, 60), 30, 1, n_components=4, random_state=0)
    ours, model = timed(lambda: fomlearn.PARAFACCalibrator(4).fit(d.X_cal, d.Y_cal))
    results = []
    for init in ("svd", "random"):
        for search in (False, True):
            for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10):
                options = {"init": init, "linesearch": search, "tol": tol, "random_state": 0}
                took, found = timed(
                    lambda o=options: parafac(d.X_cal, 4, n_iter_max=2000, **o), 0.3
                )
                fit = metrics.lack_of_fit(d.X_cal, found.to_tensor())
                if fit <= model.lack_of_fit_ * 1.0001:
                    results.append((took, fit))
                    break
    peer, fit = min(results)
    yield (
        "PARAFAC fit, 30 x 100 x 60, four components",
        "tensorly's fastest setting that gets within 0.01% of our residual",
        ours,
        peer,
        f"lack of fit {model.lack_of_fit_:.4f}%, peer {fit:.4f}%",
    )


def curve_resolution():
    d = datasets.make_chromatograms(n_components=3, shift=0.05, random_state=0)
    D = d.X_cal.reshape(-1, 301)
    ours, model = timed(lambda: fomlearn.MCRALSCalibrator(3).fit(d.X_cal, d.Y_cal))
    start = np.maximum(mcr.starts(D, 3, {})[0][0].T, 0)

    def run():
        solver = McrAR(
            "NNLS",
            "NNLS",
            max_iter=30,
            tol_increase=None,
            tol_n_increase=None,
            tol_n_above_min=None,
        )
        solver.fit(D, ST=start)
        return solver.D_opt_

    peer, fitted = timed(run)
    floor = metrics.lack_of_fit(d.X_cal, d.X_cal_true)
    theirs = metrics.lack_of_fit(D, fitted)
    accuracy = f"lack of fit {model.lack_of_fit_:.3f}%, peer {theirs:.3f}%, noise {floor:.3f}%"
    yield (
        "MCR-ALS fit, 21 runs of 100 x 301",
        "pyMCR, 30 iterations with NNLS",
        ours,
        peer,
        accuracy,
    )


def sensitivity():
    d = datasets.make_multilinear((60, 40), 3, 1, n_interferents=2)
    (B, C), (U, V) = d.profiles, d.interferent_profiles

    def explicit():
        Z = np.column_stack([np.kron(b, c) for b, c in zip(B.T, C.T)])
        tangent = np.hstack([np.kron(U, np.eye(40)), np.kron(np.eye(60), V)])
        projector = np.eye(2400) - tangent @ np.linalg.pinv(tangent)
        return np.diag(np.linalg.inv(Z.T @ projector @ Z)) ** -0.5

    (ours, found), (peer, expected) = (
        timed(lambda: multilinear_sensitivity([B, C], [U, V])),
        timed(explicit),
    )
    accuracy = f"agree to {np.abs(found / expected - 1).max():.0e}"
    yield (
        "Sensitivity with two interferents, 60 x 40",
        "the explicit Kronecker projector",
        ours,
        peer,
        accuracy,
    )


def import_time():
    code = (
        "import time, sklearn.cross_decomposition; start = time.perf_counter(); import fomlearn; "
        "print(time.perf_counter() - start)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def main():
    warnings.simplefilter("ignore")
    logging.disable()
    rows = []
    for job in (test_samples, corn, tall, decomposition, curve_resolution, sensitivity):
        with threadpool_limits(1):
            single = list(job())
        for (name, peer, ours, theirs, accuracy), default in zip(single, job()):
            ratios = ratio(theirs / ours), ratio(default[3] / default[2])
            rows.append([name, peer, milliseconds(ours), *ratios, accuracy])
    rows.append(
        [
            "`import fomlearn` after `sklearn.cross_decomposition`",
            "",
            f"{1000 * import_time():.0f} ms",
            "",
            "",
            "",
        ]
    )
    header = ["Job", "Peer", "fomlearn", "Faster, 1 thread", "Faster, default threads", "Accuracy"]
    publish("performance.md", "speed", header, rows)


if __name__ == "__main__":
    main()
