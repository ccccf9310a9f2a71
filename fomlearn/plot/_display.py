"""What the displays share: their axes, their look and the common parts of their docstrings."""

import inspect
from typing import Any, Self

import numpy as np

from fomlearn._core.optional import require
from fomlearn._core.typing import Array

BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#666666"
POINTS: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": "none", "color": BLUE}
OUTLIERS: dict[str, Any] = {"marker": "x", "linestyle": "none", "color": ORANGE, "label": "outlier"}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 1}
BESIDE = {"fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
SIZE = (5.6, 4.0)
_MOST_NAMES = 8

_PARAMETERS = {
    "model": "model : fitted estimator, pipeline or search",
    "test signals": "X : array-like\n    Raw test signals.",
    "references": "y : array-like shaped like ``model.predict(X)``\n"
    "    Reference concentrations. Samples with NaN are left out.",
    "standards": "X, y : array-like\n    Raw signals and concentrations of the standards.",
    "analyte": "analyte : int or str, default=0\n    Position or name.",
    "names": "names : sequence of str, default=None\n"
    "    Of the samples. By default the index of ``X``, or positions from 0.",
    "confidence": "confidence : float, default=0.95",
    "signal_std": 'signal_std : None, float, array, NoiseEstimate or "residuals", default=None\n'
    "    Noise in the raw ``X``. None keeps the model's own setting.",
    "ax": "ax : matplotlib Axes, default=None\n    By default those of a new figure.",
}


class NotApplicable(TypeError):
    """This kind of model has no such plot."""


class Display:
    """A subclass holds what ``from_estimator`` computed, and supplies ``_draw``."""

    def __init_subclass__(cls) -> None:
        method = vars(cls)["from_estimator"].__func__
        doc = inspect.cleandoc(method.__doc__ or "")
        for key, text in _PARAMETERS.items():
            doc = doc.replace(f"{{{key}}}", text)
        method.__doc__ = doc

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def _new_axes(self, figure: Any) -> Any:
        figure.set_size_inches(SIZE)
        return figure.subplots()

    def plot(self, ax: Any = None) -> Self:
        """Draw, and keep the axes in ``ax_`` and their figure in ``figure_``.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default those of a new figure.

        Returns
        -------
        self
        """
        if ax is None:
            ax = self._new_axes(require("matplotlib.pyplot", "plot").figure(layout="constrained"))
        self.ax_, self.figure_ = ax, (ax if hasattr(ax, "figure") else ax[0]).figure
        self._draw(ax)
        return self


def literal(name: Any, most: int = 40) -> str:
    """A name that fits, and that matplotlib neither reads as mathtext nor hides from a legend."""
    text = str(name)
    if len(text) > most:
        text = f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - most // 2 :]}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def finish(ax: Any, analyte: str, xlabel: str, ylabel: str) -> None:
    ax.set(title=literal(analyte), xlabel=xlabel, ylabel=ylabel)
    ax.legend(fontsize="small")


def name_points(ax: Any, x: Array, y: Array, names: Any, chosen: Array) -> None:
    """Write the names of the chosen points beside them, or of the eight highest of them."""
    rows = np.flatnonzero(chosen)
    for row in np.sort(rows[np.argsort(-np.abs(y[rows]))[:_MOST_NAMES]]):
        side = -1 if x[row] > (np.nanmin(x) + np.nanmax(x)) / 2 else 1
        ax.annotate(
            literal(names[row], 24),
            (x[row], y[row]),
            (6 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
        )
