"""The classical calibration line."""

from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from fomlearn._estimators.base import Calibrator, calibration_errors
from fomlearn._figures.noise import as_noise
from fomlearn._figures.outliers import rounding_floor, white_residual_limit
from fomlearn._figures.uncertainty import Budget, Linearization, residual_variance
from fomlearn._solvers import line as lines
from fomlearn._typing import Array
from fomlearn._validation import as_groups, check_design, warn
from fomlearn.exceptions import ModelWarning

# "auto" leaves the ordinary line only for growth that is both clear and large.
_GROWTH_P_VALUE, _GROWTH_STD_RATIO = 0.005, 3.0


class UnivariateCalibrator(Calibrator):
    """A straight line of signal against concentration, with figures of merit.

    ``X`` has one column, or a few proportional ones (such as GC-MS ions), which are reduced to
    their first principal component.

    Parameters
    ----------
    fit_intercept : bool, default=True
        False forces the line through zero, and works from a single standard.
    variance : {"auto", "constant", "growing"}, default="auto"
        ``"growing"`` fits a noise variance of ``a + b * concentration**2`` and weights the line
        by it, so that the limits reflect the noise near zero. ``"auto"`` does so if no noise is
        stated, the growth is significant at 0.5%, and the noise at least triples over the range.
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    coef_, intercept_ : ndarray
        The inverted line: ``X @ coef_.T + intercept_`` equals ``predict(X)``.
    line_slope_, line_intercept_ : float or ndarray of shape (n_analytes,)
        The line of signal against concentration.
    residual_std_ : float or ndarray of shape (n_analytes,)
        Standard deviation about the line; at zero concentration if the noise grows.
    variance_growth_ : float or ndarray of shape (n_analytes,)
        ``b / a`` of the variance model, or 0.
    lack_of_fit_statistic_, lack_of_fit_pvalue_ : float or ndarray of shape (n_analytes,)
        F test of the line against the means of replicate standards. NaN without replicates.
    explained_variance_ratio_ : float
        Share of the first principal component.

    Examples
    --------
    >>> from fomlearn import UnivariateCalibrator
    >>> signal = [[0.02], [1.01], [2.05], [2.96], [4.03], [4.99]]
    >>> line = UnivariateCalibrator().fit(signal, [0, 1, 2, 3, 4, 5])
    >>> line.figures_of_merit([[0.5]], n_replicates=3).lod.round(2)
    array([0.13])
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        variance: str = "auto",
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.variance = variance
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Calibrate on standards.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_signals)
        y : array-like of shape (n_samples,) or (n_samples, n_analytes)
        groups : array-like of shape (n_samples,), default=None
            Labels of repeated readings of one standard. Errors that they share count once.
        sample_weight : array-like of shape (n_samples,), default=None
            Proportional to each standard's reciprocal noise variance; replaces ``variance``. A
            test sample's variance is interpolated between the standards', and held beyond them.

        Returns
        -------
        self
        """
        if self.variance not in ("auto", "constant", "growing"):
            raise ValueError(
                f"variance must be 'auto', 'constant' or 'growing'; got {self.variance!r}."
            )
        with self._fitting():
            X, Y = self._check_standards(X, y)
            groups, weights = as_groups(groups, len(Y)), None
            if sample_weight is not None:
                weights = np.asarray(sample_weight, dtype=float)
                if weights.shape != (len(Y),) or not np.all(np.isfinite(weights) & (weights >= 0)):
                    raise ValueError(
                        f"sample_weight needs {len(Y)} finite numbers of zero or more."
                    )
                used = weights > 0
                if not used.any():
                    raise ValueError(
                        "sample_weight is zero for every standard: give some a weight."
                    )
                X, Y, weights = X[used], Y[used], weights[used]
                groups = None if groups is None else groups[used]
                check_design(Y, list(self.analytes_), not self.fit_intercept)
            return self._finish_fit(self._fit(X, Y, groups, weights), Y)

    def _reduce(self, X: Array, weights: Array) -> Array:
        """Find the first principal component, and what the standards leave beside it."""
        self._centre = np.average(X, axis=0, weights=weights) * bool(self.fit_intercept)
        centred = (X - self._centre) * np.sqrt(weights / weights.mean())[:, None]
        values, axes = np.linalg.svd(centred, full_matrices=False)[1:]
        if values[0] <= 1e-13 * np.linalg.norm(X):
            raise ValueError("X does not vary between the standards: nothing can be calibrated.")
        self._axis = axes[0] * (1 if axes[0].sum() >= 0 else -1)
        self.explained_variance_ratio_ = float(values[0] ** 2 / (values @ values))
        if self.explained_variance_ratio_ < 0.98:
            warn(
                f"One principal component explains only {self.explained_variance_ratio_:.1%} of "
                "the signals, so they are not proportional. Drop the signal that something else "
                "contributes to, or use PLSRegressor.",
                ModelWarning,
            )
        return X @ self._axis

    def _fit(self, X: Array, Y: Array, groups: Array | None, weights: Array | None = None) -> Bunch:
        signal = self._reduce(X, np.ones(len(X)) if weights is None else weights)
        self._lines = [self._fit_line(c, signal, groups, weights) for c in Y.T]
        slope, offset, variance, dof, growth, test = (
            np.array([line[key] for line in self._lines])
            for key in ("slope", "intercept", "variance", "dof", "growth", "lack_of_fit")
        )
        coef = self._axis / slope[:, None]
        self.coef_, self.intercept_ = self._like_y(coef), self._like_y(-offset / slope)
        self.line_slope_, self.line_intercept_ = self._like_y(slope), self._like_y(offset)
        self.residual_std_ = self._like_y(np.sqrt(variance))
        self.variance_growth_ = self._like_y(growth)
        self.lack_of_fit_statistic_, self.lack_of_fit_pvalue_ = map(self._like_y, test.T)
        for name, p_value in zip(self.analytes_, test[:, 1]):
            if p_value < 0.001:
                warn(
                    f"A straight line does not fit the replicates of analyte '{name}' (p = "
                    f"{p_value:.1g}). Narrow the range, or pass groups if they are repeated "
                    "readings of one solution.",
                    ModelWarning,
                )
        free = X.shape[1] - 1
        self._residual_limit = np.inf
        if free and dof.min() > 0:
            factor = self._growth(Y)[0][:, 0]
            pooled_dof = free * self._lines[0]["dof"]
            pooled = np.sum(self._off_axis(X) / factor) / pooled_dof
            self._residual_limit = max(
                white_residual_limit(pooled, free, pooled_dof), rounding_floor(np.mean(signal**2))
            )
        blank = np.array([lines.line_leverage(line, 0.0) for line in self._lines])
        return calibration_errors(
            gradient=coef,
            blank_leverage=np.column_stack([blank, blank]),
            variance=variance / slope**2,
            dof=dof,
            residual_variance=variance,
            residual_dof=dof.min(),
            unit_signal=np.abs(slope),
        )

    def _fit_line(
        self, c: Array, signal: Array, groups: Array | None, weights: Array | None
    ) -> Bunch:
        """One analyte's line, with weights relative to the blank's."""
        intercept, growth, table = bool(self.fit_intercept), 0.0, None
        if weights is None:
            growth = self._choose_growth(c, signal)
            weights = 1 / (1 + growth * c**2)
        else:
            levels, level = np.unique(c, return_inverse=True)
            variances = np.bincount(level, 1 / weights) / np.bincount(level)
            at_zero = np.interp(0, levels, variances)
            weights, table = weights * at_zero, np.array([levels, variances / at_zero])
        line = Bunch(**lines.fit_line(c, signal, weights, intercept), growth=growth, table=table)
        if abs(line.slope) * np.abs(c).max() <= 1e-12 * np.abs(signal).max():
            raise ValueError("The signal does not change with concentration: check X and y.")
        line.variance = line.rss / line.dof if line.dof > 0 else np.nan
        line.lack_of_fit = lines.lack_of_fit(c, signal, weights, line)
        if growth:
            hat = weights * lines.line_leverage(line, c)
            line.information = lines.growth_information(c, growth, hat) * line.dof
        if groups is not None and line.dof > 0:
            residual = (signal - line.intercept - line.slope * c) * np.sqrt(weights)
            line.variance, line.dof = residual_variance(residual, groups, 1 + intercept)
            line.lack_of_fit = np.full(2, np.nan)  # repeated readings are not pure error
        return line

    def _choose_growth(self, c: Array, signal: Array) -> float:
        # Identical readings, such as blanks that an integrator reports as 0, do not show the noise.
        c, signal = np.unique(np.column_stack([c, signal]), axis=0).T
        stated = as_noise(self.signal_std) is not None
        if self.variance == "constant" or (self.variance == "auto" and (stated or len(c) < 6)):
            return 0.0
        if len(c) < 6:
            raise ValueError(
                f"variance='growing' needs at least 6 distinct readings; got {len(c)}."
            )
        intercept = bool(self.fit_intercept)
        if lines.fit_line(c, signal, np.ones(len(c)), intercept)["rss"] <= 1e-20 * signal @ signal:
            return 0.0
        growth, p_value = lines.fit_growth(c, signal, intercept)
        rise = np.sqrt((1 + growth * np.max(c**2)) / (1 + growth * np.min(c**2)))
        clear = p_value < _GROWTH_P_VALUE and rise > _GROWTH_STD_RATIO
        return growth if clear or self.variance == "growing" else 0.0

    def _growth(self, concentration: Any) -> tuple[Array, Array]:
        """Noise variance at these concentrations, and its dof, relative to the line's."""
        levels = np.maximum(np.atleast_2d(concentration) * np.ones(len(self._lines)), 0)
        factor, dof = np.ones((2, *levels.shape))
        for i, (line, c) in enumerate(zip(self._lines, levels.T)):
            if line.table is not None:
                factor[:, i] = np.interp(c, *line.table)
            elif line.growth:
                factor[:, i] = 1 + line.growth * c**2
                shares = np.column_stack([1 / factor[:, i], 1 - 1 / factor[:, i]])
                relative = 1 / np.vecdot(shares @ line.information, shares)
                dof[:, i] = np.clip(relative, 1 / line.dof, 1)
        return factor, dof

    def _budget(self, linear: Linearization, signal_std: Any, raw: Array) -> Budget:
        budget = super()._budget(linear, signal_std, raw)
        if any(line.growth or line.table is not None for line in self._lines):
            known = np.isinf(budget.dof)
            budget.growth = (lambda c: (self._growth(c)[0], 1.0)) if known.all() else self._growth
        return budget

    def _off_axis(self, X: Array) -> Array:
        centred = X - self._centre
        return np.sum((centred - np.outer(centred @ self._axis, self._axis)) ** 2, axis=1)

    def _linearize(self, X: Array) -> Linearization:
        errors = self._errors
        prediction = X @ errors.gradient.T + self.intercept_
        leverage = np.column_stack(list(map(lines.line_leverage, self._lines, prediction.T)))
        energy = self._off_axis(X)[:, None]
        return Linearization(
            prediction,
            errors.gradient[None],
            leverage,
            errors.blank_leverage[:, 0],
            residual_std=np.sqrt(energy / max(X.shape[1] - 1, 1)),
            outlier=energy > self._residual_limit * (self._growth(prediction)[0] + leverage),
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it needs signals proportional to the analyte
        return tags
