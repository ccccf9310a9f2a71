"""scikit-learn estimators for chemical calibration, with their figures of merit."""

import importlib
from typing import Any

from fomlearn._addition.method import standard_addition
from fomlearn._compose.held_out import cross_val_figures
from fomlearn._compose.pipeline import Pipeline, make_pipeline
from fomlearn._compose.through_steps import figures_of_merit, lod_interval
from fomlearn._estimators.augmented import AugmentedPARAFACCalibrator
from fomlearn._estimators.calibrator_cv import CalibratorCV
from fomlearn._estimators.cls import CLSRegressor
from fomlearn._estimators.ils import ILSRegressor
from fomlearn._estimators.mcr import MCRALSCalibrator
from fomlearn._estimators.npls import NPLS
from fomlearn._estimators.parafac import PARAFACCalibrator
from fomlearn._estimators.parafac2 import PARAFAC2Calibrator
from fomlearn._estimators.pcr import PCRRegressor
from fomlearn._estimators.pls import PLSRegressor
from fomlearn._estimators.search import CalibratorSearchCV
from fomlearn._estimators.spectral_ridge import SpectralRidgeRegressor
from fomlearn._estimators.univariate import UnivariateCalibrator
from fomlearn._estimators.upls import UPLSRBL
from fomlearn._uncertainty.result import FiguresOfMerit
from fomlearn._version import __version__

__all__ = [
    "NPLS",
    "UPLSRBL",
    "AugmentedPARAFACCalibrator",
    "CLSRegressor",
    "CalibratorCV",
    "CalibratorSearchCV",
    "FiguresOfMerit",
    "ILSRegressor",
    "MCRALSCalibrator",
    "PARAFAC2Calibrator",
    "PARAFACCalibrator",
    "PCRRegressor",
    "PLSRegressor",
    "Pipeline",
    "SpectralRidgeRegressor",
    "UnivariateCalibrator",
    "__version__",
    "cross_val_figures",
    "figures_of_merit",
    "lod_interval",
    "make_pipeline",
    "standard_addition",
]

_MODULES = (
    "base",
    "datasets",
    "detection",
    "exceptions",
    "io",
    "metrics",
    "montecarlo",
    "noise",
    "plot",
    "preprocessing",
    "report",
    "sensitivity",
    "testing",
    "validation",
)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
