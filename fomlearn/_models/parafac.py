"""PARAFAC of the standards, with a line of score against concentration per analyte."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fomlearn._core.records import Calibration, Linearization, Standards
from fomlearn._core.signal_noise import squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly, reissue, warn
from fomlearn._interferents import cp_selection
from fomlearn._interferents.bands import Bands
from fomlearn._interferents.counting import Usual
from fomlearn._interferents.resolution import Resolved, Search
from fomlearn._models.decomposition import Decomposer, Options, supported_count
from fomlearn._models.line import read_lines
from fomlearn._models.multilinear import Signals
from fomlearn._models.multilinear_costs import as_blanks, priced
from fomlearn._models.multiway import MultiwayModel, allows_faint, assemble, new_search
from fomlearn._solvers import tensor
from fomlearn._solvers.line import Line
from fomlearn._solvers.multilinear import cp, rml
from fomlearn.exceptions import ModelWarning


@record("PARAFACModel")
class PARAFACModel(MultiwayModel):
    signals: Signals
    lines: list[Line]

    def resolve(self, X: Array) -> list[Resolved]:
        return self.signals.resolve(X, self.search, self.usual)

    def scores(self, X: Array) -> Array:
        found = np.empty((len(X), len(self.signals.basis)))
        for group in self.resolve(X):
            found[group.rows] = group.amounts
        return found

    def linearize(self, X: Array) -> Linearization:
        k, groups = len(self.lines), self.resolve(X)
        linear = assemble(self, X, groups, lambda g: read_lines(self.lines, g.amounts[:, :k]))
        linear = priced(self.signals, self, linear, groups, squared_norm(self.gradient[None]))
        return replace(linear, unit_signal=np.abs([line.slope for line in self.lines]))


class _Decomposed(NamedTuple):
    """A decomposition with the analytes first, and what `Signals.fit_standards` finds with it."""

    factors: list[Array]
    signals: Signals
    usual: Usual
    scores: Array
    cost: Array
    spread: Array

    @classmethod
    def of(
        cls, steps: Decomposer, search: Search, found: cp.Decomposition, background: Array | None
    ) -> "_Decomposed":
        standards, order = steps.standards, steps.order(found.factors[0], found.factors[1])
        factors, gaps = [factor[:, order] for factor in found.factors], np.isnan(standards.X)
        profiles, count, shape = factors[1:], len(order), standards.sample_shape
        seen: Array = np.asarray(~gaps.all(axis=0))
        rows = [tensor.unfold(seen, m, seen.ndim).any(axis=1) for m in range(seen.ndim)]
        measured = tensor.compose([np.reshape(each, (-1, 1)) for each in rows]).astype(bool)
        signals = Signals(
            basis=tensor.khatri_rao(profiles).T.reshape(-1, *shape).copy(),
            spaces=[np.linalg.qr(profile)[0] for profile in profiles],
            offset=background,
            measured=measured,
            readout=np.eye(len(standards.analytes), count),
            bands=Bands.of(profiles, np.eye(count), np.zeros(count), measured),
        )
        spent = rml.n_parameters(shape, count) / np.sum(~gaps)
        spent += (background is not None) / len(gaps)
        return cls(factors, *signals.fit_standards(standards, search, spent))


def fit_parafac(standards: Standards, options: Options) -> Calibration:
    X, shape, k = standards.X, standards.sample_shape, len(standards.analytes)
    steps, search = Decomposer(standards, options), new_search(options, shape)
    data, mask = tensor.split_missing(X)
    with quietly() as notes:
        found, background = _decompose(steps, data, mask), None
    if steps.intercept and len(X) > found.factors[0].shape[1] + 3:
        centred = _without_background(steps, data, mask, found)
        if centred is not None:
            (found, background), notes = centred, []
    if background is not None:
        data = (data - background) * (1 if mask is None else mask)
    parts = _Decomposed.of(steps, search, found, background)
    if parts.signals.noise is not None and not any(steps.unimodal(len(shape))):
        # Uneven noise can pass for a component where it is large, and hide one where it is small.
        fitted = tensor.compose(found.factors) + (0 if background is None else background)
        with quietly() as new_notes:
            evened = _decompose_evened(steps, data, mask, parts.signals.noise.even_scales(fitted))
        if evened.converged:
            found, notes = evened, new_notes
            parts = _Decomposed.of(steps, search, found, background)
    reissue(notes)
    factors, signals, usual, scores, cost, spread = parts
    attributes = steps.describe(found, np.nansum(X**2)) | {
        "profiles_": factors[1:],
        "background_": np.zeros(shape) if background is None else background,
        "core_consistency_": cp.core_consistency(data, mask, factors),
    }
    _warn_of_shifts(data, mask, found, usual.structured)

    typical = signals.problem(np.where(np.isnan(X).all(axis=0), np.nan, 0.0)[None], search)
    fit = rml.fit_without_interferents(typical)
    dual = rml.linearize(typical, fit, signals.readout)[1][0]
    lines = steps.fit_lines(
        scores, cost / rml.variance_factors(typical, fit, signals.readout), spread
    )
    fitted = read_lines(lines.lines, scores[:, :k])[0] - standards.Y
    readout, faint = signals.readout / lines.slope[:, None], allows_faint(options)
    signals = replace(signals, readout=readout, errors=fitted, allows_faint=faint)
    gradient = (dual.T / lines.slope).T
    model = PARAFACModel(
        search, usual, lines.validated, gradient, signals.measured, signals, lines.lines
    )
    calibration = steps.calibration(model, lines, attributes)
    return replace(calibration, blanks=as_blanks(signals, model, calibration.blanks, X))


def _without_background(
    steps: Decomposer, X: Array, mask: Array | None, plain: cp.Decomposition
) -> tuple[cp.Decomposition, Array] | None:
    """The model of the centred standards and the constant that it leaves, if far better.

    Centring removes a background that all standards share, multilinear or not.
    """
    weight = 1 if mask is None else mask
    seen = np.full(X.shape[1:], len(X)) if mask is None else mask.sum(axis=0)
    average = tensor.compose([plain.factors[0].mean(axis=0, keepdims=True), *plain.factors[1:]])[0]
    if mask is None:
        shared = X.mean(axis=0) - average
    else:
        shared = np.sum((X - tensor.compose(plain.factors)) * mask, axis=0) / np.maximum(seen, 1)
    if np.vdot(shared**2, seen) < (0.05 + 2 / len(X)) * plain.rss + 1e-12 * tensor.total(X):
        return None
    mean = (average + shared) * (seen > 0)
    with quietly():
        found = _decompose(steps, (X - mean) * weight, mask, centred=True)
    if found.rss > 0.6 * plain.rss * (1 - 1 / len(X)):
        return None
    # The part of the mean that the profiles span goes back into the scores.
    basis = tensor.khatri_rao(found.factors[1:]) * (seen > 0).reshape(-1, 1)
    amounts = np.linalg.lstsq(basis, mean.ravel())[0]
    found.factors[0] = scores = found.factors[0] + amounts
    if np.any(scores.max(axis=0) < -scores.min(axis=0)) and all(steps.non_negative()):
        return None
    return found, mean - (basis @ amounts).reshape(mean.shape)


def _decompose_evened(
    steps: Decomposer, X: Array, mask: Array | None, scales: list[Array]
) -> cp.Decomposition:
    """Decompose the standards with each axis multiplied by its scales, and take those out again."""
    columns = [each[:, None] for each in scales]
    found = _decompose(steps, X * tensor.compose(columns), mask, scales=(columns[0], scales[-1]))
    factors = cp.standard_form([factor / each for factor, each in zip(found.factors, columns)])
    left = (X - tensor.compose(factors)) * (1 if mask is None else mask)
    return replace(found, factors=factors, rss=tensor.total(left))


def _decompose(
    steps: Decomposer,
    X: Array,
    mask: Array | None,
    centred: bool = False,
    scales: tuple[Array | float, Array | float] = (1.0, 1.0),
) -> cp.Decomposition:
    """``scales`` are what the standards and the last mode have been multiplied by."""
    most = max(sorted(X.shape[1:])[-2], min(len(X), max(X.shape[1:])))
    (wanted, fewest), non_negative = steps.wanted_components(most), steps.non_negative()
    rules = cp.Constraints(
        [all(non_negative) and not centred, *non_negative],
        [False, *steps.unimodal(X.ndim - 1)],
        {column: profile * scales[1] for column, profile in steps.known().items()},
    )

    def worst_line(scores: Array) -> float:
        return float(steps.unexplained(scores / scales[0]).min(axis=1).max()) if len(X) > 3 else 0.0

    fits = cp_selection.Candidates(X, mask, steps.rng(), steps.options.max_iter, steps.options.tol)
    if wanted is None or centred:  # centring may have removed a compound that is constant
        found = fits.choose(fewest, wanted or most, worst_line)
    else:
        found = fits.fit(supported_count(wanted, fewest, *fits.ranks(wanted)))
    return steps.without_dead(fits.constrain(found, rules)) if rules else found


def _warn_of_shifts(
    X: Array, mask: Array | None, found: cp.Decomposition, structured: bool
) -> None:
    mode = cp_selection.shifted_mode(X, mask, found, structured)
    if mode is not None:
        better = "MCRALSCalibrator" if X.ndim == 3 else "AugmentedPARAFACCalibrator"
        warn(
            f"Profiles along mode {mode} change from standard to standard, so PARAFAC's model "
            f"is wrong. If that mode is time, use {better}, with that mode first. If it is a "
            "wavelength, look for an inner-filter effect or a drifting axis, or use UPLSRBL.",
            ModelWarning,
        )
