"""Residual multilinearization: calibrated signals plus a CP term for the interferents.

PARAFAC, U-PLS and N-PLS share this solver and differ in the basis that they pass.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from fomlearn._core.memory import blocks, check_memory
from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import bilinear, gauss_newton, weighted_bilinear
from fomlearn._solvers.multilinear.gauss_newton import Fit, Tangent, combine

# Standard errors by which `is_determined` moves a prediction.
_PROBE = 5.0
# Most fits of `weighted_bilinear` settle within this many iterations. Gauss-Newton does the rest.
_QUICK_ITERATIONS = 20


@dataclass
class Problem:
    X: Array  # (batch, *shape), zero where not measured
    mask: Array | None  # each cell's weight, which is zero where it was not measured
    basis: Array  # (n_basis, *shape)
    spaces: list[Array]  # per mode, orthonormal columns that span the calibrated profiles
    max_iter: int = 500
    tol: float = 1e-8
    inverse_gram: Array | None = None  # of the standards' amounts; gives a sample's leverage
    usual_leverage: float = np.inf  # up to which a leverage is taken at its word
    basis_noise: Array | None = None  # each cell's relative variance in the standards, if uneven

    def take(self, rows: Array | slice) -> "Problem":
        if len(range(len(self.X))[rows] if isinstance(rows, slice) else rows) == len(self.X):
            return self
        return replace(self, X=self.X[rows], mask=None if self.mask is None else self.mask[rows])

    @property
    def is_bilinear(self) -> bool:
        return self.mask is None and self.X.ndim == 3

    def residual(self, fit: Fit) -> Array:
        """What the fit leaves in each cell, times the root of its weight."""
        left = gauss_newton.residual(self.X, self.basis, fit.amounts, fit.factors)
        return left if self.mask is None else left * np.sqrt(self.mask)

    def fitted(self, fit: Fit) -> Array:
        return self.X - gauss_newton.residual(self.X, self.basis, fit.amounts, fit.factors)

    def n_measured(self) -> Array:
        if self.mask is None:
            return np.full(len(self.X), float(self.X[0].size))
        return np.count_nonzero(self.mask.reshape(len(self.X), -1), axis=1).astype(float)

    def n_noisy(self) -> Array:
        """The measured cells, each counted by the standards' noise that its weight lets in."""
        if self.mask is None or self.basis_noise is None:
            return self.n_measured()
        return self.mask.reshape(len(self.X), -1) @ self.basis_noise.ravel()

    def parts(self, rank: int) -> list[slice]:
        """Slices of the batch whose normal equations stay small."""
        size = gauss_newton.system_size(self.X.shape[1:], rank)
        check_memory(
            size, f"Modelling {rank} interferents", "Lower n_interferents, or bin the signals."
        )
        return blocks(len(self.X), size, 2**22)


def n_parameters(shape: tuple[int, ...], rank: int) -> int:
    """Free parameters of a CP term."""
    return rank * (sum(shape) - (rank if len(shape) == 2 else len(shape) - 1))


def fit_without_interferents(problem: Problem) -> Fit:
    X, basis = problem.X, problem.basis
    gram = gauss_newton.masked_basis(basis, problem.mask)[1]
    weighted = (X if problem.mask is None else X * problem.mask).reshape(len(X), -1)
    products = weighted @ basis.reshape(len(basis), -1).T
    amounts = tensor.solve_psd(gram, products[..., None], 1e-15)[..., 0]
    factors = [np.zeros((len(X), size, 0)) for size in X.shape[1:]]
    rss = np.maximum(np.vecdot(weighted, X.reshape(len(X), -1)) - np.vecdot(amounts, products), 0)
    return Fit(amounts, factors, rss, np.ones(len(X), dtype=bool))


