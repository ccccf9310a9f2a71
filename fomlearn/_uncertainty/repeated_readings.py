"""Repeated readings of one solution, which share the error of its preparation.

The share rho is their intraclass correlation. Averaging N readings leaves the part
``rho + (1 - rho) / N`` of one reading's variance.
"""

import numpy as np

from fomlearn._core.records import Standards
from fomlearn._core.typing import Array


def solutions(standards: Standards) -> Array | None:
    """A number for each composition within each group. These are readings of one solution."""
    if standards.groups is None:
        return None
    labels = standards.groups if standards.solutions is None else standards.solutions
    keys = np.column_stack([labels, standards.Y])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def repeated(standards: Standards, rows: Array) -> Array | None:
    """For these rows, a number for each solution on each day. None if no two rows have the same."""
    same = solutions(standards)
    if same is None:
        return None
    numbers = (same * len(same) + np.asarray(standards.groups))[rows]
    return numbers if len(np.unique(numbers)) < len(numbers) else None


def shared_part(errors: Array, groups: Array | None) -> tuple[float, float]:
    """The share rho, and how many other readings an average reading shares it with."""
    if groups is None or not errors.any():
        return 0.0, 0.0
    sizes = np.bincount(groups)
    pairs = float(sizes @ (sizes - 1))
    if not pairs:
        return 0.0, 0.0
    covariance = (np.sum(np.bincount(groups, errors) ** 2) - errors @ errors) / pairs
    return float(np.clip(covariance / np.mean(errors**2), 0, 1)), pairs / errors.size


def effective_size(errors: Array, groups: Array | None) -> float:
    """How many independent errors these are worth for estimating a variance.

    Readings count in full where their errors are independent, and once where they are shared.
    """
    share, others = shared_part(errors, groups)
    return errors.size / (1 + share**2 * others)
