"""Resolve the window of one run into peaks, a baseline and interferents."""

from dataclasses import replace

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._interferents import thresholds
from fomlearn._interferents.bands import FULL_WIDTH
from fomlearn._runs import baseline, peak_area, peak_fit
from fomlearn._runs.peak_area import Mixed, Split, StandardPeak
from fomlearn._runs.projection import Run, Separation, TrilinearRun, selective_dual
from fomlearn._solvers import tensor


def _measured(peak: StandardPeak, mixed: Mixed) -> Split:
    return peak_fit.refined(peak, mixed, peak_area.split(peak, mixed))


class PeakRun(Run):
    """A run in which the peaks' shapes tell the known compounds from the interferents."""

    shapes: list[StandardPeak]
    n_analytes: int
    #: Rows whose cross-product is the noise's covariance between channels. None stands for
    #: white noise with the variance of the run's own residual.
    colour: Array | None = None
    memory: float = 0.0
    #: The standards' noise variance. A quieter run, such as an average, is weighted like them.
    least_noise: float = 0.0

    def _covariance(self, rows: Array, noise: float) -> Array:
        """Of the noise along these rows. ``noise`` is the variance of white noise."""
        if self.colour is None:
            return max(noise, self.least_noise, 1e-100) * rows @ rows.T
        rows = rows @ self.colour[:, self.channels].T
        return rows @ rows.T

    def _mixed(self, D: Array, profile: Array, dual: Array, axes: Array, noise: float) -> Mixed:
        if D.shape[1] <= len(self.dual) + axes.shape[1] and len(D) > 2:
            # No channel is left to show the noise, so it comes from differences over time.
            noise = max(
                noise, peak_area.robust_variance(np.diff(profile, 2)) / 6 / (dual @ dual + 1e-300)
            )
        covariance = self._covariance(np.vstack([dual, axes.T]), noise)
        gain = float(np.linalg.norm(dual))
        return Mixed(
            profile, D @ axes, covariance, np.linalg.norm(D, axis=1), gain, self.times, self.memory
        )

    def _split(self, D: Array, axes: Array, noise: float) -> Separation:
        parts, duals = zip(*(self._compound(j, D, axes, noise) for j in range(len(self.dual))))
        spectra = np.zeros((len(self.channels), axes.shape[1]))
        spectra[self.channels] = axes + self.spectra @ np.array([part.mixture for part in parts])
        gradient = np.array([np.outer(part.weights, dual) for part, dual in zip(parts, duals)])
        found = Separation(np.empty(0), gradient, [D @ axes, spectra], np.empty(0))
        return self._with_parts(found, list(parts), np.array(duals))

    def _with_parts(self, found: Separation, parts: list[Split], duals: Array) -> Separation:
        colour = np.ones(len(duals))
        if self.colour is not None:
            colour = np.diag(self._covariance(duals, 0)) / (np.vecdot(duals, duals) + 1e-300)
        return replace(
            found,
            profiles=np.transpose([part.profile for part in parts]),
            reliable=np.array([part.whole and part.distinct for part in parts]),
            areas=np.array([part.area for part in parts]),
            misfit=np.array([part.hidden + part.misfit for part in parts]),
            colour=colour * [part.slow for part in parts],
            baselines=np.transpose([part.baseline for part in parts]),
            located=np.array([part.located for part in parts]),
            noise=np.array([part.noise for part in parts]),
            shape_pvalues=np.array([part.shape_pvalue for part in parts]),
            fitted=np.array([part.fitted for part in parts]),
        )

    def _compound(self, j: int, D: Array, axes: Array, noise: float) -> tuple[Split, Array]:
        """One compound's peak, and the row that takes it from the channels."""
        peak, dual = self.shapes[j], self.dual[j]
        mixed = self._mixed(D, D @ dual, dual, axes, noise)
        if not dual.any() or (j >= self.n_analytes and not axes.size):
            profile, ones = mixed.profile, np.ones(len(D))
            return Split(profile, 0 * ones, ones, np.zeros(axes.shape[1]), profile.sum(), 0), dual
        part = peak_area.split(peak, mixed)
        n_summed = np.diff(peak.usual)[0] if peak.local else len(D)
        costly = part.weights @ part.weights > thresholds.COSTLY_OVERLAP**2 * n_summed
        if not axes.size or (part.distinct and not costly):
            part = peak_fit.refined(peak, mixed, part)
            return part, dual - axes @ part.mixture
        direct = selective_dual(self.spectra, j, axes, mixed.others, noise)
        if direct is not None:
            alone = _measured(peak, self._mixed(D, D @ direct, direct, axes[:, :0], noise))
            mixture = np.linalg.lstsq(mixed.others, mixed.profile - D @ direct)[0]
            return replace(alone, mixture=mixture), direct
        if not part.located:
            most = self._most_area(j, D, noise)
            if (most / 2) ** 2 < part.noise + part.hidden + part.misfit:
                # Nothing shows beside the neighbour, and at most this much can hide under it.
                part = peak_area.split(peak, mixed, elsewhere=True)
                part = replace(part, misfit=part.misfit + (most / 2) ** 2)
        part = peak_fit.refined(peak, mixed, part)
        return part, dual - axes @ part.mixture

    def _most_area(self, j: int, D: Array, noise: float) -> float:
        """The largest area that leaves no channel negative, or infinity if that says little."""
        spectrum, peak = self.spectra[:, j], self.shapes[j]
        rows = D[slice(*peak.usual)]
        if spectrum.min() < -thresholds.NEAR_COPY * spectrum.max() or not len(rows):
            return np.inf
        total, absorbs = rows.sum(axis=0), spectrum > thresholds.NEAR_COPY * spectrum.max()
        # The allowance is for noise, and for the error of the baseline and of the spectra.
        slack = thresholds.SURE * np.sqrt(noise * len(rows)) + thresholds.FOOT * total.max()
        most = np.min((np.maximum(total[absorbs], 0) + slack) / spectrum[absorbs])
        minor = most * np.linalg.norm(spectrum) < thresholds.MINOR_SHARE * np.linalg.norm(total)
        return float(most) if minor else np.inf


