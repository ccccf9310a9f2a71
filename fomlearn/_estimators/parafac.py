"""Calibration by parallel factor analysis."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from fomlearn._estimators.decomposition import DecompositionCalibrator
from fomlearn._solvers import cp, cp_selection, rml, tensor
from fomlearn._typing import Array
from fomlearn._validation import quietly, warn
from fomlearn.exceptions import ModelWarning


class PARAFACCalibrator(DecompositionCalibrator):
    """PARAFAC calibration for samples of two or more modes, with the second-order advantage.

    The standards are decomposed once. Each test sample is then fitted with their profiles plus
    its own interferents. Cells that were not measured may be NaN.

    Parameters
    ----------
    non_negative, unimodal : bool or list of int, default=False
        Constrain the profiles in all modes of a sample, or in those listed. Scores are always
        unconstrained, so that blanks are unbiased.
    {decomposition parameters}
    {multiway parameters}
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    {decomposition attributes}
    background_ : ndarray shaped like one sample
        With an intercept, a signal beside the components that all standards share, such as
        scatter. It is taken off every sample. Zero unless it improves the fit greatly.
    core_consistency_ : float
        Near 100 where the standards are multilinear with this many components.
    cp_tensor_ : tensorly.cp_tensor.CPTensor
        The decomposition of the standards, with the samples as its first mode.

    Examples
    --------
    >>> from fomlearn import PARAFACCalibrator, datasets
    >>> data = datasets.make_multilinear(n_interferents=1, n_test=3, random_state=0)
    >>> model = PARAFACCalibrator().fit(data.X_cal, data.y_cal)
    >>> figures = model.figures_of_merit(data.X_test)
    >>> figures.n_interferents, bool(abs(figures.prediction - data.y_test).max() < 0.02)
    (array([1, 1, 1]), True)
    """

    @property
    def cp_tensor_(self) -> Any:
        from tensorly.cp_tensor import CPTensor  # slow to import, and needed only here

        check_is_fitted(self)
        scores, weights = tensor.unit_columns(self.scores_)
        return CPTensor((weights, [scores, *(profile.copy() for profile in self.profiles_)]))

    def _fit(self, X: Array, Y: Array, groups: Array | None) -> Bunch:
        data, mask = tensor.split_missing(X)
        with quietly() as notes:
            found, background = self._decompose(data, mask, Y), None
        if self.fit_intercept and len(X) > found.factors[0].shape[1] + 3:
            centred = self._without_background(data, mask, Y, found)
            if centred is not None:
                (found, background), notes = centred, []
        for note in notes:
            warn(*note)
        self._check_decomposition(found, tensor.total(data))
        if background is not None:
            data = (data - background) * (1 if mask is None else mask)
        order = self._match(found.factors[0], found.factors[1], Y, self._known())
        factors = [factor[:, order] for factor in found.factors]
        self.profiles_ = factors[1:]
        self.background_ = np.zeros(X.shape[1:]) if background is None else background
        self.core_consistency_ = cp.core_consistency(data, mask, factors)

        measured: Array = np.asarray(~np.isnan(X).all(axis=0))
        known = [
            tensor.unfold(measured, m, measured.ndim).any(axis=1) for m in range(measured.ndim)
        ]
        self._signal = Bunch(
            basis=tensor.khatri_rao(self.profiles_).T.reshape(-1, *X.shape[1:]).copy(),
            spaces=[np.linalg.qr(profile)[0] for profile in self.profiles_],
            offset=background,
            known=tensor.compose([np.reshape(rows, (-1, 1)) for rows in known]).astype(bool),
            readout=np.eye(Y.shape[1], self.n_components_),
            noise_share=None,
        )
        spent = rml.n_parameters(X.shape[1:], self.n_components_) / np.sum(~np.isnan(X))
        spent += (background is not None) / len(X)
        scores, cost = self._fit_standards(X, spent)
        self._warn_of_shifts(data, mask, found)

        typical = self._problem(np.where(measured, 0.0, np.nan)[None])
        fit = rml.fit_without_interferents(typical)
        dual = rml.linearize(typical, fit, self._signal.readout)[1][0]
        relative = cost / rml.variance_factors(typical, fit, self._signal.readout)
        errors = self._fit_lines(scores, Y, groups, relative, dual)
        self._signal.readout /= np.reshape(self.line_slope_, (-1, 1))
        self._signal.errors = errors.in_sample
        return errors

    def _without_background(
        self, X: Array, mask: Array | None, Y: Array, plain: cp.Decomposition
    ) -> tuple[cp.Decomposition, Array] | None:
        """The model of the centred standards and the constant that it leaves, if far better.

        Centring removes a background that all standards share, multilinear or not.
        """
        weight = 1 if mask is None else mask
        seen = np.full(X.shape[1:], len(X)) if mask is None else mask.sum(axis=0)
        model = tensor.compose(plain.factors)
        shared = np.sum((X - model) * weight, axis=0) / np.maximum(seen, 1)
        if np.vdot(shared**2, seen) < (0.05 + 2 / len(X)) * plain.rss + 1e-12 * tensor.total(X):
            return None
        mean = (model.mean(axis=0) + shared) * (seen > 0)
        with quietly():
            found = self._decompose((X - mean) * weight, mask, Y, centred=True)
        if found.rss > 0.6 * plain.rss * (1 - 1 / len(X)):
            return None
        # The part of the mean that the profiles span goes back into the scores.
        basis = tensor.khatri_rao(found.factors[1:]) * (seen > 0).reshape(-1, 1)
        amounts = np.linalg.lstsq(basis, mean.ravel())[0]
        found.factors[0] = scores = found.factors[0] + amounts
        negative = np.any(scores.max(axis=0) < -scores.min(axis=0))
        if negative and all(self._modes("non_negative", range(X.ndim - 1))):
            return None
        return found, mean - (basis @ amounts).reshape(mean.shape)

    def _decompose(
        self, X: Array, mask: Array | None, Y: Array, centred: bool = False
    ) -> cp.Decomposition:
        most = max(sorted(X.shape[1:])[-2], min(len(X), max(X.shape[1:])))
        wanted, fewest = self._wanted_components(most)
        every = range(X.ndim - 1)
        non_negative = self._modes("non_negative", every)
        rules = cp.Constraints(
            [all(non_negative) and not centred, *non_negative],
            [False, *self._modes("unimodal", every)],
            self._known(),
        )
        standards = cp_selection.Standards(X, mask, self._rng(), self.max_iter, self.tol)
        if wanted is None or centred:  # centring may have removed a compound that is constant
            most = wanted or most
            found = standards.choose(fewest, most, lambda scores: self._worst_line(scores, Y))
        else:
            found = standards.fit(self._supported(wanted, fewest, *standards.ranks(wanted)))
        if rules:
            found = standards.constrain(found, rules)
            self._without_dead(found)
        return found

    def _worst_line(self, scores: Array, Y: Array) -> float:
        return float(self._line_errors(scores, Y).min(axis=1).max()) if len(Y) > 3 else 0.0

    def _warn_of_shifts(self, X: Array, mask: Array | None, found: cp.Decomposition) -> None:
        mode = cp_selection.shifted_mode(X, mask, found, bool(self._standards["structured"]))
        if mode is not None:
            better = "MCRALSCalibrator" if X.ndim == 3 else "AugmentedPARAFACCalibrator"
            warn(
                f"Profiles along mode {mode} change from standard to standard, as when retention "
                f"times shift, so PARAFAC's model is wrong. Use {better}, with that mode first.",
                ModelWarning,
            )
