"""Choosing and checking a PARAFAC model of the standards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from fomlearn._core.typing import Array
from fomlearn._interferents import counting, thresholds
from fomlearn._solvers import mcr, tensor
from fomlearn._solvers.multilinear import cp

_MOST_AUTO = 10
_SEARCH_ITERATIONS, _SEARCH_TOL = 50, 1e-4
# PARAFAC's model is wrong if it leaves this many times the variance that a bilinear one leaves.
_SHIFT_RATIO = 1.5
# Shifts are to blame, and not scatter or the like, if they explain this share of the excess.
_SHIFT_SHARE = 0.3


@dataclass
class Candidates:
    """PARAFAC models of one array with any number of components."""

    X: Array
    mask: Array | None
    rng: np.random.Generator
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        self._compressed: dict[int, cp.Compressed] = {}

    def _compress(self, count: int) -> cp.Compressed:
        if count not in self._compressed:
            self._compressed = {count: cp.Compressed.of(self.X, self.mask, count)}
        return self._compressed[count]

    def fit(self, count: int) -> cp.Decomposition:
        small = self._compress(count)
        return cp.decompose(self.X, self.mask, small, count, self.rng, self.max_iter, self.tol)

    def _try(self, count: int) -> cp.Decomposition:
        """A rough fit: components that only fit noise would take long to settle."""
        limits = min(self.max_iter, _SEARCH_ITERATIONS), max(self.tol, _SEARCH_TOL)
        return cp.decompose(self.X, self.mask, self._compress(count), count, self.rng, *limits)

    def ranks(self, count: int) -> tuple[int, int]:
        """Of up to ``count`` components, how many stand above noise and above rounding error."""
        small, shape = self._compress(count), self.X.shape
        total = tensor.total(small.core)
        values = [
            tensor.principal_axes(tensor.unfold(small.core, mode, len(shape)), 1)[0]
            for mode in range(len(shape))
        ]
        exact = max(int(np.sum(each > 1e-13 * total)) for each in values)
        variance = small.outside / max(self.X.size - small.core.size, 1)
        edge = max(1.5 * variance * counting.white_peak(shape), 1e-13 * total)
        return max(int(np.sum(each > edge)) for each in values), exact

    def choose(
        self, fewest: int, most: int, line_error: Callable[[Array], float] | None = None
    ) -> cp.Decomposition:
        """Add components until the residual is white, or else take the last that stands out.

        ``line_error`` rates the scores of a model by how well they follow the concentrations.
        """
        fits: list[cp.Decomposition] = []
        fewest = max(fewest, min(self._lower_bound(), most))
        last, white = max(min(most, _MOST_AUTO), fewest), False
        for count in range(fewest, last + 1):
            fits.append(self._try(count))
            white = self._is_white(fits[-1])
            if white or (len(fits) > 2 and self._is_past_the_end(fits)):
                break
        rss = np.array([tensor.total(self.X), *(fit.rss for fit in fits)])
        gains = np.append(-np.diff(rss), 0 if white else np.inf)
        stands_out = gains[:-1] > thresholds.GAP * gains[1:]
        sound = np.array([self._is_sound(fit) for fit in fits])
        sound[-1] |= white and not cp.is_degenerate(fits[-1].factors)
        errors = np.array([line_error(fit.factors[0]) if line_error else 0.0 for fit in fits])
        sound[0] = True
        sound &= errors <= 4 * errors[sound].min() + 1e-12
        chosen = np.flatnonzero(sound & stands_out)
        best = fits[chosen[-1] if chosen.size else np.flatnonzero(sound)[0]]
        final = self.fit(best.factors[0].shape[1])
        if final.rss <= best.rss * (1 + 1e-9) + 1e-20 * rss[0]:
            return final
        return cp.alternate(self.X, self.mask, best.factors, None, self.max_iter, self.tol)

    def _lower_bound(self) -> int:
        """Compounds that every mode of a sample shows, even if their profiles shift."""
        if self.mask is not None or len(self.X) < 3:
            return 1
        counts = []
        for mode in range(1, self.X.ndim):
            flat = tensor.unfold(self.X, mode, self.X.ndim)
            values = tensor.leading_energies(flat, _MOST_AUTO + 1)
            counts.append(counting.count_compounds(values, flat.shape))
        return min(counts)

    def _is_past_the_end(self, fits: list[cp.Decomposition]) -> bool:
        """Whether the last two components only nibble at coloured noise, or make no sense."""
        first, second = -np.diff([fit.rss for fit in fits[-3:]])
        nibbling = first < 0.08 * fits[-3].rss and first < 2 * second
        return bool(nibbling) or not any(map(self._is_sound, fits[-2:]))

    def _is_white(self, fit: cp.Decomposition) -> bool:
        left = self.X - tensor.compose(fit.factors)
        left = left if self.mask is None else left * self.mask
        cells = self.X.size if self.mask is None else self.mask.sum()
        variance = tensor.total(left) / max(cells - fit.factors[0].shape[1] * sum(left.shape), 1)
        edge = 1.5 * variance * counting.white_peak(left.shape)
        peak = tensor.rank_one(left[None], 4)[0][0] ** 2
        small = edge > 0.5 * tensor.total(left)  # too few cells to tell structure from noise
        return bool((peak <= edge and not small) or peak <= 1e-13 * tensor.total(self.X))

    def _is_sound(self, fit: cp.Decomposition) -> bool:
        """Neither degenerate, nor a compound split in two, nor far from multilinear."""
        if fit.factors[0].shape[1] == 1:
            return True
        distinct = not _repeats_a_profile(tensor.unit_columns(fit.factors[0])[0])
        consistent = cp.core_consistency(self.X, self.mask, fit.factors) > 50
        return distinct and consistent and not cp.is_degenerate(fit.factors)

    def constrain(self, free: cp.Decomposition, rules: cp.Constraints) -> cp.Decomposition:
        """The constrained model, from the free one or, if that goes badly, from other starts."""
        fits: list[tuple[int, float, int, cp.Decomposition]] = []
        for start in self._constrained_starts(free.factors, rules):
            fit = cp.alternate(self.X, self.mask, start, rules, self.max_iter, max(self.tol, 1e-7))
            n_dead = int(np.sum(~cp.alive(fit.factors)))
            fits.append((n_dead, fit.rss, len(fits), fit))
            if not n_dead and fit.rss <= 1.05 * free.rss + 1e-12 * tensor.total(self.X):
                break
        return min(fits)[-1]

    def _constrained_starts(
        self, free: list[Array], rules: cp.Constraints
    ) -> Iterator[list[Array]]:
        yield self._start_from_known(free, rules.known) if rules.known else free
        if any(rules.non_negative):  # a free solution that is not unique can be far from positive
            stacked = tensor.compose(free).reshape(-1, len(free[-1]))
            if free[0].shape[1] <= min(stacked.shape):
                purest = mcr.starts(stacked, free[0].shape[1], rules.known)[0][0]
                yield self._start_from_known(free, dict(enumerate(purest.T)))
            yield [np.abs(factor) for factor in free]

    def _start_from_known(self, factors: list[Array], known: dict[int, Array]) -> list[Array]:
        """Put the known profiles in their columns, and solve for what goes with each."""
        given = tensor.unit_columns(np.transpose(list(known.values())))[0]
        nearest = linear_sum_assignment(-np.abs(given.T @ factors[-1]))[1]
        spare = iter(c for c in range(factors[0].shape[1]) if c not in nearest)
        placed = dict(zip(known, nearest))
        order = [placed[c] if c in placed else next(spare) for c in range(factors[0].shape[1])]
        last = factors[-1][:, order]
        last[:, list(known)] = given
        rest = tensor.compose(factors) @ np.linalg.pinv(last).T
        sizes, profiles = tensor.rank_one(np.moveaxis(rest, -1, 0))
        first, *middle = (profile[:, :, 0].T for profile in profiles)
        return cp.standard_form([first * sizes, *middle, last])


def shifted_mode(
    X: Array, mask: Array | None, fit: cp.Decomposition, structured: bool
) -> int | None:
    """The mode of a sample, if any, whose profiles a model must let vary between standards.

    Stacking the standards along that mode gives a bilinear model. It shows shifts by fitting far
    better than PARAFAC with as many components, or as well with fewer. ``structured`` says
    whether the residuals are more than white noise.
    """
    count, total = fit.factors[0].shape[1], tensor.total(X)
    if len(X) < 3 or min(X.shape[1:]) <= 2 * count:
        return None
    if not structured and not any(map(_repeats_a_profile, fit.factors[1:])):
        return None
    filled = X if mask is None else np.where(mask > 0, X, tensor.compose(fit.factors))
    variance = fit.rss / max(X.size - count * sum(X.shape), 1)
    bilinear = [_bilinear_variances(filled, fit, mode) for mode in range(1, X.ndim)]
    mode = 1 + int(np.argmin([variances[-1] for variances in bilinear]))
    excess = fit.rss - bilinear[mode - 1][-1] * X.size
    if variance > _SHIFT_RATIO * bilinear[mode - 1][-1] and fit.rss > 1e-4 * total:
        # Peaks that move by more than their width no longer look like a derivative.
        gross = excess > 0.02 * total
        return (
            mode - 1
            if gross or _share_of_shifts(filled, fit, mode) > _SHIFT_SHARE * excess
            else None
        )
    for mode, variances in enumerate(bilinear if count > 1 else (), 1):
        as_good = variances[-2] < 1.02 * variance + 1e-12 * total / X.size
        if as_good and _repeats_a_profile(tensor.khatri_rao(tensor.others(fit.factors, 0, mode))):
            return mode - 1
    return None


def mode_with_shifts(X: Array) -> int | None:
    """As `shifted_mode`, for complete standards of which there is no PARAFAC model yet.

    Shifts give one mode more profiles than there are compounds. Only then is PARAFAC tried.
    """
    if len(X) < 3:
        return None
    counts = []
    for mode in range(1, X.ndim):
        flat = tensor.unfold(X, mode, X.ndim)
        values = tensor.leading_energies(flat, _MOST_AUTO + 2)
        counts.append(counting.count_compounds(values, flat.shape))
    if min(counts) == max(counts):
        return None
    fit = Candidates(X, None, np.random.default_rng(0), _SEARCH_ITERATIONS, _SEARCH_TOL).fit(
        min(counts)
    )
    return shifted_mode(X, None, fit, structured=True)


def _bilinear_variances(X: Array, fit: cp.Decomposition, mode: int) -> Array:
    """Residual variance with 1, 2, ... components once the standards are stacked along a mode."""
    rows = tensor.khatri_rao(tensor.others(fit.factors, 0, mode)).T
    stacked = np.moveaxis(X, mode, 1).reshape(-1, rows.shape[1])
    for _ in range(2):
        rows = tensor.orthonormal_rows(rows[None])[0] @ stacked.T @ stacked
    scores = stacked @ tensor.orthonormal_rows(rows[None])[0].T
    kept, used = (
        np.cumsum(np.linalg.svd(scores, compute_uv=False) ** 2),
        np.arange(1, len(rows) + 1),
    )
    total = tensor.total(X)
    return np.maximum(total - kept, 1e-13 * total) / np.prod(
        np.subtract.outer(stacked.shape, used), 0
    )


def _share_of_shifts(X: Array, fit: cp.Decomposition, mode: int) -> float:
    """Residual energy that moving and widening the profiles of one mode would remove."""
    slope = np.gradient(fit.factors[mode], axis=0)
    directions = []
    for change in (slope, np.gradient(slope, axis=0)):
        profiles = [change if m == mode else f for m, f in enumerate(fit.factors)]
        directions.append(tensor.khatri_rao(profiles[1:]))
    left = (X - tensor.compose(fit.factors)).reshape(len(X), -1)
    return tensor.total(left @ np.linalg.qr(np.hstack(directions))[0])


def _repeats_a_profile(unit: Array) -> bool:
    return bool(np.abs(np.triu(unit.T @ unit, 1)).max() > 0.999)
