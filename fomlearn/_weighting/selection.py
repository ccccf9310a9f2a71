"""``weighting="auto"``: try each weighting, and keep those that lower the held-out errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special

from fomlearn._core.folds import make_folds
from fomlearn._core.records import Calibration, PredictionErrors, Standards, joined
from fomlearn._core.signal_noise import NoiseEstimate, squared_norm
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, reissue
from fomlearn._uncertainty.outlier_limits import residual_limit
from fomlearn._uncertainty.repeated_readings import effective_size
from fomlearn._uncertainty.variance_choice import with_choices
from fomlearn._weighting import channel_noise
from fomlearn._weighting.model import in_raw_units
from fomlearn._weighting.standards import growth_weights, proportional_weights
from fomlearn._weighting.whitening import Whitening

#: Fits the model to standards that have been whitened, if a whitening is given. The last argument
#: says that they are a subset, which folds that name rows would not suit.
Fit = Callable[[Standards, Whitening | None, bool], Calibration]
Learn = Callable[[Standards], Whitening | None]

# One fit in ten keeps a weighting that gains nothing. That does little harm, while a stricter
# test would often lose a real gain.
_NEEDED = special.ndtri(0.9)
# Scales that would lower the variance of a plain mean by less than this are not worth a trial.
_LEAST_UNEVENNESS = 1.05
_N_FOLDS = 10
_EVEN = NoiseEstimate(1.0)


@dataclass(frozen=True)
class _Trial:
    """A calibration, what it was fitted with, and the warnings that it has not yet issued."""

    found: Calibration
    standards: Standards
    whitening: Whitening | None
    notes: list[Any]

    @classmethod
    def of(
        cls, fit: Fit, standards: Standards, whitening: Whitening | None, subset: bool = False
    ) -> Self:
        with quietly() as notes:
            if whitening is None:
                return cls(fit(standards, None, subset), standards, None, notes)
            X, shape = standards.X, standards.sample_shape
            X = list(map(whitening.apply, X)) if isinstance(X, list) else whitening.apply(X)
            # The whitening has used the stated noise, so the model must not weight by it again.
            found = fit(replace(standards, X=X, noise=standards.noise and _EVEN), whitening, subset)
        return cls(in_raw_units(found, whitening, shape), standards, whitening, notes)


def fit_weighted(fit: Fit, standards: Standards, cv: Any, runs: bool) -> Calibration:
    """The best calibration that the errors of the standards vouch for."""
    best = _with_standard_weights(fit, _Trial.of(fit, standards, None))
    spectra = len(standards.sample_shape) == 1
    for learn, is_learned in _sources(standards, runs) if all(best.found.errors) else ():
        try:
            whitening = learn(standards)
            if whitening is None or (
                whitening.axes is None and whitening.unevenness < _LEAST_UNEVENNESS
            ):
                continue
            trial = _Trial.of(fit, best.standards, whitening)
            if not _is_clear_gain(trial, best):
                continue
            if not is_learned:
                trial = _with_stated_optimism(fit, trial)
            elif spectra:
                trial = _relearned(fit, trial, learn, cv)
            else:  # in an array each weight rests on so many cells that a formula can serve
                trial = _inflated(trial, whitening.optimism)
        except (ValueError, np.linalg.LinAlgError):  # the model cannot be fitted in this way
            continue
        if _is_clear_gain(trial, best):
            best = trial
    reissue(best.notes)
    return replace(best.found, attributes={**best.found.attributes, **_describe(best, standards)})


def _sources(standards: Standards, runs: bool) -> Iterator[tuple[Learn, bool]]:
    """The ways to a whitening, simplest first, and whether each learns from the standards."""
    noise, shape = standards.noise, standards.sample_shape
    if noise is None:
        if runs:
            yield (lambda each: channel_noise.from_runs(each.X)), True
        else:
            yield channel_noise.from_cell_noise, True
            yield channel_noise.from_residuals, True
        if len(shape) == 1:
            yield channel_noise.from_replicates, True
        return
    yield (lambda _: channel_noise.from_stated(noise, shape, runs)), False
    if noise.factors is not None and len(shape) == 1:
        yield (lambda _: channel_noise.from_stated_covariance(noise)), False


def _with_standard_weights(fit: Fit, plain: _Trial) -> _Trial:
    """Weight the standards if the errors grow. A model that has done so itself is left alone."""
    standards = plain.standards
    if any(each is None or each.weights is not None for each in plain.found.errors):
        return plain
    plain = replace(plain, found=with_choices(plain.found, standards))
    # In an unweighted fit the errors of the high standards spread to the low ones, which can hide
    # the growth. So it is judged in a fit that provisionally weights them.
    weights = growth_weights(plain.found, standards)
    weights = proportional_weights(standards) if weights is None else weights
    if weights is not None:
        provisional = _Trial.of(fit, replace(standards, analyte_weights=weights), None)
        weights = growth_weights(with_choices(provisional.found, standards), standards)
    if weights is None:
        return plain
    trial = _Trial.of(fit, replace(standards, analyte_weights=weights), None)
    # The growth is significant already, so any gain will do. Analytes without one go unweighted.
    lower = [
        np.nansum(_errors(new, w) ** 2) < np.nansum(_errors(old, w) ** 2)
        for new, old, w in zip(trial.found.errors, plain.found.errors, weights.T)
    ]
    if np.all(lower | (np.ptp(weights, axis=0) == 0)) or not any(lower):
        return trial if any(lower) else plain
    return _Trial.of(fit, replace(standards, analyte_weights=np.where(lower, weights, 1)), None)


def _errors(found: PredictionErrors | None, weights: Array, own: bool = False) -> Array:
    """Each standard's weighted error, or NaN. ``own`` takes out what it inherits from the fit."""
    assert found is not None
    errors = found.errors
    if own and found.held_out:
        errors = errors / np.sqrt(1 + found.leverage)
    elif not found.held_out:
        room = np.maximum(1 - found.leverage, 1e-9)
        errors = errors / (np.sqrt(room) if own else room)
    counts = np.bincount(found.rows, minlength=len(weights))
    sums = np.bincount(found.rows, errors, len(weights))
    return np.sqrt(weights) * sums / np.where(counts, counts, np.nan)


