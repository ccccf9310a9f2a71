"""Tensor algebra over a batch, which tensorly does not offer, free of its global backend.

A batch of CP terms is a list with one array of shape (batch, size of the mode, rank) per mode.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from fomlearn._core.typing import Array

TINY = 1e-300


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Column-wise Kronecker product, in the order of C arrays."""
    product = factors[0]
    for factor in factors[1:]:
        pairs = product[..., :, None, :] * factor[..., None, :, :]
        product = pairs.reshape(*pairs.shape[:-3], pairs.shape[-3] * pairs.shape[-2], -1)
    return product


def compose(factors: Sequence[Array]) -> Array:
    """The full tensors."""
    left, right = factors[0], khatri_rao(factors[1:]).mT
    flat = left * right if left.shape[-1] == 1 else left @ right
    return flat.reshape(*flat.shape[:-2], *(factor.shape[-2] for factor in factors))


def others(factors: Sequence[Array], *modes: int) -> list[Array]:
    return [factor for m, factor in enumerate(factors) if m not in modes]


def unfold(X: Array, mode: int, n_modes: int) -> Array:
    """One of the last ``n_modes`` axes against all the rest of them."""
    lead = X.ndim - n_modes
    rest = [axis for axis in range(lead, X.ndim) if axis != lead + mode]
    moved = X.transpose(*range(lead), lead + mode, *rest)
    return moved.reshape(*moved.shape[: lead + 1], prod(moved.shape[lead + 1 :]))


def mode_product(X: Array, matrix: Array, mode: int) -> Array:
    """Multiply every vector along one mode by a matrix."""
    if mode == X.ndim - 1:
        return X @ matrix.T
    flat = matrix @ X.reshape(prod(X.shape[:mode]), X.shape[mode], -1)
    return flat.reshape(*X.shape[:mode], len(matrix), *X.shape[mode + 1 :])


def multiply_modes(X: Array, matrices: Sequence[Array]) -> Array:
    for mode, matrix in enumerate(matrices):
        X = mode_product(X, matrix, mode)
    return X


def contract(X: Array, factors: Sequence[Array], mode: int) -> Array:
    """Inner products of X with the CP terms over all modes but one."""
    n = len(factors)
    if X.ndim == 2 and mode:  # BLAS is twice as fast with the large matrix untransposed
        return (factors[0].mT @ X).mT
    if mode in (0, n - 1):
        return unfold(X, mode, n) @ khatri_rao(others(factors, mode))
    # For a middle mode, contracting the later modes first avoids a transposed copy of X.
    before, after = khatri_rao(factors[:mode]), khatri_rao(factors[mode + 1 :])
    size = factors[mode].shape[-2]
    partial = X.reshape(*X.shape[:-n], before.shape[-2] * size, after.shape[-2]) @ after
    partial = partial.reshape(*partial.shape[:-2], before.shape[-2], size, after.shape[-1])
    return np.einsum("...ijr,...ir->...jr", partial, before)


def pairs(factor: Array) -> Array:
    """Products of all pairs of columns."""
    return (factor[..., :, None] * factor[..., None, :]).reshape(*factor.shape[:-1], -1)


def row_grams(factors: Sequence[Array], mode: int, mask: Array | None) -> Array:
    """Normal matrix of each row of one factor. Without a mask, one stands for all rows."""
    rank = factors[0].shape[-1]
    if mask is None:
        return reduce(np.multiply, (f.mT @ f for f in others(factors, mode)))[..., None, :, :]
    flat = contract(mask, [pairs(factor) for factor in factors], mode)
    return flat.reshape(*flat.shape[:-1], rank, rank)


def total(X: Array) -> float:
    """Sum of squares."""
    return float(np.vdot(X, X))


def energy(X: Array) -> Array:
    """Sum of squares of each item of a batch."""
    flat = X.reshape(len(X), -1)
    return np.vecdot(flat, flat)


def unit_columns(factor: Array) -> tuple[Array, Array]:
    norm = np.sqrt(np.einsum("...ir,...ir->...r", factor, factor))
    return factor / np.maximum(norm, TINY)[..., None, :], norm


def orthonormal_rows(rows: Array) -> Array:
    """Gram-Schmidt on a batch of few long rows. Dependent rows become zero."""
    sizes = np.vecdot(rows, rows)[..., None]
    rows = rows / np.sqrt(np.maximum(sizes, TINY))
    for r in range(1, rows.shape[1]):
        row, before = rows[:, r : r + 1], rows[:, :r]
        for _ in range(2):
            row -= row @ before.mT @ before
        size = row @ row.mT
        row /= np.sqrt(np.where(size > 1e-28, size, np.inf))
    return rows


