"""Choose the windows of a run model: as the user gave them, or from the standards."""

from dataclasses import replace
from typing import Any

import numpy as np

from fomlearn._core.input_checks import proportional_sets
from fomlearn._core.typing import Array
from fomlearn._core.warnings import warn
from fomlearn._interferents import thresholds
from fomlearn._models.decomposition import Decomposer
from fomlearn._runs import find_windows
from fomlearn._runs.find_windows import Candidate, Stretch
from fomlearn.exceptions import AmbiguityWarning


def choose_windows(steps: Decomposer, given: Any) -> list[tuple[Stretch, tuple[int, int]]]:
    """Each group of analytes with the times of its peaks, and the start and stop of its window."""
    X = find_windows.aligned([run.reshape(len(run), -1) for run in steps.standards.X])
    everyone, length = list(range(len(steps.standards.analytes))), X.shape[1]
    if isinstance(given, str) and given == "auto":
        stretches = find_windows.grouped(_stretches(steps, X, everyone))
        return list(zip(stretches, find_windows.with_flanks(stretches, length)))
    bounds = _checked(given, len(everyone), length)
    result = []
    for each in find_windows.merged([Stretch((i,), a, b, 0) for i, (a, b) in enumerate(bounds)]):
        inner = _stretches(steps, X[:, each.start : each.stop], list(each.analytes))
        (peaks,) = find_windows.merged(inner, np.inf)
        peaks = replace(peaks, start=each.start + peaks.start, stop=each.start + peaks.stop)
        result.append((peaks, (each.start, each.stop)))
    return result


def _checked(given: Any, k: int, length: int) -> list[list[int]]:
    if given is None:
        return [[0, length]] * k
    try:
        bounds = np.broadcast_to(np.asarray(given, dtype=float), (k, 2))
    except (TypeError, ValueError):
        bounds = np.full((k, 2), np.nan)
    start, stop = bounds.T
    if np.any(bounds != np.round(bounds)) or np.any(
        (start < 0) | (stop > length) | (stop - start < 3)
    ):
        raise ValueError(
            f"windows must be 'auto', None, or a start and a stop for all analytes or for each of "
            f"the {k}: positions of time points from 0 to {length}, at least 3 apart; got "
            f"{given!r}. To convert from minutes, use np.searchsorted(time, windows)."
        )
    return list(bounds.astype(int).tolist())


def _stretches(steps: Decomposer, X: Array, analytes: list[int]) -> list[Stretch]:
    """Where the peaks of these analytes are in ``X``."""
    Y, known, result = steps.standards.Y, steps.known(), []
    sets = [list(members) for members in proportional_sets(Y)]
    sets += [[i] for i in range(Y.shape[1]) if not any(i in members for members in sets)]
    for members in sets:
        wanted = [i for i in members if i in analytes]
        if not wanted:
            continue
        found = find_windows.candidates(
            X, Y[:, wanted[0]], np.delete(Y, members, axis=1), len(wanted)
        )
        if not found:
            result.append(Stretch(tuple(wanted), 0, X.shape[1], X.shape[1]))
            continue
        for i in (i for i in wanted if i in known):
            best = _best_match(found, known[i])
            result.append(Stretch.of(i, best))
            found = [each for each in found if each is not best] or found
        free = [i for i in wanted if i not in known]
        if len(free) > 1:
            own = find_windows.share_out(X, found, free)
        else:
            own = [Stretch.of(i, found[0]) for i in free]
        result += own
        if own:
            _warn_of_rivals(found, own, steps.standards.analytes[free[0]], X.shape[1])
    return result


def _best_match(found: list[Candidate], spectrum: Array) -> Candidate:
    """The peak most like a known spectrum, which describes the last mode of a run."""
    return max(
        find_windows.following(found),
        key=lambda each: float(np.linalg.norm(each.spectrum.reshape(-1, len(spectrum)) @ spectrum)),
    )


def _warn_of_rivals(found: list[Candidate], own: list[Stretch], name: str, length: int) -> None:
    taken = find_windows.with_flanks(find_windows.merged(own), length)
    inside = [any(a <= (c.start + c.stop) / 2 < b for a, b in taken) for c in found]
    # An impurity of the standard follows the analyte too, but is far smaller.
    least = thresholds.RIVAL_SHARE * found[0].merit
    rivals = [c for c, seen in zip(found, inside) if not seen and c.merit > least]
    if rivals:
        warn(
            f"More than one peak rises with analyte '{name}'. The largest was taken, between time "
            f"points {own[0].start} and {own[0].stop}, but there is another near "
            f"{(rivals[0].start + rivals[0].stop) // 2}. Pass windows or known_spectra to say "
            "which is the analyte's.",
            AmbiguityWarning,
        )
