"""Ridge regression, averaged over pretreatments and penalties.

A *member* is one pretreatment with one penalty, and PRESS is the sum of its squared held-out
errors. A member that nearly passes through the standards has errors with few degrees of freedom,
which can all be small by luck. So each is judged by the upper confidence bound of its PRESS.

With n standards, its weight in the average is in proportion to that bound to the power -sqrt(n).
The logarithm of a ratio of two PRESS values has a standard error of about 2 / sqrt(n) or less, so
a member loses its weight as the evidence against it grows, at any number of standards.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fomlearn._core.memory import blocks, check_memory
from fomlearn._core.records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._models.domain import Domain
from fomlearn._models.guarded import Guarded, typical_gradient
from fomlearn._models.pretreatments import snv, treated
from fomlearn._solvers.line import fit_line
from fomlearn._solvers.ridge import group_blocks, ridge_path
from fomlearn._uncertainty import bias
from fomlearn._uncertainty.optimism import MOST_SPENT, optimism
from fomlearn._uncertainty.repeated_readings import solutions

# Two per decade, as shares of the largest eigenvalue. A smaller one would be lost in rounding.
_PENALTIES = np.geomspace(1e-10, 1e-1, 19)
# The confidence of the bound on PRESS. It is high because there are hundreds of members.
_CONFIDENCE = 0.99
# A member with less than this share of the largest weight is left out of the resampling.
_LEAST_WEIGHT = 1e-6
# An average changes less from resample to resample than a single winner does, so few will do.
_N_RESAMPLES = 200
# The cells of the standards whose ladders are found at a time.
_LADDER_CELLS = 2**19


@record("SpectralRidgeModel")
class SpectralRidgeModel(Model):
    """The prediction is ``intercept + X @ coef.T + snv(X) @ snv_coef.T``."""

    intercept: Array
    coef: Array
    snv_coef: Array

    def predict(self, X: Array) -> tuple[Array, bool]:
        return self.intercept + X @ self.coef.T + snv(X)[0] @ self.snv_coef.T, False

    def linearize(self, X: Array) -> Linearization:
        standard, spread = snv(X)
        along = (standard @ self.snv_coef.T)[:, :, None] * standard[:, None] / X.shape[1]
        across = self.snv_coef - self.snv_coef.mean(axis=1, keepdims=True) - along
        return Linearization(self.predict(X)[0], self.coef + across / spread[:, None])


@dataclass(frozen=True)
class _Average:
    """One analyte's average over the members."""

    intercept: float
    coef: Array
    snv_coef: Array
    errors: Array
    #: Each standard's relative variance, by `_variances`.
    variances: Array
    optimism: float
    #: The share of the standards' degrees of freedom that it takes.
    spent: float
    #: The weight of each pretreatment, by its name.
    shares: dict[str, float]


