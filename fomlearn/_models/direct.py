"""The direct model: each spectrum is a sum of the constituents' unit spectra."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fomlearn._core.folds import make_folds
from fomlearn._core.input_checks import proportional_sets
from fomlearn._core.records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._core.signal_noise import NoiseEstimate, cell_std
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._interferents.spectrum_noise import SpectrumNoise
from fomlearn._solvers import weighting
from fomlearn._uncertainty import outlier_limits
from fomlearn.exceptions import AmbiguityWarning, NoiseWarning

# The reciprocal of an estimated variance has no finite variance below this.
_FEWEST_DOF_FOR_WEIGHTS = 6


@record("Design")
class Design:
    """The regression of the spectra on the concentrations, each scaled by its highest."""

    y_scale: Array
    has_background: bool

    def matrix(self, Y: Array) -> Array:
        ones = np.ones((*Y.shape[:-1], int(self.has_background)))
        return np.concatenate([Y / self.y_scale, ones], -1)

    def unmix(self, coefficients: Array) -> tuple[Array, Array]:
        """Unit spectra and background from the regression's coefficients."""
        k = len(self.y_scale)
        return coefficients[:k] / self.y_scale[:, None], coefficients[k:].sum(axis=0)


@record("DirectModel")
class DirectModel(Model):
    design: Design
    inverse_gram: Array
    spectra: Array
    background: Array
    coef: Array
    channel_weights: Array
    #: Bounds on the weighted residual sum of squares. The limit is NaN if nothing gives one.
    residual_limit: float
    residual_floor: float
    #: Whether the standards left no residual, so that each sample must show its own noise.
    is_exact: bool
    #: With weighted standards, an ``inverse_gram`` per analyte.
    analyte_grams: Array | None = None
    #: The noise, if it grows with the signal. It then weights the residual.
    noise: SpectrumNoise | None = None

    def prepared(self, noise: NoiseEstimate | None, parameters: Mapping[str, Any]) -> Self:
        """Raise the residual limit to what the stated noise gives."""
        free = self.spectra.shape[1] - len(self.spectra)
        if noise is None or not free:
            return self
        if noise.factors is not None and not np.isnan(self.residual_limit):
            return self
        variance = np.mean(cell_std(noise, self.spectra.shape[1:]) ** 2 * self.channel_weights)
        cells = free if noise.factors is None else 1  # a covariance may be all in one direction
        dof = noise.dof * (free if noise.kind == "channel" else 1)
        if noise.kind == "channel" and noise.dof >= _FEWEST_DOF_FOR_WEIGHTS:
            variance *= 1 + 2 / (noise.dof - 2)  # the mean reciprocal of an estimated variance
        limit = outlier_limits.white_residual_limit(variance * free / cells, cells, dof)
        return replace(self, residual_limit=np.nanmax([limit, self.residual_limit]))

    def with_wider_residual_limit(self, factor: Array) -> Self:
        return replace(self, residual_limit=self.residual_limit * factor.max())

    def leverage(self, Y: Array) -> Array:
        """``Y`` holds, for each sample, one composition or one per analyte."""
        grams = self.inverse_gram if self.analyte_grams is None else self.analyte_grams
        design = self.design.matrix(Y).swapaxes(0, 1)
        return np.vecdot(design @ grams, design).T

    def blank_leverage(self, Y: Array) -> Array:
        """Leverage of each composition with each analyte taken out in turn."""
        return self.leverage(Y[:, None, :] * (1 - np.eye(Y.shape[1])))

    def predict(self, X: Array) -> tuple[Array, bool]:
        return (X - self.background) @ self.coef.T, False

    def linearize(self, X: Array) -> Linearization:
        prediction, free = self.predict(X)[0], X.shape[1] - len(self.spectra)
        design = self.design.matrix(prediction)
        leverage = np.vecdot(design @ self.inverse_gram, design)[:, None]
        residual = X - self.background - prediction @ self.spectra
        variance = np.vecdot(residual, residual)[:, None] / (free or np.inf)
        energy = (residual**2 @ self.channel_weights)[:, None]
        if self.noise is not None:
            energy = self.noise.energy(X, residual, leverage[:, 0])[:, None]
        most = np.maximum(self.residual_limit, self.residual_floor) * (1 + leverage)
        outlier = energy > most
        if np.isnan(self.residual_limit):
            outlier = outlier_limits.is_smooth(residual)[:, None] & (energy > self.residual_floor)
        return Linearization(
            prediction,
            self.coef[None],
            self.leverage(prediction[:, None]),
            self.blank_leverage(prediction),
            np.sqrt(variance),
            outlier,
            residual_limit=outlier_limits.as_limit(np.sqrt(variance), energy, most),
            unit_signal=np.linalg.norm(self.spectra, axis=1),
            own_noise=(variance / (1 + leverage), free) if self.is_exact and free else None,
        )

    def net_signal(self, X: Array) -> Array:
        dual = weighting.dual_rows(self.spectra)
        return self.predict(X)[0][:, :, None] * dual / np.vecdot(dual, dual)[:, None]

    def null_signal(self, X: Array) -> Array:
        return (self.predict(X)[0] @ self.spectra)[:, None] - self.net_signal(X)


