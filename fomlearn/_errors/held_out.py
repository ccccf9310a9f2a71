"""The variance of a prediction, from the errors that a model makes in the standards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fomlearn._compose.parallel import run
from fomlearn._errors.folds import make_folds
from fomlearn._records import Linearization, PredictionErrors, Standards
from fomlearn._storage import record
from fomlearn._typing import Array
from fomlearn._validation import quietly


@record
class Scatter:
    """Per analyte, one sample's own error variance and its dof. Zero dof means no estimate."""

    variance: Array
    dof: Array

    @classmethod
    def of(cls, errors: Sequence[PredictionErrors | None], groups: Array | None) -> Self:
        return cls(*np.transpose([effective_variance(each, groups) for each in errors]))

    @property
    def exists(self) -> bool:
        return bool(np.all(self.dof > 0))


@dataclass(frozen=True)
class Fold:
    train: Array
    test: Array
    found: Linearization


def cross_validate(
    predict_fold: Callable[[Array, Array], Linearization],
    standards: Standards,
    cv: Any,
    n_jobs: int | None = None,
    finish: Callable[[Fold], Linearization] = lambda fold: fold.found,
) -> tuple[list[PredictionErrors], Array]:
    """Each analyte's held-out errors, and the blank leverages that go with them."""
    X, Y = standards.X, standards.Y
    key = np.array([[np.nansum(sample)] for sample in X])
    masks = make_folds(cv, key, Y, standards.groups, most=20)
    pairs = [(np.flatnonzero(train), np.flatnonzero(test)) for train, test in zip(*masks)]
    arguments = ((predict_fold, *pair) for pair in pairs)
    parts = [
        finish(Fold(*pair, found))
        for found, pair in zip(run(_quiet_fold, arguments, len(pairs), n_jobs), pairs)
    ]
    predicted, leverage, blank, spread = (
        np.concatenate([np.broadcast_to(getattr(p, name), p.prediction.shape) for p in parts])
        for name in ("prediction", "leverage", "blank_leverage", "residual_std")
    )
    if not np.isfinite(predicted).all():
        raise ValueError("A held-out standard got no finite prediction. Check the model and cv.")
    rows = np.nonzero(masks[1])[1]
    columns = zip((predicted - Y[rows]).T, leverage.T, spread.T)
    return [PredictionErrors(e, h, 2, rows, residual_std=s) for e, h, s in columns], blank


def _quiet_fold(predict_fold: Callable[..., Linearization], *rows: Array) -> Linearization:
    """Warnings about a model that nobody will use would pass for warnings about the final one."""
    with quietly():
        return predict_fold(*rows)


def effective_variance(found: PredictionErrors | None, groups: Array | None) -> tuple[float, float]:
    """Boque's effective variance from held-out errors, or the usual one from residuals; and dof."""
    if found is None:
        return np.nan, 0.0
    scaled = found.scaled / np.sqrt(1 + found.leverage) if found.held_out else found.scaled
    tested, first = np.unique(found.rows, return_index=True)
    size = effective_size(scaled[first], None if groups is None else groups[tested])
    dof = max(size - found.n_parameters, 1.0)
    return float(np.mean(scaled**2) * (1 if found.held_out else size / dof)), dof


def effective_size(errors: Array, groups: Array | None) -> float:
    """How many independent errors these are worth for estimating a variance.

    Replicates count in full where their errors are independent, and once where they are shared.
    """
    if groups is None or not errors.any():
        return float(errors.size)
    sizes = np.bincount(groups)
    pairs = float(sizes @ (sizes - 1))
    if not pairs:
        return float(errors.size)
    shared = (np.sum(np.bincount(groups, errors) ** 2) - errors @ errors) / pairs
    correlation = np.clip(shared / np.mean(errors**2), 0, 1)
    return float(errors.size / (1 + correlation**2 * pairs / errors.size))
