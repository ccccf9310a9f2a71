"""The settings of one call for figures."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from fomlearn._core.input_checks import check_count
from fomlearn._core.reference import reference_variances
from fomlearn._core.signal_noise import NoiseEstimate, as_noise
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly
from fomlearn._uncertainty.distributions import check_rates


@dataclass(frozen=True)
class Request:
    """The settings of one call, checked once and then passed down."""

    stated: NoiseEstimate | None
    from_residuals: bool
    reference_variance: Array
    alpha: float
    beta: float
    n_replicates: int
    loq_precision: float
    #: Whether ``stated`` describes the signal before a pipeline's steps.
    noise_is_raw: bool = False
    #: What the steps make of a raw noise, where that is the same for every sample.
    noise_after_steps: NoiseEstimate | None = None

    @classmethod
    def of(
        cls,
        signal_std: Any,
        reference_std: Any,
        analytes: Array,
        alpha: float,
        beta: float,
        n_readings: int,
        loq_precision: Any,
    ) -> Self:
        check_rates(alpha, beta)
        check_count(n_readings, "n_replicates", 1, auto=False)
        if not (isinstance(loq_precision, Real) and 0 < float(loq_precision) <= 1 / 3):
            raise ValueError(
                "loq_precision is the relative standard error at the LOQ, such as 0.2 for 20%. It "
                f"can be at most 1/3, which is that at the LOD; got {loq_precision!r}."
            )
        with quietly():  # `fit` has warned of names that do not match
            variances = reference_variances(reference_std, analytes)
        return cls(
            stated=as_noise(signal_std),
            from_residuals=isinstance(signal_std, str),
            reference_variance=variances.sum(axis=0) / len(variances),
            alpha=alpha,
            beta=beta,
            n_replicates=n_readings,
            loq_precision=float(loq_precision),
        )

    @property
    def noise_at_model(self) -> NoiseEstimate | None:
        return self.noise_after_steps if self.noise_is_raw else self.stated

    @property
    def is_default(self) -> bool:
        """Whether the noise is to come from the standards' errors."""
        return self.stated is None and not self.from_residuals
