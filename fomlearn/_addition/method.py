"""The public function, and the checks of its input."""

from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from fomlearn._addition.line import Responses, StandardAddition, extrapolate
from fomlearn._addition.readings import independent
from fomlearn._addition.responses import predicted, self_calibrated, warn_no_peak
from fomlearn._compose.steps import split
from fomlearn._core.detector import Detector, Source
from fomlearn._core.frames import Table
from fomlearn._core.input_checks import as_float, as_groups
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, reissue
from fomlearn._decisions.shared import error_rates
from fomlearn._estimators.parafac import PARAFACCalibrator


def standard_addition(
    X: Any,
    added: Any,
    model: Any = None,
    *,
    dilution: Any = 1.0,
    analyte: int | str | None = None,
    alpha: float | None = None,
    beta: float | None = None,
    groups: Any = None,
) -> StandardAddition:
    """The concentration in a sample whose matrix changes the sensitivity.

    Known amounts of analyte are added to aliquots (portions) of one sample. A straight line of
    response against added concentration is then extended to zero response. That corrects
    suppression and enhancement. Only a multiway model also corrects an interferent's own signal.

    Parameters
    ----------
    X : array-like of shape (n_aliquots, *sample_shape)
        The signals of three or more aliquots: a number, a spectrum or an array each. Without a
        fitted model, subtract the reagent blank first.
    added : array-like of shape (n_aliquots,)
        The concentration that the addition contributes to each solution as it was measured.
    model : estimator, pipeline or search, default=None
        A fitted model turns each signal into a response, and lets the matrix effect be tested.
        A multiway model that is not fitted is calibrated on the additions themselves, so that no
        external standards are needed. None uses a single signal as it is, and PARAFAC for arrays.
    dilution : float or array-like of shape (n_aliquots,), default=1.0
        The volume of each measured solution over the volume of sample in it.
    analyte : int or str, default=None
        The position or name of the added analyte, if the model has several.
    alpha, beta : float, default=None
        False-positive and false-negative rates. None takes the model's, or 0.05.
    groups : array-like of shape (n_aliquots,), default=None
        If some rows of ``X`` are repeated readings of one aliquot, a label for each row that names
        its aliquot. The readings of an aliquot are averaged, and count once.

    Returns
    -------
    StandardAddition
        ``prediction``, ``std``, ``dof``, ``interval(confidence)``
            The concentration in the undiluted sample, and its uncertainty.
        ``critical_level``, ``lod``, ``loq``, ``detected``
            The limits for this matrix and these additions, and the decision.
        ``outlier``
            True if the model flagged an aliquot. The figures then do not hold.
        ``recovery``, ``recovery_std``, ``matrix_effect_pvalue``
            The percentage of the additions that a fitted model finds, its standard error, and
            the p-value of the hypothesis that it is 100. They are NaN without a fitted model.
        ``added``, ``response``, ``intercept``, ``slope``, ``covariance``
            The points, scaled to the undiluted sample, their line, and its covariance matrix.

    Examples
    --------
    >>> found = standard_addition([0.595, 1.178, 1.763, 2.343], added=[0, 60, 120, 180])
    >>> round(found.prediction, 2), round(found.std, 2)
    (61.29, 0.19)
    """
    signals = Table(X).values
    design, n_modes = _design(len(signals), added, dilution), np.ndim(signals[0])
    final, groups = split(model)[1], _aliquots(groups, design)
    rates = error_rates(final, alpha, beta)
    if model is not None and _is_fitted(final):
        found = predicted(model, X if n_modes else signals[:, None], design, analyte)
    elif n_modes > 1 or _folds_samples(model):
        found = self_calibrated(PARAFACCalibrator(1) if model is None else model, X, design)
    elif model is not None:
        raise NotFittedError(
            "The model is not fitted. Only samples of two or more modes can do without external "
            "standards: fit it to standards first."
        )
    elif signals[0].size == 1:
        found = Responses(as_float(signals, allow_nan=False).ravel(), np.ones(len(design)))
        column = found.values[:, None]
        detector = Detector.of(column, design[:, 1], Source())
        warn_no_peak(detector.has_no_peak(column), found.values)
    else:
        raise ValueError(
            f"Each aliquot has {signals[0].size} channels, and one spectrum cannot show which part "
            "of it is the analyte's. Pass a model that was fitted to standards, or one channel at "
            "which only the analyte responds."
        )
    with quietly() as notes:  # a slope that is refused needs no remarks
        found, design = independent(found, design, groups)
    result = extrapolate(found, design, *rates)
    reissue(notes)
    return result


def _aliquots(groups: Any, design: Array) -> Array | None:
    groups = as_groups(groups, len(design))
    if groups is None:
        return None
    if len(np.unique(np.column_stack([groups, design]), axis=0)) > groups.max() + 1:
        raise ValueError(
            "Rows with one label in groups are readings of one aliquot, so they must have the "
            "same added and dilution. Give each aliquot a label of its own."
        )
    if groups.max() < 2:
        raise ValueError(
            f"Too few additions: groups names {groups.max() + 1} aliquots. A line and its error "
            "need at least 3, however often each is read."
        )
    return groups


def _is_fitted(final: Any) -> bool:
    try:
        check_is_fitted(final)
    except NotFittedError:
        return False
    return True


def _folds_samples(model: Any) -> bool:
    parameters = {} if model is None else model.get_params()
    return any(k.endswith("sample_shape") and v is not None for k, v in parameters.items())


def _design(n: int, added: Any, dilution: Any) -> Array:
    """Per aliquot, the share of its volume that is sample, and the added concentration."""
    added, dilution = np.asarray(added, dtype=float), np.asarray(dilution, dtype=float)
    if added.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"X and added must have the same length: X holds {n} aliquots, but added has shape "
            f"{added.shape}. Give one concentration per aliquot, with 0 for the sample itself."
        )
    if dilution.shape not in ((), (n,)):
        raise ValueError(
            f"dilution must be one number, or have the same length as X ({n}); got shape "
            f"{dilution.shape}."
        )
    if not np.all(np.isfinite(added) & (added >= 0)):
        raise ValueError("added must hold finite concentrations of zero or more.")
    if not np.all(np.isfinite(dilution) & (dilution >= 1)):
        raise ValueError(
            "dilution is the measured solution's volume over the volume of sample in it, so it "
            "must be 1 or more. For 5 mL made up to 25 mL it is 5."
        )
    level = added.ravel() * dilution
    if n < 3 or np.ptp(level) <= 1e-12 * level.max():
        raise ValueError(
            f"Too few additions: got {n} aliquot(s) at {len(np.unique(level))} level(s). A line "
            "and its error need at least 3 aliquots at 2 or more levels, and 5 are better."
        )
    return np.column_stack([np.ones(n) / dilution, added])
