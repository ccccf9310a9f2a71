"""The tables of results. No number of an outlier enters any of them."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._core.typing import Array
from fomlearn.plot._results import of_analyte
from fomlearn.report._html import MISSING, Block, Table, note, number, positions, with_unit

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


def _lod(r: Bunch) -> str:
    text = _span(r.lod_interval)
    return f"{text} {r.unit}" if r.unit and text != MISSING else text


def summary(results: list[Bunch]) -> Table:
    kinds = [_QUANTIFIED, _DETECTED, _ABSENT, _OUTLIER]
    kinds += [_UNDECIDED] * any(_UNDECIDED in _decisions(r) for r in results)
    rows = [
        (r.analyte, _lod(r), *(np.sum(_decisions(r) == kind) for kind in kinds)) for r in results
    ]
    return Table(["Analyte", "LOD of the calibration", *kinds], rows)


def above_top(r: Bunch) -> Array:
    """The results whose whole interval lies above the highest standard."""
    return ~r.outlier & (r.lower > r.levels.max())


def samples(r: Bunch) -> list[Block]:
    """The results of the original samples: every concentration is multiplied by the dilution."""
    half = (r.upper - r.prediction) * r.dilution
    beyond, outside = above_top(r), r.extrapolated & ~r.outlier
    figures = {
        "Concentration": list(map(number, r.prediction * r.dilution, half)),
        f"\N{PLUS-MINUS SIGN} ({100 * r.confidence:g}%)": list(map(number, half, half)),
        "Critical level": list(map(number, r.critical_level * r.dilution)),
        "LOD": list(map(number, r.lod * r.dilution)),
        "LOQ": list(map(number, r.loq * r.dilution)),
    }
    if r.n_interferents.any():
        figures["Interferents"] = list(map(str, r.n_interferents))
    remarks = np.select([beyond, outside], [", above the top standard", ", extrapolated"], "")
    columns: dict[str, Any] = {
        "#": range(len(half)),
        "Sample": r.names,
        "Decision": np.char.add(_decisions(r), remarks).tolist(),
    }
    if np.any(r.dilution != 1):
        columns["Dilution"] = [f"{factor:g}" for factor in r.dilution]
    columns |= {name: np.where(r.outlier, MISSING, cells) for name, cells in figures.items()}
    bounds = [f"no peak, below {number(bound)}" for bound in r.less_than * r.dilution]
    for name, cells in zip(figures, (bounds, MISSING)):
        columns[name] = np.where(r.no_peak, cells, columns[name])
    if not np.isnan(r.stated).all() or any(r.censored):
        stated = map(number, r.stated, np.where(r.outlier, np.nan, half))
        columns["Reference"] = [bound or value for bound, value in zip(r.censored, stated)]
    flagged = positions(r.outlier | beyond | outside)
    blocks: list[Block] = [Table(list(columns), list(zip(*columns.values())), flagged)]
    for reason in dict.fromkeys(r.reason[r.outlier]):
        names = ", ".join(np.array(r.names)[r.outlier & (r.reason == reason)])
        blocks.append(note(f"Why there is no result for {names}: {reason}."))
    return blocks


def figures(r: Bunch, final: Any, index: int) -> Table:
    rows = [
        (label, _span(r[field][~r.outlier]))
        for label, field in (
            ("Sensitivity (signal per concentration)", "sensitivity"),
            ("Analytical sensitivity (per concentration)", "analytical_sensitivity"),
            ("Selectivity", "selectivity"),
            ("Critical level of the samples", "critical_level"),
            ("LOD of the samples", "lod"),
            ("LOQ of the samples", "loq"),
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
    return Table(["Figure", "Value"], [row for row in rows + fit if row[1] != MISSING])


def limits(found: Any) -> Table:
    """From one analyte's rows of `limits_table`."""
    cells = (map(number, found[column]) for column in ("critical_level", "lod", "loq"))
    return Table(["Definition", "Critical level", "LOD", "LOQ"], list(zip(found["limit"], *cells)))


def ranges(results: list[Bunch]) -> Table:
    rows = [
        (
            with_unit(r.analyte, r.unit),
            len(r.levels),
            len(np.unique(r.levels)),
            f"{r.levels.min():.6g}",
            f"{r.levels.max():.6g}",
        )
        for r in results
    ]
    return Table(["Range of", "Readings", "Levels", "Lowest", "Highest"], rows)


def standards(found: Any, results: list[Bunch]) -> list[Block]:
    """From ``standards_``, with at most four analytes to a table so that it fits the page."""
    given, held_out, suspect = (
        values.reshape(len(found.samples), -1)
        for values in (found.reference, found.held_out, found.suspect)
    )
    tables: list[Block] = []
    for start in range(0, len(results), 4):
        header, columns = ["Standard"], [found.samples]
        for r in results[start : start + 4]:
            header += [with_unit(r.analyte, r.unit), "Held out"]
            pairs = zip(held_out[:, r.index], suspect[:, r.index].tolist())
            columns.append([f"{value:.6g}" for value in given[:, r.index]])
            columns.append([_held_out(value) + ", suspect" * bad for value, bad in pairs])
        flagged = positions(suspect[:, start : start + 4].any(axis=1))
        tables.append(Table(header, list(zip(*columns)), flagged))
    return tables


def _held_out(value: float) -> str:
    return MISSING if np.isnan(value) else f"{value:.4g}"


def lines(results: list[Bunch], displays: list[Any]) -> Table:
    """The coefficients of each analyte's `CalibrationLineDisplay`, and how well it fits."""
    curved = any(len(line.coefficients) == 3 for line in displays)
    rows = []
    for r, line in zip(results, displays):
        *bend, slope, intercept = line.coefficients
        residuals = line.response - np.polyval(line.coefficients, line.level)
        varies = np.ptp(line.level) > 0 and np.ptp(line.response) > 0
        correlation = f"{np.corrcoef(line.level, line.response)[0, 1]:.5f}" if varies else MISSING
        terms = [f"{slope:.4g}", f"{intercept:.3g}", *[f"{sum(bend):.3g}"] * curved]
        name = with_unit(r.analyte, r.unit)
        rows.append((name, line.label, *terms, correlation, number(residuals @ residuals)))
    header = ["Line of", "Response", "Slope", "Intercept", *["Quadratic term"] * curved]
    return Table([*header, "Correlation coefficient", "Residual sum of squares"], rows)
