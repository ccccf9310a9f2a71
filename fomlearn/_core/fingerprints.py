"""Whether a model that was fitted elsewhere has seen these very samples."""

from functools import lru_cache
from typing import Any

import numpy as np

from fomlearn._core.typing import Array, Samples

# Two measurements never agree this well, and two computations from one always do.
_SAME = 1e-9


def fingerprints(X: Samples) -> Array:
    """Per sample, three sums of its cells. The first is its length, which the others stay below."""
    if isinstance(X, list):
        return np.concatenate([fingerprints(run[None]) for run in X])
    flat = X.reshape(len(X), -1)
    squares = np.vecdot(flat, flat)
    if np.isnan(squares).any():
        return fingerprints(np.nan_to_num(flat))
    return np.column_stack([np.sqrt(squares), (_waves(flat.shape[1]) @ flat.T).T])


@lru_cache(1)
def _waves(size: int) -> Array:
    return np.cos(np.outer([1.0, 2.5], np.arange(size))) / np.sqrt(size)


def among(prints: Array, known: Array) -> Array:
    """Which of these fingerprints are known. A sample without any signal is like no other."""
    return np.array(
        [np.any(np.abs(known - each).max(axis=1) < _SAME * each[0]) for each in prints], dtype=bool
    )


def kept_samples(regressor: Any, X: Array) -> Array:
    """The fingerprints of any samples like X that it stores, as kernels and neighbours do."""
    arrays = [each for each in vars(regressor).values() if isinstance(each, np.ndarray)]
    alike = [each for each in arrays if each.dtype.kind == "f" and each.shape[1:] == X.shape[1:]]
    return np.concatenate([np.empty((0, 3)), *(fingerprints(each) for each in alike if len(each))])


def fitted_to(errors: Array) -> bool:
    """Whether the errors sum to zero, as those of a least-squares fit do in its own standards."""
    varied = len(np.unique(np.abs(errors))) > len(errors) / 2  # steps cancel by chance
    return varied and bool(np.all(np.abs(errors.mean(axis=0)) < 1e-7 * errors.std(axis=0)))