def leading_rows(X: Array, rank: int, n_iter: int = 3) -> Array:
    """Orthonormal rows that about span the leading right singular vectors of each matrix.

    The start is pivoted from the data, so the result is the same in any order of rows or columns.
    """
    every, left = np.arange(len(X)), np.vecdot(X, X)
    rows = orthonormal_rows(X[every, left.argmax(axis=1), None])
    if rank == 1:  # one row needs no more than a scale that keeps it within range
        scale = 1 / np.maximum(left.sum(axis=1), TINY)[:, None, None]
        for _ in range(n_iter):
            rows = (rows @ X.mT * scale) @ X
        return orthonormal_rows(rows)
    for _ in range(1, rank):
        left = left - (X @ rows[:, -1, :, None])[..., 0] ** 2
        rows = orthonormal_rows(np.concatenate([rows, X[every, left.argmax(axis=1), None]], 1))
    for _ in range(n_iter):
        rows = orthonormal_rows(orthonormal_rows(rows @ X.mT) @ X)
    return rows


def peak(X: Array) -> Array:
    """The energy of each tensor's `rank_one` term."""
    if X.ndim > 3:
        return rank_one(X)[0] ** 2
    return energy(orthonormal_rows(leading_rows(X, 1, 6) @ X.mT) @ X)


def rank_one(X: Array, n_iter: int = 6) -> tuple[Array, list[Array]]:
    """Size and unit profiles of the best rank-one term of each tensor, by power iteration."""
    factors, rest = [], X
    for size in X.shape[1:-1]:
        rest = rest.reshape(len(X), size, -1)
        profile = unit_columns(rest @ leading_rows(rest, 1, n_iter).mT)[0]
        factors.append(profile)
        rest = profile.mT @ rest
    last, norm = unit_columns(rest.reshape(len(X), -1, 1))
    factors.append(last)
    for _ in range(n_iter if X.ndim > 3 else 0):
        for mode in range(len(factors)):
            factors[mode], norm = unit_columns(contract(X, factors, mode))
    return norm[:, 0], factors


def best_rank_one(X: Array) -> list[Array]:
    """Unit profiles as from `rank_one`, but converged: exact for matrices."""
    factors = []
    for mode in range(X.ndim - 1):
        flat = unfold(X, mode, X.ndim - 1)
        if flat.shape[1] > flat.shape[2]:
            factors.append(unit_columns(flat @ _top_vector(flat.mT))[0])
        else:
            factors.append(_top_vector(flat))
        if X.ndim == 3:
            return [factors[0], unit_columns(X.mT @ factors[0])[0]]
    for _ in range(60):
        before = factors[-1]
        for mode in range(len(factors)):
            factors[mode] = unit_columns(contract(X, factors, mode))[0]
        if np.abs(np.abs(before) - np.abs(factors[-1])).max() < 1e-9:
            break
    return factors


def _top_vector(X: Array) -> Array:
    """The leading left singular vector. Squaring the Gram matrix beats a full decomposition."""
    power = X @ X.mT
    for _ in range(40):
        power /= np.maximum(np.trace(power, axis1=1, axis2=2), 1e-300)[:, None, None]
        power = power @ power
        purity = np.trace(power, axis1=1, axis2=2)
        if np.all((purity > 1 - 1e-8) | (purity == 0)):  # squaring has then left an error of 1e-16
            break
    largest = np.diagonal(power, axis1=1, axis2=2).argmax(axis=1)
    return unit_columns(power[np.arange(len(X)), :, largest][..., None])[0]


def solve_psd(matrix: Array, right: Array, ridge: float = 1e-13) -> Array:
    """Solve with a batch of semidefinite matrices, made regular relative to their diagonals."""
    if matrix.shape[-1] == 1:
        return right / (np.maximum(matrix, 0) * (1 + ridge) + 1e-150)
    regular = matrix.copy()
    diagonal = np.einsum("...ii->...i", regular)  # a view
    floor = 1e-16 * np.abs(diagonal).max(axis=-1, keepdims=True, initial=0)
    diagonal += ridge * np.maximum(diagonal, floor) + 1e-150
    return np.linalg.solve(regular, right)


def inverse_gram(amounts: Array) -> Array:
    """The matrix that gives leverages, blind to directions that the amounts hardly span."""
    return np.linalg.pinv(amounts.T @ amounts, rtol=1e-6, hermitian=True)


def principal_axes(matrix: Array, most: int) -> tuple[Array, Array]:
    """All squared singular values, descending, and the leading left vectors, by the small Gram."""
    wide = len(matrix) <= matrix.shape[1]
    values, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    vectors = vectors[:, ::-1][:, :most]
    return np.maximum(values[::-1], 0), vectors if wide else np.linalg.qr(matrix @ vectors)[0]


def leading_energies(matrix: Array, count: int) -> Array:
    """The leading squared singular values, followed by the sum of all the others."""
    if min(matrix.shape) <= 2 * count:
        return principal_axes(matrix, 1)[0]
    scores = matrix @ leading_rows(matrix[None], count, 2)[0].T
    values = np.linalg.svd(scores, compute_uv=False) ** 2
    return np.append(values, max(total(matrix) - values.sum(), 0))


def split_missing(X: Array) -> tuple[Array, Array | None]:
    """X with zeros for NaN, and the mask of measured cells, or None if all are."""
    missing = np.isnan(X)
    if not missing.any():
        return X, None
    return np.where(missing, 0.0, X), (~missing).astype(float)
