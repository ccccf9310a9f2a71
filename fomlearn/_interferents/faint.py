"""Allow for a smooth, positive interferent that is too faint to be counted.

The candidates are products of one Gaussian band per mode. Each has a *net signal*, the part that
the fit cannot take up, and each would bias the result by a known amount per unit of that. The
residual gives every candidate a likelihood. Averaging over them, and over no interferent at all,
gives the expected bias and its variance.
"""

from dataclasses import replace
from functools import lru_cache, reduce

import numpy as np
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._interferents.counting import Usual
from fomlearn._interferents.ladder import Stage
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import rml
from fomlearn._solvers.multilinear.gauss_newton import Fit

# The prior: the odds that there is an interferent, and the largest net signal, in units of the
# noise, that it may have without being counted. `benchmarks/fluorescence.py` shows what they give.
_ODDS, _SPAN = 9.0, 10.0
# The likeness is the cosine between the net signals of a candidate and of the analyte. It is taken
# to be exponential with the first mean, which that benchmark sets: a larger one costs more than a
# fifth of the LOD. To allow for a likeness above the second would more than double the LOD.
_USUAL, _CLOSEST, _N_CLASSES = 0.19, 0.9, 20
# The standard deviations of the bands, as shares of an axis.
_NARROWEST, _WIDEST = 0.05, 0.3
# The largest of the candidates' shares in smooth noise is about three standard deviations.
_SMOOTH_PEAK = 9.0


def _grid(n_modes: int) -> tuple[int, float]:
    """How many widths the bands have, and how many standard deviations apart they lie.

    With more modes the bands are fewer, so that the candidates number about 100,000 at most.
    """
    return {2: (6, 0.6), 3: (5, 1.1)}.get(n_modes, (3, 8.0 ** (1 - 3 / n_modes)))


@lru_cache(maxsize=16)
def _bands(size: int, n_modes: int) -> Array:
    """Unit bands as rows."""
    n_widths, spacing = _grid(n_modes)
    axis, rows = np.linspace(0, 1, size), []
    for width in np.geomspace(_NARROWEST, _WIDEST, n_widths):
        centres = np.linspace(0, 1, int(1 / (spacing * width)) + 1)
        rows.append(np.exp(-0.5 * ((axis - centres[:, None]) / max(width, 0.5 / size)) ** 2))
    return tensor.unit_columns(np.vstack(rows).T)[0].T


def _products(X: Array, bands: list[Array]) -> Array:
    """Each tensor's inner product with every candidate: (len(X), n_candidates)."""
    for mode, rows in enumerate(bands, 1):
        X = tensor.mode_product(X, rows, mode)
    return X.reshape(len(X), -1)


def _beside_interferents(factors: list[Array], bands: list[Array]) -> Array:
    """The share of each candidate that a change in the counted interferents cannot imitate.

    Such a change differs from them in one mode at most.
    """
    inside = [np.sum((b @ np.linalg.qr(f)[0]) ** 2, axis=1) for b, f in zip(bands, factors)]
    imitated = reduce(np.multiply.outer, inside)
    for mode, own in enumerate(inside):
        imitated += reduce(np.multiply.outer, [*inside[:mode], 1 - own, *inside[mode + 1 :]])
    return 1 - imitated.ravel()


def _net_energies(
    problem: rml.Problem, fit: Fit, weights: Array, bands: list[Array]
) -> list[Array]:
    """For one sample, each candidate's weighted sum of squares: of its net signal, and in all."""
    whole = _products(weights, [each**2 for each in bands])[0]
    factors, beside = [each[0] for each in fit.factors], np.ones(1)
    if problem.mask is None:
        beside = _beside_interferents(factors, bands)
    elif factors[0].size:
        # Under weights that share has no simple form. With the interferents' profiles held fixed
        # the net signal is a little too large, which errs towards the result without any allowance.
        terms = tensor.compose([tensor.unit_columns(each)[0].T[:, :, None] for each in factors])
        problem = replace(problem, basis=np.concatenate([problem.basis, terms]))
        fit = rml.fit_without_interferents(problem)
    duals, inverse = rml.differentiate(problem, fit, np.eye(len(problem.basis)), None)[1:]
    read_as = _products(duals[0], bands)
    return [whole * beside - np.sum(read_as * tensor.solve_psd(inverse[0], read_as), axis=0), whole]


def allowance(stage: Stage, gradient: Array, usual: Usual, is_typical: bool = False) -> Array:
    """The bias and its variance: (2, n_samples, n_analytes). ``gradient`` is per sample.

    ``is_typical`` replaces the residual by one of the standards' noise along every candidate.
    """
    problem, summary, shape = stage.problem, stage.summary, stage.problem.X.shape[1:]
    bands = [_bands(size, len(shape)) for size in shape]
    variance = (
        summary.variance if problem.basis_noise is None and not is_typical else usual.variance
    )
    beyond_white = usual.floor + usual.growth * summary.energy - summary.edge * usual.variance
    smooth = usual.structured * beyond_white / _SMOOTH_PEAK
    noise, found = np.sqrt(np.maximum(variance, smooth) + tensor.TINY), []
    for i in range(len(problem.X)):
        part, fit = problem.take(np.array([i])), stage.fit.take(np.array([i]))
        weights = np.ones((1, *shape)) if part.mask is None else part.mask
        net, whole = _net_energies(part, fit, weights, bands)
        is_seen = net > 1e-6 * whole.max()
        net = np.sqrt(net[is_seen])
        scores = (
            _products(part.residual(fit) * np.sqrt(weights), bands)[0, is_seen] / net / noise[i]
        )
        scores = np.ones(len(net)) if is_typical else scores
        biases = _products(gradient[i], bands)[:, is_seen] / net
        norms = np.sqrt(tensor.energy(gradient[i] / np.sqrt(np.where(weights, weights, np.inf))))
        found.append(
            _averaged(scores, biases, norms, _grid(len(shape))[1])
            * noise[i] ** np.array([[1], [2]])
        )
    return np.stack(found, axis=1)


def _prior(likeness: Array) -> Array:
    """Each candidate's share. The likeness is then distributed alike for samples of any shape."""
    classes = (likeness * _N_CLASSES).astype(int)
    shares = np.exp(-classes / _N_CLASSES / _USUAL) / np.bincount(classes)[classes]
    shares *= likeness < _CLOSEST
    return shares / max(shares.sum(), tensor.TINY)


def _averaged(scores: Array, biases: Array, norms: Array, spacing: float) -> Array:
    """The mean and the variance of the bias, for noise of unit variance.

    A candidate's score is normal about its net signal, which is taken to be uniform above zero.
    ``norms`` are the analytes' standard errors, beside which a bias gives the likeness.
    """
    likeness = np.abs(biases) / np.hypot(biases, norms[:, None] + tensor.TINY)
    prior = np.array([_prior(each) for each in likeness]) * _ODDS * np.sqrt(2 * np.pi) / _SPAN
    scores = np.minimum(scores, 30)  # beyond that the likelihood would overflow
    likelihood = special.erfcx(-scores / np.sqrt(2)) / 2
    first = scores * likelihood + 1 / np.sqrt(2 * np.pi)
    second, total = likelihood + scores * first, 1 + prior @ likelihood
    mean = (prior * biases) @ first / total
    # An interferent lies anywhere between two candidates, and its bias is uncertain by as much.
    second *= 1 + spacing**2 / 12
    return np.array([mean, np.maximum((prior * biases**2) @ second / total - mean**2, 0)])
