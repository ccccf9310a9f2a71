"""The steps of every ``fit``: calibrate, describe the errors, check them, and keep the result."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fomlearn._calibration.access import calibrated, request_of
from fomlearn._calibration.record import FitArguments, Fitted, PipelineFlag
from fomlearn._checks.review import Review, review, warn_of
from fomlearn._checks.standards_table import Check
from fomlearn._core.fingerprints import fingerprints
from fomlearn._core.folds import among
from fomlearn._core.intake import Layout, used_only
from fomlearn._core.records import Calibration, Linearization, PredictionErrors, Standards
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, reissue
from fomlearn._core.weights import POWERS
from fomlearn._models.guarded import completed, predict_own_fold
from fomlearn._uncertainty.bias import lifts_blanks
from fomlearn._uncertainty.figures import sensitivity
from fomlearn._uncertainty.outlier_limits import residual_limit
from fomlearn._uncertainty.stated_variance import with_stated_variance
from fomlearn._weighting.selection import fit_weighted
from fomlearn._weighting.standards import WeightedFit
from fomlearn._weighting.whitening import Whitening

#: The estimator that a search has chosen and is fitting, and the optimism of that choice.
_winner: ContextVar[tuple[Any, Array | None]] = ContextVar("winner", default=(None, None))


@dataclass(frozen=True)
class _Calibrator:
    """Calls an estimator's ``fit_model``, always on a copy, so that no trial leaves a trace."""

    estimator: Any
    #: The folds for these standards. They stand in for the estimator's own ``cv``.
    cv: Any

    def calibrate(self, standards: Standards) -> Calibration:
        if self.estimator.weighting != "auto":
            return self._fit_once(standards)
        runs = self.estimator.capabilities.ragged
        return fit_weighted(self._fit_once, standards, self.cv, runs)

    def refit(self, subset: Standards) -> Calibration:
        return self._for_subset(subset).calibrate(subset)

    def _for_subset(self, subset: Standards) -> "_Calibrator":
        """Folds that name rows would not suit other standards."""
        suits = isinstance(self.cv, int) and subset.groups is None
        return replace(self, cv=self.cv if suits else None)

    def _fit_once(
        self, standards: Standards, whitening: Whitening | None = None, is_subset: bool = False
    ) -> Calibration:
        worker = copy.copy(self.estimator)
        worker.cv = self._for_subset(standards).cv if is_subset else self.cv
        if whitening is not None and worker.known_spectra is not None:
            worker.known_spectra = np.asarray(worker.known_spectra) * whitening.scales[-1]
        before = dict(vars(worker))
        found = worker.fit_model(standards)
        set_on_self = {
            name: value
            for name, value in vars(worker).items()
            if name not in before or value is not before[name]
        }
        if not isinstance(found, Calibration):
            predict_fold = partial(predict_own_fold, worker.fit_model, standards)
            found = completed(found, standards, predict_fold, worker.cv, worker.n_jobs)
        return replace(found, attributes={**set_on_self, **found.attributes})


@contextmanager
def after_choice(estimator: Any, optimism: Array | None) -> Iterator[None]:
    """Make this estimator's fit allow for a search that chose it. None stands for no choice."""
    token = _winner.set((estimator, optimism))
    try:
        yield
    finally:
        _winner.reset(token)


def _as_chosen(estimator: Any, found: Calibration, standards: Standards) -> Calibration:
    """A winner has errors that luck has lowered, and it may have won by shrinking."""
    winner, optimism = _winner.get()
    if winner is not estimator or optimism is None:
        return found
    found = replace(found, optimism=found.optimism * optimism)
    if len(standards.sample_shape) > 1:  # the multiway models see to their own shrinkage
        return found
    for errors, c, factor in zip(found.errors, standards.Y.T, np.ravel(found.optimism)):
        is_inverse = errors and errors.held_out and errors.design is not None
        if errors and is_inverse and lifts_blanks(errors, c, factor):
            return replace(found, may_be_biased=True, choices=())
    return found


def forget(estimator: Any) -> None:
    """Take away all that the last fit left, so that none of it outlives the next."""
    last = vars(estimator).pop("_fitted", None)
    for name in last.published if last else ():
        vars(estimator).pop(name, None)


def fit_standards(estimator: Any, every: Standards) -> None:
    """Calibrate the estimator. ``every`` includes the standards that are not used."""
    request = request_of(estimator)  # this refuses bad settings before a long fit
    standards = with_stated_variance(used_only(every))
    calibrator = _Calibrator(estimator, among(estimator.cv, every.used))
    found = _as_chosen(estimator, calibrator.calibrate(standards), standards)
    reviewed = review(found, standards, every, request, calibrator.refit)
    _keep(estimator, reviewed, found, standards, every)


