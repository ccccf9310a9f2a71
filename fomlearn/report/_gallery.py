"""The plots of a report, with their captions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from fomlearn import plot
from fomlearn.plot._display import NotApplicable
from fomlearn.report._html import Markup, note, picture, tag


def _drawn(*plots: tuple[str, Callable[[], Any]]) -> list[Markup]:
    """A plot that the model does not have is skipped; one that the data prevent, explained."""
    pictures, notes = [], []
    for caption, make in plots:
        try:
            display = make()
        except NotApplicable:
            continue
        except ValueError as error:
            notes.append(note(f"Not drawn: {caption.partition('.')[0]}. {error}"))
        else:
            pictures.append(picture(display, caption))
    return [tag("div", *pictures, css="plots"), *notes]


def analyte_plots(
    r: Bunch, index: int, model: Any, standards: Any, curves: Callable[[], Any]
) -> list[Markup]:
    plots: list[tuple[str, Callable[[], Any]]] = [
        (
            "Samples against their limits. Outliers are marked above the frame, without a value.",
            lambda: plot.DetectionDisplay(r),
        ),
        (
            "Probability of detection. It reaches the stated level at the LOD.",
            lambda: plot.CharacteristicCurveDisplay(r),
        ),
        (
            "Residual against leverage. High: signal that the model does not know. Far right: a "
            "composition far from the standards'.",
            lambda: plot.OutlierDisplay(r),
        ),
    ]
    if np.any(~np.isnan(r.reference) & ~r.outlier):
        accepted = Bunch(**{**r, "reference": np.where(r.outlier, np.nan, r.reference)})
        plots += [
            (
                "Predicted against reference concentrations, without outliers.",
                lambda: plot.PredictionDisplay(accepted),
            ),
            (
                "Joint confidence region. The ideal point lies outside it if there is bias.",
                lambda: plot.JointConfidenceDisplay(r),
            ),
        ]
    if standards is not None:
        line = plot.CalibrationLineDisplay(model, standards[0], standards[1], index)
        plots += [
            ("The calibration line of the standards.", lambda: line),
            (
                "Error and LOD by number of components.",
                lambda: plot.ComponentsDisplay(curves()[index]),
            ),
        ]
    return _drawn(*plots)


def profile_plot(results: list[Bunch], model: Any, X: Any, axes: Any) -> list[Markup]:
    """For the resolved sample that has the most interferents, or for the standards alone."""
    resolved = ~np.any([r.outlier for r in results], axis=0)
    row = int(np.argmax(np.where(resolved, results[0].n_interferents, -1)))
    caption = "Profiles of the calibrated compounds."
    if results[0].n_interferents[row] and resolved[row]:
        caption = f"Profiles. The interferents are those of sample {results[0].names[row]}."
    else:
        X = None
    try:
        display = plot.ProfilesDisplay(model, X, row, None, axes)
    except NotApplicable:
        return []
    return [tag("h2", "Resolved profiles"), picture(display, caption)]
