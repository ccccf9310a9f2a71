"""What the estimators with the second-order advantage share."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, check_scalar

from fomlearn._estimators.base import Calibrator
from fomlearn._figures.noise import as_noise, squared_norm
from fomlearn._figures.uncertainty import Linearization
from fomlearn._resources import blocks
from fomlearn._solvers import mcr, rank, resolution, rml, tensor
from fomlearn._solvers.resolution import Resolved
from fomlearn._typing import Array
from fomlearn._validation import Samples, check_count, warn

# Residuals of the standards are kept as samples of coloured noise if they number within these.
_FEWEST_KEPT, _MOST_KEPT = 8, 200

MULTIWAY_PARAMETERS = """\
n_interferents : int or "auto", default="auto"
        Compounds that a test sample holds beyond the standards'. ``"auto"`` chooses up to six,
        for each sample by itself.
    sample_shape : tuple of int, default=None
        Shape of one sample, for unfolded 2-D ``X``. One entry may be -1.
    max_iter : int, default=500
    tol : float
        Iteration stops when the residual sum of squares falls by less than this share.
    n_jobs : int, default=None
        Parallel jobs over blocks of test samples. Results do not depend on it.
    verbose : int, default=0
        Show a progress bar over the test samples."""


class MultiwayCalibrator(Calibrator):
    """A subclass supplies ``_read_out``, and ``_resolve`` unless it is multilinear."""

    n_interferents: Any
    sample_shape: Any
    max_iter: int
    tol: float

    _allow_nan = True
    _n_modes: int | None = None
    _doc_parts: tuple[tuple[str, str], ...] = (("multiway parameters", MULTIWAY_PARAMETERS),)

    def _fold(self, X: Samples, fitting: bool) -> Samples:
        if self.sample_shape is not None and getattr(X, "ndim", 0) == 2:
            try:
                folded = X.reshape(len(X), *self.sample_shape)
            except (ValueError, TypeError) as error:
                if not fitting:
                    return X
                raise ValueError(
                    f"sample_shape={self.sample_shape!r} does not fit the {X.shape[1]} columns of "
                    "X: its entries must multiply to that number."
                ) from error
            skip = int(self._ragged)
            if fitting or folded.shape[1 + skip :] == self._sample_shape[skip:]:
                X = folded
        n_modes = X[0].ndim if len(X) else 0
        if fitting and (n_modes < 2 or n_modes != (self._n_modes or n_modes)):
            raise ValueError(
                f"{type(self).__name__} takes samples of {self._n_modes or '2 or more'} modes, "
                f"samples first; got X of shape {(len(X), *X[0].shape)}. Reshape your data: use "
                "X[None] for a single standard, or set sample_shape for unfolded samples."
            )
        return X

    def _check_standards(self, X: Any, y: Any) -> tuple[Samples, Array]:
        check_count(self.max_iter, "max_iter", 1, auto=False)
        check_scalar(self.tol, "tol", (float, int), min_val=0)
        wanted = check_count(self.n_interferents, "n_interferents", 0)
        samples, Y = super()._check_standards(X, y)
        most = self._most_interferents()
        if wanted and wanted > most:
            raise ValueError(
                f"n_interferents={wanted} is more than samples of shape {self._sample_shape} can "
                f"resolve: the upper bound is {most}. Lower it, or use 'auto'."
            )
        return samples, Y

    def _most_interferents(self) -> int:
        shape, count = self._sample_shape, 0
        limit = sorted(shape)[-2] - 1
        while count < limit and rml.n_parameters(shape, count + 1) < 0.8 * np.prod(shape):
            count += 1
        return count

    def _counts(self) -> tuple[int | None, int]:
        """The number of interferents that was asked for, if any, and the most to try."""
        wanted = check_count(self.n_interferents, "n_interferents", 0)
        most = self._most_interferents()
        return wanted and min(wanted, most), min(wanted or rank.MOST_INTERFERENTS, most)

    def _remember_residuals(self, left: rank.Residuals, leverage: Any = 0.0) -> dict[str, float]:
        self._standards = rank.describe_standards(left, leverage)
        return self._standards

    def _usual_residuals(self) -> dict[str, float]:
        """The standards' residuals, raised to the stated noise if they were cleaner than that."""
        noise, usual = as_noise(self.signal_std), dict(self._standards)
        if noise is not None:
            usual["variance"] = max(usual["variance"], float(np.mean(np.square(noise.std))))
        return usual

    def _known_cells(self) -> Array:
        return self._signal.known

    def _check_block(self, X: Array, rows: slice) -> Array:
        X, known = super()._check_block(X, rows), self._known_cells()
        if not known.all():
            shared = (~np.isnan(X) & known).reshape(len(X), -1).any(axis=1)
            if not shared.all():
                raise ValueError(
                    f"In X, sample {rows.start + shared.argmin()} has no measured cell in common "
                    "with the standards. Remove it, or measure both over the same range."
                )
        return X

    # Multilinear samples

    def _fit_standards(self, X: Array, spent: Any, leverage: Any = 0.0) -> tuple[Array, Array]:
        """The standards' amounts of the basis, and their variances relative to a complete one's.

        ``spent`` is the share of each standard's degrees of freedom that the basis took.
        """
        amounts, cost, left, residuals = [], [], [], []
        for rows in blocks(len(X), self._signal.basis.size, 2**20):
            problem = self._problem(X[rows])
            fit = rml.fit_without_interferents(problem)
            amounts.append(fit.amounts)
            cost.append(rml.variance_factors(problem, fit, self._signal.readout))
            left.append(resolution.summarize(problem, fit, tensor.energy(np.nan_to_num(X[rows]))))
            if len(X) <= _MOST_KEPT:
                residuals.append(problem.residual(fit).reshape(len(fit.rss), -1))
        summary = rank.Residuals.joined(left)
        summary.dof = np.maximum(summary.dof * (1 - spent), 1)
        coloured = self._remember_residuals(summary, leverage)["structured"]
        keep = coloured and _FEWEST_KEPT <= len(X) <= _MOST_KEPT
        self._signal.residuals = np.concatenate(residuals) if keep else None
        stacked = np.concatenate(amounts)
        self._signal.inverse_gram = tensor.inverse_gram(stacked)
        return stacked, np.concatenate(cost)

    def _follow_coloured_noise(self, linear: Linearization) -> None:
        """Replace the white-noise price of interferents by the one that the standards show.

        Their residuals are samples of the noise, so putting them through a test sample's gradient
        gives the errors that they would have had with its interferents.
        """
        residuals, own = self._signal.residuals, self._signal.errors
        if residuals is None or not linear.n_interferents.any():
            return
        gradient = linear.gradient
        variance, dof, norm = linear.route or self._usual_route()
        changed = own.T + gradient.reshape(*gradient.shape[:2], -1) @ residuals.T
        ratio = np.vecdot(changed, changed) / np.maximum(np.vecdot(own.T, own.T), 1e-300)
        used = linear.n_interferents > 0
        linear.route = variance, dof, np.where(used, squared_norm(gradient) / ratio, norm)

    def _problem(self, X: Array) -> rml.Problem:
        """The signal model ``_signal`` has a basis, mode spaces, an offset and the known cells."""
        model = self._signal
        if model.offset is not None:
            X = X - model.offset
        if not model.known.all():
            X = np.where(model.known, X, np.nan)
        return rml.Problem(
            *tensor.split_missing(X),
            model.basis,
            model.spaces,
            self.max_iter,
            self.tol,
            model.get("inverse_gram"),
        )

    def _resolve(self, X: Array) -> list[Resolved]:
        model: Bunch = self._signal
        flat = X.reshape(len(X), -1)
        signal = np.vecdot(flat, flat)
        complete, results = ~np.isnan(signal), []
        # Complete samples take a faster route, whatever else is in the call.
        for rows in filter(np.size, map(np.flatnonzero, (complete, ~complete))):
            problem = self._problem(X if len(rows) == len(X) else X[rows])
            energy = signal[rows] if complete[rows[0]] else np.nansum(flat[rows] ** 2, axis=1)
            for group in resolution.resolve(
                problem,
                energy,
                model.readout,
                self._usual_residuals(),
                *self._counts(),
                model.noise_share,
            ):
                group.rows = rows[group.rows]
                results.append(group)
        return results

    # Figures

    def _read_out(self, X: Array, group: Resolved) -> tuple[Array, Array, Array]:
        """Prediction, leverage and blank leverage. May replace the group's gradient."""
        raise NotImplementedError

    def _linearize(self, X: Array) -> Linearization:
        linear = self._assemble(X, self._resolve(X))
        if hasattr(self, "_signal"):
            self._follow_coloured_noise(linear)
        return linear

    def _assemble(self, X: Array, groups: list[Resolved]) -> Linearization:
        errors, usual = self._errors, self._usual_residuals()
        shape = (len(X), len(self.analytes_))
        prediction, leverage, blank, spread, misfit = np.empty((5, *shape))
        outlier, counts = np.empty(shape, dtype=bool), np.empty(shape, dtype=int)
        gradient = np.empty((*shape, *X.shape[1:])) if len(groups) > 1 else None
        validated = bool(np.all(errors.dof > 0))
        for group in groups:
            rows, left = group.rows, group.left
            prediction[rows], leverage[rows], blank[rows] = self._read_out(X, group)
            if gradient is not None:
                gradient[rows] = group.gradient
            norm = squared_norm(group.gradient)
            cost = np.sqrt(norm / squared_norm(errors.gradient[None]))
            cost = np.broadcast_to(cost, (len(rows), shape[1]))
            outlier[rows] = rank.is_unresolved(usual, left, cost.T).T | ~np.asarray(group.reliable)
            unexplained = rank.unexplained_variance(usual, left, validated)[:, None]
            inherited = (not validated) * usual["excess"] * (1 + leverage[rows])
            misfit[rows] = np.maximum(unexplained, inherited) * norm
            counts[rows] = group.factors[0].shape[2]
            spread[rows] = np.sqrt(left.rss / left.dof)[:, None]

        if not all(group.converged.all() for group in groups):
            warn(
                f"The interferents of a test sample did not converge in {self.max_iter} "
                "iterations. Raise max_iter, or lower n_interferents.",
                ConvergenceWarning,
            )
        gradient = groups[0].gradient if gradient is None else gradient
        return Linearization(prediction, gradient, leverage, blank, spread, outlier, counts, misfit)

    def _typical(self) -> Linearization:
        typical = super()._typical()
        if not np.all(self._errors.dof > 0):
            excess = self._standards["excess"] * (1 + typical.leverage)
            typical.misfit = excess * squared_norm(typical.gradient)
        return typical

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict concentrations, and with ``return_std`` also their standard errors."""
        if return_std:
            return super().predict(X, return_std=True)
        prediction, outlier = map(np.concatenate, zip(*self._over_blocks(_flagged_block, X)))
        self._warn_unresolved(outlier)
        return self._like_y(prediction, axis=1)

    def resolve(self, X: Any) -> list[list[Array]]:
        """The interferents' profiles in each test sample.

        Returns
        -------
        list of list of ndarray
            Per sample, a matrix per mode of shape (size of the mode, n_interferents), with unit
            columns and the largest interferent first. Two or more interferents in a matrix are
            not unique: their non-negative rotation is given where one exists.
        """
        return [sample for block in self._over_blocks(_profiles_block, X) for sample in block]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


def _flagged_block(model: MultiwayCalibrator, X: Array, rows: slice) -> tuple[Array, Array]:
    linear = model._linearize(model._check_block(X, rows))
    return linear.prediction, linear.outlier


def _profiles_block(model: MultiwayCalibrator, X: Array, rows: slice) -> list[list[Array]]:
    found = {}
    for group in model._resolve(model._check_block(X, rows)):
        for i, row in enumerate(group.rows):
            found[row] = mcr.recognisable([factor[i] for factor in group.factors])
    return [found[row] for row in range(len(X))]
