"""Calibrate a run model: decompose the standards, stacked along time, in one of three ways."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fomlearn._errors.noise import squared_norm
from fomlearn._interferents import counting, cp_selection, peaks, subspace
from fomlearn._interferents.counting import Residuals, Usual
from fomlearn._interferents.runs import Run
from fomlearn._models.decomposition import Decomposer, Options, supported_count
from fomlearn._models.multiway import new_search
from fomlearn._models.runs import RunModel, check_length, unfolded
from fomlearn._records import Calibration, Standards
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear import cp
from fomlearn._solvers.runs import mcr, parafac2
from fomlearn._typing import Array
from fomlearn._validation import proportional_sets, warn
from fomlearn.exceptions import ModelWarning


@dataclass(frozen=True)
class Stack:
    """The standards end to end, zero where ``mask`` says that they were not measured."""

    steps: Decomposer
    D: Array
    mask: Array | None
    lengths: Array
    rules: cp.Constraints
    n_background: int

    def split(self, profiles: Array) -> list[Array]:
        return np.split(profiles, np.cumsum(self.lengths)[:-1])

    def in_order(self, factors: list[Array]) -> list[Array]:
        runs, summed = self.split(factors[0]), np.zeros((self.lengths.max(), factors[0].shape[1]))
        for run in runs:
            summed[: len(run)] += run
        order = self.steps.order(np.array([run.sum(axis=0) for run in runs]), summed)
        return [factor[:, order] for factor in factors]

    def count_components(self) -> int:
        flat, shortest = self.D.reshape(len(self.D), -1), int(self.lengths.min())
        wanted, fewest = self.steps.wanted_components(min(flat.shape), self.n_background)
        check_length(shortest, wanted or fewest, int(self.lengths.argmin()))
        most = max(min(wanted or 12, shortest), fewest)
        if self.mask is not None:
            flat = subspace.complete(np.where(self.mask, self.D, np.nan).reshape(flat.shape), most)
        values = tensor.leading_energies(flat, most + 2)
        above_noise = counting.count_above_noise(values, flat.shape)
        if wanted:
            exact = int(np.sum(values[: most + 1] > 1e-13 * values[0]))
            return supported_count(wanted, fewest, above_noise, exact)
        # If the list ends in white noise, even the weakest component before it is real.
        before_gap = counting.count_before_gap(values, flat.shape)
        clean = above_noise <= min(len(values) - 4, before_gap + 2)
        count = above_noise if clean else counting.count_compounds(values, flat.shape)
        return int(np.clip(count, fewest, most))


def by_mcr(stack: Stack, count: int, correspondence: bool) -> cp.Decomposition:
    Y, options = stack.steps.standards.Y, stack.steps.options
    factors, k = (
        stack.in_order(mcr.first_fit(stack.D, stack.mask, count, stack.rules).factors),
        Y.shape[1],
    )
    allowed = np.ones(factors[0].shape, dtype=bool)
    if correspondence:
        allowed[:, :k] = np.repeat(Y != 0, stack.lengths, axis=0)
    # Of the components that are no analyte, the flattest are the baselines.
    rest = np.abs(factors[0][:, k:])
    flatness = rest.sum(axis=0) / np.maximum(np.linalg.norm(rest, axis=0), 1e-300)
    peaked = np.ones(count, dtype=bool)
    peaked[k + np.argsort(-flatness)[: stack.n_background]] = False
    limits = options.max_iter, options.tol
    return cp.alternate(stack.D, stack.mask, factors, stack.rules, *limits, peaked, allowed)


def by_parafac2(stack: Stack, count: int) -> cp.Decomposition:
    seed, options = int(stack.steps.rng().integers(2**31)), stack.steps.options
    limits = options.max_iter, options.tol
    found = parafac2.decompose(stack.D, stack.mask, stack.rules, count, seed, *limits)
    if _negative_share(stack.D.sum(axis=0)) < 1e-3 and _negative_share(found.factors[1]) > 0.02:
        warn(
            "PARAFAC2 gave partly negative spectra for positive signals, so it has mixed the "
            "compounds. That happens when peaks shift against each other, or not at all. Use "
            "MCRALSCalibrator.",
            ModelWarning,
        )
    return found


def _negative_share(profiles: Array) -> float:
    negative = np.sum(np.minimum(profiles, 0) ** 2, axis=0)
    return float(np.max(negative / (np.sum(profiles**2, axis=0) + 1e-300)))


def by_parafac(stack: Stack, count: int) -> cp.Decomposition:
    limits = stack.steps.options.max_iter, stack.steps.options.tol
    fits = cp_selection.Candidates(stack.D, stack.mask, stack.steps.rng(), *limits)
    return fits.constrain(fits.fit(count), stack.rules) if stack.rules else fits.fit(count)


def fit_runs(
    standards: Standards,
    options: Options,
    decompose: Callable[[Stack, int], cp.Decomposition],
    n_background: int = 0,
    ambiguity_rules: tuple[bool, bool] | None = None,
) -> Calibration:
    X, k, steps = standards.X, len(standards.analytes), Decomposer(standards, options)
    lengths = np.array([len(run) for run in X])
    shape = (int(np.median(lengths)), *standards.sample_shape[1:])
    search = new_search(options, shape, runs=True)
    stacked = np.concatenate(X) if isinstance(X, list) else X.reshape(-1, *shape[1:])
    rules = cp.Constraints(steps.non_negative(), steps.unimodal(1), steps.known(), lengths)
    stack = Stack(steps, *tensor.split_missing(stacked), lengths, rules, n_background)
    found = steps.without_dead(decompose(stack, stack.count_components()))
    attributes = steps.describe(found, tensor.total(stack.D))
    factors, trilinear = stack.in_order(found.factors), len(shape) > 2
    attributes["elution_profiles_"] = stack.split(factors[0])
    attributes["profiles_"] = [tensor.unit_columns(factors[0])[0], *factors[1:]]
    if trilinear:
        spectra = tensor.khatri_rao(factors[1:])
    else:  # clipping at zero lifts a spectrum's tails, which with an interferent would bias areas
        spectra = cp.alternate(stack.D, stack.mask, factors, None, 10, 1e-3).factors[1]
    measured = np.asarray(~np.isnan(stacked).all(axis=0))

    profiles, residuals, grams = [], [], []
    for sample in X:
        run = Run(unfolded(sample, measured), spectra, 0)
        profiles.append(run.separate(0).profiles)
        residuals.append(run.residuals(0))
        if np.isnan(sample).any():
            grams.append(np.einsum("atc,btc->ab", *[run.separate(0).gradient] * 2))
        else:
            grams.append(len(sample) * run.dual @ run.dual.T)
    summary = Residuals.joined(residuals)
    usual, spread = Usual.of(summary), np.sqrt(summary.rss / summary.dof)
    areas = np.array([profile.sum(axis=0) for profile in profiles])
    mixing = np.eye(areas.shape[1])
    if not trilinear:  # a trilinear solution has no rotation to undo
        noise = usual.variance * np.diag(np.mean(grams, axis=0))
        mixing = _cross_talk(areas, standards.Y, noise, steps.intercept)
    spectra = spectra @ np.linalg.inv(mixing)
    profiles = [profile @ mixing.T for profile in profiles]
    shapes = [
        peaks.describe_peak([profile[:, j] for profile in profiles], steps.intercept)
        for j in range(len(mixing))
    ]

    dual = np.linalg.pinv(spectra * measured.reshape(-1, 1), rtol=1e-10)[:k]
    dual = np.repeat(dual[:, None], shape[0], axis=1).reshape(k, *shape)
    cost = np.einsum("ab,nbc,ac->na", mixing[:k], grams, mixing[:k]) / squared_norm(dual[None])
    lines = steps.fit_lines(
        areas @ mixing.T, cost, spread, np.count_nonzero(mixing[:k], axis=1) - 1
    )
    model = RunModel(
        *(search, usual, lines.validated, (dual.T / lines.slope).T, measured),
        lines.lines,
        spectra,
        factors[1:] if trilinear else None,
        shapes,
        tensor.inverse_gram(np.concatenate(profiles)),
        ambiguity_rules or (all(rules.non_negative), rules.unimodal[0]),
    )
    return steps.calibration(model, lines, attributes)


def _cross_talk(areas: Array, Y: Array, noise: Array, centre: bool) -> Array:
    """The mixtures of components' areas that are free of the other compounds.

    Constraints leave some rotation open, so an analyte's area can hold a little of another
    compound's. Where the standards vary independently, they show how much. ``noise`` is the
    variance of each component's area.
    """
    n, count = areas.shape
    mixing = np.eye(count)
    if count == 1 or n - count - centre < 3 or proportional_sets(Y):
        return mixing
    unit, size = tensor.unit_columns(areas - centre * areas.mean(axis=0))
    own = size**2 / np.diag(tensor.solve_psd(unit.T @ unit, np.eye(count), 1e-12))
    independent = (own > 30 * n * noise) & (own > 1e-3 * size**2)
    for i, y in enumerate((Y - centre * Y.mean(axis=0)).T):
        others = np.flatnonzero(independent & (np.arange(count) != i))
        if not (independent[i] and others.size):
            continue
        design = np.column_stack([y / np.linalg.norm(y), unit[:, others]])
        found = np.linalg.lstsq(design, unit[:, i])[0]
        rss, free = np.sum((unit[:, i] - design @ found) ** 2), n - len(found) - centre
        gain = np.sum((unit[:, i] - design[:, 0] * (design[:, 0] @ unit[:, i])) ** 2) - rss
        if gain / others.size > special.fdtri(others.size, free, 0.95) * rss / free:
            mixing[i, others] = -found[1:] * size[i] / size[others]
    return mixing if np.linalg.cond(mixing) < 1e3 else np.eye(count)
