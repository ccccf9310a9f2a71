"""Trueness and precision, from the samples that have a reference and are no outliers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from fomlearn import metrics, validation
from fomlearn._core.typing import Array
from fomlearn.plot._results import comparable
from fomlearn.plot._trueness import trueness_test
from fomlearn.report._html import MISSING, Block, Table, note, number, positions

#: Beyond this many different references without repeats, the table shows three ranges instead.
_MOST_LEVELS = 20


@dataclass(frozen=True)
class Level:
    """Samples with one reference and dilution. Concentrations are those before the dilution."""

    label: str
    rows: Array
    reference: Array
    found: Array
    #: The mean error's confidence interval (half of its width) and p-value, or NaN.
    half: float
    pvalue: float


def levels(r: Bunch) -> list[Level]:
    used = np.flatnonzero(comparable(r))
    pairs = np.column_stack([r.stated, r.dilution])[used]
    distinct, where = np.unique(pairs, axis=0, return_inverse=True)
    if len(distinct) > max(_MOST_LEVELS, len(used) / 2):
        parts = np.array_split(used[np.argsort(r.stated[used], kind="stable")], 3)
        return [_level(r, f"{r.stated[p[0]]:.4g} to {r.stated[p[-1]]:.4g}", p) for p in parts]
    return [
        _level(r, f"{value:.6g}" + (f", diluted {by:g}x" if by != 1 else ""), used[where == i])
        for i, (value, by) in enumerate(distinct)
    ]


def _level(r: Bunch, label: str, rows: Array) -> Level:
    reference, found = r.stated[rows], (r.prediction * r.dilution)[rows]
    # Results of one day share an error, and so do readings of one solution. Each counts once.
    days = r.days is not None and len(set(r.days[rows])) > 1
    unit = np.unique((r.days if days else r.solutions)[rows], return_inverse=True)[1]
    errors = np.bincount(unit, found - reference) / np.bincount(unit)
    half = pvalue = np.nan
    if np.ptp(errors) > 0:
        std, dof = errors.std(ddof=1) / np.sqrt(len(errors)), len(errors) - 1
        half = special.stdtrit(dof, (1 + r.confidence) / 2) * std
        pvalue = 2 * special.stdtr(dof, -abs(np.mean(found - reference)) / std)
    return Level(label, rows, reference, found, half, pvalue)


def level_pvalues(found: list[Level]) -> Array:
    """Each level's p-value of bias, multiplied by the number of levels that were tested."""
    pvalues = np.array([level.pvalue for level in found])
    return np.minimum(pvalues * np.sum(~np.isnan(pvalues)), 1)


def per_level(r: Bunch) -> list[Block]:
    found, rows = levels(r), []
    for level in found:
        true, mean, half = level.reference.mean(), level.found.mean(), level.half
        size = np.mean(((r.upper - r.prediction) * r.dilution)[level.rows])
        size = np.fmin(size, half)
        recovery = f"{100 * mean / true:.1f}" if true > 0 else MISSING
        cells = number(mean, size), number(mean - true, size), number(half, half), recovery
        rows.append((level.label, len(level.rows), *cells))
    interval = f"\N{PLUS-MINUS SIGN} ({100 * r.confidence:g}%)"
    header = ["Level", "Results", "Mean found", "Bias", interval, "Recovery (%)"]
    biased = positions(level_pvalues(found) < 1 - r.confidence)
    return [Table(header, rows, biased)] if rows else []


def precision(r: Bunch) -> list[Block]:
    rows, reasons = [], {}
    for level in levels(r):
        if np.ptp(level.reference):
            reasons[level.label] = "The samples' references differ."
            continue
        if not 1 < len(set(r.days[level.rows])) < len(level.rows):
            reasons[level.label] = "It takes two days, and two results on one of them."
            continue
        try:
            found = validation.precision(level.found, r.days[level.rows])
        except ValueError as error:
            reasons[level.label] = str(error)
            continue
        cells = []
        for kind in ("repeatability", "intermediate"):
            rsd = found[f"{kind}_rsd"] if level.reference[0] > 0 else np.nan
            cells += [number(found[f"{kind}_std"]), number(rsd)]
        rows.append((level.label, len(level.rows), len(set(r.days[level.rows])), *cells))
    header = ["Precision at", "Results", "Days", "Repeatability", "RSD (%)"]
    blocks: list[Block] = []
    if rows:
        blocks.append(Table([*header, "Intermediate precision", "RSD (%)"], rows))
    for reason in dict.fromkeys(reasons.values()):
        labels = "; ".join(label for label in reasons if reasons[label] == reason)
        blocks.append(note(f"No precision of {r.analyte} at {labels}. {reason}"))
    return blocks or [note(f"No sample has both a reference and a result for {r.analyte}.")]


def overall(r: Bunch) -> list[Block]:
    """Over all levels, in the concentrations of the solutions that were measured."""
    used, mean_standard = comparable(r), r.levels.mean()
    left_out = np.sum(r.outlier & ~np.isnan(r.reference))
    rows: list[tuple[str, Any]] = [
        ("Samples compared", used.sum()),
        ("Outliers left out", left_out),
    ]
    true, found = r.reference[used], r.prediction[used]
    if used.any():
        rows.append(("Root mean square error (RMSEP)", number(float(metrics.rmsep(true, found)))))
        of, level = ("standard", mean_standard) if mean_standard > 0 else ("reference", true.mean())
        if level > 0:
            rep = float(metrics.rep(true, found, [level]))
            rows.append((f"REP (% of the mean {of})", number(rep)))
        rows.append(("Bias over all levels", number(np.mean(found - true))))
    high = (true >= r.loq[used]) & (true > 0)
    if high.any():
        recovery = metrics.recovery(true[high], found[high]).mean()
        rows.append(("Mean recovery, references from the LOQ up (%)", f"{recovery:.1f}"))
    if np.isfinite(r.std[used]).any():
        inside = np.sum((r.lower[used] <= true) & (true <= r.upper[used]))
        rows.append(("References inside their intervals", f"{inside} of {used.sum()}"))
    try:
        test = trueness_test(r)
    except ValueError as error:
        return [Table(["Measure", "Value"], rows), note(str(error))]
    verdict = "significant bias" if test.pvalue < 1 - r.confidence else "no significant bias"
    errors = np.sqrt(np.diag(test.covariance))
    rows += [
        ("Intercept", number(test.intercept, errors[0])),
        ("Slope", number(test.slope, errors[1])),
        ("Joint test of intercept 0 and slope 1", f"p = {test.pvalue:.2g}: {verdict}"),
    ]
    return [Table(["Measure", "Value"], rows)]
