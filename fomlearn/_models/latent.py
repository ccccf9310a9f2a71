"""The regression of one analyte on latent variables, which all inverse models share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fomlearn._core.input_checks import check_count
from fomlearn._core.records import PredictionErrors, Standards
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._solvers.latent import Path, haaland_thomas, orthonormal_scores
from fomlearn._solvers.tensor import principal_axes
from fomlearn._uncertainty import bias
from fomlearn._uncertainty.distributions import noncentrality
from fomlearn.exceptions import ModelWarning

_MOST_AUTO = 50


@record("Regression")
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
    #: What turns the scores into the usual ones, whose weight vectors have unit length.
    sizes: Array | None = None
    #: With weighted standards, y is regressed on ``(scores - origin) @ metric``.
    origin: Array | None = None
    metric: Array | None = None

    @classmethod
    def fit(
        cls,
        X: Array,
        y: Array,
        weights: Array,
        centre: bool = True,
        importance: Array | None = None,
    ) -> tuple["Regression", Array]:
        """Regress y on the scores of X (centred already, if ``centre``) along these weights.

        The second result is those scores.
        """
        scores, rotations, sizes = orthonormal_scores(X, weights)
        sizes = sizes * np.sign(weights[np.arange(len(weights)), np.abs(weights).argmax(axis=1)])
        own = np.ones(len(y)) if importance is None else importance
        y_mean, mean_leverage = centre * (own @ y) / own.sum(), centre / own.sum()
        spread, columns, origin, metric = np.sqrt(own) * (y - y_mean), scores, None, None
        if importance is not None:
            origin = mean_leverage * (own @ scores)
            scaled = np.sqrt(own)[:, None] * (scores - origin)
            columns, metric, shrunk = orthonormal_scores(scaled, np.eye(len(weights)))
            sizes = sizes * shrunk
        y_loadings = columns.T @ spread
        fitted = columns @ y_loadings
        slope = spread @ fitted / (spread @ spread)
        scatter = np.sum((fitted - slope * spread) ** 2) / max(len(y) - 1 - centre, 1)
        std = np.sqrt((1 + mean_leverage + y_mean**2 / (spread @ spread)) * scatter) / slope
        fit = rotations, scores.T @ X, y_loadings, y_mean, mean_leverage
        found = cls(*fit, np.empty(2), std, sizes, origin, metric)
        lowest = mean_leverage + y_mean**2 / (y_loadings @ y_loadings)
        highest = max(found.read(scores)[2].max(), lowest)
        return replace(found, blank_leverage=np.array([lowest, highest])), scores

    @property
    def count(self) -> int:
        return len(self.y_loadings)

    @property
    def slopes(self) -> Array:
        """The prediction is ``level + scores @ slopes``."""
        return self.y_loadings if self.metric is None else self.metric @ self.y_loadings

    @property
    def level(self) -> float:
        return (
            self.y_mean if self.origin is None else float(self.y_mean - self.origin @ self.slopes)
        )

    def _as_regressed(self, scores: Array) -> Array:
        return scores if self.metric is None else (scores - self.origin) @ self.metric

    def read(self, scores: Array) -> tuple[Array, Array, Array]:
        """Prediction, leverage, and the leverage once moved onto the zero-analyte plane."""
        scores = self._as_regressed(scores)
        centred = scores @ self.y_loadings
        leverage = np.vecdot(scores, scores) + self.mean_leverage
        shift = (self.y_mean**2 - centred**2) / (self.y_loadings @ self.y_loadings)
        return centred + self.y_mean, leverage, np.maximum(leverage + shift, 0)

    def usual_scores(self, scores: Array) -> Array:
        if self.sizes is None:
            raise ValueError("An older fomlearn stored this model without its scores. Refit it.")
        return self._as_regressed(scores) * self.sizes

    def held_out(self, errors: Array, leverage: Array, test: Array) -> PredictionErrors:
        n_parameters = self.count + (self.mean_leverage > 0)
        return PredictionErrors(errors, leverage, n_parameters, np.nonzero(test)[1])


def design(X: Array, scores: Array, standards: Standards, centre: bool = True) -> Array:
    """The columns on which the held-out errors are regressed, to find their variances.

    ``sample_weight`` steers the components. One too many then follows the noise of the standards
    that count most, and would hide their errors. Principal components never saw y, and stand in.
    """
    if standards.weights is not None:
        scores = principal_axes(X, scores.shape[1])[1]
    return np.column_stack([scores, np.ones((len(scores), int(centre)))])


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
        return int(haaland_thomas(path.squares.sum(axis=1), path.errors.shape[1]))
    if available < wanted:
        warn(
            f"The standards support only {available} components for analyte '{name}', so that "
            f"many are used. Lower n_components from {wanted}, or add standards.",
            ModelWarning,
        )
    return available


def coefficients(regressions: Sequence[Regression], x_scale: Array | float = 1.0) -> Array:
    return np.array([each.rotations @ each.slopes / x_scale for each in regressions])


def published(
    regressions: Sequence[Regression], coef: Array, x_mean: Array, rates: tuple[float, float]
) -> dict[str, Array]:
    """The fitted attributes that every inverse model has, with a row per analyte."""
    std = np.array([each.pseudo_univariate_std for each in regressions])
    return {
        "coef_": coef,
        "intercept_": [each.level for each in regressions] - coef @ x_mean,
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


def blank_bias(regression: Regression, found: PredictionErrors, y: Array, variance: float) -> float:
    """The bias of a blank of middling leverage, in errors of this pooled ``variance``."""
    std = np.sqrt(variance * (1 + regression.blank_leverage.mean()))
    return bias.blank_bias(found, y, regression.y_mean, std)[0]
