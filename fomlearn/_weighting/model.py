"""A model of whitened signals, which takes and gives everything in raw units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fomlearn._core.records import Calibration, Linearization, Wrapper
from fomlearn._core.signal_noise import NoiseEstimate, squared_norm
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._weighting.whitening import Whitening


@record("WeightedModel")
class WeightedModel(Wrapper):
    inner: Any
    whitening: Whitening
    sample_shape: tuple[int, ...]
    #: Per analyte, a blank's squared gradient norm in the whitened signal.
    usual_norm: Array
    #: What each component's score is multiplied by when its profiles return to raw units.
    sizes: Array | float = 1.0

    def prepared(self, noise: NoiseEstimate | None, parameters: Mapping[str, Any]) -> Self:
        return super().prepared(self.whitening.noise(noise, self.sample_shape), parameters)

    def predict(self, X: Array) -> tuple[Array, Array | bool]:
        return self.inner.predict(self.whitening.apply(X))

    def linearize(self, X: Array) -> Linearization:
        return self.in_raw_units(self.inner.linearize(self.whitening.apply(X)))

    def in_raw_units(self, linear: Linearization) -> Linearization:
        """The selectivity and the cost of interferents stay those of the whitened signal."""
        raw, norm = self.whitening.pull_back(linear.gradient), squared_norm(linear.gradient)
        ratio = norm / np.maximum(squared_norm(raw), 1e-300)
        own = linear.own_noise
        return replace(
            linear,
            gradient=raw,
            unit_signal=linear.unit_signal * np.sqrt(ratio),
            noise_factor=norm / self.usual_norm
            if linear.noise_factor is None
            else linear.noise_factor,
            own_noise=own and (own[0] * ratio, own[1]),
        )

    def net_signal(self, X: Array) -> Array:
        linear = self.linearize(X)
        return (linear.prediction / squared_norm(linear.gradient))[:, :, None] * linear.gradient

    def null_signal(self, X: Array) -> Array:
        Z = self.whitening.apply(X)
        whole = self.whitening.undo(self.inner.net_signal(Z) + self.inner.null_signal(Z))
        return whole - self.net_signal(X)

    def scores(self, X: Array) -> Array:
        return self.inner.scores(self.whitening.apply(X)) * self.sizes

    def interferents(self, X: Array) -> list[list[Array]]:
        found = self.inner.interferents(self.whitening.apply(X))
        return [raw_profiles(profiles, self.whitening)[0] for profiles in found]

    def elution_profiles(self, X: Array) -> list[Array]:
        return [each * self.sizes for each in self.inner.elution_profiles(self.whitening.apply(X))]

    def ambiguity_range(self, X: Array) -> tuple[Array, Array]:
        return self.inner.ambiguity_range(self.whitening.apply(X))

    def peak_traces(self, X: Array) -> Any:
        return self.inner.peak_traces(self.whitening.apply(X))


def raw_profiles(profiles: list[Array], whitening: Whitening) -> tuple[list[Array], Array]:
    """Unit profiles of the raw signal, and the size that this takes out of each component."""
    pairs = [tensor.unit_columns(P / s[:, None]) for P, s in zip(profiles, whitening.scales)]
    return [unit for unit, _ in pairs], np.prod([norms for _, norms in pairs], axis=0)


def in_raw_units(found: Calibration, whitening: Whitening, shape: tuple[int, ...]) -> Calibration:
    """A calibration on whitened standards as one on the raw standards."""
    values, norm = dict(found.attributes), squared_norm(found.blanks.gradient)[0]
    model = WeightedModel(found.model, whitening, shape, norm)
    coef = values.get("coef_")
    if coef is not None and np.size(coef) == found.blanks.gradient[0].size:
        coef = np.asarray(coef)
        values["coef_"] = whitening.pull_back(coef.reshape(-1, *shape)).reshape(coef.shape)
    for name in {"spectra_", "background_"} & set(values):
        values[name] = whitening.undo(values[name])
    if {"profiles_", "scores_", "line_slope_", "line_intercept_"} <= set(values):
        values["profiles_"], sizes = raw_profiles(values["profiles_"], whitening)
        values["scores_"], model = values["scores_"] * sizes, replace(model, sizes=sizes)
        for name in ("line_slope_", "line_intercept_"):
            values[name] = values[name] * sizes[: len(norm)].reshape(np.shape(values[name]))
        if "elution_profiles_" in values:
            values["elution_profiles_"] = [each * sizes for each in values["elution_profiles_"]]
    blanks = model.in_raw_units(found.blanks)
    variance = found.residual_variance * norm / squared_norm(blanks.gradient)[0]
    return replace(found, model=model, blanks=blanks, attributes=values, residual_variance=variance)
