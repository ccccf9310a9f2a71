"""The model of chromatographic runs, whose elution profiles may differ from run to run.

A score is the area under an elution profile. Those profiles come from an unconstrained projection
on the resolved spectra, since constraints rectify noise and so lift blanks.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fomlearn._interferents import counting, peaks
from fomlearn._interferents.counting import Residuals
from fomlearn._interferents.resolution import Resolved
from fomlearn._interferents.runs import Run, Separation, TrilinearRun
from fomlearn._models.line import read_lines
from fomlearn._models.multiway import MultiwayModel
from fomlearn._records import Linearization
from fomlearn._solvers import tensor
from fomlearn._solvers.line import Line
from fomlearn._solvers.runs import ambiguity, mcr
from fomlearn._storage import record
from fomlearn._typing import Array


@record
class RunModel(MultiwayModel):
    lines: list[Line]
    #: The unfolded spectra, a column per component.
    spectra: Array
    #: For a detector that gives a matrix: the profiles in its two modes. Otherwise None.
    spectral_profiles: list[Array] | None
    shapes: list[peaks.Peak]
    #: Of the standards' stacked elution profiles.
    inverse_gram: Array
    #: Whether non-negativity and unimodality bound the range of areas.
    ambiguity_rules: tuple[bool, bool]

    @property
    def slope(self) -> Array:
        return np.array([line.slope for line in self.lines])

    def check_samples(self, X: Array, first: int) -> None:
        check_length(X.shape[1], self.spectra.shape[1], first)
        super().check_samples(X, first)

    def resolve(self, X: Array) -> list[Resolved]:
        return [self._group(i, run, *self._separate(run)) for i, run in enumerate(X)]

    def _read(self, group: Resolved) -> tuple[Array, ...]:
        return read_lines(self.lines, group.amounts[:, : len(self.lines)])

    def predict(self, X: Array) -> tuple[Array, Array | bool]:
        linear = self.assemble(X, self.resolve(X), self._read)
        return linear.prediction, linear.outlier

    def linearize(self, X: Array) -> Linearization:
        groups = self.resolve(X)
        size = np.linalg.norm(self.spectra[:, : len(self.lines)], axis=0) / np.sqrt(X.shape[1])
        width = np.array([self._ambiguity(group).sum(axis=1) for group in groups])
        linear = self.assemble(X, groups, self._read)
        return replace(linear, unit_signal=np.abs(self.slope) * size, ambiguity=width)

    def ambiguity_range(self, X: Array) -> tuple[Array, Array]:
        groups = self.resolve(X)
        prediction = self.assemble(X, groups, self._read).prediction
        below, above = np.array([self._ambiguity(group) for group in groups]).transpose(2, 0, 1)
        return prediction - below, prediction + above

    def elution_profiles(self, X: Array) -> list[Array]:
        return [self._separate(run)[0].profiles for run in X]

    def _separate(self, sample: Array) -> tuple[Separation, Residuals]:
        (wanted, most), k = self.search.counts(), len(self.lines)
        flat, most = unfolded(sample, self.measured), 0 if wanted == 0 else most
        if self.spectral_profiles is None:
            run = Run(flat, self.spectra, most, self.shapes)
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

    def _group(self, row: int, sample: Array, found: Separation, residuals: Residuals) -> Resolved:
        k, shape = len(self.lines), sample.shape
        times: Any = ~np.isnan(unfolded(sample, self.measured)).all(axis=1)
        noise = np.sqrt(tensor.energy(found.gradient) / len(sample) * residuals.variance)
        # Noise that is correlated between channels is larger in a profile than white noise.
        steps = np.diff(found.profiles, axis=0, prepend=found.profiles[:1])
        noise = np.maximum(noise, np.median(np.abs(steps), axis=0))
        whole = [
            peaks.is_whole(peak, profile, times, std) and peaks.is_alone(peak, profile, std)
            for peak, profile, std in zip(self.shapes[:k], found.profiles.T, noise)
        ]
        gradient = found.gradient[:k] / self.slope[:, None, None]
        factors = found.interferents or [np.empty((size, 0)) for size in shape]
        return Resolved(
            np.array([row]),
            found.profiles.sum(axis=0)[None],
            gradient.reshape(1, k, *shape),
            residuals,
            np.array([found.converged]),
            [factor[None] for factor in factors],
            (found.reliable[:k] & whole)[None],
            found.profiles,
        )

    def _ambiguity(self, group: Resolved) -> Array:
        """Per analyte, how much lower and higher a concentration the constraints allow."""
        k, factors = len(self.lines), [factor[0] for factor in group.factors]
        if not factors[0].size or self.spectral_profiles is not None:
            return np.zeros((k, 2))
        assert group.profiles is not None
        spectra = mcr.recognisable(factors)[1]
        elution = factors[0] @ (np.linalg.pinv(spectra) @ factors[1]).T
        noise = float(np.sqrt(group.residuals.rss[0] / group.residuals.dof[0]))
        dual = np.linalg.pinv(np.column_stack([self.spectra, spectra]), rtol=1e-10)
        areas = [
            ambiguity.area_range(
                group.profiles[:, i],
                self.spectra[:, i],
                [elution, spectra],
                (noise * float(np.linalg.norm(dual[i])), noise),
                *self.ambiguity_rules,
            )
            for i in range(k)
        ]
        return np.array(areas) / np.abs(self.slope[:, None])


def unfolded(run: Array, measured: Array) -> Array:
    """A run as (time, channel), with NaN in the channels that the standards lack."""
    flat = run.reshape(len(run), -1)
    return flat if measured.all() else np.where(measured.ravel(), flat, np.nan)


def check_length(length: int, count: int, run: int) -> None:
    if length < count:
        raise ValueError(
            f"Run {run} has {length} time point(s), fewer than the {count} components. Remove "
            "that run, widen the time window, or lower n_components."
        )
