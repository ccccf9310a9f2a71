"""The variance of a result against its concentration, kept as a table."""

from typing import Self

import numpy as np

from fomlearn._core.storage import record
from fomlearn._core.typing import Array


@record("Profile")
class VarianceFunction:
    """Variances relative to a blank's own. Those of a curve describe its signal.

    Values between the levels are interpolated, and those beyond them are held.
    """

    levels: Array
    #: One reading's own variance, and its degrees of freedom relative to a blank's.
    own: Array
    dof: Array
    #: What a result inherits per unit of leverage: along the analyte's line, and from the
    #: directions of its background.
    line: Array
    background: Array
    #: Whether the LOQ is where the relative error is 10%, and not ten errors of the blank.
    sets_loq: bool = True
    #: With repeated readings: the share of ``own`` that averaging leaves as it is, and the ``dof``
    #: of an average.
    shared: Array | None = None
    mean_dof: Array | None = None

    @classmethod
    def of_own(
        cls, levels: Array, own: Array, dof: Array | float = 1.0, sets_loq: bool = True
    ) -> Self:
        """For a fit that is weighted by these variances, so that its leverage says the rest."""
        ones = np.ones(len(levels))
        return cls(levels, own=own, dof=dof * ones, line=ones, background=ones, sets_loq=sets_loq)

    @classmethod
    def through(cls, levels: Array, variances: Array) -> Self:
        """The function with these values, which stays at the last one beyond them."""
        far = 2 * abs(levels[-1]) + 1e-300
        return cls.of_own(np.append(levels, far), np.append(variances, variances[-1]))

    @property
    def varies(self) -> bool:
        return not np.allclose(self.own, 1)

    @property
    def reach(self) -> float:
        """The concentration up to which the table holds: without end, if it has levelled off."""
        return np.inf if self.own[-1] == self.own[-2] else float(self.levels[-1])

    def own_at(self, c: Array | float) -> Array:
        return np.asarray(np.interp(c, self.levels, self.own))

    def at(self, c: Array, is_mean: bool = False) -> Array:
        """The rows ``own``, ``dof``, ``line`` and ``background`` at these concentrations."""
        dof = self.mean_dof if is_mean and self.mean_dof is not None else self.dof
        columns = self.own, dof, self.line, self.background
        return np.array([np.interp(c, self.levels, each) for each in columns])
