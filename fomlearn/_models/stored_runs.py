"""Run models from pickles of format 1."""

from typing import Any

import numpy as np

from fomlearn._interferents.counting import Usual
from fomlearn._interferents.peaks import Peak
from fomlearn._interferents.resolution import Search
from fomlearn._models.runs import RunModel
from fomlearn._solvers.line import Line
from fomlearn._typing import Array


def from_format_1(
    old: dict[str, Any], shared: tuple[Search, Usual, bool, Array], lines: list[Line]
) -> RunModel:
    """``shared`` holds the first fields of every multiway model."""
    shape, rules = old["_sample_shape"], (True, True)
    if "correspondence" in old:  # only MCR-ALS takes them from its parameters
        rules = _holds(old["non_negative"], {0, 1}), _holds(old["unimodal"], {0})
    return RunModel(
        *shared,
        old["_measured"].reshape(shape[1:]),
        lines,
        old["_spectra"],
        old["profiles_"][1:] if len(shape) > 2 else None,
        [Peak(**peak) for peak in old["_shapes"]],
        old["_inverse_gram"],
        rules,
    )


def _holds(constraint: Any, modes: set[int]) -> bool:
    """Whether a constraint, given in any of its forms, applies to all of these modes."""
    if constraint is None or isinstance(constraint, bool | np.bool_):
        return bool(constraint)
    given = np.atleast_1d(constraint)
    return modes <= set(np.flatnonzero(given) if given.dtype == bool else given)
