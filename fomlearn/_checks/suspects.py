"""Confirm suspect standards by fitting the model without them, and say what they cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fomlearn._checks.standards_table import Check, StandardsTable
from fomlearn._core.records import Calibration, Model, PredictionErrors, Standards
from fomlearn._core.typing import Array
from fomlearn._core.warnings import listed, quietly
from fomlearn._uncertainty.error_model import ErrorModel, Request, own_errors
from fomlearn._uncertainty.variance_choice import SUSPECT_LEVEL, Diagnosis, diagnose

#: Fits the same estimator to other standards.
Refit = Callable[[Standards], Calibration]

# Suspects that raise the variance by less than this change the limits by under 10%.
_MATERIAL_VARIANCE = 1.2
# A bad standard distorts the others' held-out errors, and so hides among them. Where the model's
# design is unknown that cannot be undone, so the worst of a few standards gets a refit if its
# p-value is below this.
_DOUBTFUL, _FEW = 0.3, 25


@dataclass(frozen=True)
class Inquiry:
    standards: Standards
    request: Request
    refit: Refit | None
    errors: list[PredictionErrors | None]
    diagnoses: list[Diagnosis | None]
    #: The suspects whose signal stands out. No concentration can clear them.
    odd_signal: Array

    def run(
        self, table: StandardsTable, pvalues: Array, lod: Array
    ) -> tuple[StandardsTable, list[Check], Model | None]:
        """The table with its final suspects, a check per analyte, and the model without them."""
        suspect, k = table.suspect, len(pvalues)
        harmful = np.array([_harms(each, suspect[:, i]) for i, each in enumerate(self.diagnoses)])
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
            clean[1].blank_limits(self.request)[1].min(axis=0) if clean else np.full(k, np.nan)
        )
        table = replace(table, suspect=suspect)
        checks = [
            _name_suspects(table, i, pvalues[i], lod[i], without[i], harmful[i])
            for i in np.flatnonzero(np.isfinite(pvalues)).tolist()
        ]
        return table, checks, clean[0] if clean else None

    def _doubtful(self, table: StandardsTable) -> Array:
        doubtful = np.zeros(table.suspect.shape, dtype=bool)
        for i, (errors, found) in enumerate(zip(self.errors, self.diagnoses)):
            opaque = errors and errors.held_out and errors.design is None and len(doubtful) <= _FEW
            if opaque and found and not found.grows and found.suspect_pvalue < _DOUBTFUL:
                doubtful[np.nanargmax(np.abs(table.standardized_error[:, i])), i] = True
        return doubtful

    def _without(self, suspect: Array) -> tuple[Model, ErrorModel] | None:
        others = (
            self.standards.take(np.flatnonzero(~suspect.any(axis=1))) if suspect.any() else None
        )
        if others is None or (found := tried(self.refit, others)) is None:
            return None
        diagnoses = diagnose(own_errors(found, others), others)
        return found.model, ErrorModel.of(found, others, diagnoses)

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
            if errors.response is not None:
                std = errors.response.widened(std, linear.prediction)
            with np.errstate(divide="ignore", invalid="ignore"):
                pvalue = 2 * special.stdtr(dof, -np.abs(linear.prediction - Y[row]) / std)
            found[row] = np.where(self.odd_signal[row], 0, np.nan_to_num(pvalue[0]))
        return found


def tried(refit: Refit | None, standards: Standards) -> Calibration | None:
    try:
        with quietly(), np.errstate(all="ignore"):
            return refit(standards) if refit else None
    except (ValueError, np.linalg.LinAlgError):  # too few standards are left for this model
        return None


def _harms(found: Diagnosis | None, suspect: Array) -> bool:
    """Whether the suspects spoil the signal model, or raise the error materially."""
    if found is None or suspect.sum() > found.suspects.size or not suspect.any():
        return bool(suspect.any())
    kept = ~suspect[found.evidence.rows]
    every, clean = found.evidence, found.evidence.take(kept)
    variances = [
        np.sum(each.whitened(variance)[0] ** 2) / max(each.spare, 1)
        for each, variance in ((every, found.variance), (clean, found.variance[kept]))
    ]
    return bool(variances[0] > _MATERIAL_VARIANCE * variances[1])


def _name_suspects(
    table: StandardsTable, i: int, pvalue: float, lod: float, without: float, harmful: bool
) -> Check:
    name, rows = table.analytes[i], np.flatnonzero(table.suspect[:, i])
    if not rows.size:
        message = f"No standard of analyte '{name}' stands out from the others."
        return Check("suspect standards", name, True, float(pvalue), message)
    named = [
        f"{table.samples[row]} (given as {table.reference[row, i]:.4g}, "
        + (
            f"predicted as {table.held_out[row, i]:.4g})"
            if abs(table.standardized_error[row, i]) > 3
            else "with a signal that the others lack)"
        )
        for row in rows
    ]
    forms = ("standard", "does", "It was", "it"), ("standards", "do", "They were", "them")
    noun, verb, they, them = forms[rows.size > 1]
    effect = f" Without {them} the LOD would be {without:.3g}, and not {lod:.3g}." * bool(
        without >= 0
    )
    message = (
        f"For analyte '{name}', {noun} {listed(named)} {verb} not fit the others. {they} used all "
        f"the same.{effect} Check the label and the solution, and see standards_."
    )
    return Check("suspect standards", name, False, float(pvalue), message, bool(harmful))
