"""The regression of one analyte on latent variables, which all inverse models share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fomlearn._errors import held_out
from fomlearn._figures.limits import noncentrality
from fomlearn._records import PredictionErrors, Standards
from fomlearn._solvers.latent import Path, haaland_thomas, regress_on_scores
from fomlearn._storage import record
from fomlearn._typing import Array
from fomlearn._validation import check_count, warn
from fomlearn.exceptions import ModelWarning

_MOST_AUTO = 50


@record
class Regression:
    """The scores are ``centred X @ rotations``, and orthonormal in the standards."""

    rotations: Array
    loadings: Array
    y_loadings: Array
    y_mean: float
    mean_leverage: float
    #: The lowest and highest leverage of a blank with the standards' backgrounds.
    blank_leverage: Array
    pseudo_univariate_std: float

    @classmethod
    def fit(cls, X: Array, y: Array, weights: Array, centre: bool = True) -> "Regression":
        """Regress y on the scores of X (centred already, if ``centre``) along these weights."""
        y_mean, mean_leverage = y.mean() * centre, centre / len(y)
        spread = y - y_mean
        scores, rotations, loadings, y_loadings = regress_on_scores(X, spread, weights)
        fitted = scores @ y_loadings
        slope = spread @ fitted / (spread @ spread)
        scatter = np.sum((fitted - slope * spread) ** 2) / max(len(y) - 1 - centre, 1)
        std = np.sqrt((1 + mean_leverage + y_mean**2 / (spread @ spread)) * scatter) / slope
        found = cls(rotations, loadings, y_loadings, y_mean, mean_leverage, np.empty(2), std)
        lowest = mean_leverage + y_mean**2 / (y_loadings @ y_loadings)
        highest = max(found.read(scores)[2].max(), lowest)
        return replace(found, blank_leverage=np.array([lowest, highest]))

    @property
    def count(self) -> int:
        return len(self.y_loadings)

    def read(self, scores: Array) -> tuple[Array, Array, Array]:
        """Prediction, leverage, and the leverage once moved onto the zero-analyte plane."""
        centred = scores @ self.y_loadings
        leverage = np.vecdot(scores, scores) + self.mean_leverage
        shift = (self.y_mean**2 - centred**2) / (self.y_loadings @ self.y_loadings)
        return centred + self.y_mean, leverage, np.maximum(leverage + shift, 0)

    def held_out(self, errors: Array, leverage: Array, test: Array) -> PredictionErrors:
        n_parameters = self.count + (self.mean_leverage > 0)
        return PredictionErrors(errors, leverage, n_parameters, np.nonzero(test)[1])


def count_bounds(
    n_components: Any, X: Array, train: Array, centre: bool = True
) -> tuple[int | None, int]:
    """The count that was asked for, if any, and the most to try."""
    wanted = check_count(n_components, "n_components", 1)
    if wanted and wanted > min(X.shape):
        raise ValueError(
            f"n_components={wanted} is more than {len(X)} standards with n_features="
            f"{X.shape[1]} can hold: the upper bound is {min(X.shape)}. Use that or 'auto'."
        )
    most = min(int(train.sum(axis=1).min()) - centre, X.shape[1])
    if most < 1:
        raise ValueError("A fold of cv leaves too few standards to train on. Use more folds.")
    return wanted, min(wanted or _MOST_AUTO, most)


def choose_count(path: Path, wanted: int | None, name: str) -> int:
    available = len(path.errors)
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


def coefficients(regressions: Sequence[Regression], x_scale: Array | float = 1.0) -> Array:
    return np.array([each.rotations @ each.y_loadings / x_scale for each in regressions])


def published(
    regressions: Sequence[Regression], coef: Array, x_mean: Array, rates: tuple[float, float]
) -> dict[str, Array]:
    """The fitted attributes that every inverse model has, with a row per analyte."""
    std = np.array([each.pseudo_univariate_std for each in regressions])
    return {
        "coef_": coef,
        "intercept_": [each.y_mean for each in regressions] - coef @ x_mean,
        "n_components_": np.array([each.count for each in regressions]),
        "lod_pseudo_univariate_": noncentrality(*rates) * std,
    }


def shaped(attributes: dict[str, Array], standards: Standards) -> dict[str, Any]:
    """The attributes without their analyte axis if ``y`` had none."""
    found = {name: standards.like_y(values) for name, values in attributes.items()}
    if standards.y_is_vector:
        found["n_components_"] = int(found["n_components_"])
    return found


def padded(rows: list[Array], fill: float) -> Array:
    """Rows of unequal length, one per analyte, as one array."""
    table = np.full((len(rows), max(map(len, rows))), fill)
    for target, row in zip(table, rows):
        target[: len(row)] = row
    return table


def blank_bias(
    regression: Regression, found: PredictionErrors, y: Array, groups: Array | None
) -> tuple[float, float]:
    """As `held_out.blank_bias`, for a blank of middling leverage."""
    return held_out.blank_bias(
        found, y, regression.y_mean, regression.blank_leverage.mean(), groups
    )