def _is_clear_gain(trial: _Trial, best: _Trial) -> bool:
    """Whether the trial's errors are lower over all analytes, and higher for none."""
    scores = []
    for new, old in zip(trial.found.errors, best.found.errors):
        if new is None or old is None:
            return False
        scores.append(_gain(new, old, best.standards))
    return bool(np.sum(scores) / np.sqrt(len(scores)) > _NEEDED and min(scores) > -_NEEDED)


def _gain(new: PredictionErrors, old: PredictionErrors, standards: Standards) -> float:
    """The normal score of Pitman and Morgan's test that the new errors scatter less.

    The sum of two errors correlates with their difference only if one of them scatters more.
    """
    weights, groups = np.ones(len(standards.Y)), standards.groups
    weights[old.rows] = 1 if old.weights is None else old.weights
    pair = np.array([_errors(each, weights, own=True) for each in (old, new)])
    tested = ~np.isnan(pair).any(axis=0)
    total = pair[:, tested].sum(axis=0)
    change = np.subtract(*pair[:, tested])
    if change @ change <= 1e-10 * (total @ total):  # they differ only by rounding
        return 0.0
    correlation = total @ change / (np.linalg.norm(total) * np.linalg.norm(change) + 1e-300)
    dof = max(effective_size(total, None if groups is None else groups[tested]) - 2, 1)
    below = special.stdtr(dof, -correlation * np.sqrt(dof / max(1 - correlation**2, 1e-12)))
    return float(-special.ndtri(np.clip(below, 1e-300, 1 - 1e-12)))


