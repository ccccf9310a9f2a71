"""Simulated calibrations with a known truth, one for each estimator."""

import numpy as np
from sklearn.utils import Bunch

import fomlearn
from fomlearn import datasets

FIRST_ORDER = (
    "UnivariateCalibrator",
    "CLSRegressor",
    "ILSRegressor",
    "PCRRegressor",
    "PLSRegressor",
)
MULTILINEAR = ("PARAFACCalibrator", "UPLSRBL", "NPLS")
RUNS = ("MCRALSCalibrator", "PARAFAC2Calibrator", "AugmentedPARAFACCalibrator")


def scenario(name, n_interferents=0, shape=None, n_cal=30, seed=0):
    """True standards, true blanks, the analyte's unit signal in each blank, and a noise level."""
    if name in FIRST_ORDER:
        data = datasets.make_spectra(n_cal, 200, random_state=seed)
        channels = slice(5, None, 12) if name == "ILSRegressor" else slice(None)
        X, unit = data.X_cal_true[:, channels], data.spectra[0, channels]
        test, std = data.X_test_true[:, channels], 0.005
        if name == "UnivariateCalibrator":
            X, unit, test = data.y_cal[:, None], np.ones(1), data.y_test[:, None]
    elif name in MULTILINEAR:
        data = datasets.make_multilinear(
            shape or (24, 20), n_cal, 200, n_interferents=n_interferents, random_state=seed
        )
        X, test, std, unit = data.X_cal_true, data.X_test_true, 0.005, np.ones(())
        for profile in data.profiles:
            unit = np.multiply.outer(unit, profile[:, 0])
    else:
        cubes = name == "AugmentedPARAFACCalibrator"
        data = datasets.make_chromatograms(
            shape or ((30, 10, 8) if cubes else (60, 30)),
            n_cal,
            200,
            n_interferents=n_interferents,
            shift=0.03,
            shift_together=name == "PARAFAC2Calibrator",
            spectra="broad",
            random_state=seed,
        )
        X, test, std, unit = data.X_cal_true, data.X_test_true, 0.002, data.elution_test[..., 0]
        for profile in data.spectra:
            unit = np.multiply.outer(unit, profile[:, 0])
    blanks = test - (data.y_test * np.broadcast_to(unit, test.shape).T).T
    y = data.Y_cal if name == "CLSRegressor" else data.y_cal
    return Bunch(X=X, y=y, blanks=blanks, unit=unit, std=std)


def observed_rates(model, case, noise=None, **options):
    """`fomlearn.montecarlo.error_rates` for a scenario."""
    return fomlearn.montecarlo.error_rates(
        model,
        case.X,
        case.y,
        noise or case.std,
        blanks=case.blanks,
        analyte_signal=case.unit,
        **options,
    )
