"""The held-out errors of a model that brings none of its own."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from fomlearn._core.folds import make_folds
from fomlearn._core.parallel import run
from fomlearn._core.records import Linearization, PredictionErrors, Standards, joined
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, warn
from fomlearn.exceptions import NoiseWarning

# How rarely random folds must be as one-sided as the given ones, for a number of folds to be dealt
# anew, which costs nothing, and for other folds to be warned of.
_DEAL_LEVEL, _WARN_LEVEL = 0.2, 0.005


#: Fits the standards in the first rows, and predicts those in the second. It also gives what
#: `bias.ladder` finds for them, or None.
PredictFold = Callable[[Array, Array], tuple[Linearization, Array | None]]


def cross_validate(
    predict_fold: PredictFold, standards: Standards, cv: Any, n_jobs: int | None = None
) -> tuple[list[PredictionErrors], Array]:
    """Each analyte's held-out errors, and the blank leverages that go with them."""
    (train, test), Y = _folds(standards, cv), standards.Y
    arguments = ((predict_fold, *map(np.flatnonzero, pair)) for pair in zip(train, test))
    parts, climbed = zip(*run(_quiet_fold, arguments, len(test), n_jobs))
    found, rows = joined(list(parts)), np.nonzero(test)[1]
    if not np.isfinite(found.prediction).all():
        raise ValueError("A held-out standard got no finite prediction. Check the model and cv.")
    ladders: Any = [None] * Y.shape[1]
    if all(each is not None for each in climbed):
        ladders = np.concatenate(climbed).swapaxes(0, 1)
    leverage, blank, spread = (
        np.broadcast_to(values, found.prediction.shape)
        for values in (found.leverage, found.blank_leverage, found.residual_std)
    )
    columns = zip((found.prediction - Y[rows]).T, leverage.T, spread.T, ladders)
    errors = [PredictionErrors(e, h, 2, rows, residual_std=s, ladder=z) for e, h, s, z in columns]
    return errors, blank


def _folds(standards: Standards, cv: Any) -> tuple[Array, Array]:
    """Folds whose errors stand for those of the final model, or else a warning."""
    key, Y = np.array([[np.nansum(sample)] for sample in standards.X]), standards.Y
    groups = standards.groups
    folds = make_folds(cv, key, Y, groups, most=20)
    if isinstance(cv, Integral) and _chance_of_sorting(*folds, Y) < _DEAL_LEVEL:
        dealt = (np.arange(len(Y)) if groups is None else groups) % cv
        folds = make_folds(dealt, key, Y, groups)
    if cv is not None and _chance_of_sorting(*folds, Y) < _WARN_LEVEL:
        warn(
            "The folds of cv follow the concentration, as when standards are sorted by it. Some "
            "are then predicted from far away, or not at all, so std and the limits do not hold. "
            "Use cv=None, or a splitter that shuffles.",
            NoiseWarning,
        )
    return folds


def _chance_of_sorting(train: Array, test: Array, Y: Array) -> float:
    """A bound on the chance that random folds keep an end of the range as wholly to one side."""
    untested, chances = ~test.any(axis=0), []
    for c in Y.T:
        ranges = ((c[one], c[other]) for one, other in zip(test, train))
        if not any(np.any((a >= b.min()) & (a <= b.max())) for a, b in ranges):
            return 0.0  # no standard at all is predicted from both sides
    for c in (*Y.T, *-Y.T):
        for one, other in (*zip(test, train), (untested, ~untested)):
            beyond = len(np.unique(c[one & (c < c[other].min(initial=np.inf))]))
            sizes = one.sum(), one.sum() + other.sum()
            logs = special.gammaln(np.add(sizes, 1)) - special.gammaln(np.add(sizes, 1 - beyond))
            chances.append(np.exp(logs[0] - logs[1]))
    return float(min(chances) * 2 * len(test) * Y.shape[1])


def _quiet_fold(predict_fold: PredictFold, *rows: Array) -> tuple[Linearization, Array | None]:
    """Warnings about a model that nobody will use would pass for warnings about the final one."""
    with quietly():
        found, ladder = predict_fold(*rows)
    return replace(found, gradient=np.zeros((1, found.prediction.shape[1], 0))), ladder
