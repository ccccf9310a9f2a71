"""The standards of a laboratory, and the signals that its instrument gives."""

from functools import cache

import numpy as np
from scipy import signal

from benchmarks.laboratory.conditions import LINE
from benchmarks.scenarios import MULTILINEAR, RUNS


def _peaks(size, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, size) - np.c_[centres]) / width) ** 2)


@cache
def unit_signals(name, count):
    """A signal per compound, and the white noise that gives the first an error of 1."""
    if name == LINE:
        return np.ones((1, 1)), 1.0
    sizes = (3 if name == "ILSRegressor" else 40,)
    if name in MULTILINEAR + RUNS:
        sizes = (24, 6, 5) if name == "AugmentedPARAFACCalibrator" else (24, 12)
    units = np.ones(count)
    for mode, size in enumerate(sizes):
        in_time = len(sizes) > 1 and not mode
        centres = [0.4, 0.6, 0.5] if in_time else [0.5, 0.2, 0.8]
        profiles = _peaks(size, centres[:count], 0.07 if in_time else 0.17)
        units = units[..., None] * profiles.reshape(count, *[1] * mode, size)
    dual = np.linalg.pinv(units.reshape(count, -1))[:, 0]
    if name in RUNS:  # an area is summed over the run
        spectra = units.sum(axis=1).reshape(count, -1)
        dual = np.linalg.pinv(spectra)[:, 0] * np.sqrt(sizes[0])
    return units, 1 / np.linalg.norm(dual)


def n_compounds(lab):
    return 1 if lab.estimator == LINE else 3 if lab.pure else 2


def design(lab, rng):
    """The concentrations of the standards. The first column is the analyte's."""
    n, count = lab.standards, n_compounds(lab)
    if lab.pure:
        Y = np.zeros((n, count))
        for k in range(count):
            Y[k::count, k] = np.linspace(1, 0.3, len(Y[k::count]))
        return Y
    n_levels = n - lab.blanks
    levels = np.arange(1, n_levels + 1) / n_levels
    if lab.decades:
        levels = np.geomspace(10.0**-lab.decades, 1, n_levels)
    c = lab.levels or np.append(np.zeros(lab.blanks), levels)
    return np.column_stack([c, rng.uniform(0, most_of_others(lab), (n, count - 1))])


def most_of_others(lab):
    return 0.05 if lab.decades else 1.0


def measure(lab, rng, Y, day, recovery=1.0):
    """The signals of these solutions, with each one's readings along the second axis."""
    units, scale = unit_signals(lab.estimator, n_compounds(lab))
    noise = lab.floor * scale
    amounts = Y * rng.normal(1, lab.preparation, Y.shape)
    amounts[:, 0] += lab.bend * Y[:, 0] ** 2
    slopes = rng.normal(1, lab.between_days, day.max() + 1)[day, None]
    sizes = slopes * rng.normal(1, lab.injection, (len(Y), lab.readings))
    # An internal standard goes with an injected volume that varies by 5%.
    volumes = recovery * rng.normal(1, 0.05 * bool(lab.recovery), sizes.shape)
    X = np.tensordot((sizes * volumes)[..., None] * amounts[:, None], units, 1)
    errors = rng.standard_normal(X.shape)
    if lab.correlated:
        share = np.sqrt(1 - lab.correlated**2)
        errors[..., 0] /= share
        errors = signal.lfilter([share], [1, -lab.correlated], errors, axis=-1)
    X = X + noise * errors * np.sqrt(1 + lab.per_cell * np.abs(X) / units[0].max())
    X = _as_reported(lab, X, noise, units[0].max())
    if lab.recovery:
        internal = volumes * rng.normal(1, 0.005, volumes.shape)
        X = np.concatenate([X, internal[..., None]], axis=-1)
    return X * lab.signal_unit


def _as_reported(lab, X, noise, strongest):
    if lab.rounding:
        X = np.round(X / (lab.rounding * noise)) * lab.rounding * noise
    if lab.threshold:
        X = np.where(lab.threshold * noise > X, np.nan if lab.as_nan else 0.0, X)
    return np.clip(X, 0 if lab.clipping else -np.inf, lab.ceiling * strongest)
