"""What the inverse models share: one latent regression per analyte, and its leverages."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from fomlearn._estimators.base import Calibrator
from fomlearn._figures.limits import noncentrality, t_quantile
from fomlearn._figures.uncertainty import effective_variance
from fomlearn._solvers.latent import Path, haaland_thomas, regress_on_scores
from fomlearn._typing import Array
from fomlearn._validation import check_count, warn
from fomlearn.exceptions import ModelWarning

_MOST_AUTO = 50


class LatentCalibrator(Calibrator):
    """Base of PLS, PCR, ILS, N-PLS and U-PLS."""

    n_components: Any
    cv: Any

    def _count_bounds(self, X: Array, train: Array, centre: bool = True) -> tuple[int | None, int]:
        """The count that was asked for, if any, and the most to try."""
        wanted = check_count(self.n_components, "n_components", 1)
        if wanted and wanted > min(X.shape):
            raise ValueError(
                f"n_components={wanted} is more than {len(X)} standards with n_features="
                f"{X.shape[1]} can hold: the upper bound is {min(X.shape)}. Use that or 'auto'."
            )
        most = min(int(train.sum(axis=1).min()) - centre, X.shape[1])
        if most < 1:
            raise ValueError("A fold of cv leaves too few standards to train on. Use more folds.")
        return wanted, min(wanted or _MOST_AUTO, most)

    def _choose_count(self, path: Path, wanted: int | None, analyte: int) -> int:
        name, available = self.analytes_[analyte], len(path.errors)
        if not available:
            raise ValueError(
                f"X does not vary with analyte '{name}', so it cannot be calibrated. Check that "
                "the rows of X and y belong together."
            )
        if wanted is None:
            return int(haaland_thomas(np.vecdot(path.errors, path.errors), path.errors.shape[1]))
        if available < wanted:
            warn(
                f"The standards support only {available} components for analyte '{name}', so that "
                f"many are used. Lower n_components from {wanted}, or add standards.",
                ModelWarning,
            )
        return available

    def _store(self, models: list[Bunch], x_mean: Array, x_scale: Any = 1.0) -> None:
        """Keep one `latent_model` per analyte, and publish what follows from them."""
        self._models, self._x_mean, self._x_scale = models, x_mean, x_scale
        coef = np.array([model.rotations @ model.y_loadings / x_scale for model in models])
        self.coef_ = self._like_y(coef)
        self.intercept_ = self._like_y([m.y_mean for m in models] - coef @ x_mean)
        counts = np.array([len(model.y_loadings) for model in models])
        self.n_components_ = int(counts[0]) if self._flat_y else counts
        self.lod_pseudo_univariate_ = noncentrality(self.alpha, self.beta) * self._like_y(
            [model.pseudo_univariate_std for model in models]
        )

    def _padded(self, rows: list[Array], fill: float) -> Array:
        """Rows of unequal length, one per analyte, as one array."""
        table = np.full((len(rows), max(map(len, rows))), fill)
        for target, row in zip(table, rows):
            target[: len(row)] = row
        return self._like_y(table)

    def _warn_of_shrinkage(self, analyte: int, model: Bunch) -> None:
        if not model.blank_bias:
            return
        critical = t_quantile(1 - self.alpha, model.dof)
        rate = special.stdtr(model.dof, (model.blank_bias - critical) / model.random_share)
        if rate > 2 * self.alpha and model.blank_leverage[0] < 1:
            warn(
                f"Predictions of analyte '{self.analytes_[analyte]}' shrink towards the mean, "
                f"which lifts blanks: expect about {rate:.0%} false positives, not "
                f"{self.alpha:.0%}. Add standards or components, or drop channels without signal.",
                ModelWarning,
            )


def latent_model(X: Array, y: Array, weights: Array, centre: bool = True) -> Bunch:
    """Regress y on the scores of X (centred already, if ``centre``) along these weights."""
    y_mean = y.mean() * centre
    scores, rotations, loadings, y_loadings = regress_on_scores(X, y - y_mean, weights)
    model = Bunch(
        rotations=rotations,
        loadings=loadings,
        y_loadings=y_loadings,
        y_mean=y_mean,
        mean_leverage=centre / len(y),
    )
    fitted, _, blank = leverages(model, scores)
    lowest = model.mean_leverage + y_mean**2 / (y_loadings @ y_loadings)
    model.blank_leverage = np.array([lowest, max(blank.max(), lowest)])

    spread = y - y_mean
    slope = spread @ (fitted - y_mean) / (spread @ spread)
    scatter = np.sum((fitted - y_mean - slope * spread) ** 2) / max(len(y) - 1 - centre, 1)
    line_leverage = model.mean_leverage + y_mean**2 / (spread @ spread)
    model.pseudo_univariate_std = np.sqrt((1 + line_leverage) * scatter) / slope
    return model


def add_cv_error(
    model: Bunch, y: Array, errors: Array, leverage: Array, test: Array, groups: Array | None
) -> None:
    """Add the effective variance, the blank's bias in standard errors, and what is not bias."""
    rows = np.nonzero(test)[1]
    n_parameters = len(model.y_loadings) + (model.mean_leverage > 0)
    model.variance, model.dof = effective_variance(errors, leverage, rows, groups, n_parameters)
    spread = y[rows] - model.y_mean
    slope = (spread @ errors) / (spread @ spread)
    bias, left = -model.y_mean * slope, errors - slope * spread
    model.random_share = np.sqrt((left @ left + 1e-300) / (errors @ errors + 1e-300))
    blank_std = np.sqrt(model.variance * (1 + model.blank_leverage.mean()))
    model.blank_bias = bias / blank_std if blank_std > 1e-9 * np.abs(y).max() else 0.0


def leverages(model: Bunch, scores: Array) -> tuple[Array, Array, Array]:
    """Prediction, leverage, and the leverage once moved onto the zero-analyte plane."""
    centred = scores @ model.y_loadings
    leverage = np.vecdot(scores, scores) + model.mean_leverage
    shift = (model.y_mean**2 - centred**2) / (model.y_loadings @ model.y_loadings)
    return centred + model.y_mean, leverage, np.maximum(leverage + shift, 0)


def twins(centred: Array, Y: Array) -> Array | None:
    """Group labels, if the standards look like repeated readings of five or more solutions."""
    _, first, level = np.unique(Y, axis=0, return_index=True, return_inverse=True)
    if not 5 <= len(first) <= 0.75 * len(Y):
        return None
    within = np.nansum((centred - centred[first[level.ravel()]]) ** 2)
    return level.ravel() if within < 0.05 * np.nansum(centred**2) else None


def stacked(models: list[Bunch], key: str) -> Array:
    """One value of every analyte's model."""
    return np.array([model[key] for model in models])
