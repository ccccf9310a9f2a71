"""A blank is no quieter than the noise that the signal's residuals show.

Where the variance changes with the concentration, that of a blank rests on the few lowest
standards, or on the user's weights. Either can put it far too low.
"""

import numpy as np
from scipy import special

from fomlearn._core.records import PredictionErrors
from fomlearn._core.typing import Array
from fomlearn._solvers.line import Curve, Line
from fomlearn._uncertainty.curves import pull
from fomlearn._uncertainty.distributions import t_quantile
from fomlearn._uncertainty.growth import Profile, level_variances

#: The white noise is known far better than this, but a blank may have some other error beside it.
WHITE_DOF = 30.0


def least_variance(
    found: PredictionErrors, c: Array, white: float, floor: float, dof: float
) -> float:
    """The white noise of the lowest standards, as far as a floor with this dof leaves room for it.

    Uneven noise can make the residuals overstate what reaches a prediction, so a floor that is
    well known is raised only a little.
    """
    squares = np.square(found.residual_std) * np.ones(len(found.rows))
    lowest = squares[c[found.rows] <= np.quantile(c[found.rows], 0.25)]
    share = min(np.median(lowest) / squares.mean(), 1) if squares.mean() > 0 else 1.0
    return float(min(white * share, floor * dof / special.chdtri(dof, 0.95)))


def is_needed(factor: float, dof: float) -> bool:
    """Whether noise with ``factor`` times the estimated variance would double the false positives.

    An estimate with few degrees of freedom has a wide margin already, which may cover it.
    """
    return bool(factor > 1 and np.sqrt(factor) * special.ndtri(0.9) > t_quantile(0.95, dof))


def raised(
    profile: Profile,
    factor: float,
    dof: float,
    found: PredictionErrors,
    c: Array,
    line: Line | Curve,
) -> Profile:
    """The profile if no variance is below ``factor`` times the blank's, relative to that.

    ``dof`` is that of the blank before. Afterwards it is `WHITE_DOF`.
    """
    levels, c = np.union1d(profile.levels, c), c[found.rows]
    own, relative, along, background = profile.at(levels)
    relative = np.where(own < factor, 1, relative * dof / WHITE_DOF)
    weights = np.ones(len(c)) if found.weights is None else found.weights
    added = np.maximum(factor - profile.at(c)[0], 0)
    pulls = (weights[:, None] * pull(line, c, levels)) ** 2
    along = along + added @ pulls / np.maximum(line.leverage(levels), 1e-300)
    hat = found.leverage / (1 + found.leverage) if found.held_out else found.leverage
    rest = np.maximum(hat - weights * line.leverage(c), 1e-12)
    background = background + added @ (weights * rest) / rest.sum()
    own, along, background = np.array([np.maximum(own, factor), along, background]) / factor
    return Profile(levels, own, relative, along, background, profile.sets_loq)


def shows_no_floor(c: Array, weights: Array) -> bool:
    """Whether the variance still falls in step with the concentration at the lowest standards.

    Weights such as 1/c or 1/c**2 do that, and so say nothing about the noise of a blank.
    """
    levels, variances = level_variances(c, weights)
    if len(levels) < 2 or levels[0] <= 0:
        return False
    return bool(variances[1] / variances[0] > 0.999 * levels[1] / levels[0])