def adopt_errors(
    estimator: Any, every: Standards, errors: list[PredictionErrors], blank_leverage: Array
) -> None:
    """Replace a fitted estimator's own errors by those of the whole pipeline that it ends."""
    own = calibrated(estimator).record
    assert own.arguments is not None
    standards = with_stated_variance(used_only(every))
    if (weighted := own.arguments.weighted_fit) is not None:
        errors = weighted.applied_to(errors)
    lowest = np.min(own.errors.blanks.blank_leverage, axis=0)
    highest = np.maximum(blank_leverage.max(axis=0), lowest)
    gradient = own.errors.blanks.gradient[0]
    found = Calibration(
        model=own.model,
        errors=errors,
        blanks=Linearization.of_blanks(gradient, np.column_stack([lowest, highest])),
        residual_variance=own.errors.residual_variance,
        residual_dof=own.errors.residual_dof,
        noise_inflation=own.errors.noise_inflation,
        separates_analytes=True,
        may_be_biased=True,
    )
    found = _as_chosen(estimator, found, standards)
    with quietly() as collected:
        reviewed = review(found, standards, every, request_of(estimator), refit=None)
    _keep(estimator, reviewed, found, standards, every)
    calibrated(estimator).update(
        published=own.published,
        covers_steps=True,
        pipeline_notes=own.pipeline_notes,
        pipeline_flag=_pipeline_flag(errors, lowest, highest) if gradient.ndim == 2 else None,
    )
    void = {each.message for each in own.checks or ()}
    kept = [message for message in estimator.warnings_ if message not in void]
    estimator.warnings_ = kept + [message for message, _ in collected]
    reissue(collected)


def add_checks(estimator: Any, checks: list[Check]) -> None:
    """Keep and report what a pipeline has found in the raw standards."""
    fitted = calibrated(estimator)
    fitted.update(checks=[*checks, *(fitted.record.checks or ())])
    with quietly() as collected:
        warn_of(checks)
    estimator.warnings_ = [message for message, _ in collected] + estimator.warnings_
    reissue(collected)


def _pipeline_flag(errors: list[PredictionErrors], lowest: Array, highest: Array) -> PipelineFlag:
    """A step that has seen y also makes the standards' signal residuals too small."""
    variances = [np.square(each.residual_std) / (1 + each.leverage) for each in errors]
    limits = [residual_limit(each, 0.0) if each.any() else np.inf for each in variances]
    return PipelineFlag(
        residual_variance=np.array(limits), blank_leverage=lowest + 4 * (highest - lowest) + 1
    )


def _keep(
    estimator: Any, reviewed: Review, found: Calibration, standards: Standards, every: Standards
) -> None:
    """Publish what follows from a calibration that has been checked."""
    errors = reviewed.errors
    layout = Layout(every.sample_shape, every.y_is_vector, every.columns)
    lowest, highest = np.asarray(errors.blanks.blank_leverage)
    attributes = {
        "sensitivity_": layout.like_y(sensitivity(errors.blanks.gradient)[0]),
        "h0_min_": layout.like_y(lowest),
        "h0_max_": layout.like_y(highest),
        "variance_grows_": layout.like_y([bool(each and each.varies) for each in errors.functions]),
        "error_dof_": layout.like_y(errors.observed.dof),
        "lod_interval_": layout.as_interval(reviewed.limits.lod),
        "loq_interval_": layout.as_interval(reviewed.limits.loq),
        **found.attributes,
    }
    vars(estimator).update(attributes)
    estimator._fitted = Fitted(
        model=found.model,
        errors=errors,
        layout=layout,
        published=tuple(attributes),
        table=reviewed.table._shaped_like(every, every.used),
        checks=reviewed.checks,
        without_suspects=reviewed.without_suspects,
        arguments=FitArguments(
            groups=every.given_groups,
            days=every.days,
            sample_weight=_sample_weight(estimator, every),
            weighted_fit=WeightedFit.of(found, standards),
        ),
        fingerprints=fingerprints(standards.X),
        detector=every.detector,
    )


def _sample_weight(estimator: Any, every: Standards) -> Array | str | None:
    if estimator.weighting in POWERS:
        return None
    return ("1/x", "1/x2")[every.weight_power - 1] if every.weight_power else every.weights
