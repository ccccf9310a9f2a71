"""``transform`` for the estimators that reduce a sample to a few scores."""

from typing import Any

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from fomlearn._calibration.access import calibrated
from fomlearn._core.typing import Array


class ScoresMixin(TransformerMixin):
    def transform(self: Any, X: Any) -> Array:
        """Each sample's scores: its coordinates along the model's components.

        PLS and PCR fit a model per analyte, so their columns come analyte by analyte.
        PARAFAC has one set for all. The scores of an array are free of its interferents.

        Returns
        -------
        ndarray of shape (n_samples, n_scores)
            `get_feature_names_out` names the columns.
        """
        return np.concatenate(list(calibrated(self).ask("scores", X)))

    def get_feature_names_out(self: Any, input_features: Any = None) -> Array:
        """The names of the columns of `transform`, such as ``"glucose score 1"``."""
        check_is_fitted(self)
        counts = np.atleast_1d(self.n_components_)
        owners = [f"{name} " for name in self.analytes_] if len(counts) > 1 else [""]
        names = [f"{owner}score {i + 1}" for owner, n in zip(owners, counts) for i in range(n)]
        return np.array(names, dtype=object)
