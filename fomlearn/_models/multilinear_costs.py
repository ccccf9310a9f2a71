"""What interferents and moved bands add to the error of a multilinear sample's result."""

from dataclasses import replace

import numpy as np

from fomlearn._core.records import Linearization
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.typing import Array
from fomlearn._interferents import faint, ladder
from fomlearn._interferents.resolution import Resolved
from fomlearn._models.multilinear import Signals
from fomlearn._models.multiway import MultiwayModel, Resolving
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear.gauss_newton import combine


def priced(
    signals: Signals,
    model: Resolving,
    linear: Linearization,
    groups: list[Resolved],
    usual_norm: Array,
) -> Linearization:
    """Add what interferents and moved bands cost, given a standard's squared gradient norm."""
    factor = _noise_factor(signals, linear, usual_norm) * np.ones(linear.prediction.shape)
    added, prediction = np.zeros((2, *factor.shape)), linear.prediction.copy()
    margin = np.zeros(factor.shape)
    for group in groups:
        if signals.noise is not None and (group.is_moved or group.factors[0].size):
            factor[group.rows] = 1  # the cost is then an addition, and no multiple
            if not model.usual.is_stated:
                added[:, group.rows] = _added_noise(signals, model, linear, group)
        added[0, group.rows] += group.band_doubt
        if signals.allows_faint:
            assert group.stage is not None
            gradient = np.broadcast_to(group.gradient, (len(group.rows), *model.gradient.shape))
            bias, variance = faint.allowance(group.stage, gradient, model.usual)
            prediction[group.rows] -= bias
            added[:, group.rows] += variance
            # The correction lowers clean samples too, by about its own standard deviation.
            margin[group.rows] = np.sqrt(variance)
    return replace(
        linear,
        prediction=prediction,
        noise_factor=factor,
        added_variance=added[0],
        blank_added_variance=added[1],
        lod_margin=margin,
    )


def as_blanks(
    signals: Signals, model: MultiwayModel, blanks: Linearization, X: Array
) -> Linearization:
    """These blanks with what faint interferents typically add, on the standards' background."""
    if not signals.allows_faint:
        return blanks
    assert signals.unit_amounts is not None
    plain = replace(model, search=replace(model.search, wanted=0))
    mean = np.ma.masked_invalid(X).mean(axis=0).filled(np.nan)[None]
    analytes = combine(plain.linearize(mean).prediction @ signals.unit_amounts, signals.basis)
    unmoved = replace(signals, bands=None)
    stage = unmoved.resolve(mean - analytes, plain.search, model.usual)[0].stage
    assert stage is not None
    variance = faint.allowance(stage, model.gradient[None], model.usual, is_typical=True)[1]
    return replace(
        blanks,
        added_variance=variance,
        blank_added_variance=variance,
        lod_margin=np.sqrt(variance),
    )


def _noise_factor(signals: Signals, linear: Linearization, usual_norm: Array) -> Array:
    """How many times more variance the noise causes in each sample than in a standard.

    Under white noise that is the ratio of the squared norms. Otherwise the standards'
    residuals serve as samples of the noise: putting them through a test sample's gradient
    gives the errors that the standards would have had with its interferents.
    """
    white = squared_norm(linear.gradient) / usual_norm
    if signals.residuals is None or signals.errors is None or not np.any(linear.n_interferents):
        return white
    own, gradient = signals.errors.T, linear.gradient
    changed = own + gradient.reshape(*gradient.shape[:2], -1) @ signals.residuals.T
    coloured = np.vecdot(changed, changed) / np.maximum(np.vecdot(own, own), 1e-300)
    return np.where(linear.n_interferents, coloured, white)


def _added_noise(
    signals: Signals, model: Resolving, linear: Linearization, group: Resolved
) -> list[Array]:
    """The variance beyond that of the same samples without interferents.

    An interferent brings shot noise of its own, which no standard has shown. The first result
    is for the samples as they are, and the second for the samples as blanks.
    """
    noise, stage, gradient = signals.noise, group.stage, group.gradient
    assert noise is not None and stage is not None and signals.unit_amounts is not None
    clean = signals.signal(group.amounts)[:, None]
    others = tensor.compose(group.factors)[:, None] if stage.count else 0.0
    analyte = combine(linear.prediction[group.rows, :, None] * signals.unit_amounts, signals.basis)
    # The sample's own residual gives the size of its noise, which repeated readings lower.
    expected = _total(np.asarray(stage.problem.mask)[:, None] * noise.variance(clean + others))
    size = (group.residuals.rss / group.residuals.dof * stage.problem.n_measured())[:, None]
    # The calibrated profiles carry the standards' noise, which this gradient also lets through.
    leverage = ladder.leverage(stage.problem, stage.fit.amounts)[:, None] + noise.shared
    inherited = leverage * _total((gradient**2 - model.gradient**2) * noise.usual)
    found = []
    for signal, kept in ((clean, inherited), (clean - analyte, 0.0)):
        excess = _total(gradient**2 * noise.variance(signal + others)) + kept
        excess -= _total(model.gradient**2 * noise.variance(signal))
        misfit = _added_misfit(signals, gradient, _total(signal**2))
        found.append(np.maximum(excess * size / expected, misfit))
    return found


def _added_misfit(signals: Signals, gradient: Array, energy: Array) -> Array | float:
    """The same for any structure in the standards' residuals, which grows with the signal.

    ``energy`` is the sum of squares of each sample's calibrated signal.
    """
    if signals.residuals is None or signals.errors is None:
        return 0.0
    own = signals.errors.T
    changed = own + gradient.reshape(*gradient.shape[:2], -1) @ signals.residuals.T
    added = np.maximum(np.vecdot(changed, changed) - np.vecdot(own, own), 0)
    return added * energy / signals.energy


def _total(values: Array) -> Array:
    """Sums over the cells of an array of shape (n_samples, n_analytes or 1, *sample_shape)."""
    return values.reshape(*values.shape[:2], -1).sum(axis=2)
