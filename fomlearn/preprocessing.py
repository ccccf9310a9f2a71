"""Transformers for multiway samples."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from fomlearn._typing import Array
from fomlearn._validation import as_samples, shape_error

__all__ = ["AlongMode", "ScatterMask"]


class ScatterMask(TransformerMixin, BaseEstimator):
    """Replace Rayleigh and Raman scatter in fluorescence landscapes by NaN.

    The last two modes of a sample are emission and excitation. Unfolded 2-D input stays unfolded.

    Parameters
    ----------
    emission, excitation : array-like
        Wavelengths in nm.
    rayleigh, second_order, raman : float or None, default=10.0, 10.0, 5.0
        Half-widths in nm of the bands around first- and second-order Rayleigh scatter and Raman
        scatter. None keeps a band.
    raman_shift : float, default=3400.0
        In reciprocal centimetres. The default is water's.
    mask_below : bool, default=False
        Also mask emission below the excitation wavelength. Those cells hold no fluorescence, but
        their zeros help to pin the profiles down.

    Attributes
    ----------
    mask_ : ndarray of shape (n_emission, n_excitation)
        True for the masked cells.

    Examples
    --------
    >>> mask = ScatterMask(emission=[300, 320, 335, 400], excitation=[300])
    >>> mask.fit_transform(np.ones((1, 4, 1))).ravel()
    array([nan,  1., nan,  1.])
    """

    _keeps_noise = True

    def __init__(
        self,
        emission: Any,
        excitation: Any,
        *,
        rayleigh: float | None = 10.0,
        second_order: float | None = 10.0,
        raman: float | None = 5.0,
        raman_shift: float = 3400.0,
        mask_below: bool = False,
    ) -> None:
        self.emission = emission
        self.excitation = excitation
        self.rayleigh = rayleigh
        self.second_order = second_order
        self.raman = raman
        self.raman_shift = raman_shift
        self.mask_below = mask_below

    def fit(self, X: Any, y: Any = None) -> Self:
        """Work out the mask from the wavelengths."""
        emission, excitation = (
            np.asarray(a, dtype=float) for a in (self.emission, self.excitation)
        )
        if any(axis.ndim != 1 or not np.all(axis > 0) for axis in (emission, excitation)):
            raise ValueError("emission and excitation must be 1-D arrays of wavelengths in nm.")
        emission = emission[:, None]
        mask = (emission < excitation) & bool(self.mask_below)
        for name, centre in (
            ("rayleigh", excitation),
            ("second_order", 2 * excitation),
            ("raman", 1 / (1 / excitation - 1e-7 * self.raman_shift)),
        ):
            width = getattr(self, name)
            if width is not None:
                if not width >= 0:
                    raise ValueError(f"{name} is a half-width in nm, or None; got {width!r}.")
                mask |= np.abs(emission - centre) <= width
        if mask.all():
            raise ValueError("The bands cover every cell. Check that the wavelengths are in nm.")
        self.mask_ = mask
        self._checked(X)
        return self

    def _checked(self, X: Any) -> Any:
        X = as_samples(X, ragged=True)
        shape = (len(X), *X[0].shape)
        if shape[1:] != (self.mask_.size,) and (len(shape) < 3 or shape[-2:] != self.mask_.shape):
            raise shape_error(shape, self.mask_.shape, "ScatterMask")
        return X

    def transform(self, X: Any) -> Any:
        """A copy of X with NaN in the bands."""
        check_is_fitted(self)
        X = self._checked(X)
        if isinstance(X, list):
            return [np.where(self.mask_, np.nan, run) for run in X]
        return np.where(self.mask_.ravel() if X.ndim == 2 else self.mask_, np.nan, X.astype(float))

    def __sklearn_tags__(self) -> Any:
        return _multiway_tags(super().__sklearn_tags__())


class AlongMode(TransformerMixin, BaseEstimator):
    """Apply a 2-D transformer along one mode of multiway samples.

    Each vector along that mode becomes a row for the transformer. A linear filter keeps data
    multilinear. Centring, and normalising each row as SNV does, do not.

    Parameters
    ----------
    transformer : transformer
        Any scikit-learn transformer. It may change the size of the mode.
    mode : int, default=-1
        The mode of a sample: 0 is the first after the sample axis.

    Attributes
    ----------
    transformer_ : transformer
        The fitted clone.

    Examples
    --------
    >>> from sklearn.preprocessing import FunctionTransformer
    >>> AlongMode(FunctionTransformer(np.diff), mode=0).fit_transform(np.ones((2, 5, 3))).shape
    (2, 4, 3)
    """

    def __init__(self, transformer: Any, mode: int = -1) -> None:
        self.transformer = transformer
        self.mode = mode

    def _moved(self, X: Any) -> tuple[list[Array], int, bool]:
        """Batches of samples with the mode last, its axis, and whether run lengths differ."""
        X = as_samples(X, ragged=True)
        n_modes, ragged = X[0].ndim, isinstance(X, list)
        if not (isinstance(self.mode, int | np.integer) and -n_modes <= self.mode < n_modes):
            raise ValueError(
                f"mode={self.mode!r} is not a mode of samples of shape {X[0].shape}. Count from 0, "
                "without the sample axis."
            )
        axis = 1 + self.mode % n_modes
        if ragged and axis == 1:
            raise ValueError(
                "The runs differ in length, so one transformer cannot be fitted along time. Crop "
                "them to one length, or choose another mode."
            )
        batches = [run[None] for run in X] if ragged else [X]
        return [np.moveaxis(batch, axis, -1).astype(float) for batch in batches], axis, ragged

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a clone of the transformer on all vectors along the mode."""
        rows = [batch.reshape(-1, batch.shape[-1]) for batch in self._moved(X)[0]]
        self.transformer_ = clone(self.transformer).fit(np.concatenate(rows))
        return self

    def transform(self, X: Any) -> Any:
        """The samples, transformed along the mode."""
        check_is_fitted(self)
        batches, axis, ragged = self._moved(X)
        results = []
        for batch in batches:
            rows = np.asarray(self.transformer_.transform(batch.reshape(-1, batch.shape[-1])))
            results.append(np.moveaxis(rows.reshape(*batch.shape[:-1], -1), -1, axis))
        return [batch[0] for batch in results] if ragged else results[0]

    def __sklearn_tags__(self) -> Any:
        return _multiway_tags(super().__sklearn_tags__())


def _multiway_tags(tags: Any) -> Any:
    tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
    return tags