def fit_interferents(
    problem: Problem,
    rank: int,
    previous: Fit,
    is_final: Callable[[Array, Fit], Array],
    max_iter: int,
    paired: bool = False,
) -> Fit:
    """The best fit of this rank over several starts.

    ``is_final(rows, fit)`` sees every fit that is the best so far, and says which leave nothing
    but noise. Those get no further start. Nor does a matrix once a second start has reached its
    best fit. With more modes, starts can agree on a poor minimum.

    ``paired`` runs the first two starts as one batch. That changes no result, and is faster if
    the first is unlikely to be final.
    """
    rows, best, same = np.arange(len(problem.X)), None, max(10 * problem.tol, 1e-6)
    starts, ready = list(_starts(problem, rank)), []
    if paired and problem.is_bilinear:
        amounts = np.concatenate([start(problem, previous) for start in starts[:2]])
        both = _minimize(problem.take(np.tile(rows, 2)), amounts, None, rank, max_iter)
        ready = [both.take(rows), both.take(rows + len(rows))]
    for start in starts:
        if ready:
            fit = ready.pop(0).take(rows)
        else:
            part = problem.take(rows)
            amounts, factors = start(part, previous.take(rows)), None
            # With gaps, the first factors decide the minimum, so a second opinion needs its own.
            if start is starts[1] and part.mask is not None and part.X.ndim == 3:
                factors = _imputed_factors(part, amounts, rank)
            fit = _minimize(part, amounts, factors, rank, max_iter)
        if best is None:
            best, done = fit, is_final(rows, fit)
        else:
            gain = best.rss[rows] - fit.rss
            better = gain > 1e-6 * best.rss[rows]
            done = (np.abs(gain) < same * fit.rss) & _can_confirm(problem.take(rows), fit)
            if better.any():
                best.put(rows[better], fit.take(better))
                done[better] |= is_final(rows[better], fit.take(better))
        rows = rows[~done]
        if not rows.size:
            break
    assert best is not None
    return best


def _can_confirm(problem: Problem, fit: Fit) -> Array:
    """Whether a fit can vouch for an equal one. Poor minima tend to lie mostly within the gaps."""
    if problem.mask is None or problem.X.ndim > 3:
        return fit.converged & problem.is_bilinear
    term = tensor.compose(fit.factors)
    return fit.converged & (tensor.energy(term) < 2 * tensor.energy(term * (problem.mask > 0)))


def _starts(problem: Problem, rank: int) -> Iterator[Callable[[Problem, Fit], Array]]:
    for mode, space in enumerate(problem.spaces):
        if len(space) - space.shape[1] >= rank:
            yield partial(_annihilate, rank=rank, mode=mode)
    yield lambda _, fit: fit.amounts
    yield lambda _, fit: np.zeros_like(fit.amounts)


def _annihilate(problem: Problem, previous: Fit, rank: int, mode: int) -> Array:
    """Amounts in closed form, exact without noise and free of local minima.

    Projecting the calibrated profiles out of one mode leaves the interferents alone, which shows
    their profiles in the other modes. Projecting those out leaves the calibrated signals alone.
    """
    X, n_modes, space = problem.X, problem.X.ndim - 1, problem.spaces[mode]
    if problem.mask is not None:
        X = np.where(problem.mask > 0, X, problem.fitted(previous))
    flat = problem.basis.reshape(len(problem.basis), -1)
    products = X.reshape(len(X), -1) @ flat.T
    X, basis = tensor.unfold(X, mode, n_modes), tensor.unfold(problem.basis, mode, n_modes)
    beside = tensor.compose([-space, X.mT @ space])
    beside += X
    rows = tensor.leading_rows(beside, rank, 1 if rank == 1 else 2)
    shared = (rows[:, None] @ basis.mT).reshape(len(X), len(basis), -1)
    normal = flat @ flat.T * (1 + 1e-9) - shared @ shared.mT
    right = products[..., None] - shared @ (rows @ X.mT).reshape(len(X), -1, 1)
    return tensor.solve_psd(normal, right)[..., 0]


