"""Our own pipeline, which sees the raw standards and so can vouch for its steps."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import pipeline
from sklearn.frozen import FrozenEstimator
from sklearn.utils.metaestimators import available_if

from fomlearn._checks.review import unchecked
from fomlearn._compose.chain_rule import transform
from fomlearn._compose.steps import fit_with_groups, projects, split
from fomlearn._compose.through_steps import figures_of_merit, leaking_step, lod_interval
from fomlearn._core.folds import among
from fomlearn._core.frames import Columns, check_axis
from fomlearn._core.input_checks import take
from fomlearn._core.intake import weighted_only
from fomlearn._core.records import Linearization, Standards
from fomlearn._core.storage import storable
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, reissue
from fomlearn._models.guarded import Domain, Guard
from fomlearn._uncertainty.cross_validation import cross_validate
from fomlearn._uncertainty.result import FiguresOfMerit
from fomlearn.base import BaseCalibrator


@storable("Pipeline")
class Pipeline(pipeline.Pipeline):
    """A scikit-learn `Pipeline` that also has the figures of merit. See `make_pipeline`."""

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Fit the steps and the estimator, and cross-validate all of them if a step uses ``y``."""
        with quietly() as notes:
            super().fit(copy.deepcopy(X), y, **params)
        steps, final = split(self)
        frozen = isinstance(self.steps[-1][1], FrozenEstimator)
        if frozen or not steps or not isinstance(final, BaseCalibrator):
            reissue(notes)
            return self
        groups, weights = (
            _given(name, params, self.steps[-1][0]) for name in ("groups", "sample_weight")
        )
        signals, projected = copy.deepcopy(X), None
        for position, step in enumerate(steps, -len(steps)):
            before, signals = copy.deepcopy(signals), step.transform(signals)
            if (
                not projected
                and final.capabilities.max_modes == 1
                and projects(step, before, signals)
            ):
                projected = position, np.asarray(before, dtype=float)
        with quietly():
            every = final._intake().standards(signals, y, groups, weights, final)
        standards = weighted_only(every)
        used = np.flatnonzero(np.ones(len(every.Y)) if every.weights is None else every.weights)
        final._guard = Guard(len(steps), Columns.of(X))
        if projected:
            domain = Domain.of(replace(standards, X=projected[1][used]))
            final._guard = replace(final._guard, position=projected[0], domain=domain)
        if len(standards.Y) > 3 and leaking_step(steps, final) is not None:
            plain = pipeline.Pipeline(self.steps)
            predict_fold = partial(_predict_fold, plain, take(X, used), take(y, used), standards)
            cv = among(final.cv, np.isin(np.arange(len(every.Y)), used))
            with quietly() as later:
                final._adopt(every, *cross_validate(predict_fold, standards, cv))
            notes = [note for note in dict.fromkeys(notes + later) if note[0] in final.warnings_]
        reissue(notes)
        return self

    @available_if(lambda self: hasattr(self.steps[-1][1], "predict"))
    def predict(self, X: Any, **params: Any) -> Any:
        """Transform the samples, and predict them with the last step."""
        steps, final = split(self)
        if (
            isinstance(final, BaseCalibrator)
            and final._guard
            and final._guard.n_steps == len(steps)
        ):
            check_axis(final._guard.columns, X)
        return super().predict(X, **params)

    def figures_of_merit(
        self, X: Any, signal_std: Any = None, *, n_replicates: int = 1
    ) -> FiguresOfMerit:
        """As `fomlearn.figures_of_merit`."""
        return figures_of_merit(self, X, signal_std, n_replicates=n_replicates)

    @property
    def lod_interval_(self) -> Array:
        """As `fomlearn.lod_interval`."""
        try:
            return lod_interval(self)
        except TypeError as error:  # scikit-learn probes attributes with hasattr
            raise AttributeError(str(error)) from error


def _given(name: str, params: dict[str, Any], last_step: str) -> Any:
    """An argument of the last step's ``fit``, as it is addressed with or without routing."""
    own = (
        value
        for key, value in params.items()
        if key.startswith(f"{last_step}__") and key.endswith(f"__{name}")
    )
    return next(own, params.get(name))


def _predict_fold(
    model: Any, X: Any, y: Any, standards: Standards, train: Array, test: Array
) -> tuple[Linearization, None]:
    with unchecked():
        inside = (
            None if each is None else each[train] for each in (standards.groups, standards.weights)
        )
        steps, final = split(fit_with_groups(model, take(X, train), take(y, train), *inside))
    return final._linearize(transform(steps, take(X, test))), None


def make_pipeline(
    *steps: Any, memory: Any = None, transform_input: Any = None, verbose: bool = False
) -> Pipeline:
    """Like scikit-learn's `make_pipeline`, with ``figures_of_merit`` and ``lod_interval_``.

    If a step uses ``y``, as a channel selection does, ``fit`` cross-validates the whole pipeline.
    If a step keeps only a few mixtures of the channels, as PCA does, samples are checked for
    outliers before it.

    Examples
    --------
    >>> import fomlearn
    >>> from sklearn.preprocessing import StandardScaler
    >>> data = fomlearn.datasets.make_spectra(random_state=0)
    >>> pipe = fomlearn.make_pipeline(StandardScaler(with_std=False), fomlearn.PLSRegressor())
    >>> pipe.fit(data.X_cal, data.y_cal).lod_interval_.round(3)
    array([0.008, 0.008])
    """
    named = pipeline.make_pipeline(*steps).steps
    return Pipeline(named, memory=memory, transform_input=transform_input, verbose=verbose)
