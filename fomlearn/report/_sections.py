"""The sections after the first page, in the order of ICH Q2."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn._core.input_checks import take
from fomlearn.detection import limits_table
from fomlearn.plot import CalibrationLineDisplay
from fomlearn.report import _gallery, _method, _tables, _trueness
from fomlearn.report._html import Block, Group, Items, Text, note, with_unit
from fomlearn.report._study import Study


def sections(study: Study, results: list[Bunch], curves: Any) -> dict[str, list[Block]]:
    found: dict[str, list[Block]] = {
        "Standards and range": _standards(study, results),
        "Linearity": _linearity(study, results, curves),
        "Limits of detection and quantitation": _limits(study, results),
        "Trueness and recovery": _recovery(results),
        "Precision": _precision(results),
        "Results": _results(study, results),
        "Resolved profiles": _gallery.profiles(study, results),
        "Settings and versions": [_method.settings(study.model), _method.versions(study.model)],
        "Source files": _method.sources(study.sources, study.left_out),
    }
    return {heading: blocks for heading, blocks in found.items() if blocks}


def _heading(r: Bunch) -> Text:
    return Text(with_unit(r.analyte, r.unit), "h3")


def _is_diluted(results: list[Bunch]) -> bool:
    return bool(np.any(results[0].dilution != 1))


def _standards(study: Study, results: list[Bunch]) -> list[Block]:
    if np.isnan(study.levels).all():
        return [
            Text("This model does not keep its standards. Refit it, or pass them as standards.")
        ]
    if study.table is None:
        return [_tables.ranges(results)]
    explanation = note(
        "Beside each given concentration stands the held-out one, which the other standards "
        "predict for it. A suspect standard disagrees with the others, but was used all the same."
    )
    return [_tables.ranges(results), explanation, *_tables.standards(study.table, results)]


def _linearity(study: Study, results: list[Bunch], curves: Any) -> list[Block]:
    lines: list[Any] = [None] * len(results)
    blocks: list[Block] = [note("The calibration line needs the standards' signals.")]
    if study.standards is not None:
        X, y = study.standards
        lines = [CalibrationLineDisplay(study.model, X, y, r.index) for r in results]
        blocks = [_tables.lines(results, lines)]
    plots = [_gallery.linearity(study, r, line, curves) for r, line in zip(results, lines)]
    if study.table is not None:
        blocks.append(
            note(
                "The residuals are drawn as held-out errors: the held-out concentration minus the "
                "given one. They should scatter evenly about zero, mostly between the dashed "
                "lines. A bow means curvature, and a funnel means noise that grows."
            )
        )
    if all(len(each) == 1 for each in plots):
        plots = [[part for each in plots for part in each]]
    return blocks + [Group(each, "plots") for each in plots]


def _limits(study: Study, results: list[Bunch]) -> list[Block]:
    accepted = np.flatnonzero(~np.any([r.outlier for r in results], axis=0))
    X = take(study.X, accepted) if accepted.size else None
    blocks = _method.noise(study.model, study.signal_std, study.n_replicates)
    try:
        named = limits_table(study.model, X, blanks=study.blanks)
    except ValueError as error:
        if "blanks" not in study.supplied:
            raise
        named = limits_table(study.model, X)
        blocks.append(note(f"The blanks of the sample sheet give no limit. {error}"))
    text = (
        "The limits in this section are for solutions as they are measured, without any dilution "
        "factor. The lowest and highest IUPAC limits, or Clayton's for a single signal, are those "
        "of the calibration. Ranges and definitions that depend on the sample leave outliers out, "
        "and the latter give the median."
    )
    if study.signal_std is not None or study.n_replicates > 1:
        text += (
            " Unlike the rest, the table of definitions is for the model's own noise setting and "
            "one reading."
        )
    blocks.append(note(text))
    checks = getattr(study.final, "checks_", [])
    for r in results:
        doubts = [
            check.message
            for check in checks
            if (check.name, check.analyte, check.passed) == ("limits in range", r.analyte, False)
        ]
        tables = [
            _tables.limits(named.iloc[r.index :: len(results)]),
            _tables.figures(r, study.final, r.index),
        ]
        blocks += [_heading(r), *([Items(doubts)] if doubts else [])]
        blocks += [Group(tables), _gallery.limits(r)]
    return blocks


def _recovery(results: list[Bunch]) -> list[Block]:
    compared = [r for r in results if not np.isnan(r.reference).all()]
    if not compared:
        return [Text("No test sample has a reference concentration, so trueness was not tested.")]
    text = (
        "The references are taken as exact. Bias is the mean found minus the reference, and "
        "recovery is their ratio. The interval of a bias counts each day once or, within one day, "
        "each solution once. REP is the relative error of prediction. The joint test takes the "
        "results as independent, and finds a bias if the ideal point lies outside its region."
    )
    if _is_diluted(results):
        text += " Levels are those of the original samples. All else is for the diluted solutions."
    blocks: list[Block] = [note(text)]
    for r in compared:
        table, *remarks = _trueness.overall(r)
        blocks += [_heading(r), Group([*_trueness.per_level(r), table]), *remarks]
    return [*blocks, Group([part for r in compared for part in _gallery.trueness(r)], "plots")]


def _precision(results: list[Bunch]) -> list[Block]:
    if results[0].days is None:
        return []
    blocks: list[Block] = [
        note(
            "Repeatability is the standard deviation of results within a day. Intermediate "
            "precision adds the scatter between days. RSD is either of them relative to the mean. "
            "All days share one calibration, and repeated readings of one solution leave out the "
            "error of preparing it."
        )
    ]
    for r in results:
        parts = _trueness.precision(r)
        blocks += parts if isinstance(parts[0], Text) else [_heading(r), *parts]
    return blocks


def _results(study: Study, results: list[Bunch]) -> list[Block]:
    text = (
        "Detected means above the sample's critical level. A sample that is not detected may "
        "still hold up to its LOD. An outlier is unlike the standards or could not be resolved, "
        "so nothing is known of its concentration."
    )
    if any(r.n_interferents.any() for r in results):
        text += " An interferent is a compound in the sample that no standard holds."
    if _is_diluted(results):
        text += (
            " Concentrations, intervals and limits are those of the original sample: they have "
            "been multiplied by its dilution, which is taken as exact."
        )
    blocks: list[Block] = [note(text)]
    for r in results:
        blocks += [_heading(r), *_tables.samples(r)]
    if plots := [part for r in results for part in _gallery.outliers(study, r)]:
        explanation = note(
            "In these plots, a high residual is signal that the model does not know, and a large "
            "leverage is a composition far from those of the standards."
        )
        blocks.append(Group([explanation, *plots], "plots"))
    return blocks
