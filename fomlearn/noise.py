"""Noise estimates from replicate measurements, for use as ``signal_std``."""

from typing import Any

import numpy as np

from fomlearn._core.input_checks import as_float, as_groups, as_samples
from fomlearn._core.signal_noise import NoiseEstimate

__all__ = ["NoiseEstimate", "from_replicates"]


def from_replicates(X: Any, groups: Any = None, kind: str = "pooled") -> NoiseEstimate:
    """Estimate the noise from the scatter of replicates about their group means.

    Parameters
    ----------
    X : array-like of shape (n_measurements, *sample_shape)
        Replicate signals, NaN where not measured. Chromatograms must be aligned, or the shifts
        count as noise.
    groups : array-like of shape (n_measurements,), default=None
        The sample that each measurement repeats. None means all repeat one sample.
    kind : {"pooled", "channel", "covariance"}, default="pooled"
        One value for white noise; a value per cell for independent noise of unequal size; or the
        covariance, for noise that is correlated or drifts. The covariance is held as one factor
        per degree of freedom, never as a cells-by-cells matrix. It gives an unbiased variance
        for any prediction, however few the replicates: they only set the degrees of freedom.

    Returns
    -------
    NoiseEstimate

    Examples
    --------
    >>> from_replicates([[1.0, 5.0], [1.2, 5.2], [3.0, 7.0], [3.2, 7.2]], groups=[0, 0, 1, 1])
    NoiseEstimate(kind='pooled', std=0.141, dof=4)
    """
    if kind not in ("pooled", "channel", "covariance"):
        raise ValueError(f"kind must be 'pooled', 'channel' or 'covariance'; got {kind!r}.")
    X = as_float(as_samples(X), allow_nan=True)
    X = X[:, None] if X.ndim == 1 else X
    labels = as_groups(np.zeros(len(X)) if groups is None else groups, len(X))
    assert labels is not None
    # Helmert's contrasts: each measurement against the mean of its group's earlier ones. They are
    # uncorrelated and have the noise's own covariance.
    contrasts = []
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        seen = ~np.isnan(X[members])
        values = np.where(seen, X[members], 0)
        count, total = np.cumsum(seen, axis=0)[:-1], np.cumsum(values, axis=0)[:-1]
        contrast = (values[1:] - total / np.maximum(count, 1)) * np.sqrt(count / (count + 1))
        contrasts.append(np.where(seen[1:] & (count > 0), contrast, np.nan))
    factors = np.concatenate(contrasts)
    dof = np.sum(~np.isnan(factors), axis=0)
    if not dof.any():
        raise ValueError(
            "No group has two measurements, so there is no scatter to see. Give the replicates of "
            "one sample the same label in groups."
        )
    squares = np.nansum(factors**2, axis=0)
    if not squares.any():
        raise ValueError("The replicates are identical. They must be separate measurements.")
    if kind == "pooled":
        return NoiseEstimate(np.sqrt(squares.sum() / dof.sum()), float(dof.sum()))
    std = np.sqrt(squares / np.where(dof, dof, np.nan))
    typical = float(np.median(dof[dof > 0]))
    if kind == "channel":
        return NoiseEstimate(std, typical)
    return NoiseEstimate(std, typical, np.nan_to_num(factors) / np.sqrt(np.maximum(dof, 1)))