def fit_direct(standards: Standards, intercept: bool) -> Calibration:
    X, Y = standards.X, standards.Y
    (n, n_channels), k = X.shape, Y.shape[1]
    if n_channels < k:
        raise ValueError(
            f"CLS needs at least as many channels as constituents ({k}); got n_features="
            f"{n_channels}. Measure more channels."
        )
    design = Design(np.abs(Y).max(axis=0), intercept)
    matrix = design.matrix(Y)
    rank = int(np.linalg.matrix_rank(matrix, rtol=1e-9))
    if rank < matrix.shape[1] and not proportional_sets(Y):
        raise ValueError(
            f"The concentrations have rank {rank}, but {matrix.shape[1]} spectra are to be "
            "estimated. Add standards of independent composition. If the concentrations sum "
            "to a constant, use fit_intercept=False."
        )
    root = np.sqrt(_common_weights(standards))
    solver = np.linalg.pinv(matrix * root[:, None], rtol=1e-9)
    coefficients, gram = (solver * root) @ X, solver @ solver.T
    weights, precision, inflation = _weighting(standards.noise, design.unmix(coefficients)[0])
    grams = None
    if (own := standards.analyte_weights) is not None:
        scaled = own.T[:, None] * matrix.T
        grams = np.linalg.pinv(scaled @ matrix, rtol=1e-14, hermitian=True)
        coefficients = _reweighted(design, coefficients, grams @ scaled @ X, precision)
    spectra, background = design.unmix(coefficients)
    coef = weighting.dual_rows(spectra, precision)
    attributes = _describe_overlap(spectra, standards, quiet=rank < matrix.shape[1])

    residual, spare = X - Y @ spectra - background, n - rank
    every = np.broadcast_to(gram if grams is None else grams, (k, *gram.shape))
    fitted, hats = residual @ coef.T, np.vecdot(matrix @ every, matrix)
    held_out = _cross_validate(design, standards, precision, weights, rank)
    errors: list[PredictionErrors | None] = [None] * k
    if held_out and n_channels > k:
        # Noise in the estimated spectra shrinks predictions, which only held-out errors show.
        errors = [
            PredictionErrors(e, h, rank, held_out[3]) for e, h in zip(held_out[0].T, held_out[1].T)
        ]
    elif spare:
        errors = [PredictionErrors(e, h, rank, np.arange(n), False) for e, h in zip(fitted.T, hats)]
    spread = np.sqrt(np.mean(residual**2, axis=1))
    if held_out and n_channels > k:
        spread = np.sqrt(held_out[2] / weights.sum() * n_channels / (n_channels - k))
    errors = [
        each and replace(each, residual_std=spread, design=matrix).weighted(standards.weights_of(i))
        for i, each in enumerate(errors)
    ]

    left, own_hats = residual - fitted @ spectra, np.vecdot(matrix @ gram, matrix) * root**2
    noise, typical, limit = None, float(np.mean(X**2 @ weights)), np.nan
    if spare and precision is None:
        noise = SpectrumNoise.of(X, Y + fitted, spectra, background, own_hats)
    if n_channels == k:
        limit = np.inf
    elif held_out and n >= 8:
        energies, rows = held_out[2:]
        if noise is not None:
            energies = noise.of_standards(X[rows], left[rows], own_hats[rows], energies)
        limit = outlier_limits.residual_limit(energies, typical)
    elif spare:
        variance = np.sum(residual**2 @ weights) / (spare * n_channels)
        if noise is not None:
            energies = noise.of_standards(X, left, own_hats, np.vecdot(left, left) / (1 - own_hats))
            variance = energies.mean() / (n_channels - k)
        limit = outlier_limits.white_residual_limit(variance, n_channels - k, spare * n_channels)
    limits = limit, outlier_limits.rounding_floor(typical)
    model = DirectModel(
        design, gram, spectra, background, coef, weights, *limits, not spare, grams, noise
    )
    lowest = [_lowest_blank_leverage(each, i, k) for i, each in enumerate(every)]
    blank = np.column_stack([lowest, model.blank_leverage(Y).max(axis=0)])
    rmsecv = np.sqrt(np.mean(held_out[0] ** 2, axis=0)) if held_out else np.full(k, np.nan)
    per_analyte = {"coef_": coef, "intercept_": -coef @ background, "rmsecv_": rmsecv}
    attributes |= {name: standards.like_y(values) for name, values in per_analyte.items()}
    return Calibration(
        model,
        errors,
        Linearization.of_blanks(coef, blank),
        {**attributes, "spectra_": spectra, "background_": background},
        residual_variance=np.sum(residual**2) / (spare * n_channels) if spare else np.nan,
        residual_dof=spare * n_channels,
        noise_inflation=inflation,
        advice={
            "offset": "The signals hold something that y does not list. List every constituent, "
            "set fit_intercept=True for a constant background, or use PLSRegressor."
        },
    )


def _common_weights(standards: Standards) -> Array:
    given = standards.weights
    return np.ones(len(standards.Y)) if given is None else given / given.mean()


