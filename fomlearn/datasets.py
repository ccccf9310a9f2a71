"""Seeded simulators that return their ground truth.

Each returns a `sklearn.utils.Bunch` with at least:

- ``X_cal``, ``X_test``: noisy signals, samples first;
- ``Y_cal``, ``Y_test``: concentrations of every calibrated compound, with any reference error in
  ``Y_cal`` only, and ``y_cal``, ``y_test``: those of the first, the analyte;
- ``X_cal_true``, ``X_test_true``, ``Y_cal_true``: the same without noise;
- ``signal_std``: the standard deviation of the white noise in the signals.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils import Bunch

from fomlearn._core.input_checks import check_count
from fomlearn._core.memory import check_memory
from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn.sensitivity import multilinear_sensitivity

__all__ = ["make_chromatograms", "make_multilinear", "make_spectra", "make_whole_runs"]


def make_spectra(
    n_cal: int = 100,
    n_test: int = 50,
    *,
    signal_std: float = 0.005,
    reference_std: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Mixtures of three overlapping bands, as simulated by Allegrini and Olivieri (2014).

    There are 100 channels. The bands are Gaussians of height 1 and full width 24 at channels 50
    (the analyte), 40 and 20. Concentrations are uniform between 0 and 1.

    Parameters
    ----------
    n_cal, n_test : int
        Numbers of standards and test samples.
    signal_std, reference_std : float
        White noise in the signals, and in the standards' concentrations.
    random_state : int, Generator or None

    Returns
    -------
    Bunch
        Also holds ``spectra`` of shape (3, 100), and the analyte's true ``sensitivity``.

    Examples
    --------
    >>> round(make_spectra(random_state=0).sensitivity, 3)
    2.484
    """
    _check_size(n_cal, n_test, (100,))
    rng = np.random.default_rng(random_state)
    spectra = _gaussians(np.arange(1.0, 101), np.array([50, 40, 20]), 24 / np.sqrt(8 * np.log(2))).T
    Y_cal, Y_test = rng.uniform(size=(n_cal, 3)), rng.uniform(size=(n_test, 3))
    data = _measure(
        rng, Y_cal @ spectra, Y_test @ spectra, Y_cal, Y_test, signal_std, reference_std
    )
    data.update(
        spectra=spectra, sensitivity=float(1 / np.linalg.norm(np.linalg.pinv(spectra)[:, 0]))
    )
    return data


