"""Sensitivity and the lowest possible error from profiles alone, to plan an experiment."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fomlearn._core.input_checks import check_count
from fomlearn._core.memory import check_memory
from fomlearn._core.signal_noise import as_noise, cell_std
from fomlearn._core.typing import Array
from fomlearn._solvers import tensor

__all__ = ["lowest_error", "multilinear_sensitivity", "run_sensitivity"]


def multilinear_sensitivity(
    expected: Sequence[ArrayLike], unexpected: Sequence[ArrayLike] | None = None
) -> Array:
    """Sensitivity to each calibrated compound in multilinear data of any order.

    Parameters
    ----------
    expected : sequence of array-like of shape (size of the mode, n_calibrated)
        The calibrated compounds' profiles, a matrix per mode. Their outer product is the signal
        at unit concentration, so with unit columns the result is the selectivity.
    unexpected : sequence of array-like of shape (size of the mode, n_interferents), default=None
        The interferents' profiles, at any scale.

    Returns
    -------
    ndarray of shape (n_calibrated,)
        Zero for a compound that the others can mimic.

    Examples
    --------
    >>> analyte = [[1.0, 1.0, 0.0], [3.0, 4.0]]
    >>> interferent = [[0.0, 1.0, 1.0], [1.0, 0.0]]
    >>> multilinear_sensitivity(analyte).round(2)
    array([7.07])
    >>> multilinear_sensitivity(analyte, interferent).round(2)
    array([4.9])
    """
    known = _as_profiles(expected, "expected")
    unknown = [] if unexpected is None else _as_profiles(unexpected, "unexpected")
    if unknown and [len(p) for p in unknown] != [len(p) for p in known]:
        raise ValueError(
            f"expected has modes of sizes {[len(p) for p in known]}, but unexpected has "
            f"{[len(p) for p in unknown]}. Give a matrix per mode, with a column per compound."
        )
    known, norms = map(list, zip(*map(tensor.unit_columns, known)))
    if not unknown or not unknown[0].size:
        normal = np.prod([profile.T @ profile for profile in known], axis=0)
    elif len(known) == 1:
        raise ValueError(
            "One mode gives no second-order advantage: list the interferent as expected."
        )
    else:
        normal = _projected_gram(known, [tensor.unit_columns(p)[0] for p in unknown])
    values, vectors = np.linalg.eigh(normal)
    variance = np.sum(vectors**2 / np.maximum(values, 1e-20), axis=1)
    return np.where(variance < 1e14, variance**-0.5, 0) * np.prod(norms, axis=0)


def run_sensitivity(
    expected: Sequence[ArrayLike], unexpected: Sequence[ArrayLike] | None = None, *, n_times: int
) -> Array:
    """The published sensitivity of MCR-ALS and augmented PARAFAC, from the spectra alone.

    It is Olivieri, Bortolato and Allegrini's figure for an area that is summed over the whole
    run. fomlearn's estimators also use where the compounds elute, and can be more sensitive.

    Parameters
    ----------
    expected : sequence of array-like of shape (size of the mode, n_calibrated)
        The calibrated compounds' profiles in each mode but time: one matrix for MCR-ALS, and two
        or more for augmented PARAFAC. Their outer product is the signal at unit concentration,
        summed over time.
    unexpected : sequence of array-like of shape (size of the mode, n_interferents), default=None
        The interferents' profiles, at any scale.
    n_times : int
        The number of time points in one run.

    Returns
    -------
    ndarray of shape (n_calibrated,)

    Examples
    --------
    >>> run_sensitivity([[30.0, 40.0]], n_times=25)
    array([10.])
    >>> run_sensitivity([[30.0, 40.0]], [[1.0, 0.0]], n_times=25)
    array([8.])
    """
    check_count(n_times, "n_times", 1, auto=False)
    known = _as_profiles(expected, "expected")
    count = known[0].shape[1]
    if len(known) == 1 and unexpected is not None:
        unknown = _as_profiles(unexpected, "unexpected")
        if [len(each) for each in unknown] == [len(known[0])]:
            # Only the space that the interferents span matters, and they need not be distinct.
            spectra = tensor.unit_columns(unknown[0])[0]
            basis, values, _ = np.linalg.svd(spectra, full_matrices=False)
            known, unexpected = [np.hstack([known[0], basis[:, values > 1e-12]])], None
    return multilinear_sensitivity(known, unexpected)[:count] / np.sqrt(n_times)


def lowest_error(
    expected: Sequence[ArrayLike], signal_std: Any, unexpected: Sequence[ArrayLike] | None = None
) -> Array:
    """The lowest standard error that any unbiased method can reach: the Cramer-Rao bound.

    It assumes that the calibrated profiles are known exactly, and that the noise is normal.
    Compare it with ``std`` to see how much weighting or more standards could still gain. The
    lowest LOD is 3.29 times the bound, for 5% false positives and 5% false negatives.

    Parameters
    ----------
    expected : sequence of array-like of shape (size of the mode, n_calibrated)
        The calibrated compounds' profiles, a matrix per mode, whose outer product is the signal at
        unit concentration. For spectra, pass ``[spectra.T]``.
    signal_std : float, array or NoiseEstimate
        The noise, as one number, per cell, or with its covariance.
    unexpected : sequence of array-like of shape (size of the mode, n_interferents), default=None
        The interferents' profiles, at any scale. A test sample must show them by itself.

    Returns
    -------
    ndarray of shape (n_calibrated,)
        In concentration units. It is infinite for a compound that the others can mimic.

    Examples
    --------
    >>> spectrum = [[3.0, 4.0]]
    >>> lowest_error(spectrum, 0.5), lowest_error(spectrum, [0.05, 0.5]).round(3)
    (array([0.1]), array([0.017]))
    """
    if isinstance(expected, np.ndarray) and expected.ndim < 3:
        raise ValueError(
            "expected is a list with a matrix per mode. For spectra in rows, pass [spectra.T]."
        )
    noise, white = as_noise(signal_std), multilinear_sensitivity(expected, unexpected)
    if noise is None:
        raise ValueError("signal_std must state the noise: a number, an array or a NoiseEstimate.")
    if noise.kind == "pooled":
        return np.where(white > 0, noise.std / np.where(white > 0, white, 1), np.inf)
    known = _as_profiles(expected, "expected")
    shape = tuple(map(len, known))
    variances = cell_std(noise, shape) ** 2
    if noise.factors is not None:
        variances = noise._independent_variance().ravel()
    if not variances.all():
        raise ValueError(
            "signal_std leaves some cells without noise of their own, so the bound would be zero. "
            "Leave such cells out. A covariance from replicates always does so: measure the "
            "noise with kind='channel', or state a NoiseEstimate whose std exceeds its factors."
        )
    unknown = [] if unexpected is None else _as_profiles(unexpected, "unexpected")
    columns = np.hstack([tensor.khatri_rao(known), *_tangents(unknown)])
    columns = columns / np.sqrt(variances)[:, None]
    if noise.factors is not None:
        shared = noise.factors.reshape(len(noise.factors), -1) / np.sqrt(variances)
        _, values, axes = np.linalg.svd(shared, full_matrices=False)
        columns -= axes.T * (1 - 1 / np.sqrt(1 + values**2)) @ (axes @ columns)
    own, others = np.hsplit(columns, [len(white)])
    if others.size:
        others = tensor.unit_columns(others)[0]
        own = own - others @ np.linalg.lstsq(others, own, rcond=1e-10)[0]
    found = multilinear_sensitivity([own]) * (white > 0)
    return np.where(found > 0, 1 / np.where(found > 0, found, 1), np.inf)


def _tangents(profiles: list[Array]) -> list[Array]:
    """Columns that span every small change of these profiles, a block per mode."""
    blocks, sizes = [], [len(each) for each in profiles]
    for mode, own in enumerate(profiles):
        needed = 3.0 * np.prod(sizes) * sum(sizes) * own.shape[1]
        check_memory(needed, "The bound with interferents", "Bin the profiles and the noise.")
        repeated = [np.repeat(each, len(own), axis=1) for each in profiles]
        repeated[mode] = np.tile(np.eye(len(own)), own.shape[1])
        blocks.append(tensor.khatri_rao(repeated))
    return blocks


def _as_profiles(profiles: Sequence[ArrayLike], name: str) -> list[Array]:
    matrices = [np.asarray(profile, dtype=float) for profile in profiles]
    matrices = [matrix[:, None] if matrix.ndim == 1 else matrix for matrix in matrices]
    shapes = [matrix.shape for matrix in matrices]
    if any(len(shape) != 2 for shape in shapes) or len({shape[1] for shape in shapes}) != 1:
        raise ValueError(
            f"{name} needs a matrix per mode, with a column per compound; got shapes {shapes}."
        )
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError(f"{name} holds NaN or infinity. Leave unmeasured channels out.")
    return matrices


def _projected_gram(known: list[Array], unknown: list[Array]) -> Array:
    """Z'PZ, where P projects off the interferents' tangent space, from small matrices only.

    Each mode splits into the span of the interferents' profiles and the rest. The tangent space
    reaches outside that span in at most one mode at a time.
    """
    inside, outside, small = [], [], []
    for profile, other in zip(known, unknown):
        basis, values, _ = np.linalg.svd(other, full_matrices=False)
        basis = basis[:, values > 1e-12 * values[0]]
        inside.append(basis.T @ profile)
        rest = profile - basis @ inside[-1]
        outside.append(rest.T @ rest)
        small.append(basis.T @ other)
    grams = [(part.T @ part, rest) for part, rest in zip(inside, outside)]
    normal = sum(
        np.prod([pair[out] for pair, out in zip(grams, choice)], axis=0)
        for choice in product((0, 1), repeat=len(known))
        if sum(choice) > 1
    )
    if len(known) == 2 and all(len(part) == part.shape[1] for part in small):
        return np.asarray(normal)  # for matrices the tangent space holds all the other parts

    def left_by(directions: Array, signals: Array) -> Array:
        left = signals - directions @ np.linalg.lstsq(directions, signals, rcond=1e-10)[0]
        return left.T @ left

    for mode in range(len(small)):
        rest = [tensor.khatri_rao(tensor.others(each, mode)) for each in (small, inside)]
        normal = normal + outside[mode] * left_by(*rest)
    return np.asarray(normal + left_by(np.hstack(_tangents(small)), tensor.khatri_rao(inside)))
