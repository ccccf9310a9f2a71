"""Plots of fitted estimators, pipelines and searches. They need the ``plot`` extra.

Make each with its ``from_estimator``, which computes and draws. ``plot(ax=...)`` draws again.
"""

from fomlearn.plot._accuracy import AccuracyProfileDisplay
from fomlearn.plot._addition import StandardAdditionDisplay
from fomlearn.plot._components import ComponentsDisplay
from fomlearn.plot._detection import CharacteristicCurveDisplay, DetectionDisplay
from fomlearn.plot._line import CalibrationLineDisplay
from fomlearn.plot._outliers import OutlierDisplay
from fomlearn.plot._peaks import PeakDisplay
from fomlearn.plot._profiles import ProfilesDisplay
from fomlearn.plot._scores import ScoresDisplay
from fomlearn.plot._search import SearchDisplay
from fomlearn.plot._standards import StandardsDisplay
from fomlearn.plot._trueness import JointConfidenceDisplay, PredictionDisplay

__all__ = [
    "AccuracyProfileDisplay",
    "CalibrationLineDisplay",
    "CharacteristicCurveDisplay",
    "ComponentsDisplay",
    "DetectionDisplay",
    "JointConfidenceDisplay",
    "OutlierDisplay",
    "PeakDisplay",
    "PredictionDisplay",
    "ProfilesDisplay",
    "ScoresDisplay",
    "SearchDisplay",
    "StandardAdditionDisplay",
    "StandardsDisplay",
]
