"""Checks of the limits: whether the standards reach them, and why one is zero or infinite."""

import numpy as np

from fomlearn._checks.case import Case
from fomlearn._checks.messages import message
from fomlearn._checks.standards_table import Check
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.limits import Limits
from fomlearn._uncertainty.request import Request


def limits_in_range(case: Case) -> Check:
    """Limits below the range do not warn: many users need none, and a blank's result warns."""
    name, c, lod = "limits in range", case.c, case.lod
    if 0 < c.max() < lod < np.inf:
        return case.failed(name, how="above", lod=lod)
    below = case.model.bounds[0, case.index] > 0 or c.min() > 30 * lod > 0
    if below and case.standards.intercept:
        return case.failed(name, how="below", warn=False, lod=lod, lowest=c.min())
    return case.passed(name)


def limits_exist(
    errors: ErrorModel, limits: Limits, request: Request, analyte: str, i: int
) -> Check | None:
    """A failed check if a limit of either blank is zero or infinite."""
    bias, has_lod = errors.bias, not np.isinf(limits.lod[:, i]).any()
    if bias is not None and not bias.blank_slope[i] > 0:
        outcome = "no rise"
    elif bias is not None and bias.blank_scale[i] < 1e-6 and has_lod:
        outcome = "zero"
    elif not has_lod:
        outcome = "no LOD"
    elif np.isinf(limits.loq[:, i]).any():
        outcome = "no LOQ"
    else:
        return None
    text = message("limits exist", outcome, analyte, precision=request.loq_precision)
    # Beside analytes that have an LOQ, one without is usually a minor constituent.
    warn = outcome != "no LOQ" or bool(np.isinf(limits.loq).any(axis=0).all())
    return Check("limits exist", analyte, passed=False, pvalue=np.nan, message=text, warned=warn)
