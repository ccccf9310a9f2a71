"""All that the checks know about one analyte. They read it, and change nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fomlearn._checks.levels import RULES
from fomlearn._checks.messages import ADVICE, message
from fomlearn._checks.standards_table import Check
from fomlearn._core.records import Standards
from fomlearn._core.typing import Array
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.request import Request
from fomlearn._uncertainty.residuals import Residuals
from fomlearn._uncertainty.variance_choice import Choice


@dataclass(frozen=True)
class Case:
    standards: Standards
    choice: Choice
    model: ErrorModel
    request: Request
    #: The lowest LOD, and the p-value of the slope.
    lod: float
    slope_pvalue: float
    #: Per standard, the number of the solution that it is a reading of. None without groups.
    solutions: Array | None
    #: The model's own remedies, by the name of a check.
    advice: Mapping[str, str]
    #: Per analyte, the variance of a fit in which standards of equal composition are held out
    #: together. It costs a refit.
    grouped_variance: Callable[[], Array]

    @property
    def index(self) -> int:
        return self.choice.source.analyte

    @property
    def analyte(self) -> str:
        return str(self.standards.analytes[self.index])

    @property
    def c(self) -> Array:
        return self.standards.Y[:, self.index]

    @cached_property
    def residuals(self) -> Residuals:
        """The residuals of the standards that are no suspects."""
        return self.choice.residuals.take(self.choice.kept)

    @cached_property
    def variance(self) -> Array:
        """Their relative variances."""
        return self.choice.variance[self.choice.kept]

    @cached_property
    def std(self) -> Array:
        """Their standard deviations."""
        return np.sqrt(self.variance * self.residuals.mean_square(self.variance))

    @property
    def is_mostly_rounding(self) -> bool:
        """Whether rounding causes over half of the variance, so that equal readings are usual."""
        return bool(self.model.observed.variance[self.index] < 2 * self.quantization)

    @property
    def quantization(self) -> float:
        return float(np.asarray(self.model.quantization)[self.index])

    def level(self, name: str) -> float:
        """This analyte's share of the check's level."""
        return RULES[name].level / len(self.standards.analytes)

    def passed(
        self, name: str, pvalue: float = np.nan, how: str = "passed", **values: Any
    ) -> Check:
        text = message(name, how, self.analyte, p=pvalue, **values)
        return Check(name, self.analyte, passed=True, pvalue=float(pvalue), message=text)

    def failed(
        self,
        name: str,
        pvalue: float = np.nan,
        how: str = "failed",
        warn: Any = True,
        **values: Any,
    ) -> Check:
        """``warn`` says whether the failure changes the figures enough for a warning."""
        remedy = {**ADVICE, **self.advice}.get(name, "")
        text = f"{message(name, how, self.analyte, p=pvalue, **values)} {remedy}".rstrip()
        return Check(
            name, self.analyte, passed=False, pvalue=float(pvalue), message=text, warned=bool(warn)
        )
