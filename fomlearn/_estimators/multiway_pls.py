"""The base of U-PLS and N-PLS: a latent regression, and a model of X to remove interferents."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._estimators.base import calibration_errors
from fomlearn._estimators.folds import make_folds
from fomlearn._estimators.latent import (
    LatentCalibrator,
    add_cv_error,
    latent_model,
    leverages,
    stacked,
    twins,
)
from fomlearn._estimators.multiway import MultiwayCalibrator
from fomlearn._figures.uncertainty import Linearization, residual_variance
from fomlearn._solvers import (
    cp_selection,
    gauss_newton,
    latent,
    subspace,
    tensor,
)
from fomlearn._solvers.resolution import Resolved
from fomlearn._typing import Array

MULTIWAY_PLS_DOC = """\
Parameters
    ----------
    n_components : int or "auto", default="auto"
    cv : None, int, splitter or iterable, default=None
        As for `PLSRegressor`.
    fit_intercept : bool, default=True
        False leaves X and y uncentred, and works from a single standard.
    {multiway parameters}
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    n_components_, rmsecv_, lod_pseudo_univariate_
        As for `PLSRegressor`.
    coef_, intercept_ : ndarray
        The regression on unfolded samples, for a complete sample without interferents.
    n_iter_ : int
        Latent variables computed for the last analyte."""

# Bias at the blank, in standard errors, above which clean samples too get the corrected scores.
_TOLERABLE_BIAS = 0.1


class MultiwayPLS(MultiwayCalibrator, LatentCalibrator):
    """A subclass says how weights are found."""

    _doc_parts = (("multiway pls", MULTIWAY_PLS_DOC),)

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_interferents: int | str = "auto",
        cv: Any = None,
        fit_intercept: bool = True,
        sample_shape: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        max_iter: int = 500,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.n_interferents = n_interferents
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.sample_shape = sample_shape
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _path(
        self, X: Array, y: Array, train: Array, test: Array, most: int, **options: bool
    ) -> latent.Path:
        raise NotImplementedError

    def _fit(self, X: Array, Y: Array, groups: Array | None) -> Bunch:
        n, centre = len(X), bool(self.fit_intercept)
        flat = X.reshape(n, -1)
        known: Any = ~np.isnan(flat).all(axis=0)
        filled = np.zeros(flat.shape)
        filled[:, known] = subspace.complete(flat[:, known], n // 2)
        mean = filled.mean(axis=0) * centre
        centred = np.subtract(filled, mean, out=filled)

        validated = n >= 3
        if validated:
            train, test = make_folds(self.cv, centred, Y, groups)
        else:
            train, test = np.ones((2, 1, n), dtype=bool)
        wanted, most = self._count_bounds(centred, train, centre)
        models, held_out, curves = [], [], []
        for i, y in enumerate(Y.T):
            path = self._path(centred, y, train, test, most, centre=centre, stop_early=not wanted)
            count = self._choose_count(path, wanted or (None if validated else len(path.errors)), i)
            models.append(latent_model(centred, y, path.weights[:count], centre))
            held_out.append((count, *latent.held_out_errors(path, test, count, not wanted)))
            curves.append(np.sqrt(np.mean(path.errors**2, axis=1)))
            self.n_iter_ = len(path.errors)
        self._store(models, mean)
        self.rmsecv_ = self._padded(curves, np.nan) * (1 if validated else np.nan)

        amounts, cost = self._model_signals(X, Y, centred, known, groups)
        self._signal.errors = amounts @ self._signal.readout.T + stacked(models, "y_mean") - Y
        for i, (model, y, (count, errors, leverage)) in enumerate(zip(models, Y.T, held_out)):
            model.update(variance=np.nan, dof=0.0, blank_bias=0.0, plain=self.n_interferents == 0)
            model.resolved = np.array([np.nan, 0, np.sum(self._signal.readout[i] ** 2)])
            if validated:
                scaled = errors / np.sqrt(cost[np.nonzero(test)[1], i])
                add_cv_error(model, y, scaled, leverage, test, groups)
                residual = self._signal.errors[:, i] / np.sqrt(cost[:, i])
                self._compare_routes(model, residual, min(count, amounts.shape[1]) + centre, groups)
            if model.plain:
                self._warn_of_shrinkage(i, model)
        plain = stacked(models, "plain")
        resolved = stacked(models, "resolved")
        through_basis = gauss_newton.combine(self._signal.readout, self._signal.basis)
        gradient = np.reshape(self.coef_, through_basis.shape).copy()
        gradient[~plain] = through_basis[~plain]
        return calibration_errors(
            gradient=gradient,
            blank_leverage=stacked(models, "blank_leverage"),
            variance=np.where(plain, stacked(models, "variance"), resolved[:, 0]),
            dof=np.where(plain, stacked(models, "dof"), resolved[:, 1]),
            residual_variance=self._standards["variance"],
            residual_dof=self._standards["dof"],
            in_sample=self._signal.errors,
        )

    def _twins_share_errors(self, X: Array, Y: Array, errors: Bunch) -> bool:
        """A basis with a direction per solution has taken up the errors that readings share."""
        level = twins(X.reshape(len(X), -1) - self._x_mean, Y)
        saturated = level is not None and len(self._signal.basis) >= level.max() > Y.shape[1]
        return saturated or super()._twins_share_errors(X, Y, errors)

    def _compare_routes(
        self, model: Bunch, residual: Array, n_parameters: int, groups: Array | None
    ) -> None:
        """Find the error of a prediction from the basis, and whether clean samples need it too.

        Noise in the standards shrinks the plain regression towards the mean. The fit to the basis
        is corrected for that, so the plain cross-validated error would overstate its error.
        """
        model.resolved[:2] = residual_variance(residual, groups, n_parameters)
        biased = model.blank_bias > _TOLERABLE_BIAS and model.resolved[0] < 2 * model.variance
        model.plain |= not (biased or model.get("on_basis"))

    def _model_signals(
        self, X: Array, Y: Array, centred: Array, known: Array, groups: Array | None
    ) -> tuple[Array, Array]:
        """Find the basis of the standards' signals, and describe what it leaves.

        PLS loadings will not do: they may omit a compound that does not disturb the analyte, and
        N-PLS's need not span the signals at all. Returns each standard's amounts of the basis, and
        its variance relative to a complete standard's.
        """
        (n, _), shape, centre = centred.shape, X.shape[1:], bool(self.fit_intercept)
        validated, distinct = n >= 3, centred[:, known]
        if groups is not None:  # replicates can share their noise, which is no compound
            members = groups == np.arange(groups.max() + 1)[:, None]
            distinct = members @ distinct / np.sqrt(members.sum(axis=1, keepdims=True))
        spare = len(distinct) - centre
        if validated:
            before_gap, above_noise = subspace.signal_rank(distinct, centre)
            count = max(before_gap, min(int(np.max(self.n_components_)), above_noise))
            count = max(min(count, spare - 1, int(known.sum())), 1)
            scores = tensor.principal_axes(centred, count)[1]
            signals = scores.T @ centred
            left = max(tensor.total(centred) - tensor.total(signals), 0)
            noise = left / max((n - centre - count) * known.sum(), 1)
            signals = np.where(known, signals, np.nan).reshape(count, *shape)
            signals, noisy = subspace.denoise(signals, noise)
            own = np.vecdot(scores, scores)
            spent, leverage = np.minimum(np.outer([noisy, 1], own) + centre / n, 0.9)
        else:  # one or two standards are their own basis, noise and all, unless it is multilinear
            standards = cp_selection.Standards(
                *tensor.split_missing(X), np.random.default_rng(0), self.max_iter, self.tol
            )
            found = standards.choose(1, 6).factors if n > 1 else standards.fit(1).factors
            count = min(found[0].shape[1], n)
            signals, leverage = tensor.compose(found).reshape(n, -1) * known, np.zeros(n)
            spent = leverage
        _, sizes, basis = np.linalg.svd(signals.reshape(len(signals), -1), full_matrices=False)
        sizes, basis = sizes[:count], basis[:count]
        amounts = centred @ basis.T
        if self.n_components == "auto" and self.n_interferents != 0 and spare - count >= 2:
            self._mend_underfits(centred, Y, basis)
        for model in self._models:
            model.basis_scores = np.linalg.lstsq(amounts, centred @ model.rotations)[0]
        signals = np.vstack([basis * sizes[:, None], self._x_mean * np.sqrt(n)])
        self._signal = Bunch(
            basis=basis.reshape(count, *shape),
            spaces=subspace.mode_spaces(signals.reshape(-1, *shape), count),
            offset=self._x_mean.reshape(shape) if centre else None,
            known=known.reshape(shape),
            readout=np.array([model.basis_scores @ model.y_loadings for model in self._models]),
            noise_share=None,
        )
        cost = self._fit_standards(X, spent, leverage)[1]
        if validated:
            self._signal.noise_share = (
                noisy * self._standards["variance"] / np.maximum(sizes, 1e-150) ** 2
            )
        return amounts, cost

    def _mend_underfits(self, centred: Array, Y: Array, basis: Array) -> None:
        """Regress on the basis itself where noise hid a needed component from cross-validation."""
        for i, y in enumerate(Y.T):
            own, full = self._models[i], latent_model(centred, y, basis, bool(self.fit_intercept))
            left = [np.sum((y - m.y_mean) ** 2) - m.y_loadings @ m.y_loadings for m in (own, full)]
            if len(own.y_loadings) < len(basis) and left[0] > 10 * left[1]:
                self._models[i] = Bunch(**full, on_basis=True)
        self._store(self._models, self._x_mean)

    def _takes_plain_route(self, X: Array, group: Resolved) -> Array:
        """Complete samples without interferents get the ordinary regression, if it is unbiased."""
        if group.factors[0].shape[2]:
            return np.zeros((len(group.rows), len(self._models)), dtype=bool)
        complete = ~np.isnan(X[group.rows][:, self._signal.known]).any(axis=1)
        return np.outer(complete, stacked(self._models, "plain"))

    def _read_out(self, X: Array, group: Resolved) -> tuple[Array, Array, Array]:
        scores = [group.amounts @ model.basis_scores for model in self._models]
        for i, plain in enumerate(self._takes_plain_route(X, group).T):
            if plain.any():
                signals = X[group.rows[plain]].reshape(plain.sum(), -1) - self._x_mean
                scores[i][plain] = np.nan_to_num(signals, copy=False) @ self._models[i].rotations
                group.gradient[plain[: len(group.gradient)], i] = self._errors.gradient[i]
        prediction, leverage, blank = map(
            np.column_stack, zip(*map(leverages, self._models, scores))
        )
        return prediction, leverage, blank

    def _assemble(self, X: Array, groups: list[Resolved]) -> Linearization:
        linear, usual = super()._assemble(X, groups), self._usual_route()
        plain = np.empty(linear.prediction.shape, dtype=bool)
        for group in groups:
            plain[group.rows] = self._takes_plain_route(X, group)
        variance, dof, norm = map(np.where, [plain] * 3, usual, stacked(self._models, "resolved").T)
        linear.route = variance, dof, norm
        return linear
