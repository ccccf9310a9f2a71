"""U-PLS and N-PLS: a latent regression, and a model of the signals to remove interferents."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from fomlearn._core.folds import make_folds
from fomlearn._core.memory import blocks
from fomlearn._core.records import Calibration, Linearization, PredictionErrors, Standards
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._interferents import cp_selection, subspace
from fomlearn._interferents.resolution import Resolved
from fomlearn._models import latent
from fomlearn._models.latent import Regression
from fomlearn._models.multilinear import Signals
from fomlearn._models.multilinear_costs import as_blanks, priced
from fomlearn._models.multiway import (
    MultiwayModel,
    MultiwayOptions,
    allows_faint,
    assemble,
    new_search,
)
from fomlearn._solvers import latent as solver
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear.gauss_newton import combine
from fomlearn._uncertainty.constant_variance import pooled_variance
from fomlearn._uncertainty.repeated_readings import solutions
from fomlearn.exceptions import ModelWarning

# Bias at the blank, in standard errors, above which clean samples too get the corrected scores.
_TOLERABLE_BIAS = 0.1
# One route has clearly the larger errors if their variance is this many times the other's.
_CLEARLY = 2.0
# The level of the F test of whether the blanks need all of the basis.
_UNDERFIT_LEVEL = 0.01


class Options(MultiwayOptions, Protocol):
    cv: Any
    alpha: float
    beta: float


@record("MultiwayPLSModel")
class MultiwayPLSModel(MultiwayModel):
    signals: Signals
    regressions: list[Regression]
    x_mean: Array
    #: Per analyte, the matrix that turns amounts of the basis into the regression's scores.
    basis_scores: list[Array]
    #: Per analyte, whether complete samples without interferents get the ordinary regression.
    plain: Array

    def resolve(self, X: Array) -> list[Resolved]:
        return self.signals.resolve(X, self.search, self.usual)

    def _scores(self, X: Array, group: Resolved) -> tuple[list[Array], Array]:
        """A group's scores per analyte, and where those come from the ordinary regression."""
        scores = [group.amounts @ each for each in self.basis_scores]
        plain = np.zeros((len(group.rows), len(self.plain)), dtype=bool)
        if self.search.wanted == 0 or not (group.factors[0].size or group.is_moved):
            plain = np.outer(~np.isnan(X[group.rows][:, self.measured]).any(axis=1), self.plain)
        for i, rows in enumerate(plain.T):
            if rows.any():
                centred = X[group.rows[rows]].reshape(rows.sum(), -1) - self.x_mean
                scores[i][rows] = np.nan_to_num(centred, copy=False) @ self.regressions[i].rotations
        return scores, plain

    def scores(self, X: Array) -> Array:
        found = np.empty((len(X), sum(each.count for each in self.regressions)))
        for group in self.resolve(X):
            pairs = zip(self.regressions, self._scores(X, group)[0])
            found[group.rows] = np.hstack([each.usual_scores(scores) for each, scores in pairs])
        return found

    def linearize(self, X: Array) -> Linearization:
        plain = np.zeros((len(X), len(self.plain)), dtype=bool)

        def read(group: Resolved) -> tuple[Array, ...]:
            scores, plain[group.rows] = self._scores(X, group)
            for i, rows in enumerate(plain[group.rows].T):
                if rows.any():
                    group.gradient[rows[: len(group.gradient)], i] = self.gradient[i]
            columns = (each.read(t) for each, t in zip(self.regressions, scores))
            found = tuple(map(np.column_stack, zip(*columns)))
            if group.is_moved:  # the plain regression ignores the change, which is then its error
                pairs = zip(self.regressions, self.basis_scores)
                moved = np.column_stack([each.read(group.amounts @ to)[0] for each, to in pairs])
                group.band_doubt = group.band_doubt + (found[0] - moved) ** 2
            return found

        groups = self.resolve(X)
        linear = assemble(self, X, groups, read)
        norms = squared_norm(self.gradient[None]), np.sum(self.signals.readout**2, axis=1)
        linear = priced(self.signals, self, linear, groups, np.where(plain, *norms))
        return replace(linear, resolved=~plain)