def _reweighted(
    design: Design, common: Array, own: Array, precision: weighting.Precision | None
) -> Array:
    """One set of coefficients that reads each analyte as that analyte's ``own`` set does.

    An error in one analyte's concentrations spoils the readings of that analyte alone. So each is
    best calibrated with its own weights.
    """
    spectra = design.unmix(common)[0]
    dual = weighting.dual_rows(spectra, precision)
    return common + np.vecdot(own - common, dual[:, None]).T @ spectra


def _lowest_blank_leverage(inverse_gram: Array, i: int, k: int) -> float:
    """The least leverage that a sample without analyte i can have."""
    if len(inverse_gram) == k:  # there is no background
        return 0.0
    gram = np.linalg.pinv(inverse_gram, hermitian=True)
    return float(np.linalg.inv(gram[np.ix_([i, k], [i, k])])[1, 1])


def _weighting(
    noise: NoiseEstimate | None, spectra: Array
) -> tuple[Array, weighting.Precision | None, Array | float]:
    """A weight per channel, the precision, and the variance's correction for estimated weights."""
    k, n_channels = spectra.shape
    if noise is None or noise.kind == "pooled":
        return np.ones(n_channels), None, 1.0
    weights = weighting.channel_weights(cell_std(noise, (n_channels,)) ** 2)
    if noise.dof < _FEWEST_DOF_FOR_WEIGHTS:
        warn(
            f"The noise has only {noise.dof:g} degrees of freedom, too few to weight the "
            f"channels by, so the fit is unweighted. It takes {_FEWEST_DOF_FOR_WEIGHTS}.",
            NoiseWarning,
        )
        return np.ones(n_channels), None, 1.0
    if noise.factors is None or len(noise.factors) < 2:
        return weights, lambda rows: rows * weights, 1 + 4 / (noise.dof - 4) * (1 - k / n_channels)
    factors = noise.factors.reshape(len(noise.factors), -1)
    white = noise._independent_variance().ravel()
    if np.isinf(noise.dof) or white.all():  # the factors are stated, and no replicates
        return weights, weighting.shrunk_precision(factors, 0.01, white), 1.0
    return weights, *weighting.cross_validated_precision(spectra, factors)


def _describe_overlap(spectra: Array, standards: Standards, quiet: bool) -> dict[str, Any]:
    norms = np.linalg.norm(spectra, axis=1)
    if not norms.all():
        name = standards.analytes[np.argmin(norms)]
        raise ValueError(f"Analyte '{name}' gives no signal. Drop it from y.")
    vectors, values, _ = np.linalg.svd(spectra / norms[:, None], full_matrices=False)
    values = np.maximum(values, 1e-16 * values[0])
    parts = (vectors / values).T ** 2
    if values[0] / values[-1] > 1e9 and not quiet:
        warn(
            "The unit spectra are linearly dependent, so their amounts cannot be told apart. "
            "See variance_proportions_, and merge or drop the constituents concerned.",
            AmbiguityWarning,
        )
    return {
        "condition_indices_": values[0] / values,
        "variance_proportions_": parts / parts.sum(axis=0),
        "variance_inflation_": standards.like_y(parts.sum(axis=0)),
        "selectivity_": standards.like_y(parts.sum(axis=0) ** -0.5),
    }


def _cross_validate(
    design: Design,
    standards: Standards,
    precision: weighting.Precision | None,
    weights: Array,
    rank: int,
) -> list[Array]:
    """Held-out errors, leverages, residual energies and rows, if every standard can be spared."""
    X, Y = standards.X, standards.Y
    matrix, own = design.matrix(Y), standards.analyte_weights
    # The first set of weights serves the spectra, and any further sets an analyte each.
    sets = np.vstack([_common_weights(standards), *(() if own is None else own.T)])
    scaled, parts = sets[:, None] * matrix.T, []
    grams, moments = scaled @ matrix, scaled @ X
    for outside in make_folds(None, X, Y, standards.groups)[1] if len(X) > rank else ():
        held, pull = matrix[outside], scaled[..., outside]
        values, vectors = np.linalg.eigh(grams - pull @ held)
        kept = values > 1e-12 * np.trace(grams, axis1=1, axis2=2)[:, None]
        if kept.sum(axis=1).min() < rank:
            return []
        inverse = (vectors / np.where(kept, values, np.inf)[:, None]) @ vectors.mT
        fits = inverse @ (moments - pull @ X[outside])
        fit = fits[0] if own is None else _reweighted(design, fits[0], fits[1:], precision)
        spectra, background = design.unmix(fit)
        found = (X[outside] - background) @ weighting.dual_rows(spectra, precision).T
        leverage = np.vecdot(held @ inverse, held).T
        energy = (X[outside] - background - found @ spectra) ** 2 @ weights / (1 + leverage[:, 0])
        leverage = np.broadcast_to(leverage[:, -Y.shape[1] :], found.shape)
        parts.append((found - Y[outside], leverage, energy, np.flatnonzero(outside)))
    return [np.concatenate(field) for field in zip(*parts)]
