"""A description of signal noise, and its propagation through a gradient."""

from typing import Any

import numpy as np

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn.exceptions import NoiseWarning


@record("NoiseEstimate")
class NoiseEstimate:
    """Signal noise with its degrees of freedom, for use as ``signal_std``.

    `from_replicates` makes one. Build one yourself to state noise that you know.

    Attributes
    ----------
    std : float or ndarray shaped like one sample
        Standard deviation of each cell, with any correlated part included.
    dof : float, default=inf
        Degrees of freedom (per cell, where ``std`` is an array).
    factors : ndarray of shape (n_factors, *sample_shape), default=None
        For correlated noise: flattened to ``F``, they give the covariance ``F.T @ F``. Where
        ``std`` is larger than that implies, the rest is independent noise.

    Examples
    --------
    >>> NoiseEstimate(0.002, dof=19)
    NoiseEstimate(kind='pooled', std=0.002, dof=19)
    """

    std: Any
    dof: float = np.inf
    factors: Array | None = None

    def __post_init__(self) -> None:
        std = np.array(self.std, dtype=float)
        if np.any(std < 0) or np.any(np.isinf(std)) or np.all(np.isnan(std)):
            raise ValueError("signal_std is a standard deviation: finite, and zero or more.")
        if not self.dof > 0:
            raise ValueError(f"dof must be positive; got {self.dof}.")
        if np.isnan(std).any():  # cells that were never measured take the typical value
            std[np.isnan(std)] = np.sqrt(np.nanmean(std**2))
        object.__setattr__(self, "std", std if std.ndim else float(std))
        if self.factors is not None:
            factors = np.array(self.factors, dtype=float)
            if factors.shape[1:] != std.shape or not np.isfinite(factors).all():
                raise ValueError(
                    f"factors must be finite, with shape (n_factors, *{std.shape}) to match std; "
                    f"got shape {factors.shape}."
                )
            if np.any((std > 0) & (np.sum(factors**2, axis=0) > 1.01 * std**2)):
                warn(
                    "The factors alone give more noise than std, so std is ignored there. It is "
                    "the total per cell: for white noise s beside the factors, pass "
                    "sqrt(s**2 + (factors**2).sum(axis=0)).",
                    NoiseWarning,
                )
            object.__setattr__(self, "factors", factors)

    @property
    def kind(self) -> str:
        """``"pooled"``, ``"channel"`` or ``"covariance"``."""
        if self.factors is not None:
            return "covariance"
        return "channel" if np.ndim(self.std) else "pooled"

    def _independent_variance(self) -> Array:
        """The part of each cell's variance that no factor explains."""
        total = np.square(self.std)
        rest = total - (0 if self.factors is None else np.sum(self.factors**2, axis=0))
        return np.where(rest > 1e-9 * total, rest, 0)

    def __repr__(self) -> str:
        typical = np.sqrt(np.mean(np.square(self.std)))
        return f"NoiseEstimate(kind={self.kind!r}, std={typical:.3g}, dof={self.dof:g})"


def as_noise(signal_std: Any) -> NoiseEstimate | None:
    """The noise that ``signal_std`` states, or None where it asks for an estimate."""
    if signal_std is None or isinstance(signal_std, NoiseEstimate):
        return signal_std
    if isinstance(signal_std, str | bool):
        if signal_std == "residuals":
            return None
    elif np.asarray(signal_std).dtype.kind in "iuf":
        return NoiseEstimate(signal_std)
    raise ValueError(
        "signal_std must be None, a number, an array shaped like one sample, 'residuals' or the "
        f"result of fomlearn.noise.from_replicates; got {signal_std!r}."
    )


def cell_std(noise: NoiseEstimate, shape: tuple[int, ...]) -> Array:
    """The standard deviation of every cell of a sample of this shape, flattened."""
    std = np.asarray(noise.std)
    if std.size == np.prod(shape) and 1 in (std.ndim, len(shape)):
        return std.ravel()
    if std.shape == shape or noise.factors is None:
        try:
            return np.broadcast_to(std, shape).ravel()
        except ValueError:
            pass
    raise ValueError(
        f"signal_std has shape {std.shape}, but one sample has shape {shape}. It must describe "
        "the signal that is handed to the same object or call."
    )


def draw(noise: NoiseEstimate, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Random noise for a set of samples of this shape."""
    std = cell_std(noise, shape[1:])
    if noise.factors is None:
        return rng.standard_normal(shape) * std.reshape(shape[1:])
    amounts, rest = (
        rng.standard_normal((shape[0], len(noise.factors))),
        noise._independent_variance(),
    )
    shared = np.tensordot(amounts, noise.factors, 1).reshape(shape)
    return shared + rng.normal(0, np.sqrt(rest).reshape(shape[1:]), shape) if rest.any() else shared


def squared_norm(gradient: Array) -> Array:
    """Sum of squares over the cells of a gradient of shape (n, n_analytes, *sample_shape)."""
    flat = gradient.reshape(*gradient.shape[:2], -1)
    return np.vecdot(flat, flat)


def propagate(noise: NoiseEstimate, gradient: Array) -> tuple[Array, Array]:
    """The variance g'Sg of each prediction, and its degrees of freedom."""
    dof = np.full(gradient.shape[:2], float(noise.dof))
    if noise.kind == "pooled":
        return noise.std**2 * squared_norm(gradient), dof
    std = cell_std(noise, gradient.shape[2:])
    flat = gradient.reshape(*gradient.shape[:2], -1)
    if noise.factors is not None:
        shared = squared_norm(flat @ noise.factors.reshape(len(noise.factors), -1).T)
        return shared + flat**2 @ noise._independent_variance().ravel(), dof
    terms = (flat * std) ** 2
    variance = terms.sum(axis=2)
    # Satterthwaite's rule over the cells, whose estimates are taken to be independent.
    shares = squared_norm(terms / np.where(variance > 0, variance, 1)[..., None])
    return variance, dof / np.where(shares > 0, shares, 1)