def carry_on(problem: Problem, fit: Fit, max_iter: int) -> Fit:
    """Some iterations from a fit that is near the minimum."""
    rank = fit.factors[0].shape[2]
    if not rank:
        return fit_without_interferents(problem)
    return _minimize(problem, fit.amounts, [each.copy() for each in fit.factors], rank, max_iter)


def refine(problem: Problem, fit: Fit) -> Fit:
    """Carry on to the minimum."""
    if problem.is_bilinear or problem.X.ndim > 3 or not fit.factors[0].shape[2]:
        return carry_on(problem, fit, problem.max_iter)
    fit = carry_on(problem, fit, min(problem.max_iter, _QUICK_ITERATIONS))
    slow = np.flatnonzero(~fit.converged)
    if slow.size:
        start = fit.take(slow)
        fit.put(slow, _gauss_newton(problem.take(slow), start, problem.max_iter))
    return fit


def _minimize(
    problem: Problem, amounts: Array, factors: list[Array] | None, rank: int, max_iter: int
) -> Fit:
    X, mask, basis = problem.X, problem.mask, problem.basis
    if problem.is_bilinear:
        return bilinear.minimize(X, basis, amounts, rank, max_iter, problem.tol)
    if mask is not None and X.ndim == 3:
        right = factors[1] if factors else _first_profiles(problem, amounts, rank)
        return weighted_bilinear.minimize(X, mask, basis, amounts, right, max_iter, problem.tol)
    factors = factors or _first_factors(problem, amounts, rank)
    start = Fit(amounts.copy(), factors, np.zeros(len(X)), np.zeros(len(X), dtype=bool))
    return _gauss_newton(problem, start, max_iter)


def _gauss_newton(problem: Problem, fit: Fit, max_iter: int) -> Fit:
    """Overwrite this fit with the minimum that it leads to."""
    for rows in problem.parts(fit.factors[0].shape[2]):
        part, start = problem.take(rows), fit.take(rows)
        found = gauss_newton.minimize(
            part.X, part.mask, part.basis, start.amounts, start.factors, max_iter, part.tol
        )
        fit.put(np.arange(rows.start, rows.stop), found)
    return fit


def _first_profiles(problem: Problem, amounts: Array, rank: int) -> Array:
    """For matrices: the principal components of the weighted residual."""
    assert problem.mask is not None
    left = (problem.X - combine(amounts, problem.basis)) * np.sqrt(problem.mask)
    return tensor.leading_rows(left, rank, 2).mT


def _first_factors(problem: Problem, amounts: Array, rank: int) -> list[Array]:
    """Rank-one terms taken off the residual in turn, then a few sweeps of least squares."""
    target, mask = problem.X - combine(amounts, problem.basis), problem.mask
    weighted, root = (target, 1.0) if mask is None else (target * mask, np.sqrt(mask))
    factors, left = [np.zeros((len(target), size, 0)) for size in target.shape[1:]], target
    for r in range(rank):
        size, profiles = tensor.rank_one(left * root, 2)
        profiles[0] = profiles[0] * size[:, None, None]
        factors = [np.concatenate(pair, axis=2) for pair in zip(factors, profiles)]
        for _ in range(0 if mask is None and not r else 3):
            for mode in range(len(factors)):
                # The ridge stops rows with few measured cells from running away.
                gram = tensor.row_grams(factors, mode, mask)
                gram = gram + 1e-4 * gram.mean(axis=1, keepdims=True) * np.eye(r + 1)
                right = tensor.contract(weighted, factors, mode)
                if mask is None:
                    factors[mode] = tensor.solve_psd(gram[:, 0], right.mT).mT
                else:
                    factors[mode] = tensor.solve_psd(gram, right[..., None])[..., 0]
        if r + 1 < rank:
            left = target - tensor.compose(factors)
    return factors