def unfolded_path(X: Array, *arguments: Any, **options: Any) -> solver.Path:
    """`score_path` with the weights of ordinary PLS."""
    (small, basis), (y, train, test, most) = solver.compress(X), arguments
    path = solver.score_path(small, y, train, test, solver.pls_weights(1.0), most, **options)
    if basis is not None and path.weights.size:
        path.weights = path.weights @ basis
    return path


def rank_one_path(shape: tuple[int, ...], X: Array, *arguments: Any, **options: Any) -> solver.Path:
    """`score_path` with weights that are outer products of one vector per mode."""

    def next_weights(_: int, covariance: Array) -> Array:
        weights = np.empty(covariance.shape)
        for folds in blocks(len(covariance), covariance.shape[1], 2**16):
            profiles = tensor.best_rank_one(covariance[folds].reshape(-1, *shape))
            weights[folds] = tensor.compose(profiles).reshape(weights[folds].shape)
        return weights

    y, train, test, most = arguments
    # These weights cannot be found in compressed signals, so each count costs far more to try.
    return solver.score_path(X, y, train, test, next_weights, most, fewest=10, **options)


def fit_multiway_pls(
    standards: Standards, options: Options, find_path: Callable[..., solver.Path]
) -> Calibration:
    X, Y, groups, shape = standards.X, standards.Y, standards.groups, standards.sample_shape
    n, centre, search = len(X), bool(options.fit_intercept), new_search(options, shape)
    flat = X.reshape(n, -1)
    measured: Any = ~np.isnan(flat).all(axis=0)
    centred = np.zeros(flat.shape)
    centred[:, measured] = subspace.complete(flat[:, measured], n // 2)
    mean = centred.mean(axis=0) * centre
    centred -= mean

    validated = n >= 3
    train, test = (
        make_folds(options.cv, centred, Y, groups) if validated else np.ones((2, 1, n), bool)
    )
    wanted, most = latent.count_bounds(options.n_components, centred, train, centre)
    regressions, held_out, curves = [], [], []
    settings = {"centre": centre, "stop_early": not wanted, "steers": standards.weights is not None}
    for i, (name, y) in enumerate(zip(standards.analytes, Y.T)):
        weights = standards.weights_of(i)
        path = find_path(centred, y, train, test, most, importance=weights, **settings)
        count = latent.choose_count(path, wanted or (None if validated else len(path.errors)), name)
        regressions.append(Regression.fit(centred, y, path.weights[:count], centre, weights)[0])
        held_out.append(solver.held_out_errors(path, test, count, not wanted))
        curves.append(np.sqrt(np.mean(path.errors**2, axis=1)) * (1 if validated else np.nan))
        del path  # it holds the scores of every fold

    counts = [each.count for each in regressions]
    same = solutions(standards)
    found = subspace.signal_basis(X, centred, measured, same, centre, max(counts), search)
    offset, spare = mean, found.spare
    if centre and not subspace.needs_offset(centred, mean, len(found.basis)):
        whole = subspace.signal_basis(X, centred + mean, measured, same, False, max(counts), search)
        if len(whole.basis) == len(found.basis):
            found, offset = whole, mean @ whole.basis.T @ whole.basis
    amounts, on_basis = centred @ found.basis.T, np.zeros(len(counts), dtype=bool)
    if not wanted and search.wanted != 0 and spare >= 2:
        on_basis = _mend_underfits(regressions, centred, standards, found.basis, centre)
    basis_scores = [np.linalg.lstsq(amounts, centred @ each.rotations)[0] for each in regressions]
    readout = np.array([b @ each.slopes for b, each in zip(basis_scores, regressions)])
    spanning = np.vstack([found.basis * found.sizes[:, None], offset * np.sqrt(n)]).reshape(
        -1, *shape
    )
    spaces, offset = subspace.mode_spaces(spanning, len(found.basis)), offset.reshape(shape)
    basis = found.basis.reshape(-1, *shape)
    signals = Signals(
        basis,
        spaces,
        offset if centre else None,
        measured.reshape(shape),
        readout,
        bands=subspace.bands_of(basis, found.sizes, offset, measured.reshape(shape)),
        allows_faint=allows_faint(options),
    )
    signals, usual, _, cost, spread = signals.fit_standards(
        standards, search, found.spent, found.leverage
    )
    _warn_of_shifts(np.where(measured, centred + mean, 0).reshape(X.shape))
    fitted = amounts @ readout.T + [each.level for each in regressions] - Y
    noise_share = found.noise_kept * usual.variance / np.maximum(found.sizes, 1e-150) ** 2
    signals = replace(signals, errors=fitted, noise_share=noise_share if validated else None)

    errors: list[PredictionErrors | None] = [None] * len(counts)
    resolved, plain = errors.copy(), np.full(len(counts), search.wanted == 0)
    for i, regression in enumerate(regressions if validated else ()):
        weights = standards.weights_of(i)
        own = regression.held_out(*held_out[i], test).weighted(weights)
        own = replace(
            own,
            noise_factor=cost[own.rows, i],
            residual_std=spread[own.rows],
            design=latent.design(centred, centred @ regression.rotations, standards, centre),
        )
        scores = amounts @ basis_scores[i]
        hat = regression.read(scores)[1]
        spent = min(counts[i], amounts.shape[1]) + centre
        resolved[i] = PredictionErrors(
            fitted[:, i],
            hat,
            spent,
            np.arange(n),
            False,
            cost[:, i],
            spread,
            np.column_stack([scores, np.ones((n, int(centre)))]),
        ).weighted(weights)
        # Noise in the standards shrinks the plain regression towards the mean. The fit to the
        # basis is corrected for that, so clean samples take it too where the bias would matter.
        # So they do if that noise leaves a weak compound of the standards half corrected for.
        variances = [pooled_variance(each, groups)[0] for each in (resolved[i], own)]
        bias = latent.blank_bias(regression, own, Y[:, i], variances[1])
        is_biased = bias > _TOLERABLE_BIAS and variances[0] < _CLEARLY * variances[1]
        plain[i] |= not (on_basis[i] or is_biased or _CLEARLY * variances[0] < variances[1])
        errors[i] = own if plain[i] else resolved[i]

    coef = latent.coefficients(regressions)
    gradient = combine(readout, signals.basis)
    gradient[plain] = coef.reshape(gradient.shape)[plain]
    model = MultiwayPLSModel(
        search,
        usual,
        validated,
        gradient,
        signals.measured,
        signals,
        regressions,
        mean,
        basis_scores,
        plain,
    )
    attributes = latent.published(regressions, coef, mean, (options.alpha, options.beta))
    attributes["rmsecv_"] = latent.padded(curves, np.nan)
    blanks = model.blanks(np.array([each.blank_leverage for each in regressions]))
    return Calibration(
        model,
        errors,
        as_blanks(signals, model, blanks, X),
        {**latent.shaped(attributes, standards), "n_iter_": len(curves[-1])},
        residual_variance=usual.variance,
        residual_dof=usual.dof,
        resolved_errors=resolved,
    )


def _warn_of_shifts(X: Array) -> None:
    mode = cp_selection.mode_with_shifts(X)
    if mode is not None:
        better = "MCRALSCalibrator" if X.ndim == 3 else "AugmentedPARAFACCalibrator"
        warn(
            f"Profiles along mode {mode} change from standard to standard, as when retention "
            "times shift. A test sample whose peak lies elsewhere will be wrong, or its analyte "
            f"taken for an interferent. Use {better}, with that mode first.",
            ModelWarning,
        )


def _mend_underfits(
    regressions: list[Regression], centred: Array, standards: Standards, basis: Array, centre: bool
) -> Array:
    """Regress on the basis itself where noise hid a needed component from cross-validation."""
    mended = np.zeros(len(regressions), dtype=bool)
    for i, (own, y) in enumerate(zip(regressions, standards.Y.T)):
        weights = standards.weights_of(i)
        full = Regression.fit(centred, y, basis, centre, weights)[0]
        errors = [each.read(centred @ each.rotations)[0] - y for each in (own, full)]
        rss = np.average(np.square(errors), axis=1, weights=weights)
        # Errors that grow with the concentration can hide the misfit everywhere but in the blanks.
        own_blanks, full_blanks = np.square(errors) @ (y == 0)
        extra, free = len(basis) - own.count, np.sum(y == 0) - len(basis) - centre
        in_blanks = False
        if extra > 0 and free > 0:
            ratio = special.fdtri(extra, free, 1 - _UNDERFIT_LEVEL)
            in_blanks = own_blanks > full_blanks * (1 + ratio * extra / free)
        if extra > 0 and (rss[0] > 10 * rss[1] or in_blanks):
            regressions[i], mended[i] = full, True
    return mended