def _relearned(fit: Fit, trial: _Trial, learn: Learn, cv: Any) -> _Trial:
    """The trial with the errors of a cross-validation that learns the whitening in each fold.

    Weights that have seen a standard's noise flatter its error, and its signal residual.
    """
    standards, found = trial.standards, trial.found
    X = np.asarray(standards.X)
    train, test = make_folds(cv, X, standards.Y, standards.groups, most=_N_FOLDS)
    parts = []
    for inside, outside in zip(train, test):
        own = standards.take(np.flatnonzero(inside))
        parts.append(_Trial.of(fit, own, learn(own), True).found.model.linearize(X[outside]))
    linear, rows = joined(parts), np.nonzero(test)[1]
    leverages = np.broadcast_to(linear.leverage, linear.prediction.shape)
    ratios = np.nan_to_num(linear.residual_std / linear.residual_limit)
    shares = np.broadcast_to(ratios**2, leverages.shape)
    errors, factors, room = [], [], []
    for i, each in enumerate(found.errors):
        assert each is not None
        missed, leverage = linear.prediction[:, i] - standards.Y[rows, i], leverages[:, i]
        spread = np.full(len(X), np.nan)
        spread[each.rows] = each.residual_std
        honest = PredictionErrors(
            missed, leverage, each.n_parameters, rows, residual_std=spread[rows], design=each.design
        )
        errors.append(honest.weighted(standards.weights_of(i)))
        factors.append(np.sqrt(np.mean(missed**2) / np.mean(each.errors**2)))
        room.append(max(residual_limit(shares[:, i], 0.0), 1.0))
    attributes = dict(found.attributes)
    if "rmsecv_" in attributes:
        attributes["rmsecv_"] = (np.transpose(attributes["rmsecv_"]) * standards.like_y(factors)).T
    model = found.model.with_wider_residual_limit(np.array(room))
    found = replace(found, model=model, errors=errors, attributes=attributes, optimism=1.0)
    return replace(trial, found=found)


def _inflated(trial: _Trial, variance_factor: float) -> _Trial:
    factor = np.sqrt(variance_factor)

    def raised(errors: Any) -> Any:
        return errors and [each and replace(each, errors=factor * each.errors) for each in errors]

    errors, resolved = map(raised, (trial.found.errors, trial.found.resolved_errors))
    return replace(trial, found=replace(trial.found, errors=errors, resolved_errors=resolved))


def _with_stated_optimism(fit: Fit, trial: _Trial) -> _Trial:
    """A noise that was measured looks smaller through the weights that were fitted to it."""
    noise, found, whitening = trial.standards.noise, trial.found, trial.whitening
    assert noise is not None and whitening is not None
    factor: Array | float = whitening.optimism
    if whitening.axes is not None and channel_noise.is_measured_covariance(noise):
        draws = np.asarray(noise.factors).reshape((-1, *trial.standards.sample_shape))
        fold, through = np.arange(len(draws)) % _N_FOLDS, partial(_variance, draws)
        held_out = sum(
            through(
                _Trial.of(fit, trial.standards, Whitening.of_replicates(draws[fold != each])),
                fold == each,
            )
            for each in np.unique(fold)
        )
        factor = np.maximum(held_out / through(trial, fold >= 0), 1)
    return replace(trial, found=replace(found, noise_inflation=factor))


def _variance(draws: Array, trial: _Trial, rows: Array) -> Array:
    return squared_norm(trial.found.blanks.gradient @ draws[rows].T)[0]


def _describe(best: _Trial, standards: Standards) -> dict[str, Any]:
    whitening, weights = best.whitening, np.ones(standards.Y.shape)
    for i, each in enumerate(best.found.errors):
        if each is not None and each.weights is not None:
            weights[each.rows, i] = each.weights * each.noise_factor
    kept = {
        "channels": whitening is not None,
        "correlated noise": whitening is not None and whitening.axes is not None,
        "standards": not standards.stated_variance
        and np.any(np.ptp(np.log(weights), axis=0) > 1e-6),
        "peak shape": np.any(best.found.attributes.get("fits_peak_shape_", False)),
    }
    scale = 1.0 if whitening is None else whitening.scale**2
    return {
        "weighting_": [name for name, is_kept in kept.items() if is_kept],
        "channel_weights_": scale * np.ones(standards.sample_shape),
    }