def make_multilinear(
    shape: Sequence[int] = (30, 20),
    n_cal: int = 20,
    n_test: int = 20,
    *,
    n_components: int = 2,
    n_interferents: int = 0,
    interferent_level: float = 1.0,
    signal_std: float = 0.005,
    reference_std: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Multilinear samples of any order, with interferents in the test samples only.

    Profiles are overlapping Gaussians of height 1, in another order in each mode. They do not
    depend on the seed. Concentrations are uniform between 0 and 1.

    Parameters
    ----------
    shape : sequence of int, default=(30, 20)
        Shape of one sample.
    n_cal, n_test : int
        Numbers of standards and test samples.
    n_components : int, default=2
        Calibrated compounds.
    n_interferents : int, default=0
        Further compounds in every test sample.
    interferent_level : float, default=1.0
        Their amounts are uniform between half of this and all of it.
    signal_std, reference_std : float
        White noise in the signals, and in the standards' concentrations.
    random_state : int, Generator or None

    Returns
    -------
    Bunch
        Also holds ``profiles`` and ``interferent_profiles`` (a matrix per mode),
        ``interferent_amounts``, and the analyte's true ``sensitivity`` in the test samples.

    Examples
    --------
    >>> make_multilinear((12, 10, 8), n_interferents=1, random_state=0).X_test.shape
    (20, 12, 10, 8)
    """
    total = _check_size(n_cal, n_test, shape, n_components, n_interferents)
    if len(shape) < 2:
        raise ValueError(f"shape needs two or more modes; got {shape}. Use make_spectra for one.")
    rng = np.random.default_rng(random_state)
    profiles = [_bands(size, total, mode) for mode, size in enumerate(shape)]
    Y_cal, Y_test = (rng.uniform(size=(n, n_components)) for n in (n_cal, n_test))
    amounts = interferent_level * rng.uniform(0.5, 1, (n_test, n_interferents))
    known = [profile[:, :n_components] for profile in profiles]
    unknown = [profile[:, n_components:] for profile in profiles]
    signals = (
        tensor.compose([Y_cal, *known]),
        tensor.compose([np.hstack([Y_test, amounts]), *profiles]),
    )
    data = _measure(rng, *signals, Y_cal, Y_test, signal_std, reference_std)
    data.update(profiles=known, interferent_profiles=unknown, interferent_amounts=amounts)
    data.sensitivity = float(multilinear_sensitivity(known, unknown)[0])
    return data


def make_chromatograms(
    shape: Sequence[int] = (100, 301),
    n_cal: int = 21,
    n_test: int = 6,
    *,
    n_components: int = 2,
    n_interferents: int = 0,
    shift: float = 0.0,
    shift_together: bool = False,
    spectra: str = "sparse",
    levels: Sequence[float] | None = None,
    noise: float = 0.001,
    random_state: Any = None,
) -> Bunch:
    """Runs of overlapping, tailing peaks whose retention times shift.

    Peaks are exponentially modified Gaussians of height 1, with a standard deviation of 3.5% and
    a tail of 2% of the run, 9% apart. Interferents elute on either side of the calibrated peaks.

    Parameters
    ----------
    shape : sequence of int, default=(100, 301)
        Time points, then the size of each spectral mode.
    n_cal, n_test : int
        Numbers of standards and test runs.
    n_components, n_interferents : int
        Calibrated compounds, and further compounds in every test run.
    shift : float, default=0.0
        Each peak moves by -1, 0 or +1 times this share of the run.
    shift_together : bool, default=False
        Move all peaks of a run by the same amount.
    spectra : {"sparse", "broad"}, default="sparse"
        Mass spectra with lines on a fifth of the channels, or overlapping bands.
    levels : sequence of float, default=None
        Dilute the standards from one mixed stock to these levels, in turn. By default each
        concentration is uniform between 0 and 1.
    noise : float, default=0.001
        White noise, as a share of the standards' largest signal.
    random_state : int, Generator or None

    Returns
    -------
    Bunch
        Also holds ``spectra`` and ``interferent_spectra`` (a matrix per spectral mode), and
        ``elution_cal`` and ``elution_test`` of shape (runs, time points, compounds), at unit
        concentration.

    Examples
    --------
    >>> make_chromatograms(shift=0.05, random_state=0).X_cal.shape
    (21, 100, 301)
    """
    total = _check_size(n_cal, n_test, shape, n_components, n_interferents)
    if spectra not in ("sparse", "broad") or len(shape) < 2:
        raise ValueError(
            f"spectra must be 'sparse' or 'broad', and shape needs a time and a spectral mode; got "
            f"{spectra!r} and {shape}."
        )
    rng = np.random.default_rng(random_state)
    if spectra == "broad":
        profiles = [_bands(size, total, mode) for mode, size in enumerate(shape[1:])]
    else:
        profiles = [_lines(rng, size, total) for size in shape[1:]]
    outside = np.arange(n_interferents)
    slots = np.append(
        np.arange(n_components),
        np.where(outside % 2, n_components + outside // 2, -1 - outside // 2),
    )
    centres = 0.47 + 0.09 * (slots - (n_components - 1) / 2)

    def elution(n_runs: int) -> Array:
        moves = rng.integers(-1, 2, (n_runs, 1, 1 if shift_together else total)) * shift
        time = np.arange(shape[0])[:, None] / shape[0]
        peak = stats.exponnorm(0.02 / 0.035, scale=0.035).pdf
        return peak(time - centres - moves) / peak(np.linspace(0, 0.035, 200)).max()

    Y_cal, top = rng.uniform(size=(n_cal, n_components)), 1.0
    if levels is not None:
        Y_cal, top = np.outer(np.resize(levels, n_cal), np.ones(n_components)), max(levels)
    amounts = top * np.hstack(
        [rng.uniform(size=(n_test, n_components)), rng.uniform(0.5, 1, (n_test, n_interferents))]
    )
    known = [profile[:, :n_components] for profile in profiles]
    elution_cal, elution_test = elution(n_cal)[..., :n_components], elution(n_test)
    X_cal = tensor.compose([elution_cal * Y_cal[:, None], *known])
    X_test = tensor.compose([elution_test * amounts[:, None], *profiles])
    data = _measure(rng, X_cal, X_test, Y_cal, amounts[:, :n_components], noise * X_cal.max(), 0.0)
    data.update(
        spectra=known,
        interferent_spectra=[profile[:, n_components:] for profile in profiles],
        elution_cal=elution_cal,
        elution_test=elution_test,
    )
    return data


def make_whole_runs(
    shape: Sequence[int] = (600, 30),
    n_cal: int = 12,
    n_test: int = 6,
    *,
    n_components: int = 2,
    n_interferents: int = 0,
    shift: float = 1.0,
    drift: float = 0.1,
    noise: float = 0.001,
    random_state: Any = None,
) -> Bunch:
    """Uncropped runs, with a drifting baseline, a solvent front and unrelated peaks.

    Peaks have a height of 1 at unit concentration, a standard deviation of 2.5 time points and a
    tail of 1.5, however long the run is. The calibrated ones are evenly spaced over the middle
    third. Four unrelated peaks of random size, with the analyte's own spectrum in part, elute
    before and after that.

    Parameters
    ----------
    shape : sequence of int, default=(600, 30)
        Time points, then the size of each spectral mode.
    n_cal, n_test : int
        Numbers of standards and test runs.
    n_components : int, default=2
        Calibrated compounds.
    n_interferents : int, default=0
        Further compounds in every test run. They elute 8 time points from the analyte, or a
        multiple of that, on alternate sides.
    shift : float, default=1.0
        The standard deviation of a run's shift, in time points. Each peak has a further shift of
        its own, a third as large.
    drift : float, default=0.1
        The size of the baseline. Its offset, slope and bend differ from run to run.
    noise : float, default=0.001
        The standard deviation of the white noise.
    random_state : int, Generator or None

    Returns
    -------
    Bunch
        Also holds ``spectra`` (a matrix per spectral mode), and ``elution_cal`` and
        ``elution_test`` of shape (runs, time points, n_components), at unit concentration.

    Examples
    --------
    >>> make_whole_runs(random_state=0).X_cal.shape
    (12, 600, 30)
    """
    total = _check_size(n_cal, n_test, shape, n_components, n_interferents)
    if len(shape) < 2:
        raise ValueError(f"shape needs a time and a spectral mode; got {shape}.")
    rng, length = np.random.default_rng(random_state), shape[0]
    spectra = [_bands(size, total, mode) for mode, size in enumerate(shape[1:])]
    centres = length * (1 + (np.arange(n_components) + 0.5) / n_components) / 3
    beside = np.arange(n_interferents)
    centres = np.append(centres, centres[0] + 8 * (1 + beside // 2) * (-1) ** beside)
    centres = np.append(centres, length * np.array([0.06, 0.2, 0.8, 0.9]))
    # The unrelated peaks and the two solvents absorb where the analyte does.
    unrelated = [
        np.column_stack([s, (s[:, :1] + _gaussians(axis, np.linspace(0, 1, 6), 0.3)) / 2])
        for s, axis in ((s, np.linspace(0, 1, len(s))) for s in spectra)
    ]
    peak, time = stats.exponnorm(1.5 / 2.5, scale=2.5).pdf, np.arange(length)[:, None]
    bends = np.linspace(0, 1, length)[:, None] ** np.arange(3)

    def runs(n: int, level: float) -> tuple[Array, Array, Array]:
        moves = shift * (rng.normal(size=(n, 1, 1)) + rng.normal(size=(n, 1, len(centres))) / 3)
        elution = peak(time - centres - moves) / peak(np.linspace(0, 2.5, 200)).max()
        Y = rng.uniform(size=(n, n_components))
        others = level * rng.uniform(0.5, 1, (n, n_interferents)), rng.uniform(0, 3, (n, 4))
        baselines = drift * np.matmul(bends, rng.normal(np.c_[[1, 1, 0.3]], 0.1, (n, 3, 2)))
        profiles = np.concatenate([elution * np.hstack([Y, *others])[:, None], baselines], axis=2)
        return tensor.compose([profiles, *unrelated]), Y, elution[..., :n_components]

    (X_cal, Y_cal, elution_cal), (X_test, Y_test, elution_test) = runs(n_cal, 0), runs(n_test, 1)
    data = _measure(rng, X_cal, X_test, Y_cal, Y_test, noise, 0.0)
    known = [each[:, :n_components] for each in spectra]
    data.update(spectra=known, elution_cal=elution_cal, elution_test=elution_test)
    return data


def _check_size(
    n_cal: int, n_test: int, shape: Sequence[int], n_components: int = 1, n_interferents: int = 0
) -> int:
    for name, value in (("n_cal", n_cal), ("n_test", n_test), ("n_components", n_components)):
        check_count(value, name, 1, auto=False)
    check_count(n_interferents, "n_interferents", 0, auto=False)
    cells = np.prod(shape, dtype=float)
    what = f"Simulating {n_cal + n_test:,} samples of {cells:,.0f} cells"
    check_memory(3 * (n_cal + n_test) * cells, what, "Ask for fewer or smaller samples.")
    return n_components + n_interferents


def _gaussians(axis: Array, centres: Array, width: float) -> Array:
    return np.exp(-0.5 * ((axis[:, None] - centres) / width) ** 2)


def _bands(size: int, count: int, mode: int) -> Array:
    """Evenly spaced bands, the first in the middle, the others in an order that the mode sets."""
    slots = np.argsort(np.abs(np.arange(count) - (count - 1) / 2), kind="stable")
    slots[1:] = np.roll(slots[1:], mode)
    spacing = min(0.18, 0.75 / count)
    centres = 0.5 + spacing * (slots - (count - 1) / 2) * (-1) ** mode
    return _gaussians(np.linspace(0, 1, size), centres, 0.7 * spacing)


def _lines(rng: np.random.Generator, size: int, count: int) -> Array:
    """Each compound has a fifth of the channels."""
    present = rng.random((size, count)).argsort(axis=0) < max(size // 5, 2)
    heights = present * rng.uniform(0.05, 1, (size, count))
    return heights / heights.max(axis=0)


def _measure(
    rng: np.random.Generator,
    X_cal: Array,
    X_test: Array,
    Y_cal: Array,
    Y_test: Array,
    signal_std: float,
    reference_std: float,
) -> Bunch:
    nominal = Y_cal + rng.normal(0, reference_std, Y_cal.shape)
    return Bunch(
        X_cal=X_cal + rng.normal(0, signal_std, X_cal.shape),
        X_test=X_test + rng.normal(0, signal_std, X_test.shape),
        Y_cal=nominal,
        Y_test=Y_test,
        y_cal=nominal[:, 0].copy(),
        y_test=Y_test[:, 0].copy(),
        X_cal_true=X_cal,
        X_test_true=X_test,
        Y_cal_true=Y_cal,
        signal_std=signal_std,
    )
