"""Whether another library's search has flattered its winner's errors enough for a warning.

Such a search keeps only its candidates' scores. The *contenders* are the candidates whose error is
not significantly above the winner's. Luck has lowered the winner's error by no more than its lead
over them, and by no more than the best of as many independent errors would gain.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from fomlearn._calibration.access import calibrated
from fomlearn._compose.steps import nested, searches_in
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._uncertainty.distributions import t_quantile
from fomlearn.exceptions import NoiseWarning

# The level of the F test by which the winner is clearly better than another candidate. It is
# strict, since the luckiest winners are those that look clear.
_CLEAR_LEVEL = 0.01
# A choice matters if it can raise 5% false positives above this.
_MOST_FALSE_POSITIVES = 0.075
#: By the scorer's name: the best score possible, and the power of the error that is taken off it.
_SCALES: dict[Any, tuple[float, int]] = {
    **dict.fromkeys((None, "r2", "explained_variance"), (1.0, 2)),
    **dict.fromkeys(("neg_mean_squared_error", "neg_mean_squared_log_error"), (0.0, 2)),
    **dict.fromkeys(("lod_scorer", "neg_root_mean_squared_error"), (0.0, 1)),
    **dict.fromkeys(("neg_mean_absolute_error", "neg_median_absolute_error"), (0.0, 1)),
}


def warn_of_choice(model: Any, final: Any) -> None:
    """``final`` is the last step of the model, and takes its noise from the standards."""
    fitted = calibrated(final)
    if not fitted.errors.observed.exists:
        return
    for search in _uncounted(model, fitted.record.covers_steps):
        dof = _dof(final, _scorer(search)[0])
        factor = max(_flattery(ratios, dof) for ratios in _error_ratios(search))
        if special.stdtr(dof, -t_quantile(0.95, dof) / factor) > _MOST_FALSE_POSITIVES:
            warn(
                f"{type(search).__name__} chose among candidates that the standards cannot clearly "
                "tell apart. The winner's errors are then small partly by luck, so std and the "
                "limits may be far too small. Use fomlearn.CalibratorSearchCV, which allows for "
                "the choice, or fit fomlearn.CalibratorCV(search).",
                NoiseWarning,
            )


def _uncounted(model: Any, covers_steps: bool) -> list[Any]:
    """The searches whose choice is not in the figures.

    Our own search counts its choice. So does a pipeline that cross-validates a search within it.
    """
    counted = [each for each in nested(model) if getattr(each, "_cross_validates_steps", False)]
    inside = searches_in(counted[0]) if counted and covers_steps else []
    return [
        each for each in searches_in(model) if each not in inside and not hasattr(each, "optimism_")
    ]


def _scorer(search: Any) -> tuple[Any, str]:
    """The name of the scorer that decided, if it has one, and the key of its mean scores."""
    scoring, refit = getattr(search, "scoring", ""), getattr(search, "refit", True)
    key = "score"
    if isinstance(refit, str) and f"mean_test_{refit}" in getattr(search, "cv_results_", ()):
        key, scoring = refit, scoring.get(refit) if isinstance(scoring, dict) else refit
    is_name = scoring is None or isinstance(scoring, str)
    return scoring if is_name else getattr(scoring, "__name__", ""), f"mean_test_{key}"


def _dof(final: Any, scorer: Any) -> float:
    """The degrees of freedom of a score. An LOD rests on the low standards if the noise grows."""
    table = calibrated(final).record.table
    if scorer == "lod_scorer" or table is None or not np.any(final.variance_grows_):
        return float(np.min(final.error_dof_))
    return float(max(np.min(np.nansum(1 - table.leverage, axis=0)), 1))


def _error_ratios(search: Any) -> Iterator[Array]:
    """Each distinct candidate's error over the winner's, for every way to read the scores.

    It is NaN where the scores do not tell.
    """
    results, (scorer, key) = getattr(search, "cv_results_", {}), _scorer(search)
    if key not in results:
        count = len(results["params"]) if "params" in results else 1000
        yield np.append(1.0, np.full(count - 1, np.nan))
        return
    scores, best = _last_scores(search, np.asarray(results[key], dtype=float))
    if scorer not in _SCALES and np.any(scores > 0):
        yield np.where(scores == best, 1.0, np.nan)
        return
    for perfect, power in [_SCALES[scorer]] if scorer in _SCALES else [(0.0, 1), (0.0, 2)]:
        yield np.maximum((perfect - scores) / np.maximum(perfect - best, 1e-300), 0) ** (1 / power)


def _last_scores(search: Any, scores: Array) -> tuple[Array, Array]:
    """Each candidate's score, beside the winner's in the same round of a halving search."""
    results, best = search.cv_results_, search.best_index_
    pairs = np.column_stack([scores, np.full(len(scores), scores[best])])
    if "iter" in results:
        rounds, names = results["iter"], [repr(settings) for settings in results["params"]]
        of_winner = {rounds[i]: scores[i] for i, name in enumerate(names) if name == names[best]}
        last_rows = {name: i for i, name in enumerate(names)}.values()
        pairs = np.array([(scores[i], of_winner[rounds[i]]) for i in last_rows])
    # A setting that has no effect makes no further candidate.
    distinct = np.unique(pairs[np.isfinite(pairs).all(axis=1)], axis=0)
    return distinct[:, 0], distinct[:, 1]


def _flattery(ratios: Array, dof: float) -> float:
    """The factor by which luck may have lowered the winner's standard error."""
    contenders = ratios[~(ratios > np.sqrt(special.fdtri(dof, dof, 1 - _CLEAR_LEVEL)))]
    if len(contenders) < 2:
        return 1.0
    # Blom's rule gives the quantile at which the smallest of these many values is expected.
    smallest = special.chdtri(dof, 1 - 0.625 / (len(contenders) + 0.25)) / dof
    return float(np.fmin(np.sqrt(np.mean(contenders**2)), 1 / np.sqrt(smallest)))
