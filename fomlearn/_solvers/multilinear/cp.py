"""The PARAFAC decomposition: several starts on a compressed array, then a polish on the whole."""

from dataclasses import dataclass

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._solvers.constraints import update_columns
from fomlearn._solvers.multilinear import gauss_newton

_N_STARTS = 4
_SPARE_DIMENSIONS = 2
_LARGEST_SYSTEM = 2**24


@dataclass
class Decomposition:
    """Factors with unit columns after the first, which carries the sizes."""

    factors: list[Array]
    rss: float
    n_iter: int
    converged: bool


@dataclass
class Constraints:
    """Flags per mode. ``known`` maps columns of the last factor to their fixed profiles."""

    non_negative: list[bool]
    unimodal: list[bool]
    known: dict[int, Array]
    lengths: Array | None = None  # runs within the first mode, each unimodal by itself

    def __bool__(self) -> bool:
        return any(self.non_negative) or any(self.unimodal) or bool(self.known)


def compress(X: Array, size: int) -> tuple[Array, list[Array]]:
    """A Tucker core of at most this size per mode, and its bases."""
    core, bases = X, [np.empty(0)] * X.ndim
    for mode in np.argsort(X.shape, kind="stable"):
        bases[mode] = tensor.principal_axes(tensor.unfold(core, mode, X.ndim), size)[1]
        core = tensor.mode_product(core, bases[mode].T, mode)
    return core, bases


def fill_missing(X: Array, mask: Array, rank: int) -> Array:
    """Missing cells from a low-rank Tucker model: enough for a start."""
    filled = X
    for size in np.repeat(np.arange(1, rank + 1), 3):
        filled = np.where(mask > 0, X, tensor.multiply_modes(*compress(filled, int(size))))
    return filled


@dataclass
class Compressed:
    """A Tucker model with room for a CP model of some rank, and the energy that it leaves."""

    core: Array
    bases: list[Array]
    outside: float

    @classmethod
    def of(cls, X: Array, mask: Array | None, rank: int) -> "Compressed":
        filled = X if mask is None else fill_missing(X, mask, rank)
        core, bases = compress(filled, rank + _SPARE_DIMENSIONS)
        return cls(core, bases, max(tensor.total(filled) - tensor.total(core), 0))


def decompose(
    X: Array,
    mask: Array | None,
    small: Compressed,
    rank: int,
    rng: np.random.Generator,
    max_iter: int,
    tol: float,
) -> Decomposition:
    """Unconstrained least squares. X is zero where the mask is."""
    fit = _fit_core(small.core, rank, small.outside, rng, max_iter, tol)
    factors = [basis @ factor[0] for basis, factor in zip(small.bases, fit.factors)]
    n_iter = fit.n_iter
    # With gaps, alternating least squares is slow to converge unless there is one component.
    if mask is not None and rank > 1 and gauss_newton.system_size(X.shape, rank) < _LARGEST_SYSTEM:
        start = _balanced([factor[None] for factor in factors])
        fit = gauss_newton.minimize(
            X[None], mask[None], np.empty((0, *X.shape)), np.empty((1, 0)), start, max_iter, tol
        )
        factors = [factor[0] for factor in fit.factors]
        found = Decomposition(standard_form(factors), fit.rss[0], fit.n_iter, fit.converged[0])
    else:
        found = alternate(X, mask, standard_form(factors), None, max_iter, tol)
        found.converged &= bool(fit.converged[0])
    found.n_iter = min(found.n_iter + n_iter, max_iter)
    return found


def _fit_core(
    core: Array, rank: int, outside: float, rng: np.random.Generator, max_iter: int, tol: float
) -> gauss_newton.Fit:
    """The best of an algebraic start and, unless that reaches the noise, some random ones."""
    no_basis = np.empty((0, *core.shape))

    def run(starts: list[Array], n_iter: int) -> gauss_newton.Fit:
        n = len(starts[0])
        copies = np.repeat(core[None], n, axis=0)
        for _ in range(2):
            for mode in range(core.ndim):
                gram = tensor.row_grams(starts, mode, None)[:, 0]
                starts[mode] = tensor.solve_psd(
                    gram, tensor.contract(copies, starts, mode).mT, 1e-9
                ).mT
        fit = gauss_newton.minimize(
            copies, None, no_basis, np.empty((n, 0)), _balanced(starts), n_iter, tol
        )
        return fit.take(np.array([fit.rss.argmin()]))

    algebraic = _eigen_start(core, rank)
    first = None if algebraic is None else run(algebraic, min(max_iter, 30))
    if first is not None and first.converged[0]:
        # What no Tucker model of this rank could fit is a lower bound for the residual.
        bound = tensor.total(core) - np.sum(core[(slice(rank),) * core.ndim] ** 2)
        if first.rss[0] <= 2 * bound + 1e-3 * outside + 1e-20 * tensor.total(core):
            return first
    starts = [rng.standard_normal((_N_STARTS, size, rank)) for size in core.shape]
    if first is not None:
        starts = [np.concatenate(pair) for pair in zip(first.factors, starts)]
    best = run(starts, min(max_iter, 60))
    return best if best.converged[0] else run(best.factors, max_iter)


