"""Calibration by PARAFAC2."""

import numpy as np

from fomlearn._estimators.chromatography import BilinearRunCalibrator
from fomlearn._solvers import cp, parafac2
from fomlearn._typing import Array
from fomlearn._validation import warn
from fomlearn.exceptions import ModelWarning


class PARAFAC2Calibrator(BilinearRunCalibrator):
    """PARAFAC2 for (time, channel) runs whose peaks shift together.

    tensorly's PARAFAC2 resolves the spectra, taking the overlap between elution profiles to be
    the same in every standard. Runs are then quantified by area, as in `MCRALSCalibrator`:
    PARAFAC2's own score is a norm, which is never zero for a noisy blank, and its constraint says
    nothing about a compound that only one run holds.

    Parameters
    ----------
    non_negative, unimodal : bool or list of int, default=False
        Imposed by one constrained update after the PARAFAC2 fit. ``unimodal=True`` is for time.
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
    >>> from fomlearn import PARAFAC2Calibrator, datasets
    >>> data = datasets.make_chromatograms(shift=0.05, shift_together=True, random_state=0)
    >>> PARAFAC2Calibrator().fit(data.X_cal, data.Y_cal).n_components_
    2
    """

    def _decompose(
        self, D: Array, mask: Array | None, rules: cp.Constraints, count: int, Y: Array
    ) -> cp.Decomposition:
        seed = int(self._rng().integers(2**31))
        found = parafac2.decompose(D, mask, rules, count, seed, self.max_iter, self.tol)
        spectra = found.factors[1]
        typical = D.sum(axis=0)
        if _negative_share(typical).max() < 1e-3 and _negative_share(spectra).max() > 0.02:
            warn(
                "PARAFAC2 gave partly negative spectra for positive signals, so it has mixed the "
                "compounds. That happens when peaks shift against each other, or not at all. Use "
                "MCRALSCalibrator.",
                ModelWarning,
            )
        return found

    def _ambiguity_rules(self) -> tuple[bool, bool]:
        return True, True  # without any constraint the range would have no bounds


def _negative_share(profiles: Array) -> Array:
    return np.sum(np.minimum(profiles, 0) ** 2, axis=0) / (np.sum(profiles**2, axis=0) + 1e-300)
