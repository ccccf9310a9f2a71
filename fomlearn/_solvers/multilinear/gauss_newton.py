"""Damped Gauss-Newton for ``X = basis @ amounts + a CP term``, over a batch, at any order.

No matrix has a side of the number of cells. The largest mode is eliminated row by row, which
leaves a system the size of the other modes' profiles.
"""

from dataclasses import dataclass
from itertools import accumulate, combinations
from math import prod

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor


@dataclass
class Fit:
    amounts: Array  # (batch, n_basis)
    factors: list[Array]
    rss: Array
    converged: Array
    n_iter: int = 0

    def take(self, rows: Array | slice) -> "Fit":
        factors = [factor[rows] for factor in self.factors]
        return Fit(self.amounts[rows], factors, self.rss[rows], self.converged[rows], self.n_iter)

    def put(self, rows: Array, other: "Fit") -> None:
        self.amounts[rows], self.rss[rows] = other.amounts, other.rss
        self.converged[rows] = other.converged
        for mine, theirs in zip(self.factors, other.factors):
            mine[rows] = theirs


def system_size(shape: tuple[int, ...], rank: int) -> int:
    """About how many numbers `Tangent` holds for one item."""
    return 3 * sum(shape) * (sum(shape) - max(shape)) * rank**2


class Tangent:
    """Least squares on the tangent space of a batch of CP terms.

    The unknowns of a smaller mode go profile by profile, which keeps NumPy's inner loops long.
    """

    def __init__(self, factors: list[Array], mask: Array | None, damping: Array | float) -> None:
        self.factors, self.mask = factors, mask
        self.sizes = [factor.shape[1] for factor in factors]
        batch, _, rank = factors[0].shape
        self.largest = self.sizes.index(max(self.sizes))
        self.rest = [m for m in range(len(factors)) if m != self.largest]
        edges = [0, *accumulate(self.sizes[m] * rank for m in self.rest)]
        self.parts = {m: slice(a, b) for m, a, b in zip(self.rest, edges, edges[1:])}
        ridge = np.reshape(damping, (-1, 1, 1, 1)) * np.eye(rank)

        def diagonal_block(mode: int) -> Array:
            gram = tensor.row_grams(factors, mode, mask)
            typical = gram.diagonal(0, 2, 3).sum(axis=1) / gram.shape[1]
            typical = np.maximum(typical, 1e-20 * typical.max(axis=1, keepdims=True) + 1e-100)
            return gram + typical[:, None, None] * ridge

        normal = np.zeros((batch, edges[-1], edges[-1]))
        for m in self.rest:
            index = self.parts[m].start + np.arange(self.sizes[m] * rank).reshape(rank, -1).T
            normal[:, index[:, :, None], index[:, None, :]] = diagonal_block(m)
        for m, n in combinations(self.rest, 2):
            block = self._cross(m, n).swapaxes(1, 2).reshape(batch, self.sizes[m] * rank, -1)
            normal[:, self.parts[m], self.parts[n]] = block
            normal[:, self.parts[n], self.parts[m]] = block.mT
        # Whitening the largest mode's rows keeps the reduced system symmetric to rounding error.
        self.whiten = np.linalg.inv(np.linalg.cholesky(diagonal_block(self.largest)))
        self.cross = self._whitened_cross().reshape(batch, -1, edges[-1])
        normal -= self.cross.mT @ self.cross
        self.reduced = normal

    def _whitened_cross(self) -> Array:
        """`_cross` of the largest mode with all the others, each of its rows whitened."""
        if len(self.rest) > 1 or self.mask is None:
            blocks = [self.whiten @ self._cross(self.largest, mode) for mode in self.rest]
            return np.concatenate(blocks, axis=3)
        # In a matrix the rows can be whitened first, while the block is still small.
        own, other = self.factors[self.largest], self.factors[self.rest[0]]
        small = self.whiten.reshape(len(own), -1, own.shape[2]) @ other.mT
        small = (
            small.reshape(*own.shape, -1) * np.moveaxis(self.mask, self.largest + 1, 1)[:, :, None]
        )
        return small[:, :, :, None, :] * own[:, :, None, :, None]

    def _cross(self, m: int, n: int) -> Array:
        """Inner products of the directions of two modes: (batch, size m, rank, rank * size n)."""
        factors, (batch, _, rank) = self.factors, self.factors[0].shape
        remaining = tensor.others(factors, m, n)
        if self.mask is None:
            weight = np.ones((batch, rank, rank))
            for factor in remaining:
                weight = weight * (factor.mT @ factor)
            weight = weight[:, None, :, :, None]
        else:
            moved = np.moveaxis(self.mask, (m + 1, n + 1), (1, 2))
            if remaining:
                flat = moved.reshape(batch, self.sizes[m] * self.sizes[n], -1)
                flat = flat @ tensor.khatri_rao([tensor.pairs(factor) for factor in remaining])
                weight = flat.reshape(*moved.shape[:3], rank, rank).transpose(0, 1, 3, 4, 2)
            else:
                weight = moved[:, :, None, None, :]
        block = np.multiply(weight, factors[n].mT.copy()[:, None, :, None, :], order="C")
        block = np.multiply(block, factors[m][:, :, None, :, None], order="C")
        return block.reshape(batch, self.sizes[m], rank, -1)

    def products(self, Y: Array) -> list[Array]:
        """J'Y for weighted tensors Y of shape (batch or 1, columns, *shape)."""
        factors = [factor[:, None] for factor in self.factors]
        return [tensor.contract(Y, factors, mode) for mode in range(len(factors))]

    def solve(self, products: list[Array]) -> list[Array]:
        """Changes of the factors, each of shape (batch, columns, size, rank)."""
        batch, columns = products[0].shape[:2]
        first = self.whiten @ products[self.largest].transpose(0, 2, 3, 1)
        flat = first.reshape(batch, -1, columns)
        right = np.concatenate([products[m].mT.reshape(batch, columns, -1) for m in self.rest], 2)
        rest = np.linalg.solve(self.reduced, right.mT - self.cross.mT @ flat)
        first = self.whiten.mT @ (flat - self.cross @ rest).reshape(first.shape)
        return [
            first.transpose(0, 3, 1, 2)
            if m == self.largest
            else rest[:, self.parts[m]].mT.reshape(product.mT.shape).mT
            for m, product in enumerate(products)
        ]

    def project_out(self, Y: Array) -> Array:
        """What is left of Y after its projection on the tangent space, times the weights."""
        seen = Y if self.mask is None else Y * self.mask[:, None]
        factors = [factor[:, None] for factor in self.factors]
        for m, change in enumerate(self.solve(self.products(seen))):
            Y = Y - tensor.compose([*factors[:m], change, *factors[m + 1 :]])
        return Y if self.mask is None else Y * self.mask[:, None]


