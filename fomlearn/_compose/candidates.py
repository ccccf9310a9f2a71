"""The candidates of a search, compared by their own held-out errors.

With e a standard's held-out error, h its leverage and v its relative variance:

    error = sqrt(weighted mean of e**2)
    LOD = Delta * sqrt(mean(e**2 * (1 - h) / v) * (1 + h0)) / slope

h0 is the leverage of a middling blank, and the slope is that of the held-out predictions against
the concentrations, kept between `_FLAT` and 1. All candidates share one v. Otherwise a candidate
with luck in its lowest standards would take that for growing noise, and win.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from fomlearn._calibration.access import calibrated
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly
from fomlearn._uncertainty.bias import held_out_slope
from fomlearn._uncertainty.distributions import noncentrality
from fomlearn._uncertainty.optimism import optimism
from fomlearn.exceptions import FomlearnWarning

# The shared variance function is the median over this many of the best candidates. It takes a
# majority of them to make it grow.
_N_PILOTS = 5
# The level of the F test by which one candidate is clearly better than another.
_CLEAR_LEVEL = 0.05
# At this slope the LOD lies far above the standards. A lower one counts as this, so that an analyte
# which no candidate can predict does not decide for the others.
_FLAT = 0.25


@dataclass(frozen=True)
class Candidate:
    """What is kept of one fit. The first arrays have the shape (n_standards, n_analytes)."""

    concentration: Array
    #: NaN for a standard that was not held out.
    errors: Array
    leverage: Array
    #: The candidate's own estimate of each standard's variance, relative to a blank's.
    variance: Array
    #: Per analyte: h0, and the optimism of any choice that the candidate made by itself.
    blank_leverage: Array
    optimism: Array
    rates: tuple[float, float]
    #: What its settings take for granted.
    assumptions: frozenset[str]
    #: What the standards are held out by, and the weights that ``fit`` was given.
    groups: Array | None
    sample_weight: Any
    #: What the model said of itself. The checks of its errors have not run.
    warnings: list[str]

    @classmethod
    def of(cls, estimator: Any, warnings: list[str]) -> Self:
        fitted = calibrated(estimator)
        table, given, model = fitted.record.table, fitted.record.arguments, fitted.errors
        assert table is not None and given is not None
        columns = table.reference, table.held_out, table.leverage
        c, held_out, leverage = (each.reshape(len(each), -1) for each in columns)
        if np.isnan(held_out).all(axis=0).any():
            raise ValueError(
                f"{len(c)} standards are too few for this model to show its held-out errors, so "
                "it cannot be compared with others. Add standards, or use fewer components."
            )
        pairs = zip(model.functions, c.T)
        variance = [each.own_at(own) if each else np.ones(len(c)) for each, own in pairs]
        return cls(
            concentration=c,
            errors=held_out - c,
            leverage=leverage,
            variance=np.transpose(variance),
            blank_leverage=np.mean(model.blanks.blank_leverage, axis=0),
            optimism=model.optimism * np.ones(c.shape[1]),
            rates=(estimator.alpha, estimator.beta),
            assumptions=_assumptions(estimator),
            groups=given.groups if given.days is None else given.days,
            sample_weight=given.sample_weight,
            warnings=warnings,
        )

    def slopes(self, rows: Array, variance: Array) -> Array:
        """Per analyte, the slope of these standards' held-out predictions against the truth."""
        columns = self.concentration[rows].T, self.errors[rows].T, 1 / variance[rows].T
        return np.array([held_out_slope(*each) for each in zip(*columns)])


@dataclass(frozen=True)
class Criterion:
    """Each candidate's figure is the root of the mean of its ``squares`` over the standards."""

    #: The shape is (n_candidates, n_standards, n_analytes).
    squares: Array
    #: The squares by which the optimism is judged. For the error, every standard has an equal
    #: say. For the LOD, the standards count by what they show of a blank's noise.
    judged: Array
    groups: Array | None
    #: Per candidate and analyte, the share of the standards' degrees of freedom that it takes.
    spent: Array

    @property
    def figures(self) -> Array:
        return np.sqrt(self.squares.mean(axis=1))

    @property
    def overall(self) -> Array:
        """The geometric mean over the analytes, which no analyte's unit can dominate."""
        with np.errstate(divide="ignore"):
            return np.exp(np.log(self.figures).mean(axis=1))

    def eligible(self, doubted: Array) -> Array:
        """Which candidates may win: those without a doubt, unless another is clearly better.

        A spare component, for one, hardly changes the standards' errors, and so would win by luck.
        """
        n, overall = self.squares.shape[1], self.overall
        bound = overall.min() * np.sqrt(special.fdtri(n, n, 1 - _CLEAR_LEVEL))
        if np.any(overall[~doubted] <= bound):
            return ~doubted
        return np.ones(len(doubted), dtype=bool)

    def optimism_of(self, winner: int, eligible: Array) -> Array:
        """The factor on the winner's variances, if it was chosen from the eligible candidates."""
        squares, judged = self.squares[eligible], self.judged[eligible]

        def squares_after(drawn: Array) -> Array:
            totals = np.tensordot(drawn, squares, (1, 1))
            return judged[np.log(totals + 1e-300).sum(axis=2).argmin(axis=1)]

        return optimism(squares_after, self.judged[winner], self.groups, self.spent[winner])


