"""Leverage against residual."""

from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from fomlearn.plot._display import OUTLIERS, POINTS, Display, NotApplicable, finish, literal
from fomlearn.plot._results import assess_one

_MOST_NAMES = 8


class OutlierDisplay(Display):
    """Each test sample's signal residual against its leverage, with the outliers marked.

    A large residual is signal that the model does not know. A large leverage is a composition far
    from the standards'. Up to eight outliers are named. It does not apply to a model that leaves
    no residual, such as ILS or a line through one signal.

    Examples
    --------
    >>> from fomlearn import PLSRegressor, datasets
    >>> data = datasets.make_spectra(n_test=3, random_state=0)
    >>> data.X_test[1, 80:] += 0.1
    >>> pls = PLSRegressor().fit(data.X_cal, data.y_cal)
    >>> display = OutlierDisplay.from_estimator(pls, data.X_test, names=["a", "b", "c"])
    >>> [text.get_text() for text in display.ax_.texts]
    ['b']
    """

    def __init__(self, results: Bunch) -> None:
        if not np.any(results.residual_std > 0):
            raise NotApplicable(
                "OutlierDisplay does not apply to a model that leaves no signal residual. Look at "
                "leverage and outlier in figures_of_merit(X)."
            )
        self._results = results

    @classmethod
    def from_estimator(
        cls, model: Any, X: Any, *, analyte: int | str = 0, names: Any = None, ax: Any = None
    ) -> Self:
        """Fit the test samples, and draw.

        Parameters
        ----------
        {model}
        {test signals}
        {analyte}
        {names}
        {ax}
        """
        return cls(assess_one(model, analyte, X, names=names)).plot(ax)

    def _draw(self, ax: Any) -> None:
        r = self._results
        for rows, style in ((~r.outlier, {**POINTS, "label": "accepted"}), (r.outlier, OUTLIERS)):
            if rows.any():
                ax.plot(r.leverage[rows], r.residual_std[rows], **style)
        if r.outlier.sum() <= _MOST_NAMES:
            for row in np.flatnonzero(r.outlier):
                point = r.leverage[row], r.residual_std[row]
                side = -1 if point[0] > r.leverage.max() / 2 else 1
                ax.annotate(
                    literal(r.names[row], 24),
                    point,
                    (6 * side, 0),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    fontsize="small",
                )
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
        finish(ax, r.analyte, "Leverage", "Standard deviation of the signal residual")
