"""From a linearization and the error model to the figures of merit."""

from collections.abc import Callable

import numpy as np

from fomlearn._core.records import Linearization, Model
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.typing import Array
from fomlearn._uncertainty.curves import steepnesses
from fomlearn._uncertainty.error_model import ErrorModel, Request
from fomlearn._uncertainty.outlier_limits import UNKNOWN_SIGNAL, UNUSUAL_BACKGROUND

#: Maps the gradient for some rows of the test set to the gradient with respect to raw signals.
PullBack = Callable[[slice, Array], Array]


def sensitivity(gradient: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / np.sqrt(squared_norm(gradient))


def figures(
    linear: Linearization, errors: ErrorModel, request: Request, raw: Array | None = None
) -> dict[str, Array]:
    """Every figure, by name. ``raw`` is the gradient for the signal before a pipeline's steps."""
    budget = errors.budget(linear, request, raw)
    std, dof = budget.std(linear.leverage, linear.prediction)
    if errors.response is not None:
        std = errors.response.widened(std, linear.prediction)
    critical, lod, loq = budget.limits(linear.blank_leverage)
    outlier, reason, limit = linear.outlier, linear.reason, linear.residual_limit
    if errors.outlier_limits is not None:
        limit = np.sqrt(errors.outlier_limits[0] * (1 + linear.leverage))
        unknown = linear.residual_std > limit
        outlier = unknown | (linear.blank_leverage > errors.outlier_limits[1])
        reason = np.where(unknown, UNKNOWN_SIGNAL, UNUSUAL_BACKGROUND)
    # The general reason: a multiway model could not resolve the sample, and any other not fit it.
    general = "could not be resolved" if linear.gradient.ndim > 3 else UNKNOWN_SIGNAL
    reason = np.where(outlier, np.where(np.equal(reason, ""), general, reason), "")
    margin = np.nan_to_num(3 * std)
    low, high = linear.prediction + margin, linear.prediction - margin
    own, steep = sensitivity(linear.gradient), steepnesses(errors.lines, linear.prediction)
    with np.errstate(divide="ignore"):
        values = {
            "prediction": linear.prediction,
            "std": std,
            "dof": dof,
            "sensitivity": own if raw is None else sensitivity(raw),
            "analytical_sensitivity": steep / np.sqrt(budget.signal),
            "selectivity": own / linear.unit_signal,
            "leverage": linear.leverage,
            "critical_level": critical,
            "lod": lod,
            "loq": loq,
            "detected": linear.prediction > critical,
            "above_lod": linear.prediction > np.maximum(lod, critical),
            "n_interferents": linear.n_interferents,
            "residual_std": linear.residual_std,
            "outlier": outlier,
            "residual_limit": limit,
            "reason": reason,
            "extrapolated": (low < errors.bounds[0]) | (high > errors.bounds[1]),
            "ambiguity": linear.ambiguity,
        }
    shape = linear.prediction.shape
    return {
        name: np.asarray(v) if np.shape(v) == shape else np.broadcast_to(v, shape)
        for name, v in values.items()
    }


def blank_limits(errors: ErrorModel, request: Request) -> tuple[Array, Array, Array]:
    return errors.blank_limits(request)


def assess_block(
    errors: ErrorModel,
    request: Request,
    pull_back: PullBack | None,
    model: Model,
    X: Array,
    rows: slice,
) -> dict[str, Array]:
    linear = model.linearize(X)
    return figures(linear, errors, request, pull_back(rows, linear.gradient) if pull_back else None)


def predict(model: Model, X: Array, rows: slice) -> tuple[Array, Array]:
    prediction, unresolved = model.predict(X)
    return prediction, np.broadcast_to(unresolved, prediction.shape)


def flags(model: Model, X: Array, rows: slice) -> tuple[Array, ...]:
    """The outlier flags and the numbers of interferents."""
    linear = model.linearize(X)
    return np.broadcast_arrays(linear.outlier, linear.n_interferents, linear.prediction)[:2]
