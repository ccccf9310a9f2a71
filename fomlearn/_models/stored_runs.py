"""Run models from pickles of format 1."""

from dataclasses import replace
from typing import Any

import numpy as np

from fomlearn._interferents import counting
from fomlearn._interferents import format_1_peaks as peaks
from fomlearn._interferents.counting import Residuals, Usual
from fomlearn._interferents.resolution import Resolved, Search
from fomlearn._interferents.runs import Run, Separation, TrilinearRun
from fomlearn._models.runs import RunModel, unfolded
from fomlearn._solvers import tensor
from fomlearn._solvers.line import Line
from fomlearn._storage import record
from fomlearn._typing import Array


@record("StoredRunModel")
class StoredRunModel(RunModel):
    """One window over the whole run, resolved as it was when the model was validated."""

    def separate(self, sample: Array) -> tuple[Separation, Residuals]:
        (wanted, most), k = self.search.counts(), len(self.lines)
        flat, most = unfolded(sample, self.measured), 0 if wanted == 0 else most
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

    def group(self, row: int, sample: Array, found: Separation, residuals: Residuals) -> Resolved:
        k = len(self.lines)
        times: Any = ~np.isnan(unfolded(sample, self.measured)).all(axis=1)
        noise = np.sqrt(tensor.energy(found.gradient) / len(sample) * residuals.variance)
        # Noise that is correlated between channels is larger in a profile than white noise.
        steps = np.diff(found.profiles, axis=0, prepend=found.profiles[:1])
        noise = np.maximum(noise, np.median(np.abs(steps), axis=0))
        whole = [
            peaks.is_whole(peak, profile, times, std) and peaks.is_alone(peak, profile, std)
            for peak, profile, std in zip(self.shapes[:k], found.profiles.T, noise)
        ]
        found = replace(found, reliable=found.reliable[:k] & whole)
        return super().group(row, sample, found, residuals)


def from_format_1(
    old: dict[str, Any], shared: tuple[Search, Usual, bool, Array], lines: list[Line]
) -> RunModel:
    """``shared`` holds the first fields of every multiway model."""
    shape, rules = old["_sample_shape"], (True, True)
    if "correspondence" in old:  # only MCR-ALS takes them from its parameters
        rules = _holds(old["non_negative"], {0, 1}), _holds(old["unimodal"], {0})
    return StoredRunModel(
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