def _imputed_factors(problem: Problem, amounts: Array, rank: int) -> list[Array]:
    """For matrices: principal components of growing number, each filling the gaps for the next."""
    target = problem.X - combine(amounts, problem.basis)
    measured = np.asarray(problem.mask, dtype=bool)
    model = np.zeros_like(target)
    for count in np.repeat(np.arange(1, rank + 1), 4):
        filled = np.where(measured, target, model)
        right = tensor.leading_rows(filled, int(count), 1).mT
        factors = [filled @ right, right]
        model = tensor.compose(factors)
    return factors


def linearize(problem: Problem, fit: Fit, readout: Array) -> tuple[Array, Array]:
    """The amounts, and the gradient of ``readout @ amounts`` with respect to the signal."""
    return differentiate(problem, fit, readout, None)[:2]


def differentiate(
    problem: Problem, fit: Fit, readout: Array, noise_share: Array | None
) -> tuple[Array, Array, Array]:
    """As `linearize`, with the inverse of the normal matrix last.

    ``noise_share`` is the noise energy per cell in each basis tensor. It inflates the normal
    matrix, which shrinks the amounts, and is taken out again here.
    """
    rank, amounts = fit.factors[0].shape[2], fit.amounts.copy()
    shared = problem.mask is None and not rank
    gradients, inverses = [], []
    for rows, part, normal, project in _projections(problem, fit):
        inverse = tensor.solve_psd(normal, np.eye(len(part.basis)), 1e-15)
        inverses.append(inverse)
        if noise_share is not None:
            used = n_parameters(part.X.shape[1:], rank)
            left = part.n_noisy() * (1 - used / part.n_measured())
            corrected = _without_noise(
                inverse, (left[:1] if shared else left)[:, None] * noise_share
            )
            amounts[rows] = (corrected @ normal @ amounts[rows, :, None])[..., 0]
            inverse = corrected
        gradients.append(project(combine(readout @ inverse, part.basis)))
    gradient = gradients[0] if len(gradients) == 1 else np.concatenate(gradients)
    return amounts, gradient, np.concatenate(inverses)


def variance_factors(problem: Problem, fit: Fit, readout: Array) -> Array:
    """Squared norms of those gradients, relative to a complete sample without interferents."""
    norms = np.concatenate([_norms(each[2], readout) for each in _projections(problem, fit)])
    relative = np.abs(norms) / clean_norms(problem.basis, readout)
    return np.broadcast_to(relative, (len(problem.X), len(readout)))


def clean_norms(basis: Array, readout: Array) -> Array:
    """Squared norms of the gradients of a complete sample without interferents."""
    return _norms(gauss_newton.masked_basis(basis, None)[1], readout)


def _norms(normal: Array, readout: Array) -> Array:
    return np.sum(readout.T * tensor.solve_psd(normal, readout.T, 1e-15), axis=1)