def _eigen_start(core: Array, rank: int) -> list[Array] | None:
    """Direct trilinear decomposition: eigenvectors of the pencil of two slices."""
    order = np.argsort(core.shape, kind="stable")[::-1]
    slices = np.transpose(core, order)[:rank, :rank].reshape(
        min(core.shape[order[0]], rank), min(core.shape[order[1]], rank), -1
    )
    if slices.shape[:2] != (rank, rank) or slices.shape[2] < 2:
        return None
    pencil = slices @ tensor.principal_axes(slices.reshape(rank * rank, -1).T, 2)[1]
    if pencil.shape[2] < 2:
        vectors = np.ones((1, 1))
    else:
        vectors = np.linalg.eig(pencil[..., 1] @ np.linalg.pinv(pencil[..., 0]))[1]
    vectors = vectors.real + vectors.imag  # a conjugate pair becomes two real directions
    rest = tensor.mode_product(
        np.take(core, range(rank), order[0]), np.linalg.pinv(vectors), order[0]
    )
    profiles = tensor.rank_one(np.moveaxis(rest, order[0], 0), 2)[1]
    starts = [profile[:, :, 0].T[None] for profile in profiles]
    starts.insert(order[0], np.pad(vectors, ((0, core.shape[order[0]] - rank), (0, 0)))[None])
    return starts


def _balanced(factors: list[Array]) -> list[Array]:
    units, norms = zip(*map(tensor.unit_columns, factors))
    size = np.prod(norms, axis=0) ** (1 / len(factors))
    return [unit * size[..., None, :] for unit in units]


def standard_form(factors: list[Array]) -> list[Array]:
    """Unit, mostly positive columns in all modes but the first."""
    first, rest = factors[0], []
    for factor in factors[1:]:
        unit, norm = tensor.unit_columns(factor)
        sign = np.where(np.sum(unit * np.abs(unit), axis=0) < 0, -1, 1)
        first = first * norm * sign
        rest.append(unit * sign)
    return [first, *rest]


def alternate(
    X: Array,
    mask: Array | None,
    factors: list[Array],
    constraints: Constraints | None,
    max_iter: int,
    tol: float,
    peaked: Array | None = None,
    allowed: Array | None = None,
) -> Decomposition:
    """Alternating least squares under constraints, for matrices as well as higher orders.

    ``peaked`` limits unimodality to some columns, and ``allowed`` marks the entries of the first
    factor that may differ from zero.
    """
    rules = constraints or Constraints([False] * X.ndim, [False] * X.ndim, {})
    factors, total, last = [f.copy() for f in factors], tensor.total(X), X.ndim - 1
    everything = np.ones(factors[0].shape[1], dtype=bool)
    peaked, free = everything if peaked is None else peaked, everything.copy()
    for column, profile in rules.known.items():
        factors[last][:, column], free[column] = profile / np.linalg.norm(profile), False
    best, stalled, n_iter = Decomposition(factors, np.inf, 0, False), 0, 0
    while n_iter < max_iter and stalled < (2 if any(rules.unimodal) else 1):
        n_iter += 1
        for mode in range(X.ndim):
            gram, right = tensor.row_grams(factors, mode, mask), tensor.contract(X, factors, mode)
            factors[mode] = update_columns(
                factors[mode],
                gram,
                right,
                rules.non_negative[mode],
                peaked & rules.unimodal[mode],
                free if mode == last else everything,
                *((rules.lengths, allowed) if mode == 0 else ()),
            )
        fitted = (gram @ factors[last][..., None])[..., 0]
        rss = max(float(total + np.vdot(fitted - 2 * right, factors[last])), 0.0)
        factors = standard_form(factors)
        # The unimodal step is not exact least squares, so the residual need not fall every time.
        stalled = stalled + 1 if best.rss - rss <= tol * rss + 1e-15 * total else 0
        if rss <= best.rss:
            best = Decomposition(list(factors), rss, 0, False)
    best.n_iter, best.converged = n_iter, stalled > 0
    return best


def core_consistency(X: Array, mask: Array | None, factors: list[Array]) -> float:
    """Bro and Kiers's diagnostic, in percent: how superdiagonal the least-squares core is."""
    rank = factors[0].shape[1]
    inverses = [np.linalg.pinv(f, rtol=1e-10) for f in _balanced(factors)]
    if mask is None:
        model = tensor.compose([inverse @ f for inverse, f in zip(inverses, factors)])
        excess = tensor.multiply_modes(X, inverses) - model
    else:
        excess = tensor.multiply_modes((X - tensor.compose(factors)) * mask, inverses)
    return float(100 * (1 - tensor.total(excess) / rank))


def alive(factors: list[Array]) -> Array:
    """Which components are not zero."""
    size = np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
    return size > 1e-9 * size.max()


def is_degenerate(factors: list[Array]) -> bool:
    """Whether two components nearly cancel: the cosine between them is close to -1."""
    units = [tensor.unit_columns(factor)[0] for factor in factors]
    return bool(np.prod([unit.T @ unit for unit in units], axis=0).min() < -0.85)
