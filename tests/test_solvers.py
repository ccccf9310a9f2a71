"""Hand-written solvers against SciPy and brute force."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from fomlearn._solvers import constraints


@given(seed=st.integers(0, 999), rank=st.integers(1, 7), rows=st.sampled_from([3, 200]))
def test_nnls_equals_scipys(seed, rank, rows):
    rng = np.random.default_rng(seed)
    A, B = (
        rng.uniform(size=(12, rank)) * 10.0 ** rng.integers(-3, 3, rank),
        rng.normal(size=(rows, 12)),
    )
    allowed = rng.random((rows, rank)) < 0.8
    expected = [optimize.nnls(A * free, b)[0] for b, free in zip(B, allowed)]
    for gram in (A.T @ A, np.tile(A.T @ A, (rows, 1, 1))):
        assert_allclose(constraints.nnls(gram, B @ A, allowed) @ A.T, expected @ A.T, atol=1e-8)


@given(seed=st.integers(0, 999))
def test_unimodal_runs_equal_isotonic_flanks(seed):
    rng, lengths = np.random.default_rng(seed), np.array([1, 9, 14])
    runs = [rng.normal(size=n) for n in lengths]
    expected = []
    for run in runs:
        top = run.argmax()
        expected += [*optimize.isotonic_regression(run[: top + 1]).x]
        expected += [*optimize.isotonic_regression(run[top:], increasing=False).x[1:]]
    assert_allclose(constraints.unimodal(np.concatenate(runs), lengths), expected, atol=1e-12)
