"""The first page: every check, and whatever a reader must know before using a result."""

from collections.abc import Iterator

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from fomlearn._core.warnings import listed
from fomlearn.base import Check
from fomlearn.plot._results import comparable
from fomlearn.plot._trueness import trueness_test
from fomlearn.report import _tables, _trueness
from fomlearn.report._html import Block, Items, Table, Text, note, positions
from fomlearn.report._study import Study

_OVER_RANGE, _AT_LEVEL, _SINGLE = "bias over the range", "bias at a level", "single references"
_OLD_MODEL = (
    "An older fomlearn stored this model without the checks of its standards, so none can be "
    "shown. Refit the model to have them tested."
)


def front_page(study: Study, results: list[Bunch], raised: list[str]) -> list[Block]:
    """``raised`` holds the warnings that predicting gave."""
    fitting = getattr(study.final, "checks_", None)
    bias = [check for r in results for check in _bias(r)]
    checks = [*(fitting or []), *bias]
    items = [f"Calibration: {_OLD_MODEL}"] if fitting is None else []
    items += [f"Calibration: {check.message}" for check in fitting or [] if not check.passed]
    items += [f"Trueness: {check.message}" for check in bias if not check.passed]
    items += [f"Calibration: {message}" for message in study.final.warnings_]
    items += [f"Input: {message}" for message in study.remarks]
    items += [f"Results: {message}" for message in [*_doubtful(results), *raised]]
    items = list(dict.fromkeys(items))

    failed = [check for check in checks if not check.passed]
    if failed:
        names = ", ".join(dict.fromkeys(check.name for check in failed))
        verdict = f"{len(failed)} of {len(checks)} checks failed: {names}."
    else:
        verdict = f"All {len(checks)} checks passed." if checks else "No check could be made."
    if fitting is None:
        verdict += " The standards were not checked."
    if untested := [r.analyte for r in results if all(c.analyte != r.analyte for c in bias)]:
        verdict += f" Trueness was not tested for {listed(untested)}."
    if items:
        verdict += " Read the warnings below before you use a result."
    css = "verdict failed" if items or not checks else "verdict passed"
    return [
        Text("Verdict", "h2"),
        Text(verdict, css=css),
        _tables.summary(results),
        note(
            "The limit of detection (LOD) of the calibration is for a solution as it is measured. "
            "A range runs from the easiest to the hardest background among the standards. Each "
            "sample's own limits are with its result. LOQ is the limit of quantitation."
        ),
        Text("Checks", "h2"),
        _table(checks, [r.analyte for r in results]),
        note(
            "The last three checks compare test samples with their references, and the others "
            "test the standards. A small p-value speaks against the method, except for the slope. "
            "Among many checks one may fail by chance, and with few samples a fault may pass. The "
            "sections follow the order of ICH Q2, but this report claims no compliance with it."
        ),
        Text("Warnings", "h2"),
        Items(items) if items else Text("None."),
        *([note("Sample numbers in a warning are those of the # column.")] if raised else []),
    ]


def _table(checks: list[Check], analytes: list[str]) -> Table:
    def cell(name: str, analyte: str) -> str:
        found = [check for check in checks if (check.name, check.analyte) == (name, analyte)]
        if not found:
            return "not tested"
        worst = min(found, key=lambda check: check.passed)
        pvalue = "" if np.isnan(worst.pvalue) else f" (p = {worst.pvalue:.2g})"
        return ("passed" if worst.passed else "FAILED") + pvalue

    last = [_OVER_RANGE, _AT_LEVEL, _SINGLE]
    names = [*dict.fromkeys(check.name for check in checks if check.name not in last), *last]
    rows = [(name, *(cell(name, analyte) for analyte in analytes)) for name in names]
    failed = {check.name for check in checks if not check.passed}
    return Table(["Check", *analytes], rows, positions(name in failed for name in names))


def _bias(r: Bunch) -> Iterator[Check]:
    """The tests of trueness that this analyte's references allow."""

    def check(name: str, pvalue: float, fault: str) -> Check:
        return Check(name, r.analyte, bool(pvalue >= 1 - r.confidence), float(pvalue), fault)

    try:
        test = trueness_test(r)
    except ValueError:
        pass  # the section on trueness says why
    else:
        fault = (
            f"The results for {r.analyte} have a significant bias: the line of found against "
            "reference concentrations differs from slope 1 and intercept 0."
        )
        if not np.isnan(test.pvalue):
            yield check(_OVER_RANGE, test.pvalue, fault)
    levels = _trueness.levels(r)
    pvalues = _trueness.level_pvalues(levels)
    if not np.isnan(pvalues).all():
        where = "; ".join(each.label for each, p in zip(levels, pvalues) if p < 1 - r.confidence)
        fault = f"The results for {r.analyte} have a significant bias at the level {where}."
        yield check(_AT_LEVEL, np.nanmin(pvalues), fault)
    rows = np.flatnonzero(comparable(r) & (r.std > 0) & (r.dof > 0))
    if (lost := r.reference > r.less_than).any():
        names = listed(np.array(r.names)[lost])
        fault = f"Sample {names} gave no peak for {r.analyte}, despite its high reference."
        yield Check(_SINGLE, r.analyte, passed=False, pvalue=np.nan, message=fault)
    elif rows.size:
        distance = np.abs(r.prediction - r.reference)[rows] / r.std[rows]
        pvalues = np.minimum(2 * special.stdtr(r.dof[rows], -distance) * rows.size, 1)
        far = listed([r.names[i] for i in rows[pvalues < 1 - r.confidence]])
        fault = (
            f"In sample {far}, the result for {r.analyte} misses its reference by more than chance."
        )
        yield check(_SINGLE, pvalues.min(), fault)


def _doubtful(results: list[Bunch]) -> Iterator[str]:
    """The samples whose results cannot be used as they stand, by name."""
    names = np.array(results[0].names)
    outliers = np.any([r.outlier for r in results], axis=0)
    if outliers.any():
        yield f"These samples are outliers and get no result: {listed(names[outliers])}."
    for r in results:
        if (absent := r.no_peak & (r.reference > 0)).any():
            yield (
                f"{r.analyte} gave no peak in {listed(names[absent])}. Trueness and precision "
                "leave those samples out, so the recovery at their level may seem too high."
            )
        outside = _tables.above_top(r) | (r.extrapolated & ~r.outlier)
        if outside.any():
            where = listed(names[outside])
            yield f"{r.analyte} lies outside the range of the standards in {where}."
