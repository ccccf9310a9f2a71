"""Cross-validation folds as boolean masks."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from fomlearn._core.memory import check_memory
from fomlearn._core.typing import Array


def make_folds(
    cv: Any, X: Array, Y: Array, groups: Array | None, most: int = 200
) -> tuple[Array, Array]:
    """Training and test masks, each of shape (n_folds, n_samples).

    By default each standard (or group) is left out in turn. Above ``most`` of them, folds are
    dealt along the sorted concentrations, so that the order of the samples does not matter. There
    are then ten folds, or ``most`` if that is under 200.
    """
    n = len(Y)
    if groups is not None and groups.max() < 1:
        raise ValueError("groups has a single label, so nothing can be held out. Label standards.")
    if cv is None:
        fold = np.arange(n) if groups is None else groups
        if fold.max() >= most:
            keys = [np.bincount(fold, key) for key in (np.nan_to_num(X[:, 0]), *Y.T)]
            fold = (np.argsort(np.lexsort(keys)) % (most if most < 200 else 10))[fold]
        test = fold == np.arange(fold.max() + 1)[:, None]
        return ~test, test
    from sklearn.model_selection import GroupKFold, check_cv  # slow to import

    if hasattr(cv, "__len__") and len(cv) and np.isscalar(next(iter(cv))):
        cv = _from_labels(np.asarray(cv), n)
    if groups is not None and isinstance(cv, Integral):
        cv = GroupKFold(min(int(cv), groups.max() + 1))
    splitter = check_cv(cv)
    n_folds = splitter.get_n_splits(X, Y, groups)
    check_memory(
        30.0 * n_folds * n, f"Cross-validating {n:,} samples in {n_folds:,} folds", "Use cv=10."
    )
    train, test = np.zeros((2, n_folds, n), dtype=bool)
    for i, (inside, outside) in enumerate(splitter.split(X, Y, groups)):
        train[i, inside] = test[i, outside] = True
        if groups is not None and np.intersect1d(groups[inside], groups[outside]).size:
            raise ValueError(
                "cv puts replicates of one group, or standards of one day, on both sides of a "
                "split. Use a group splitter such as GroupKFold, a number of folds, or cv=None."
            )
    return train, test


def _from_labels(labels: Array, n: int) -> list[tuple[Array, Array]]:
    folds = np.unique(labels)
    if labels.shape != (n,) or len(folds) < 2:
        raise ValueError(
            f"cv must be None, a number of folds, a splitter, pairs of training and test rows, or "
            f"a fold label for each of the {n} standards with at least two different labels."
        )
    return [(np.flatnonzero(labels != fold), np.flatnonzero(labels == fold)) for fold in folds]


def among(cv: Any, kept: Array) -> Any:
    """Folds that name rows, for the rows that the mask ``kept`` leaves. Any other cv stays."""
    if isinstance(cv, Iterator):  # it would serve for one fit only
        cv = list(cv)
    if cv is None or isinstance(cv, Integral) or hasattr(cv, "split") or kept.all():
        return cv
    pairs, position = list(cv), np.cumsum(kept) - 1
    if pairs and np.isscalar(pairs[0]):
        pairs = _from_labels(np.asarray(pairs), len(kept))
    rows = [[np.arange(len(kept))[each] for each in pair] for pair in pairs]
    folds = [[position[each[kept[each]]] for each in pair] for pair in rows]
    return [(train, test) for train, test in folds if len(test)]