class TrilinearPeakRun(PeakRun, TrilinearRun):
    """Trilinearity removes the interferents, and the peak's shape only the baseline."""

    def _split(self, D: Array, axes: Array, noise: float) -> Separation:
        if not axes.size:
            return replace(super()._split(D, axes, noise), interferents=[])
        line = baseline.trend(np.arange(len(D)), self.shapes[0].n_terms)
        weighted, profiles, duals = self._unmix(baseline.beside(D, line), axes, noise)
        parts = [
            _measured(peak, self._mixed(D, profile, dual, axes[:, :0], noise))
            for peak, profile, dual in zip(self.shapes, profiles.T, duals)
        ]
        found = self._with_parts(weighted(np.array([p.weights for p in parts])), parts, duals)
        found.reliable &= ~self._may_have_moved(found.interferents)
        # The polynomial that was taken off first belongs to the baseline.
        return replace(found, baselines=found.baselines + line @ line.T @ D @ duals.T)

    def _may_have_moved(self, interferents: list[Array]) -> Array:
        """Which known compounds an interferent could be, with their bands moved a little.

        It must have nearly the compound's spectrum, and its apex where the compound elutes.
        """
        others = tensor.unit_columns(tensor.khatri_rao(interferents[1:])[self.channels])[0]
        cosines = np.abs(tensor.unit_columns(self.spectra)[0].T @ others)
        apexes = np.abs(interferents[0]).argmax(axis=0)
        start, stop = np.transpose([peak.usual for peak in self.shapes])[..., None]
        # This is the cosine of a Gaussian band that has moved as far as is usual in two modes.
        least = np.exp(-((FULL_WIDTH * thresholds.MOVED) ** 2) / 2)
        return np.any((cosines > least) & (start <= apexes) & (apexes < stop), axis=1)
