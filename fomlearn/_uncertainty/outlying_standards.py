"""Standards that do not belong with the others, by their concentration or by their signal."""

import numpy as np
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._uncertainty.distributions import median
from fomlearn._uncertainty.residuals import Residuals

_MOST = 10


def by_concentration(
    residuals: Residuals, variance: Array, level: float, dof: Array | None = None
) -> tuple[Array, float]:
    """The positions of the suspects among the residuals, and the least p-value for the whole set.

    The worst standard is set aside and the test repeated, for up to a third of them. All up to the
    last significant one are suspects (Rosner's procedure), so they cannot hide each other.
    ``dof`` bounds the degrees of freedom at each standard, where the variances were estimated.
    """
    residual, basis = residuals.whitened(variance)
    bound = 1e-20 * (residual @ residual)
    order: list[int] = []
    count, least = 0, 1.0
    # The standards that are left must still show their own scatter.
    steps = min(max(residuals.spare // 3, 1), residuals.spare - 2, _MOST)
    for step in range(steps):
        room = 1 - np.vecdot(basis, basis)
        gain = residual**2 * (room > 1e-6) / np.maximum(room, 1e-6)
        rest, free = residual @ residual - gain, residuals.spare - step - 1
        worst = int(gain.argmax())
        if rest[worst] <= bound:  # the others are free of noise, so they give no scale
            break
        usual_dof = max(free * residuals.worth, 1)
        if dof is None:
            single = special.fdtrc(1, usual_dof, gain[worst] * free / rest[worst])
        else:
            pvalues = special.fdtrc(1, np.minimum(usual_dof, dof), gain * free / rest)
            worst, single = int(pvalues.argmin()), pvalues.min()
        order.append(worst)
        pvalue = (len(residual) - step) * single * (2 * steps if step else 1)
        count, least = step + 1 if pvalue < level else count, min(least, pvalue)
        if step > count + 1 and pvalue > steps:  # the worst one left is as expected
            break
        column = basis @ -basis[worst]
        column[worst] += 1
        column /= np.sqrt(column @ column)
        residual = residual - column * (column @ residual)
        basis = np.concatenate([basis, column[:, None]], axis=1)
    found = np.array(order[:count], dtype=int)
    if count > 1:  # a good standard beside two bad ones can look worst until they are gone
        found = found[np.abs(standardized(residuals, variance, found)[found]) > 3]
    return found, float(least)


def standardized(residuals: Residuals, variance: Array, suspects: Array) -> Array:
    """Each error over its standard deviation, in a fit without the suspects."""
    root, clean = np.sqrt(variance), np.ones(len(variance), dtype=bool)
    clean[suspects] = False
    design, values = residuals.design / root[:, None], residuals.values / root
    solver = np.linalg.pinv(design[clean])
    residual = values - design @ (solver @ values[clean])
    leverage = np.vecdot(design @ (solver @ solver.T), design)
    scale = residual[clean] @ residual[clean] / max(residuals.spare - len(suspects), 1)
    room = np.where(clean, 1 - leverage, 1 + leverage)
    return residual / np.sqrt(np.where(room > 1e-9, scale * room, np.nan) + 1e-300)


def by_signal(residual_std: Array, sizes: Array, level: float) -> tuple[Array, float]:
    """The positions of the standards that leave far more signal than most, and the least p-value.

    The median and the median deviation of the logarithms are the scale, so up to half may be bad.
    A suspect also leaves twice the median, and twice the share of its own size that the larger
    standards leave, since misfit grows with the signal.
    """
    if len(residual_std) < 5 or not np.all(np.isfinite(residual_std)):
        return np.empty(0, dtype=int), np.nan
    if not residual_std.any() or not sizes.any():
        return np.empty(0, dtype=int), 1.0
    logs = np.log(np.maximum(residual_std, 1e-6 * sizes.max()))  # below that lies rounding error
    excess = logs - median(logs)
    spread = max(1.4826 * median(np.abs(excess)), 1e-9)
    # The median deviation is 37% as efficient as the standard deviation.
    pvalues = len(logs) * special.stdtr(max(0.37 * len(logs), 3), -excess / spread)
    larger = sizes >= median(sizes[sizes > 0])
    misfit = median(residual_std[larger] / sizes[larger]) * sizes
    pvalues[(excess < np.log(2)) | (residual_std < 2 * misfit)] = 1
    return np.flatnonzero(pvalues < level), float(min(pvalues.min(), 1))
