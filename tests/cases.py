"""A small data set for each estimator, and naive formulas to check against."""

from functools import reduce

import numpy as np
from sklearn.utils import Bunch

import fomlearn
from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS
from fomlearn import datasets

MULTIWAY = MULTILINEAR + RUNS
EVERY = FIRST_ORDER + MULTIWAY
DECOMPOSITIONS = ("PARAFACCalibrator", *RUNS)


def case(name, n_interferents=0, n_cal=16, n_test=4, noise=0.002, seed=0, **parameters):
    """An unfitted model, standards X and y, test samples and their true concentrations."""
    if name in FIRST_ORDER:
        data = datasets.make_spectra(n_cal, n_test, signal_std=noise, random_state=seed)
        step = 20 if name == "ILSRegressor" else 3
        X, test = data.X_cal[:, 9::step], data.X_test[:, 9::step]
        if name == "UnivariateCalibrator":
            X, test = (
                np.outer(y, [1, 0.6, 0.3]) + (noisy - true)[:, :3]
                for y, noisy, true in (
                    (data.y_cal, data.X_cal, data.X_cal_true),
                    (data.y_test, data.X_test, data.X_test_true),
                )
            )
    else:
        options = {"n_interferents": n_interferents, "random_state": seed}
        if name in MULTILINEAR:
            data = datasets.make_multilinear((20, 16), n_cal, n_test, signal_std=noise, **options)
        else:
            shape = (36, 9, 8) if name == "AugmentedPARAFACCalibrator" else (50, 24)
            options.update(spectra="broad", shift=0.02, shift_together=True, noise=noise)
            data = datasets.make_chromatograms(shape, n_cal, n_test, **options)
        X, test = data.X_cal, data.X_test
    y, truth = (data.Y_cal, data.Y_test) if name == "CLSRegressor" else (data.y_cal, data.y_test)
    model = getattr(fomlearn, name)(**parameters)
    return Bunch(model=model, X=X, y=y, test=test, truth=truth, data=data)


def outer(profiles, column):
    return reduce(np.multiply.outer, [profile[:, column] for profile in profiles])


def kronecker_sensitivity(expected, unexpected, measured=None):
    """The published formula, with the interferents' tangent space written out."""
    Z = np.column_stack([outer(expected, n).ravel() for n in range(expected[0].shape[1])])
    blocks = [np.zeros((len(Z), 1))]
    for r in range(unexpected[0].shape[1]):
        for free in range(len(unexpected)):
            parts = [np.eye(len(p)) if m == free else p[:, [r]] for m, p in enumerate(unexpected)]
            blocks.append(reduce(np.kron, parts))
    tangent = np.hstack(blocks)
    if measured is not None:
        Z, tangent = Z[measured.ravel()], tangent[measured.ravel()]
    left = Z - tangent @ np.linalg.lstsq(tangent, Z, rcond=1e-10)[0]
    return np.diag(np.linalg.inv(left.T @ left)) ** -0.5


def scatter_band(shape, share=0.2):
    """A diagonal band over this share of the last two modes."""
    distance = np.abs(np.linspace(0, 1, shape[-2])[:, None] - np.linspace(0, 1, shape[-1]) + 0.35)
    return np.broadcast_to(distance <= np.quantile(distance, share), shape)


def cosine(a, b):
    return np.abs(np.sum(a * b, axis=0)) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
