"""What the speed benchmarks share: the clock, and calibration by tensorly as the peer."""

import time

import numpy as np
from tensorly.decomposition import parafac


def timed(job, budget=1.0):
    """The shortest time among the calls that fit in the budget, and the result."""
    best, end = np.inf, time.perf_counter() + budget
    while best == np.inf or time.perf_counter() < end:
        start = time.perf_counter()
        result = job()
        best = min(best, time.perf_counter() - start)
    return best, result


def ratio(value):
    return f"{value:,.0f}x" if value > 20 else f"{value:.1f}x" if value > 0.5 else f"{value:.2f}x"


def milliseconds(seconds):
    return f"{1000 * seconds:,.0f} ms" if seconds > 0.1 else f"{1000 * seconds:.3g} ms"


def tensorly_predictions(standards, y, samples, rank, init):
    """Decompose the standards and these samples together, and read the analyte's scores.

    The analyte is the component that follows ``y`` best, or the largest one in a lone standard.
    """
    X, n = np.concatenate([standards, samples], dtype=float), len(y)
    mask = ~np.isnan(X) if np.isnan(X).any() else None
    options = {"linesearch": True, "tol": 1e-8, "n_iter_max": 1000, "random_state": 0}
    scores, *profiles = parafac(np.nan_to_num(X), rank, init=init, mask=mask, **options).factors
    scores = scores * np.prod([np.linalg.norm(each, axis=0) for each in profiles], axis=0)
    if n == 1:
        own = scores[:, np.abs(scores[0]).argmax()]
        return own[1:] * y / own[0]
    own = scores[:, np.abs(np.corrcoef(y, scores[:n].T)[0, 1:]).argmax()]
    slope, offset = np.polyfit(y, own[:n], 1)
    return (own[n:] - offset) / slope


def time_tensorly(standards, y, samples, rank, together=False):
    """Time, predictions and name of tensorly's faster start, with a refit per sample or one fit."""
    groups = [samples] if together else samples[:, None]

    def run(init):
        return np.concatenate([tensorly_predictions(standards, y, X, rank, init) for X in groups])

    runs = [(*timed(lambda init=init: run(init)), init) for init in ("svd", "random")]
    return min(runs, key=lambda each: each[0])
