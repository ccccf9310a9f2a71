"""Precision and trueness of a method, from the results of a validation study.

These functions take concentrations, so they serve any model: pass what its ``predict`` returns.
"""

from fomlearn.validation._accuracy import accuracy_profile, predict_by_series
from fomlearn.validation._precision import precision
from fomlearn.validation._prediction import prediction_statistics

__all__ = ["accuracy_profile", "precision", "predict_by_series", "prediction_statistics"]