def fit_spectral_ridge(standards: Standards) -> Calibration:
    X, Y = np.asarray(standards.X), standards.Y
    check_memory(8.0 * X.size, "This ridge regression", "Crop or bin the spectra.")
    weights = np.ones(Y.shape) if standards.analyte_weights is None else standards.analyte_weights
    if standards.groups is None:  # a copy of a standard only adds to its weight
        kept, groups = _distinct(X, Y)
        merged = np.transpose([np.bincount(groups, each) for each in weights.T])
        own = X if len(kept) == len(X) else X[kept]
        found = _averages(own, Y[kept], merged, np.arange(len(kept)), len(kept))
        rows = groups
    else:
        groups, rows = standards.groups, np.arange(len(Y))
        n_solutions = np.asarray(solutions(standards)).max() + 1
        found = _averages(X, Y, weights, groups, n_solutions)
    model = SpectralRidgeModel(
        intercept=np.array([each.intercept for each in found]),
        coef=np.array([each.coef for each in found]),
        snv_coef=np.array([each.snv_coef for each in found]),
    )
    if standards.analyte_weights is not None:
        # A small penalty lets the fit follow every standard, whatever its weight. So the average
        # leans on the standards as their variances say, and less unevenly than the weights do.
        precision = 1 / np.transpose([each.variances[rows] for each in found])
        weights = precision * weights.max(axis=0) / precision.max(axis=0)
    domain, errors = Domain.of(standards, n_folds=10), []
    assert domain is not None
    ladders = _ladders(model, X, Y, np.transpose([each.errors[rows] for each in found]))
    for i, (average, c) in enumerate(zip(found, Y.T)):
        of_analyte = PredictionErrors(
            errors=average.errors[rows],
            leverage=_held_out_leverage(c, weights[:, i], groups),
            n_parameters=max(2, min(average.spent, MOST_SPENT) * (groups.max() + 1)),
            rows=np.arange(len(c)),
            residual_std=domain.held_out,
            ladder=ladders[i],
        )
        is_weighted = standards.analyte_weights is not None
        errors.append(of_analyte.weighted(weights[:, i] if is_weighted else None))
    lines = [fit_line(c, c, own_weights, True) for c, own_weights in zip(Y.T, weights.T)]
    leverage = np.array([[line.leverage(0.0)] * 2 for line in lines])
    factors = np.array([each.optimism for each in found])
    rmsecv = np.sqrt(factors * [np.mean(each.errors**2) for each in errors])
    names = dict.fromkeys(name for each in found for name in each.shares)
    shares = {name: np.array([each.shares.get(name, 0.0) for each in found]) for name in names}
    ranked = sorted(shares, key=lambda name: -shares[name].sum())
    attributes = {
        "pretreatment_weights_": {
            name: shares[name].item() if standards.y_is_vector else shares[name] for name in ranked
        },
        "rmsecv_": standards.like_y(rmsecv),
    }
    noise, noise_dof = domain.residual_variance(X)
    return Calibration(
        model=Guarded(model, domain, lines),
        errors=errors,
        blanks=Linearization.of_blanks(typical_gradient(model, X, Y), leverage),
        attributes=attributes,
        residual_variance=noise,
        residual_dof=noise_dof,
        may_be_biased=True,
        optimism=factors,
    )


def _ladders(model: SpectralRidgeModel, X: Array, Y: Array, errors: Array) -> list[Array | None]:
    """Per analyte, what `bias.ladder` finds, or None if SNV hardly bends the response.

    Each standard's ladder starts from its held-out prediction, and follows the final model.
    Standards that lie far above zero get none, since nothing has checked the model down there.
    """
    near_zero = Y.min(axis=0) <= Y.max(axis=0) / 3
    if not near_zero.any():
        return [None] * Y.shape[1]

    def predict(spectra: Array) -> Array:
        return model.predict(spectra)[0]

    parts = blocks(len(X), X.shape[1], _LADDER_CELLS)
    found = np.concatenate([np.asarray(bias.ladder(predict, X, Y, X[b], Y[b])) for b in parts])
    found += (Y + errors - predict(X))[:, :, None]
    columns = zip(found.swapaxes(0, 1), np.sqrt(np.mean(errors**2, axis=0)), near_zero)
    return [each if near and bias.bends(each, std) else None for each, std, near in columns]