def first_step(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    """The Gauss-Newton step in the amounts, and the fall in the sum of squares that it promises.

    The interferents must be at their minimum for the present amounts.
    """
    left = gauss_newton.residual(problem.X, problem.basis, fit.amounts, fit.factors)
    left = left if problem.mask is None else left * problem.mask
    slope = left.reshape(len(left), -1) @ problem.basis.reshape(len(problem.basis), -1).T
    normal = np.concatenate([each[2] for each in _projections(problem, fit)])
    step = tensor.solve_psd(normal, slope[..., None], 1e-9)[..., 0]
    return step, np.vecdot(step, slope)


def is_determined(
    problem: Problem,
    fit: Fit,
    inverse: Array,
    readout: Array,
    noise: Array,
    noise_share: Array | None,
) -> Array:
    """Whether the residual rises on both sides of each prediction as its gradient promises.

    If an interferent differs from the analyte only by noise in all modes but one, the minimum is
    an accident of that noise, and far other amounts fit as well. ``noise`` is a variance per item.
    """
    rank, determined = fit.factors[0].shape[2], np.ones((len(fit.rss), len(readout)), dtype=bool)
    if not rank:
        return determined
    paths = (inverse @ readout.T).mT
    paths *= np.sqrt(_PROBE**2 * noise[:, None] / np.abs(np.vecdot(paths, readout)))[..., None]
    gram = gauss_newton.masked_basis(problem.basis, None)[1][0]
    grams = [factor.mT @ factor for factor in fit.factors]
    if rank == 1:
        weakest = reduce(np.multiply, grams)[:, 0]
    elif len(grams) == 2:
        weakest = np.linalg.eigvals(grams[0] @ grams[1]).real.min(axis=1, keepdims=True)
    else:
        weakest = np.linalg.eigvalsh(reduce(np.multiply, grams))[:, :1]
    # A step that is small beside the weakest interferent stays within the linear range.
    risky = np.vecdot(paths @ gram, paths) > 0.01 * weakest
    for i in risky.any(axis=0).nonzero()[0]:
        rows = np.flatnonzero(risky[:, i])
        part, start = problem.take(rows), fit.take(rows)
        for sign in (1, -1):
            moved = part.X - combine(start.amounts + sign * paths[rows, i], part.basis)
            rise = _interferents_only(part, moved, start.factors) - start.rss
            if noise_share is not None:  # the rise that noise in the basis causes is no evidence
                rise -= 2 * part.n_noisy() * (paths[rows, i] ** 2 @ noise_share)
            determined[rows, i] &= rise > 0.4 * _PROBE**2 * noise[rows]
    return determined


def _interferents_only(problem: Problem, X: Array, factors: list[Array]) -> Array:
    """The least residual sum of squares that a CP term like this one leaves of X."""
    rank = factors[0].shape[2]
    if problem.is_bilinear:
        gram = X @ X.mT if X.shape[1] < X.shape[2] else X.mT @ X
        return np.linalg.eigvalsh(gram)[:, :-rank].sum(axis=1)
    bare = replace(problem, X=X, basis=problem.basis[:0], tol=1e-6)
    return _minimize(bare, np.empty((len(X), 0)), factors, rank, 30).rss


def _projections(
    problem: Problem, fit: Fit
) -> Iterator[tuple[slice, Problem, Array, Callable[[Array], Array]]]:
    rank = fit.factors[0].shape[2]
    for rows in problem.parts(rank) if rank and not problem.is_bilinear else [slice(None)]:
        part = problem.take(rows)
        yield rows, part, *_projection(part, [factor[rows] for factor in fit.factors])


def _projection(problem: Problem, factors: list[Array]) -> tuple[Array, Callable[[Array], Array]]:
    """The normal matrix Z'PZ, and the projector P off the interferents and missing cells."""
    mask = problem.mask
    seen, gram = gauss_newton.masked_basis(problem.basis, mask)
    floor = 1e-14 * gram * np.eye(len(problem.basis))
    if not factors[0].shape[2]:
        return gram, lambda Y: Y if mask is None else Y * mask[:, None]
    if len(factors) == 2:
        factors = [tensor.orthonormal_rows(factor.mT).mT for factor in factors]
    if problem.is_bilinear:
        left, right = (factor.mT for factor in factors)
        normal = bilinear.normal_matrix(gram, problem.basis, left, right)
        return normal + floor, lambda Y: bilinear.project_out(Y, left[:, None], right[:, None])
    tangent = Tangent([tensor.unit_columns(factor)[0] for factor in factors], mask, 1e-13)
    coupling = tangent.products(seen)
    normal = gram - gauss_newton.inner(coupling, tangent.solve(coupling))
    return normal + floor, tangent.project_out


def _without_noise(inverse: Array, noise: Array) -> Array:
    """Inverse of the normal matrix less ``diag(noise)``; no direction loses more than 3/4."""
    root = np.sqrt(noise)
    shares, vectors = np.linalg.eigh(root[:, :, None] * inverse * root[:, None, :])
    shares = np.maximum(shares, 1e-150)
    capped = np.minimum(shares, 0.75)
    through = inverse @ (root[:, :, None] * vectors)
    return inverse + (through * (capped / shares / (1 - capped))[:, None]) @ through.mT
