"""The LOD and the error of a search's candidates, against their parameters."""

from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from fomlearn._compose.steps import nested
from fomlearn._core.optional import require
from fomlearn._core.typing import Array
from fomlearn._estimators.search import CalibratorSearchCV
from fomlearn.plot._display import (
    BLUE,
    GREEN,
    GUIDE,
    SIZE,
    Display,
    NotApplicable,
    literal,
)
from fomlearn.plot._results import analyte_index

_STYLES = {"lod": ("LOD", "^", GREEN), "error": ("held-out error", "o", BLUE)}
_MOST_TICKS = 12


class SearchDisplay(Display):
    """The LOD and the held-out error of each candidate of a `CalibratorSearchCV`.

    There is a panel for each parameter that varies. Its lines join the best candidate at each
    value, and the other candidates are faint points. The figures are those of ``cv_results_``, so
    the winner's are flattered by luck. Report its ``lod_interval_`` instead.

    Examples
    --------
    >>> from fomlearn import CalibratorSearchCV, PLSRegressor, datasets
    >>> data = datasets.make_spectra(random_state=0)
    >>> search = CalibratorSearchCV(PLSRegressor(), {"n_components": range(1, 6)})
    >>> display = SearchDisplay.from_estimator(search.fit(data.X_cal, data.y_cal))
    >>> display.ax_.get_xlabel()
    'n_components'
    """

    def __init__(self, results: Bunch) -> None:
        self._results = results

    @classmethod
    def from_estimator(
        cls, model: Any, *, parameter: str | None = None, analyte: int | str = 0, ax: Any = None
    ) -> Self:
        """Draw the results that a fitted search has kept.

        Parameters
        ----------
        model : fitted CalibratorSearchCV, or a pipeline that ends in one
        parameter : str, default=None
            The one parameter to draw, named as in ``param_grid``. By default, all that vary.
        {analyte}
        ax : matplotlib Axes, or a sequence with one for each parameter, default=None
            By default those of a new figure.
        """
        return cls(candidates(model, parameter, analyte)).plot(ax)

    def _new_axes(self, figure: Any) -> Any:
        count = len(self._results.parameters)
        figure.set_size_inches(SIZE[0] * (0.4 + 0.6 * count), SIZE[1])
        return figure.subplots(1, count, sharey=True)

    def _draw(self, ax: Any) -> None:
        results, panels = self._results, np.ravel(ax)
        if len(panels) != len(results.parameters):
            raise ValueError(
                f"The search varied {len(results.parameters)} parameters, and each needs its own "
                f"axes; got {len(panels)}. Pass as many, or name one with parameter=."
            )
        sizes = np.concatenate(list(results.figures.values()))
        sizes = sizes[np.isfinite(sizes)]
        for panel, (name, values) in zip(panels, results.parameters.items()):
            self._draw_panel(panel, _positions(panel, values))
            panel.set_xlabel(literal(name.rpartition("__")[2]))
            if sizes.max() > 30 * sizes.min() > 0:
                panel.set_yscale("log")
            else:
                panel.set_ylim(0, 1.05 * sizes.max())
        panels[0].set(title=literal(results.analyte), ylabel="Concentration")
        panels[0].legend(fontsize="small")

    def _draw_panel(self, ax: Any, x: Array) -> None:
        results = self._results
        by_rank = np.argsort(results.rank, kind="stable")
        best = by_rank[np.unique(x[by_rank], return_index=True)[1]]
        others = np.setdiff1d(by_rank, best)
        for key, (label, marker, color) in _STYLES.items():
            figures = results.figures[key]
            ax.plot(x[best], figures[best], f"{marker}-", color=color, label=label)
            ax.plot(x[others], figures[others], marker, color=color, markersize=3, alpha=0.3)
        ax.axvline(x[results.best], **GUIDE, linestyle="--", label="chosen")


def candidates(model: Any, parameter: str | None, analyte: int | str) -> Bunch:
    """What the display draws of one analyte."""
    search = next((e for e in nested(model) if isinstance(e, CalibratorSearchCV)), None)
    if search is None:
        raise NotApplicable(
            f"SearchDisplay needs a fomlearn.CalibratorSearchCV; got {type(model).__name__}."
        )
    check_is_fitted(search)
    found, name = search.cv_results_, search.analytes_[analyte_index(search, analyte)]
    names = list(dict.fromkeys(key for each in found["params"] for key in each))
    if parameter is not None and parameter not in names:
        raise ValueError(f"parameter must be one of {names}; got {parameter!r}.")
    values = {key: [each.get(key, "not set") for each in found["params"]] for key in names}
    varied = [key for key in names if len(set(map(repr, values[key]))) > 1]
    shown = [parameter] if parameter else varied or names[:1]
    if not shown:
        raise NotApplicable("This search had no parameters, so there is nothing to draw.")
    return Bunch(
        analyte=name,
        parameters={key: values[key] for key in shown},
        figures={key: found.get(f"{key}_{name}", found[key]) for key in _STYLES},
        rank=found["rank_test_score"],
        best=search.best_index_,
    )


def _positions(ax: Any, values: list[Any]) -> Array:
    """Where the values lie on the horizontal axis, which this also sets up."""
    if all(isinstance(each, Real) and not isinstance(each, bool) for each in values):
        x = np.array(values, dtype=float)
        if x.max() > 100 * x.min() > 0:
            ax.set_xscale("log")
        elif np.all(x == np.round(x)):
            ticker = require("matplotlib.ticker", "plot")
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        return x
    texts = [" ".join(str(each).split()) for each in values]
    labels = list(dict.fromkeys(texts))
    ticks = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    ax.set_xticks(ticks, [literal(labels[i], 32) for i in ticks], rotation=30, ha="right")
    return np.array([labels.index(each) for each in texts], dtype=float)
