"""Ridge regression, averaged over pretreatments and penalties.

A *member* is one pretreatment with one penalty, and PRESS is the sum of its squared held-out
errors. A member that nearly passes through the standards has errors with few degrees of freedom,
which can all be small by luck. So each is judged by the upper confidence bound of its PRESS.

With n standards, its weight in the average is in proportion to that bound to the power -sqrt(n).
The logarithm of a ratio of two PRESS values has a standard error of about 2 / sqrt(n) or less, so
a member loses its weight as the evidence against it grows, at any number of standards.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fomlearn._core.records import Standards
from fomlearn._core.typing import Array
from fomlearn._models.pretreatments import treated
from fomlearn._solvers.ridge import group_blocks, ridge_path
from fomlearn._uncertainty.optimism import optimism
from fomlearn._uncertainty.repeated_readings import solutions

# Two per decade, as shares of the largest eigenvalue. A smaller one would be lost in rounding.
_PENALTIES = np.geomspace(1e-10, 1e-1, 19)
# The confidence of the bound on PRESS. It is high because there are hundreds of members.
_CONFIDENCE = 0.99
# A member with less than this share of the largest weight is left out of the resampling.
_LEAST_WEIGHT = 1e-6
# An average changes less from resample to resample than a single winner does, so few will do.
_N_RESAMPLES = 200


@dataclass(frozen=True)
class Average:
    """One analyte's average over the members."""

    #: The prediction is ``intercept + X @ coef + snv(X) @ snv_coef``.
    intercept: float
    coef: Array
    snv_coef: Array
    #: Per standard: its held-out error, its relative variance, and the group it was held out in.
    errors: Array
    variances: Array
    groups: Array
    optimism: float
    #: The share of the standards' degrees of freedom that it takes.
    spent: float
    #: The weight of each pretreatment, by its name.
    shares: dict[str, float]


def fit_averages(standards: Standards) -> list[Average]:
    """An average per analyte. Without groups, a copy of a standard only adds to its weight."""
    X, Y = np.asarray(standards.X), standards.Y
    weights = np.ones(Y.shape) if standards.analyte_weights is None else standards.analyte_weights
    if standards.groups is not None:
        n_solutions = np.asarray(solutions(standards)).max() + 1
        return _averages(X, Y, weights, standards.groups, n_solutions)
    kept, rows = _distinct(X, Y)
    merged = np.transpose([np.bincount(rows, each) for each in weights.T])
    distinct = X if len(kept) == len(X) else X[kept]
    return [
        replace(each, errors=each.errors[rows], variances=each.variances[rows], groups=rows)
        for each in _averages(distinct, Y[kept], merged, np.arange(len(kept)), len(kept))
    ]


def _distinct(X: Array, Y: Array) -> tuple[Array, Array]:
    """The first row of each distinct standard, and for every row its number among those."""
    keys = np.column_stack([Y, X.sum(axis=1), X[:, 0], X[:, X.shape[1] // 2], X[:, -1]])
    numbers: dict[bytes, int] = {}
    groups = np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])
    return np.unique(groups, return_index=True)[1], groups


def _averages(X: Array, Y: Array, weights: Array, groups: Array, n_solutions: int) -> list[Average]:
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
        Average(
            intercept=intercepts[i],
            coef=coef[0, i],
            snv_coef=coef[1, i],
            errors=shares @ errors[:, :, i],
            variances=variances[:, i],
            groups=groups,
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
