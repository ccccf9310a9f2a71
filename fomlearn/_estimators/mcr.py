"""Calibration by multivariate curve resolution."""

from typing import Any

import numpy as np

from fomlearn._estimators.chromatography import BilinearRunCalibrator
from fomlearn._solvers import cp, mcr
from fomlearn._typing import Array
from fomlearn._validation import check_count


class MCRALSCalibrator(BilinearRunCalibrator):
    """Extended MCR-ALS for (time, channel) runs whose peaks shift or change shape.

    The runs may differ in length (pass a list), and cells may be NaN. With an interferent the
    constraints allow a range of areas: see `ambiguity_range`.

    Parameters
    ----------
    non_negative : bool or list of int, default=True
        Constrain elution profiles (mode 0) and spectra (mode 1).
    unimodal : bool or list of int, default=True
        True gives each elution profile one maximum per run.
    correspondence : bool, default=True
        Keep an analyte's profile at zero in the standards where ``y`` is zero.
    n_background : int, default=0
        How many of the components are baselines, which need not be unimodal.
    {decomposition parameters}
    {multiway parameters}
    {shared parameters}

    Attributes
    ----------
    {shared attributes}
    {decomposition attributes}
    {run attributes}

    Examples
    --------
    >>> from fomlearn import MCRALSCalibrator, datasets
    >>> data = datasets.make_chromatograms(shift=0.05, n_interferents=1, random_state=0)
    >>> model = MCRALSCalibrator().fit(data.X_cal, data.Y_cal)
    >>> bool(abs(model.predict(data.X_test) - data.Y_test).max() < 0.01)
    True
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_interferents: int | str = "auto",
        non_negative: Any = True,
        unimodal: Any = True,
        correspondence: bool = True,
        n_background: int = 0,
        fit_intercept: bool = True,
        known_spectra: Any = None,
        sample_shape: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        max_iter: int = 500,
        tol: float = 1e-4,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            n_components,
            n_interferents=n_interferents,
            non_negative=non_negative,
            unimodal=unimodal,
            fit_intercept=fit_intercept,
            known_spectra=known_spectra,
            sample_shape=sample_shape,
            signal_std=signal_std,
            reference_std=reference_std,
            alpha=alpha,
            beta=beta,
            max_iter=max_iter,
            tol=tol,
            random_state=random_state,
            n_jobs=n_jobs,
            verbose=verbose,
        )
        self.correspondence = correspondence
        self.n_background = n_background

    def _n_background(self) -> int:
        return check_count(self.n_background, "n_background", 0, auto=False) or 0

    def _decompose(
        self, D: Array, mask: Array | None, rules: cp.Constraints, count: int, Y: Array
    ) -> cp.Decomposition:
        assert rules.lengths is not None
        first = mcr.first_fit(D, mask, count, rules)
        factors, k = self._in_order(first.factors, rules.lengths, Y), Y.shape[1]
        allowed = np.ones(factors[0].shape, dtype=bool)
        if self.correspondence:
            allowed[:, :k] = np.repeat(Y != 0, rules.lengths, axis=0)
        # Of the components that are no analyte, the flattest are the baselines.
        rest = np.abs(factors[0][:, k:])
        flatness = rest.sum(axis=0) / np.maximum(np.linalg.norm(rest, axis=0), 1e-300)
        peaked = np.ones(count, dtype=bool)
        peaked[k + np.argsort(-flatness)[: self._n_background()]] = False
        return cp.alternate(D, mask, factors, rules, self.max_iter, self.tol, peaked, allowed)