def inner(left: list[Array], right: list[Array]) -> Array:
    """Inner products between the columns of two results of `Tangent`."""
    total = sum(
        a.reshape(*a.shape[:2], -1) @ b.reshape(*b.shape[:2], -1).mT for a, b in zip(left, right)
    )
    return np.asarray(total)


def masked_basis(basis: Array, mask: Array | None) -> tuple[Array, Array]:
    """The basis times each item's weights, and its Gram matrices under them."""
    seen = basis[None] if mask is None else basis * mask[:, None]
    size = prod(basis.shape[1:])
    return seen, seen.reshape(len(seen), len(basis), size) @ basis.reshape(len(basis), size).T


def combine(amounts: Array, basis: Array) -> Array:
    """Linear combinations of the basis tensors."""
    flat = basis.reshape(len(basis), prod(basis.shape[1:]))
    return (amounts @ flat).reshape(*amounts.shape[:-1], *basis.shape[1:])


def residual(X: Array, basis: Array, amounts: Array, factors: list[Array]) -> Array:
    left = combine(-amounts, basis)
    left += X
    if factors[0].shape[2]:
        left -= tensor.compose(factors)
    return left


def _weighted(left: Array, mask: Array | None) -> tuple[Array, Array]:
    """A residual times its weights, and its weighted sum of squares."""
    weighted = left if mask is None else left * mask
    return weighted, np.vecdot(weighted.reshape(len(left), -1), left.reshape(len(left), -1))


def minimize(
    X: Array,
    mask: Array | None,
    basis: Array,
    amounts: Array,
    factors: list[Array],
    max_iter: int,
    tol: float,
) -> Fit:
    """Each item has its own damping and stops by itself, so none depends on the others."""
    left, rss = _weighted(residual(X, basis, amounts, factors), mask)
    done = np.zeros(len(X), dtype=bool)
    result = Fit(amounts.copy(), [f.copy() for f in factors], rss, done)
    now, active = result.take(np.arange(len(X))), np.arange(len(X))
    damping, floor = np.full(len(X), 1e-3), 1e-26 * _weighted(X, mask)[1]
    seen, gram = masked_basis(basis, mask)
    while active.size and result.n_iter < max_iter:
        result.n_iter += 1
        tangent = Tangent(now.factors, mask, damping)
        products = tangent.products(left[:, None])
        amounts = now.amounts
        if len(basis):
            coupling = tangent.products(seen)
            solved = tangent.solve([np.concatenate(pair, 1) for pair in zip(products, coupling)])
            taken = inner(coupling, solved)
            right = left.reshape(len(X), -1) @ basis.reshape(len(basis), -1).T - taken[:, :, 0]
            step = tensor.solve_psd(gram - taken[:, :, 1:], right[..., None])[..., 0]
            changes = [s[:, 0] - np.einsum("ba,bajr->bjr", step, s[:, 1:]) for s in solved]
            amounts = amounts + step
        else:
            changes = [change[:, 0] for change in tangent.solve(products)]
        factors = [factor + change for factor, change in zip(now.factors, changes)]
        trial_left, rss = _weighted(residual(X, basis, amounts, factors), mask)
        gain = now.rss - rss
        better = gain > 0
        now.put(better, Fit(amounts, factors, rss, now.converged).take(better))
        left[better] = trial_left[better]
        now.converged = (np.abs(gain) <= tol * now.rss + floor) | (damping > 1e8)
        damping = np.where(better, np.maximum(damping / 8, 1e-10), damping * 10)
        result.put(active, now)
        if now.converged.any():
            keep = ~now.converged
            now, active, X, left = now.take(keep), active[keep], X[keep], left[keep]
            damping, floor = damping[keep], floor[keep]
            if mask is not None:
                mask, seen, gram = mask[keep], seen[keep], gram[keep]
    return result
