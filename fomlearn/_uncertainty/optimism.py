"""How far held-out errors are flattered when they also served to choose the model.

The standards are resampled with replacement, in whole groups. Each resample makes the choice
again, and is judged on the standards that it did not draw. No model is refitted. The *optimism*
is the mean square of those errors over that of the chosen model's own errors (Tsamardinos,
Greasidou and Borboudakis, Machine Learning 107, 2018, 1895).

The errors of one fit are not independent. A model that spends p of n degrees of freedom shares that
part of its luck between the drawn standards and the others, so the resamples see only the rest. The
ratio is therefore raised to the power n / (n - p).
"""

from collections.abc import Callable

import numpy as np

from fomlearn._core.typing import Array

# With this many resamples, another seed would move a standard error by a few percent at most.
_N_RESAMPLES = 1000
# Each resample of many standards holds many errors, so fewer resamples are as precise.
_MOST_DRAWS, _FEWEST_RESAMPLES = 50_000, 50
#: A fit that passes through every standard still has held-out errors that tell something. So no
#: model counts as spending more than this share of the degrees of freedom.
MOST_SPENT = 0.5


def optimism(
    squares_after: Callable[[Array], Array],
    own: Array,
    groups: Array | None,
    spent: Array | float,
    most_resamples: int = _N_RESAMPLES,
) -> Array:
    """The factor on each analyte's variance. It is at least 1.

    ``own`` holds the chosen model's squared errors, with the shape (n_standards, n_analytes).
    ``squares_after`` is told how often each resample drew each standard, as an array of the shape
    (n_resamples, n_standards). It gives the squared errors of each resample's choice, with the
    shape (n_resamples, n_standards, n_analytes). ``spent`` is p / n.
    """
    groups = np.arange(len(own)) if groups is None else np.unique(groups, return_inverse=True)[1]
    total = own.sum(axis=0)
    if groups.max() < 1 or not total.all():
        return np.ones(len(total))
    # The groups are numbered by their errors, so that the order of the standards has no effect.
    place = np.argsort(np.argsort(np.bincount(groups, own @ (1 / total)), kind="stable"))
    drawn = _draws(len(place), most_resamples)[:, place[groups]]
    left_out = drawn == 0
    found = np.einsum("rs,rsa->a", left_out / left_out.sum(axis=0), squares_after(drawn))
    ratio = np.maximum(np.round(found / total, 12), 1.0)
    return np.asarray(ratio ** (1 / (1 - np.minimum(spent, MOST_SPENT))))


def _draws(n_groups: int, most: int) -> Array:
    """How often each resample draws each group."""
    n_resamples = np.clip(_MOST_DRAWS // n_groups, _FEWEST_RESAMPLES, most)
    chosen = np.random.default_rng(0).integers(n_groups, size=(n_resamples, n_groups))
    cells = chosen + n_groups * np.arange(n_resamples)[:, None]
    return np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape).astype(float)
