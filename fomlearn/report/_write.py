"""The report's entry point."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fomlearn._compose.pipeline import unwrap
from fomlearn._optional import require
from fomlearn._validation import quietly, take, warn
from fomlearn.detection import limits_table
from fomlearn.plot._components import scan
from fomlearn.plot._results import as_references, assess
from fomlearn.report import _gallery, _method, _tables
from fomlearn.report._html import Markup, note, page, tag


def write_report(
    path: str | os.PathLike[str],
    model: Any,
    X: Any,
    y: Any = None,
    *,
    names: Any = None,
    standards: tuple[Any, Any] | None = None,
    groups: Any = None,
    blanks: Any = None,
    axes: Any = None,
    signal_std: Any = None,
    n_replicates: int = 1,
    unit: str | None = None,
    title: str = "Validation report",
) -> Path:
    """Write a validation report: one HTML file that needs no other file, script or network.

    Parameters
    ----------
    path : str or path
        The file to write. An existing one is replaced.
    model : fitted estimator, pipeline or search
    X : array-like
        Raw test signals.
    y : array-like shaped like ``model.predict(X)``, default=None
        Reference concentrations, NaN where there is none. They add the tests of trueness.
    names : sequence of str, default=None
        Of the samples. By default the index of ``X`` or ``y``, or positions from 0.
    standards : tuple of (X, y), default=None
        What the model was fitted on. It adds the calibration line and the plot over the number of
        components, which refits the model, and marks results above the top standard.
    groups : array-like, default=None
        The standards' groups, if ``fit`` had them.
    blanks : array-like, default=None
        Raw signals of replicate blanks. They add Currie's limit.
    axes : list or dict of array-like, default=None
        For the profiles, as in `fomlearn.plot.ProfilesDisplay`.
    signal_std, n_replicates
        As in `fomlearn.figures_of_merit`.
    unit : str, default=None
        Of the concentrations, such as ``"mg/L"``.
    title : str, default="Validation report"

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> pls = PLSRegressor().fit(data.X_cal, data.y_cal)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(f"{folder}/report.html", pls, data.X_test, data.y_test).name
    'report.html'
    """
    require("matplotlib", "plot")
    require("pandas", "io")
    path, final = Path(path).expanduser(), unwrap(model)[1]
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The report cannot be written: {path.parent} is no folder.")
    if standards is not None and not (isinstance(standards, tuple | list) and len(standards) == 2):
        raise ValueError("standards must be the pair (X_cal, y_cal) that the model was fitted on.")
    X_cal, y_cal = standards or ([None], None)
    levels = as_references(y_cal, final, len(X_cal))

    with _recording() as caught:
        results = assess(model, X, y, names=names, signal_std=signal_std, n_replicates=n_replicates)
    raised = dict(caught)
    accepted = np.flatnonzero(~np.any([r.outlier for r in results], axis=0))

    @cache
    def curves() -> list[Any]:
        with quietly() as doubts:
            found = scan(model, X_cal, y_cal, None, groups, signal_std)
        raised.update(doubts)
        return found

    body: list[Markup] = []
    # What follows predicts subsets again, whose warnings would repeat with other sample numbers.
    with quietly():
        named = limits_table(model, take(X, accepted) if accepted.size else None, blanks=blanks)
        for i, r in enumerate(results):
            body += [tag("h2", f"Analyte: {r.analyte}")]
            body += [tag("h3", "Samples"), *_tables.samples(r, levels[:, i].max())]
            body += [tag("h3", "Figures of merit"), *_tables.figures(r, final, i)]
            body += [tag("h3", "Limits by name"), _tables.limits(named.iloc[i :: len(results)])]
            body += [note(_limits_note(signal_std, n_replicates))]
            if not np.isnan(r.reference).all():
                body += [tag("h3", "Trueness"), *_tables.trueness(r, levels[:, i].mean())]
            body += _gallery.analyte_plots(r, i, model, standards, curves)
        body += _gallery.profile_plot(results, model, X, axes)

    opening = (
        f"{len(results[0].names)} test sample(s), calibrated with {type(final).__name__}. "
        f"Concentrations are in {unit or 'the units of the standards'}. "
        f"Written {datetime.now(UTC):%Y-%m-%d %H:%M} UTC."
    )
    sections = [
        *(tag("p", opening), _tables.summary(results)),
        *(tag("h2", "Warnings"), *_warnings(final.warnings_, raised)),
        *(tag("h2", "Noise and error rates"), *_method.noise(model, signal_std, n_replicates)),
        *body,
        *(tag("h2", "Settings"), _method.settings(model)),
        *(tag("h2", "Versions"), _method.versions(model)),
    ]
    path.write_text(page(title, sections), encoding="utf-8", errors="backslashreplace")
    for message, category in raised.items():
        warn(message, category)
    return path


@contextmanager
def _recording() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect our warnings, and in the main thread also those of other libraries.

    Python can record the latter only for the whole process, which would lose other threads'.
    """
    with quietly() as collected:
        if threading.current_thread() is not threading.main_thread():
            yield collected
            return
        with warnings.catch_warnings(record=True) as foreign:
            warnings.simplefilter("always")
            yield collected
        collected += [(str(each.message), each.category) for each in foreign]


def _limits_note(signal_std: Any, n_replicates: int) -> str:
    text = "Limits that depend on the sample are medians over the samples that are no outliers."
    if signal_std is not None or n_replicates > 1:
        text += " Unlike the rest, this table is for the model's own noise setting and one reading."
    return text


def _warnings(fitting: list[str], predicting: Any) -> list[Markup]:
    items = [f"Calibration: {message}" for message in dict.fromkeys(fitting)]
    items += [f"Results: {message}" for message in predicting]
    if not items:
        return [tag("p", "None.")]
    listing = tag("ul", *(tag("li", item) for item in items), css="warnings")
    return [listing, note("Sample numbers in a warning are those of the # column.")]