def _distinct(X: Array, Y: Array) -> tuple[Array, Array]:
    """The first row of each distinct standard, and for every row its number among those."""
    keys = np.column_stack([Y, X.sum(axis=1), X[:, 0], X[:, X.shape[1] // 2], X[:, -1]])
    numbers: dict[bytes, int] = {}
    groups = np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])
    return np.unique(groups, return_index=True)[1], groups


def _averages(
    X: Array, Y: Array, weights: Array, groups: Array, n_solutions: int
) -> list[_Average]:
    """Analytes whose standards have the same weights share the decompositions."""
    if groups.max() < 1:
        raise ValueError("groups has a single label, so nothing can be held out. Label standards.")
    if np.ptp(weights, axis=1).any():
        return [
            _averages(X, Y[:, [i]], weights[:, [i]], groups, n_solutions)[0]
            for i in range(Y.shape[1])
        ]
    own, by_size = weights[:, 0], group_blocks(groups)
    fits = [
        (step, path)
        for step, spectra in treated(X, own)
        if (path := ridge_path(spectra, Y, own, by_size, _PENALTIES))
    ]
    if not fits:
        raise ValueError("X does not vary between the standards: nothing can be calibrated.")
    steps, paths = zip(*fits)
    errors = np.concatenate([path.errors for path in paths])
    variances = _variances(errors, own) * np.ones(Y.shape)
    scaled = errors / np.sqrt(variances)
    dof = np.concatenate([path.dof(n_solutions) for path in paths])
    caution = dof / special.chdtri(dof, _CONFIDENCE)
    members = _member_weights(caution[:, None] * np.sum(scaled**2, axis=1), len(X))
    by_step = members.reshape(len(paths), len(_PENALTIES), -1)
    intercepts = np.sum(by_step * [path.intercepts for path in paths], axis=(0, 1))
    coef = np.zeros((2, Y.shape[1], X.shape[1]))
    for step, path, shares in zip(steps, paths, by_step):
        averaged = np.einsum("lk,lpk->kp", shares, path.coefficients)
        coef[int(step.is_snv)] += step.pulled_back(averaged)
    spent = 1 - dof @ members / n_solutions
    return [
        _Average(
            intercept=intercepts[i],
            coef=coef[0, i],
            snv_coef=coef[1, i],
            errors=shares @ errors[:, :, i],
            variances=variances[:, i],
            optimism=_optimism(scaled[:, :, i], caution, shares, groups, spent[i]),
            spent=spent[i],
            shares={step.name: each.sum() for step, each in zip(steps, by_step[:, :, i])},
        )
        for i, shares in enumerate(members.T)
    ]


def _variances(errors: Array, weights: Array) -> Array | float:
    """Each standard's relative variance, as a constant plus the reciprocal of its weight.

    Weights such as 1/x**2 ignore the noise of a blank, and would leave the choice among the members
    to the two or three lowest standards. The constant is the most likely one for the best members.
    """
    if not np.ptp(weights):
        return 1.0
    squares = errors**2 + 1e-300
    best = np.argsort(np.log(squares).mean(axis=1), axis=0)[: len(_PENALTIES), None]
    typical = np.take_along_axis(squares, best, axis=0).mean(axis=0)
    constants = np.geomspace(0.1 / weights.max(), 10 / weights.min(), 30)
    shapes = constants[:, None] + 1 / weights
    deviance = np.log((1 / shapes) @ typical) + np.log(shapes).mean(axis=1, keepdims=True)
    return np.asarray(shapes[deviance.argmin(axis=0)].T)


def _member_weights(press: Array, n_standards: int) -> Array:
    """The members run along the first axis."""
    logs = np.log(press + 1e-300)
    weights = np.exp(np.sqrt(n_standards) * (logs.min(axis=0) - logs))
    return np.asarray(weights / weights.sum(axis=0))


def _optimism(errors: Array, caution: Array, share: Array, groups: Array, spent: float) -> float:
    """The weights come from these errors, and so flatter their average."""
    counts = share > _LEAST_WEIGHT * share.max()
    rivals = errors[counts]
    squares = caution[counts, None] * rivals**2

    def squares_after(drawn: Array) -> Array:
        weights = _member_weights(squares @ drawn.T, errors.shape[1])
        return np.asarray((weights.T @ rivals)[:, :, None] ** 2)

    own = (share @ errors)[:, None] ** 2
    return float(optimism(squares_after, own, groups, spent, _N_RESAMPLES)[0])


def _held_out_leverage(c: Array, weights: Array, groups: Array) -> Array:
    """Each standard's leverage, at a weight of 1, on the line through the other groups."""
    c = c - np.average(c, weights=weights)
    sums = [np.bincount(groups, weights * c**power) for power in range(3)]
    count, first, second = (each.sum() - each[groups] for each in sums)
    spread, whole = second - first**2 / count, sums[2].sum()
    # If the other groups hold one level only, they have no line.
    spread = np.where(spread > 1e-9 * whole, spread, whole)
    return np.asarray(1 / count + (c - first / count) ** 2 / spread)
