"""The stated error of the standards' own concentrations."""

from typing import Any

import numpy as np

from fomlearn._core.labels import by_name
from fomlearn._core.typing import Array


def reference_variances(reference_std: Any, analytes: Array, samples: Array | None = None) -> Array:
    """A column per analyte, with one row or with a row per standard.

    ``analytes`` holds their names, and ``samples`` the standards' labels.
    """
    if isinstance(reference_std, float) and 0 <= reference_std < np.inf:
        return np.full((1, len(analytes)), reference_std**2)
    std, k = by_name(reference_std, list(analytes), samples, "reference_std"), len(analytes)
    if std.ndim == 1 and len(std) != k == 1:
        std = std[:, None]
    valid = std.dtype.kind in "iuf" and std.ndim <= 2 and std.shape[-1:] in ((), (1,), (k,))
    if not (valid and std.size and np.all(np.isfinite(std) & (std >= 0))):
        raise ValueError(
            f"reference_std must be a number of zero or more, one per analyte ({k}), or an array "
            f"shaped like y; got {reference_std!r}."
        )
    return np.atleast_2d(std) ** 2 * np.ones(k)
