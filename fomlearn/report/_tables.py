"""The tables of results. No number of an outlier enters any of them."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn import metrics
from fomlearn._typing import Array
from fomlearn.plot._results import comparable, of_analyte
from fomlearn.plot._trueness import trueness_test
from fomlearn.report._html import MISSING, Markup, note, number, table

_QUANTIFIED, _DETECTED, _ABSENT = "Quantified", "Detected, below LOQ", "Not detected"
_UNDECIDED, _OUTLIER = "No decision: limits unknown", "Outlier: no result"


def _decisions(r: Bunch) -> Array:
    cases = [r.outlier, np.isnan(r.critical_level), ~r.detected, r.prediction >= r.loq]
    return np.select(cases, [_OUTLIER, _UNDECIDED, _ABSENT, _QUANTIFIED], _DETECTED)


def _span(values: Any) -> str:
    values = np.asarray(values, dtype=float)
    if np.isnan(values).all():
        return MISSING
    return " to ".join(dict.fromkeys([number(np.nanmin(values)), number(np.nanmax(values))]))


def summary(results: list[Bunch]) -> Markup:
    kinds = [_QUANTIFIED, _DETECTED, _ABSENT, _OUTLIER]
    kinds += [_UNDECIDED] * any(_UNDECIDED in _decisions(r) for r in results)
    rows = [
        (r.analyte, _span(r.lod_interval), *(np.sum(_decisions(r) == kind) for kind in kinds))
        for r in results
    ]
    return table(["Analyte", "LOD of the calibration", *kinds], rows)


def samples(r: Bunch, highest: float) -> list[Markup]:
    """``highest`` is the concentration of the top standard, or NaN."""
    half = r.upper - r.prediction
    beyond = ~r.outlier & (r.lower > highest)
    figures = {
        "Concentration": list(map(number, r.prediction, half)),
        f"\N{PLUS-MINUS SIGN} ({100 * r.confidence:g}%)": list(map(number, half, half)),
        "Critical level": list(map(number, r.critical_level)),
        "LOD": list(map(number, r.lod)),
        "LOQ": list(map(number, r.loq)),
    }
    if r.n_interferents.any():
        figures["Interferents"] = list(map(str, r.n_interferents))
    columns: dict[str, Any] = {
        "#": range(len(half)),
        "Sample": r.names,
        "Decision": [
            d + ", above the top standard" * b
            for d, b in zip(_decisions(r).tolist(), beyond.tolist())
        ],
        **{name: np.where(r.outlier, MISSING, cells) for name, cells in figures.items()},
    }
    if not np.isnan(r.reference).all():
        columns["Reference"] = list(map(number, r.reference, np.where(r.outlier, np.nan, half)))
    return [
        table(columns, zip(*columns.values()), set(np.flatnonzero(r.outlier | beyond))),
        note(
            "Detected means above the sample's critical level. A sample that is not detected may "
            "still hold up to its LOD. An outlier is unlike the standards or could not be "
            "resolved, so nothing is known of its concentration."
        ),
    ]


def figures(r: Bunch, final: Any, index: int) -> list[Markup]:
    rows = [
        (label, _span(r[field][~r.outlier]))
        for label, field in (
            ("Sensitivity (signal per concentration)", "sensitivity"),
            ("Analytical sensitivity (per concentration)", "analytical_sensitivity"),
            ("Selectivity", "selectivity"),
            ("Critical level", "critical_level"),
            ("LOD", "lod"),
            ("LOQ", "loq"),
        )
    ]
    fit: list[tuple[str, Any]] = []
    count = getattr(final, "n_components_", None)
    if count is not None:
        count = count[index] if np.ndim(count) else count
        fit.append(("Components", count))
    if hasattr(final, "rmsecv_"):
        error = of_analyte(final.rmsecv_, final, index)
        fit.append(("Cross-validated error (RMSECV)", number(error[count - 1] if count else error)))
    for label, name in (("Lack of fit", "lack_of_fit_"), ("Core consistency", "core_consistency_")):
        if hasattr(final, name):
            fit.append((f"{label} (%)", number(getattr(final, name))))
    return [
        table(["Figure", "Value"], [row for row in rows + fit if row[1] != MISSING]),
        note("Ranges are over the test samples that are no outliers."),
    ]


def limits(found: Any) -> Markup:
    """From one analyte's rows of `limits_table`."""
    rows = zip(found["limit"], map(number, found["critical_level"]), map(number, found["lod"]))
    return table(["Definition", "Critical level", "LOD"], rows)


def trueness(r: Bunch, mean_standard: float) -> list[Markup]:
    used = comparable(r)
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
        rows.append(("Mean error", number(np.mean(found - true))))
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
        return [table(["Measure", "Value"], rows), note(str(error))]
    verdict = "significant bias" if test.pvalue < 1 - r.confidence else "no significant bias"
    errors = np.sqrt(np.diag(test.covariance))
    rows += [
        ("Intercept", number(test.intercept, errors[0])),
        ("Slope", number(test.slope, errors[1])),
        ("Joint test of intercept 0 and slope 1", f"p = {test.pvalue:.2g}: {verdict}"),
    ]
    return [table(["Measure", "Value"], rows), note("The references are taken as exact.")]
