"""The averaged ridge regression as a model, with its errors, its leverage and its flag."""

from typing import Any

import numpy as np

from fomlearn._core.memory import blocks, check_memory
from fomlearn._core.records import Calibration, Linearization, Model, PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._models.domain import Domain
from fomlearn._models.guarded import Guarded, typical_gradient
from fomlearn._models.pretreatments import snv
from fomlearn._models.ridge_average import Average, fit_averages
from fomlearn._solvers.line import fit_line
from fomlearn._uncertainty import bias
from fomlearn._uncertainty.optimism import MOST_SPENT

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


def fit_spectral_ridge(standards: Standards) -> Calibration:
    X, Y = np.asarray(standards.X), standards.Y
    check_memory(8.0 * X.size, "This ridge regression", "Crop or bin the spectra.")
    averages = fit_averages(standards)
    model = SpectralRidgeModel(
        intercept=np.array([each.intercept for each in averages]),
        coef=np.array([each.coef for each in averages]),
        snv_coef=np.array([each.snv_coef for each in averages]),
    )
    domain = Domain.of(standards, n_folds=10)
    assert domain is not None
    ladders = _ladders(model, X, Y, np.transpose([each.errors for each in averages]))
    errors, lines = [], []
    for i, (average, c) in enumerate(zip(averages, Y.T)):
        followed = _followed_weights(average, standards.weights_of(i))
        weights = np.ones(len(c)) if followed is None else followed
        own = PredictionErrors(
            errors=average.errors,
            leverage=_held_out_leverage(c, weights, average.groups),
            n_parameters=max(2, min(average.spent, MOST_SPENT) * (average.groups.max() + 1)),
            rows=np.arange(len(c)),
            residual_std=domain.held_out,
            ladder=ladders[i],
        )
        errors.append(own.weighted(followed))
        lines.append(fit_line(c, c, weights, True))
    leverage = np.array([[line.leverage(0.0)] * 2 for line in lines])
    noise, noise_dof = domain.residual_variance(X)
    return Calibration(
        model=Guarded(model, domain, lines),
        errors=errors,
        blanks=Linearization.of_blanks(typical_gradient(model, X, Y), leverage),
        attributes=_published(averages, standards),
        residual_variance=noise,
        residual_dof=noise_dof,
        may_be_biased=True,
        optimism=np.array([each.optimism for each in averages]),
    )


def _followed_weights(average: Average, given: Array | None) -> Array | None:
    """How much the average leans on each standard.

    A small penalty lets the fit follow every standard, whatever its weight. So the average leans on
    them as their variances say, and less unevenly than the given weights do.
    """
    return None if given is None else given.max() * average.variances.min() / average.variances


def _published(averages: list[Average], standards: Standards) -> dict[str, Any]:
    names = dict.fromkeys(name for each in averages for name in each.shares)
    shares = {name: np.array([each.shares.get(name, 0.0) for each in averages]) for name in names}
    ranked = sorted(shares.items(), key=lambda pair: -pair[1].sum())
    rmsecv = [np.sqrt(each.optimism * np.mean(each.errors**2)) for each in averages]
    return {
        "pretreatment_weights_": {
            name: share.item() if standards.y_is_vector else share for name, share in ranked
        },
        "rmsecv_": standards.like_y(rmsecv),
    }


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


def _held_out_leverage(c: Array, weights: Array, groups: Array) -> Array:
    """Each standard's leverage, at a weight of 1, on the line through the other groups."""
    c = c - np.average(c, weights=weights)
    sums = [np.bincount(groups, weights * c**power) for power in range(3)]
    count, first, second = (each.sum() - each[groups] for each in sums)
    spread, whole = second - first**2 / count, sums[2].sum()
    # If the other groups hold one level only, they have no line.
    spread = np.where(spread > 1e-9 * whole, spread, whole)
    return np.asarray(1 / count + (c - first / count) ** 2 / spread)
