"""Why a limit is zero or infinite, where no other check has said so."""

from collections.abc import Iterator

import numpy as np

from fomlearn._checks.standards_table import Check
from fomlearn._core.typing import Array
from fomlearn._uncertainty.error_model import ErrorModel

# A failure of one of these is the explanation already.
_EXPLAINING = ("slope", "noise")


def explain(
    errors: ErrorModel, lod: Array, loq: Array, names: Array, checks: list[Check]
) -> Iterator[Check]:
    """A failed check for each analyte with such a limit. The limits have a row per blank."""
    explained = {each.analyte for each in checks if each.warned and each.name in _EXPLAINING}
    for i, name in enumerate(map(str, names)):
        if name not in explained and (cause := _cause(errors, i, lod[:, i], loq[:, i])):
            yield Check("limits exist", name, False, np.nan, f"For analyte '{name}', {cause}", True)


def _cause(errors: ErrorModel, i: int, lod: Array, loq: Array) -> str:
    response = errors.response
    in_steps = (
        "as happens with models that predict in steps, such as nearest neighbours and trees. Use "
        "a model that interpolates, such as PLS, or add standards at more levels near zero."
    )
    if response is not None and not response.blank_slope[i] > 0:
        return f"there is no LOD or LOQ: held-out predictions do not rise near zero, {in_steps}"
    if response is not None and response.blank_scale[i] < 1e-6 and np.all(np.isfinite(lod)):
        return f"the limits are zero: the lowest standards are predicted exactly, {in_steps}"
    if np.isinf(lod).any():
        return (
            "there is no LOD or LOQ: the error grows about as fast as the concentration, or the "
            "standards are too few to rule that out. Add replicates at and near zero."
        )
    if np.isinf(loq).any():
        return (
            "the LOQ is infinite: the error grows with the concentration, and is nowhere below a "
            "tenth of it. The LOD and the intervals hold. Lower the proportional error, as with an "
            "internal standard, or ask detection.din_loq for a precision that can be reached."
        )
    return ""
