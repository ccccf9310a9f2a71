"""PARAFAC2 of stacked runs, by tensorly on compressed data."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import mcr, tensor
from fomlearn._solvers.constraints import update_columns
from fomlearn._solvers.multilinear import cp


def decompose(
    D: Array,
    mask: Array | None,
    rules: cp.Constraints,
    rank: int,
    seed: int,
    max_iter: int,
    tol: float,
) -> cp.Decomposition:
    """Elution profiles with a constant cross-product, and one set of spectra."""
    from tensorly import backend_context  # slow to import, and needed only here
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import apply_parafac2_projections

    assert rules.lengths is not None
    positive = bool(np.sum(np.minimum(D, 0) ** 2) < 0.2 * tensor.total(D))
    start_rules = cp.Constraints([positive] * 2, [False] * 2, rules.known)
    start = mcr.first_fit(D, mask, rank, start_rules).factors
    filled = D if mask is None else np.where(mask > 0, D, tensor.compose(start))
    size = np.linalg.norm(filled)
    axes = tensor.leading_rows(filled[None], min(rank + 2, *D.shape))[0]
    axes = axes[axes.any(axis=1)]
    cuts = np.cumsum(rules.lengths)[:-1]
    n_iter, converged, factors = 0, True, start
    if rank <= len(axes) and len(rules.known) < rank:
        slices, runs = np.split(filled @ axes.T / size, cuts), np.split(start[0] / size, cuts)
        amounts = np.array([np.linalg.norm(run, axis=0) for run in runs]) + 1e-9
        cross = start[0].T @ start[0] / size**2 / (amounts.T @ amounts)
        values, vectors = np.linalg.eigh(cross)
        mixing = (vectors * np.sqrt(np.maximum(values, 1e-6))).T
        projections = [np.eye(len(run), rank) for run in runs]
        # The backend is a global setting. In an exact fit, rounding can make tensorly's squared
        # error negative, and so its error NaN.
        with backend_context("numpy", local_threadsafe=True), np.errstate(invalid="ignore"):
            model, errors = parafac2(
                slices,
                rank,
                n_iter_max=max_iter,
                init=(np.ones(rank), [amounts, mixing, axes @ start[1]], projections),
                tol=tol * 1e-2,
                n_iter_parafac=2,
                random_state=seed,
                return_errors=True,
            )
            weights, (amounts, elution, spectra) = apply_parafac2_projections(model)
        # PARAFAC2 leaves the sign of each run's profile open; the product with its amount is fixed.
        stacked = np.concatenate([run * each * weights for run, each in zip(elution, amounts)])
        factors = cp.standard_form([stacked * size, axes.T @ spectra])
        exact = bool(np.isnan(errors[-1:]).any() and np.isfinite(stacked).all())
        n_iter, converged = len(errors) or max_iter, exact or 0 < len(errors) < max_iter
    if rules:
        factors = _constrained(D, mask, start if rules.known else factors, rules)
    left = (D - tensor.compose(factors)) * (1 if mask is None else mask)
    return cp.Decomposition(factors, tensor.total(left), max(n_iter, 1), converged)


def _constrained(
    D: Array, mask: Array | None, factors: list[Array], rules: cp.Constraints
) -> list[Array]:
    """One constrained update of each mode, since tensorly cannot constrain the shifting one."""
    every = np.ones(factors[0].shape[1], dtype=bool)
    for mode in (1, 0):
        free = every.copy()
        free[list(rules.known) if mode else []] = False
        factors[mode] = update_columns(
            factors[mode],
            tensor.row_grams(factors, mode, mask),
            tensor.contract(D, factors, mode),
            rules.non_negative[mode],
            every & rules.unimodal[mode],
            free,
            None if mode else rules.lengths,
        )
    return cp.standard_form(factors)
