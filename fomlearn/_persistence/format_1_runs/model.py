"""A run model of format 1: one window over the whole run.

It counts and flags interferents as every multiway model does. Only its peak areas are frozen.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from fomlearn._core.records import Linearization, Model
from fomlearn._core.signal_noise import NoiseEstimate
from fomlearn._core.storage import State, record, upgrades
from fomlearn._core.typing import Array
from fomlearn._interferents import counting
from fomlearn._interferents.ambiguity import allowed_range
from fomlearn._interferents.counting import SignalResiduals, Usual
from fomlearn._interferents.resolution import Resolved, Search
from fomlearn._models import multiway
from fomlearn._models.line import read_lines
from fomlearn._persistence.format_1_runs import peaks
from fomlearn._persistence.format_1_runs.run import Run, Separation, TrilinearRun
from fomlearn._solvers import tensor
from fomlearn._solvers.line import Line


@record("StoredRunModel")
class Format1RunModel(Model):
    """The first five fields are those of a `MultiwayModel`."""

    search: Search
    usual: Usual
    validated: bool
    gradient: Array
    measured: Array
    lines: list[Line]
    #: The unfolded spectra, and for a detector that gives a matrix the profiles in its two modes.
    spectra: Array
    spectral_profiles: list[Array] | None
    shapes: list[peaks.Peak]
    inverse_gram: Array
    #: Whether non-negativity and unimodality bound the range of areas.
    ambiguity_rules: tuple[bool, bool]

    @property
    def slope(self) -> Array:
        return np.array([line.slope for line in self.lines])

    def prepared(self, noise: NoiseEstimate | None, parameters: Mapping[str, Any]) -> Self:
        return replace(self, **multiway.settings_for_call(self, noise, parameters))

    def check_samples(self, X: Array, first: int) -> None:
        multiway.check_length(X.shape[1], self.spectra.shape[1], first)
        multiway.check_cells(self.measured, X, first)

    def predict(self, X: Array) -> tuple[Array, Array | bool]:
        linear = multiway.assemble(self, X, self._resolve(X), self._read)
        return linear.prediction, linear.outlier

    def linearize(self, X: Array) -> Linearization:
        runs = self._resolve(X)
        size = np.linalg.norm(self.spectra[:, : len(self.lines)], axis=0) / np.sqrt(X.shape[1])
        return replace(
            multiway.assemble(self, X, runs, self._read),
            unit_signal=np.abs(self.slope) * size,
            ambiguity=self._ambiguity(runs).sum(axis=0),
        )

    def interferents(self, X: Array) -> list[list[Array]]:
        return multiway.interferent_profiles(self._resolve(X))

    def elution_profiles(self, X: Array) -> list[Array]:
        return [self._separate(run)[0].profiles for run in X]

    def ambiguity_range(self, X: Array) -> tuple[Array, Array]:
        runs = self._resolve(X)
        prediction = multiway.assemble(self, X, runs, self._read).prediction
        below, above = self._ambiguity(runs)
        return prediction - below, prediction + above

    def _ambiguity(self, runs: list[Resolved]) -> Array:
        if self.spectral_profiles is not None:
            return np.zeros((2, len(runs), len(self.lines)))
        found = [allowed_range(run, self.spectra, self.slope, self.ambiguity_rules) for run in runs]
        return np.array(found).transpose(2, 0, 1)

    def _read(self, run: Resolved) -> tuple[Array, ...]:
        return read_lines(self.lines, run.amounts[:, : len(self.lines)])

    def _unfolded(self, sample: Array) -> Array:
        return np.where(self.measured.ravel(), sample.reshape(len(sample), -1), np.nan)

    def _resolve(self, X: Array) -> list[Resolved]:
        return [self._resolved(i, run, *self._separate(run)) for i, run in enumerate(X)]

    def _separate(self, sample: Array) -> tuple[Separation, SignalResiduals]:
        (wanted, most), k = self.search.counts(), len(self.lines)
        flat, most = self._unfolded(sample), 0 if wanted == 0 else most
        if self.spectral_profiles is None:
            run: Run = peaks.StoredRun(flat, self.spectra, most, self.shapes)
        else:
            run = TrilinearRun(
                flat, self.spectral_profiles, most, self.search.max_iter, self.search.tol
            )
        run.inverse_gram = self.inverse_gram

        def cost(count: int, _: Array) -> Array:
            energy, least = (tensor.energy(run.separate(r).gradient[:k]) for r in (count, 0))
            return np.sqrt([np.mean(energy / least)])

        if wanted is None:
            counts = counting.count_interferents(
                self.usual, 1, run.most, lambda r, _: run.residuals(r), cost
            )
            wanted = int(counts[0])
        wanted = min(wanted, run.most)
        return run.separate(wanted), run.residuals(wanted)

    def _resolved(
        self, row: int, sample: Array, found: Separation, residuals: SignalResiduals
    ) -> Resolved:
        k = len(self.lines)
        times: Any = ~np.isnan(self._unfolded(sample)).all(axis=1)
        noise = np.sqrt(tensor.energy(found.gradient) / len(sample) * residuals.variance)
        # Noise that is correlated between channels is larger in a profile than white noise.
        steps = np.diff(found.profiles, axis=0, prepend=found.profiles[:1])
        noise = np.maximum(noise, np.median(np.abs(steps), axis=0))
        whole = [
            peaks.is_whole(peak, profile, times, std) and peaks.is_alone(peak, profile, std)
            for peak, profile, std in zip(self.shapes[:k], found.profiles.T, noise)
        ]
        factors = found.interferents or [np.empty((size, 0)) for size in sample.shape]
        return Resolved(
            rows=np.array([row]),
            amounts=found.profiles.sum(axis=0)[None],
            gradient=(found.gradient[:k] / self.slope[:, None, None]).reshape(1, k, *sample.shape),
            residuals=residuals,
            converged=np.array([found.converged]),
            factors=[factor[None] for factor in factors],
            reliable=(found.reliable[:k] & whole)[None],
            profiles=found.profiles,
        )


@upgrades("StoredRunModel", version=2)
def _without_unused_fields(state: State) -> State:
    return {field.name: state[field.name] for field in fields(Format1RunModel)}


def from_format_1(
    old: dict[str, Any], shared: tuple[Search, Usual, bool, Array], lines: list[Line]
) -> Format1RunModel:
    """``shared`` holds the first fields of every multiway model."""
    shape, rules = old["_sample_shape"], (True, True)
    if "correspondence" in old:  # only MCR-ALS takes them from its parameters
        rules = _holds(old["non_negative"], {0, 1}), _holds(old["unimodal"], {0})
    return Format1RunModel(
        *shared,
        old["_measured"].reshape(shape[1:]),
        lines,
        old["_spectra"],
        old["profiles_"][1:] if len(shape) > 2 else None,
        [peaks.Peak(**peak) for peak in old["_shapes"]],
        old["_inverse_gram"],
        rules,
    )


def _holds(constraint: Any, modes: set[int]) -> bool:
    """Whether a constraint, given in any of its forms, applies to all of these modes."""
    if constraint is None or isinstance(constraint, bool | np.bool_):
        return bool(constraint)
    given = np.atleast_1d(constraint)
    return modes <= set(np.flatnonzero(given) if given.dtype == bool else given)