def doubts(candidates: Sequence[Candidate]) -> list[str]:
    """For each candidate, what speaks against it apart from its errors, or an empty string.

    An assumption that other candidates do without can lower the LOD, whether or not it is true.
    """
    if len({each.rates for each in candidates}) > 1:
        raise ValueError(
            "alpha and beta are the rates of false positives and false negatives, so the largest "
            "would always give the lowest LOD. Take them out of param_grid. The penalty of a "
            "regressor inside a CalibratorCV is named estimator__alpha."
        )
    shared = frozenset.intersection(*(each.assumptions for each in candidates))
    return [" ".join(each.warnings + sorted(each.assumptions - shared)) for each in candidates]


def _assumptions(estimator: Any) -> frozenset[str]:
    made = {
        "It assumes that a blank gives no signal.": estimator.fit_intercept not in (None, True),
        "It assumes how the noise changes.": estimator.variance in ("constant", "counts"),
    }
    return frozenset(text for text, is_made in made.items() if is_made)


def criteria(candidates: Sequence[Candidate], weights: Array | float) -> dict[str, Criterion]:
    """The error and the LOD, on the standards that every candidate held out."""
    errors = np.array([each.errors for each in candidates])
    rows = ~np.isnan(errors).any(axis=(0, 2))
    if rows.sum() < 3:
        raise ValueError(
            "The candidates have fewer than 3 held-out standards in common, so they cannot be "
            "compared. Give them all the same cv, or add standards."
        )
    first = candidates[0]
    groups = None if first.groups is None else first.groups[rows]
    squares = errors[:, rows] ** 2 * np.array([each.optimism for each in candidates])[:, None]
    weights = (weights * np.ones(first.errors.shape))[rows]
    variance = _shared_variance(np.array([each.variance for each in candidates]), squares)
    factors = np.array([_lod_factors(each, rows, variance) for each in candidates])
    spent = np.array([each.leverage[rows].mean(axis=0) for each in candidates])
    of_error = squares * weights / weights.mean(axis=0)
    of_lod = squares * factors
    return {
        "lod": Criterion(of_lod, of_lod / variance[rows], groups, spent),
        "error": Criterion(of_error, squares / variance[rows], groups, spent),
    }


def _shared_variance(variances: Array, squares: Array) -> Array:
    # The mean logarithm ranks the candidates alike, whatever the variances are.
    merit = np.log(squares + 1e-300).mean(axis=1)
    best = np.argsort(merit, axis=0, kind="stable")[:_N_PILOTS, None]
    logs = np.log(np.take_along_axis(variances, best, axis=0))
    return np.exp(np.median(logs, axis=0))


def _lod_factors(candidate: Candidate, rows: Array, variance: Array) -> Array:
    """What turns each squared error into an estimate of the squared LOD."""
    leverage = candidate.leverage[rows]
    dof = np.maximum(len(leverage) - np.round(leverage.sum(axis=0), 9), 1)
    slope = np.clip(candidate.slopes(rows, variance), _FLAT, 1)
    per_error = noncentrality(*candidate.rates, dof) / slope
    return (1 - leverage) / variance[rows] * (1 + candidate.blank_leverage) * per_error**2


@contextmanager
def silently() -> Iterator[list[tuple[str, type[Warning]]]]:
    """As `quietly`, and drop other libraries' warnings too.

    Python's filters are shared by all threads, so only the main thread changes them.
    """
    with quietly() as collected:
        if threading.current_thread() is not threading.main_thread():
            yield collected
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FomlearnWarning)  # these come from other threads
            yield collected
