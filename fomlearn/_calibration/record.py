"""All that an estimator keeps of a fit, beside its public attributes."""

from dataclasses import replace

import numpy as np

from fomlearn._checks.standards_table import Check, StandardsTable
from fomlearn._core.detector import Detector
from fomlearn._core.frames import Columns
from fomlearn._core.intake import Layout
from fomlearn._core.records import Linearization, Model
from fomlearn._core.storage import record
from fomlearn._core.typing import Array, Samples
from fomlearn._models.domain import Domain
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.outlier_limits import UNKNOWN_SIGNAL, UNUSUAL_BACKGROUND
from fomlearn._weighting.standards import WeightedFit


@record("Guard")
class PipelineNotes:
    """What our pipeline noted about the raw standards, for the checks that its steps would void."""

    n_steps: int
    columns: Columns | None
    #: The step before which the domain applies, counted back from the estimator.
    position: int = 0
    domain: Domain | None = None
    detector: Detector = Detector()
    #: The shape of a raw standard. Samples of another shape have skipped some of the steps.
    sample_shape: tuple[int, ...] = ()

    def suits(self, raw: Samples) -> bool:
        skip = int(len(self.sample_shape) > 1)  # runs may differ in length
        return bool(raw[0].shape[skip:] == self.sample_shape[skip:])


@record("PipelineFlag")
class PipelineFlag:
    """Bounds from the held-out standards of a whole pipeline, which replace the model's flag."""

    residual_variance: Array
    blank_leverage: Array

    def applied_to(self, linear: Linearization) -> Linearization:
        limit = np.sqrt(self.residual_variance * (1 + linear.leverage))
        unknown = linear.residual_std > limit
        return replace(
            linear,
            outlier=unknown | (linear.blank_leverage > self.blank_leverage),
            reason=np.where(unknown, UNKNOWN_SIGNAL, UNUSUAL_BACKGROUND),
            residual_limit=limit,
        )


@record("FitArguments")
class FitArguments:
    """What reached ``fit``, under whichever name. A pipeline cross-validates with the same."""

    groups: Array | None
    days: Array | None
    sample_weight: Array | str | None
    weighted_fit: WeightedFit | None


@record("Fitted")
class Fitted:
    """An older format may lack what has a default."""

    model: Model
    errors: ErrorModel
    layout: Layout
    #: The names of the attributes that this fit set on the estimator.
    published: tuple[str, ...]
    table: StandardsTable | None = None
    checks: list[Check] | None = None
    #: The model of the standards that are no suspects. Its outlier flag is unharmed by them.
    without_suspects: Model | None = None
    arguments: FitArguments | None = None
    #: What tells the standards' signals from any others.
    fingerprints: Array | None = None
    pipeline_notes: PipelineNotes | None = None
    #: Whether the errors come from cross-validating a whole pipeline.
    covers_steps: bool = False
    pipeline_flag: PipelineFlag | None = None
    detector: Detector = Detector()
