"""Confirm suspect standards by fitting the model without them, and say what they cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fomlearn._checks.messages import message
from fomlearn._checks.standards_table import Check, StandardsTable
from fomlearn._core.records import Calibration, Model, Standards
from fomlearn._core.typing import Array
from fomlearn._core.warnings import listed, quietly
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.estimation import Estimation, estimate
from fomlearn._uncertainty.request import Request
from fomlearn._uncertainty.stated_variance import with_stated_variance
from fomlearn._uncertainty.variance_choice import SUSPECT_LEVEL, Choice

#: Fits the same estimator to other standards.
Refit = Callable[[Standards], Calibration]

# Suspects that raise the variance by less than this change the limits by under 10%.
_MATERIAL_VARIANCE = 1.2
# A bad standard distorts the others' held-out errors, and so hides among them. Where the model's
# design is unknown that cannot be undone, so the worst of a few standards gets a refit if its
# p-value is below this.
_DOUBTFUL, _FEW = 0.3, 25


@dataclass(frozen=True)
class Suspects:
    standards: Standards
    request: Request
    refit: Refit | None
    choices: list[Choice | None]
    #: The suspects whose signal stands out. No concentration can clear them.
    odd_signal: Array

    def confirmed(
        self, table: StandardsTable, pvalues: Array, lod: Array
    ) -> tuple[StandardsTable, list[Check], Model | None]:
        """The table with its final suspects, a check per analyte, and the model without them."""
        suspect, k = table.suspect, len(pvalues)
        harmful = np.array([_harms(each, suspect[:, i]) for i, each in enumerate(self.choices)])
        if harmful.any():  # a suspect is cleared at a plain level
            accused, level = suspect, SUSPECT_LEVEL
        else:  # a doubt is confirmed at a level that allows for all the standards
            accused, level = self._doubtful(table) & ~suspect.any(), SUSPECT_LEVEL / suspect.size
        clean = self._without(accused)
        if clean is not None:
            found = self._pvalues(accused, *clean)
            suspect = accused & (found < level)
            harmful = np.where(table.suspect.any(), harmful, suspect.any(axis=0))
            pvalues = np.where(
                suspect.any(axis=0), np.fmin(pvalues, len(found) * found.min(axis=0)), pvalues
            )
            clean = clean if np.array_equal(suspect, accused) else self._without(suspect)
        without = (
            clean[1].blank_limits(self.request).lod.min(axis=0) if clean else np.full(k, np.nan)
        )
        table = replace(table, suspect=suspect)
        checks = [
            _name_suspects(table, i, pvalues[i], lod[i], without[i], harmful[i])
            for i in np.flatnonzero(np.isfinite(pvalues)).tolist()
        ]
        return table, checks, clean[0] if clean else None

    def _doubtful(self, table: StandardsTable) -> Array:
        doubtful = np.zeros(table.suspect.shape, dtype=bool)
        for i, choice in enumerate(self.choices if len(doubtful) <= _FEW else ()):
            if choice is None or choice.function == "growing":
                continue
            opaque = choice.source.errors.held_out and choice.source.errors.design is None
            if opaque and choice.suspect_pvalue < _DOUBTFUL:
                doubtful[np.nanargmax(np.abs(table.standardized_error[:, i])), i] = True
        return doubtful

    def _without(self, suspect: Array) -> tuple[Model, ErrorModel] | None:
        if not suspect.any():
            return None
        found = refitted(self.refit, self.standards.take(np.flatnonzero(~suspect.any(axis=1))))
        # Without errors of its own, a model can neither confirm a suspect nor flag a sample.
        return (found[0], found[1].errors) if found and found[1].errors.observed.exists else None

    def _pvalues(self, accused: Array, model: Model, errors: ErrorModel) -> Array:
        """How well a model without them predicts these standards."""
        Y, found = self.standards.Y, np.ones(accused.shape)
        plain = replace(
            self.request, stated=None, from_residuals=False, reference_variance=0 * Y[0]
        )
        for row in np.flatnonzero(accused.any(axis=1)):
            with quietly():
                linear = model.linearize(self.standards.X[row][None])
            std, dof = errors.budget(linear, plain).std(linear.leverage, Y[[row]])
            if errors.bias is not None:
                std = errors.bias.widened(std, linear.prediction)
            with np.errstate(divide="ignore", invalid="ignore"):
                pvalue = 2 * special.stdtr(dof, -np.abs(linear.prediction - Y[row]) / std)
            found[row] = np.where(self.odd_signal[row], 0, np.nan_to_num(pvalue[0]))
        return found


def refitted(refit: Refit | None, standards: Standards) -> tuple[Model, Estimation] | None:
    """The model of other standards and its errors, or None if too few are left for it."""
    if refit is None:
        return None
    try:
        with quietly(), np.errstate(all="ignore"):
            standards = with_stated_variance(standards)
            found = refit(standards)
            return found.model, estimate(found, standards)
    except (ValueError, np.linalg.LinAlgError):
        return None


def _harms(found: Choice | None, suspect: Array) -> bool:
    """Whether the suspects spoil the signal model, or raise the error materially."""
    if found is None or suspect.sum() > found.suspects.size or not suspect.any():
        return bool(suspect.any())
    kept = ~suspect[found.residuals.rows]
    clean = found.residuals.take(np.flatnonzero(kept)).mean_square(found.variance[kept])
    return found.residuals.mean_square(found.variance) > _MATERIAL_VARIANCE * clean


def _name_suspects(
    table: StandardsTable, i: int, pvalue: float, lod: float, without: float, harmful: bool
) -> Check:
    name, rows = table.analytes[i], np.flatnonzero(table.suspect[:, i])
    if not rows.size:
        text = message("suspect standards", "passed", name)
        return Check("suspect standards", name, passed=True, pvalue=float(pvalue), message=text)
    named = [
        f"{table.samples[row]} (given as {table.reference[row, i]:.4g}, "
        + (
            f"predicted as {table.held_out[row, i]:.4g})"
            if abs(table.standardized_error[row, i]) > 3
            else "with a signal that the others lack)"
        )
        for row in rows
    ]
    outcome, them = ("several", "them") if rows.size > 1 else ("one", "it")
    effect = f" Without {them} the LOD would be {without:.3g}, and not {lod:.3g}."
    text = message(
        "suspect standards",
        outcome,
        name,
        named=listed(named),
        effect=effect if 0 <= without < np.inf else "",
    )
    return Check(
        "suspect standards",
        name,
        passed=False,
        pvalue=float(pvalue),
        message=text,
        warned=bool(harmful),
    )
