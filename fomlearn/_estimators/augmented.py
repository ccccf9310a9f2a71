"""Calibration by augmented PARAFAC."""

import numpy as np

from fomlearn._estimators.chromatography import RunCalibrator
from fomlearn._solvers import cp, cp_selection, tensor
from fomlearn._solvers.runs import Run, TrilinearRun
from fomlearn._typing import Array


class AugmentedPARAFACCalibrator(RunCalibrator):
    """PARAFAC of (time, mode, mode) runs stacked along time, so that peaks may shift.

    It suits chromatography with a matrix detector, such as excitation-emission fluorescence.
    The two spectral modes make the solution unique, with interferents too.

    Parameters
    ----------
    non_negative : bool or list of int, default=False
        Constrain all three modes, or those listed.
    unimodal : bool or list of int, default=False
        True gives each elution profile one maximum per run.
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
    >>> from fomlearn import AugmentedPARAFACCalibrator, datasets
    >>> data = datasets.make_chromatograms((40, 12, 10), shift=0.05, random_state=0)
    >>> model = AugmentedPARAFACCalibrator().fit(data.X_cal, data.Y_cal)
    >>> [profile.shape for profile in model.profiles_]
    [(840, 2), (12, 2), (10, 2)]
    """

    _n_modes = 3

    def _most_interferents(self) -> int:
        return min(super()._most_interferents(), min(self._sample_shape[1:]) - 1)

    def _decompose(
        self, D: Array, mask: Array | None, rules: cp.Constraints, count: int, Y: Array
    ) -> cp.Decomposition:
        standards = cp_selection.Standards(D, mask, self._rng(), self.max_iter, self.tol)
        found = standards.fit(count)
        return standards.constrain(found, rules) if rules else found

    def _working_spectra(self, D: Array, mask: Array | None, factors: list[Array]) -> Array:
        return tensor.khatri_rao(factors[1:])

    def _cross_talk(self, areas: Array, Y: Array, covariance: Array) -> Array:
        return np.eye(areas.shape[1])  # a trilinear solution has no rotation to undo

    def _run(self, sample: Array, most: int) -> Run:
        flat = self._flatten(sample)
        return TrilinearRun(flat, self.profiles_[1:], most, self.max_iter, self.tol)
