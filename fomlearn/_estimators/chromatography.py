"""The base of the models that let elution profiles differ from run to run."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from fomlearn._estimators.decomposition import DecompositionCalibrator
from fomlearn._figures.noise import squared_norm
from fomlearn._figures.uncertainty import Linearization
from fomlearn._solvers import ambiguity, cp, mcr, peaks, rank, subspace, tensor
from fomlearn._solvers.resolution import Resolved
from fomlearn._solvers.runs import Run, Separation
from fomlearn._typing import Array
from fomlearn._validation import Samples, proportional_sets

RUN_ATTRIBUTES = """\
elution_profiles_ : list of ndarray of shape (run length, n_components)
        Each standard's elution profiles. ``profiles_[0]`` holds them stacked, with unit columns."""


class RunCalibrator(DecompositionCalibrator):
    """A subclass decomposes the standards, stacked along time.

    A score is the area under an elution profile. Those profiles come from an unconstrained
    projection on the resolved spectra, since constraints rectify noise and so lift blanks.
    """

    _ragged = True
    _n_modes = 2
    _doc_parts = (("run attributes", RUN_ATTRIBUTES),)

    def _decompose(
        self, D: Array, mask: Array | None, rules: cp.Constraints, count: int, Y: Array
    ) -> cp.Decomposition:
        raise NotImplementedError

    def _n_background(self) -> int:
        return 0

    def _most_interferents(self) -> int:
        return max(min(self._sample_shape[0] - 2, int(np.prod(self._sample_shape[1:])) - 2), 0)

    def _fit(self, X: Samples, Y: Array, groups: Array | None) -> Bunch:
        lengths = np.array([len(run) for run in X])
        stacked = np.concatenate(X) if isinstance(X, list) else X.reshape(-1, *X.shape[2:])
        D, mask = tensor.split_missing(stacked)
        rules = cp.Constraints(
            self._modes("non_negative", range(D.ndim)),
            self._modes("unimodal", range(1)),
            self._known(),
            lengths,
        )
        count = self._count_components(D, mask, lengths)
        found = self._decompose(D, mask, rules, count, Y)
        self._without_dead(found)
        self._check_decomposition(found, tensor.total(D))
        found.factors = self._in_order(found.factors, lengths, Y)
        self.elution_profiles_ = np.split(found.factors[0], np.cumsum(lengths)[:-1])
        self.profiles_ = [tensor.unit_columns(found.factors[0])[0], *found.factors[1:]]
        self._spectra = self._working_spectra(D, mask, found.factors)
        self._measured = ~np.isnan(stacked).reshape(len(D), -1).all(axis=0)

        profiles, left, norms = [], [], []
        for sample in X:
            run = Run(self._flatten(sample), self._spectra, 0)
            profiles.append(run.separate(0).profiles)
            left.append(run.residuals(0))
            if np.isnan(sample).any():
                gradient = run.separate(0).gradient
                gram = np.einsum("atc,btc->ab", gradient, gradient)
            else:
                gram = len(sample) * run.dual @ run.dual.T
            norms.append(gram)
        self._remember_residuals(rank.Residuals.joined(left))
        areas = np.array([profile.sum(axis=0) for profile in profiles])
        mixing = self._cross_talk(areas, Y, np.mean(norms, axis=0))
        self._spectra = self._spectra @ np.linalg.inv(mixing)
        profiles = [profile @ mixing.T for profile in profiles]
        self._inverse_gram = tensor.inverse_gram(np.concatenate(profiles))
        self._shapes = [
            peaks.describe_peak([profile[:, j] for profile in profiles], bool(self.fit_intercept))
            for j in range(self.n_components_)
        ]

        k, length = Y.shape[1], int(np.median(lengths))
        self._sample_shape = (length, *D.shape[1:])
        dual = np.linalg.pinv(self._spectra * self._measured[:, None], rtol=1e-10)[:k]
        dual = np.repeat(dual[:, None], length, axis=1).reshape(k, *self._sample_shape)
        cost = np.einsum("ab,nbc,ac->na", mixing[:k], norms, mixing[:k]) / squared_norm(dual[None])
        unit_size = np.linalg.norm(self._spectra[:, :k], axis=0) / np.sqrt(length)
        spent = np.count_nonzero(mixing[:k], axis=1) - 1
        return self._fit_lines(areas @ mixing.T, Y, groups, cost, dual, unit_size, spent)

    def _working_spectra(self, D: Array, mask: Array | None, factors: list[Array]) -> Array:
        """The resolved spectra, freed of their constraints so that they span the signals.

        Clipping at zero lifts a spectrum's tails, and with an interferent that would bias areas.
        """
        return cp.alternate(D, mask, factors, None, 10, 1e-3).factors[1]

    def _count_components(self, D: Array, mask: Array | None, lengths: Array) -> int:
        flat = D.reshape(len(D), -1)
        wanted, fewest = self._wanted_components(min(flat.shape), self._n_background())
        self._check_length(int(lengths.min()), wanted or fewest, int(lengths.argmin()))
        most = max(min(wanted or 12, int(lengths.min())), fewest)
        if mask is not None:
            flat = subspace.complete(np.where(mask, D, np.nan).reshape(flat.shape), most)
        values = tensor.leading_energies(flat, most + 2)
        above_noise = rank.count_above_noise(values, flat.shape)
        if wanted:
            exact = int(np.sum(values[: most + 1] > 1e-13 * values[0]))
            return self._supported(wanted, fewest, above_noise, exact)
        # If the list ends in white noise, even the weakest component before it is real.
        clean = above_noise <= min(len(values) - 4, rank.count_before_gap(values, flat.shape) + 2)
        count = above_noise if clean else rank.count_compounds(values, flat.shape)
        return int(np.clip(count, fewest, most))

    def _check_length(self, length: int, count: int, run: int) -> None:
        if length < count:
            raise ValueError(
                f"Run {run} has {length} time point(s), fewer than the {count} components. Remove "
                "that run, widen the time window, or lower n_components."
            )

    def _check_block(self, X: Array, rows: slice) -> Array:
        self._check_length(X.shape[1], self.n_components_, rows.start)
        return super()._check_block(X, rows)

    def _in_order(self, factors: list[Array], lengths: Array, Y: Array) -> list[Array]:
        runs = np.split(factors[0], np.cumsum(lengths)[:-1])
        summed = np.zeros((lengths.max(), factors[0].shape[1]))
        for run in runs:
            summed[: len(run)] += run
        order = self._match(np.array([run.sum(axis=0) for run in runs]), summed, Y, self._known())
        return [factor[:, order] for factor in factors]

    def _cross_talk(self, areas: Array, Y: Array, covariance: Array) -> Array:
        """The mixtures of components' areas that are free of the other compounds.

        Constraints leave some rotation open, so an analyte's area can hold a little of another
        compound's. Where the standards vary independently, they show how much.
        """
        (n, count), centre = areas.shape, bool(self.fit_intercept)
        mixing = np.eye(count)
        if count == 1 or n - count - centre < 3 or proportional_sets(Y):
            return mixing
        centred = areas - centre * areas.mean(axis=0)
        unit, size = tensor.unit_columns(centred)
        own = size**2 / np.diag(tensor.solve_psd(unit.T @ unit, np.eye(count), 1e-12))
        noise = n * self._standards["variance"] * np.diag(covariance)
        independent = (own > 30 * noise) & (own > 1e-3 * size**2)
        for i, y in enumerate((Y - centre * Y.mean(axis=0)).T):
            others = np.flatnonzero(independent & (np.arange(count) != i))
            if not (independent[i] and others.size):
                continue
            design = np.column_stack([y / np.linalg.norm(y), unit[:, others]])
            found = np.linalg.lstsq(design, unit[:, i])[0]
            rss, free = np.sum((unit[:, i] - design @ found) ** 2), n - len(found) - centre
            gain = np.sum((unit[:, i] - design[:, 0] * (design[:, 0] @ unit[:, i])) ** 2) - rss
            if gain / others.size > special.fdtri(others.size, free, 0.95) * rss / free:
                mixing[i, others] = -found[1:] * size[i] / size[others]
        return mixing if np.linalg.cond(mixing) < 1e3 else np.eye(count)

    # Test runs

    def _flatten(self, sample: Array) -> Array:
        flat = sample.reshape(len(sample), -1)
        return flat if self._measured.all() else np.where(self._measured, flat, np.nan)

    def _known_cells(self) -> Array:
        return self._measured.reshape(self._sample_shape[1:])

    def _run(self, sample: Array, most: int) -> Run:
        return Run(self._flatten(sample), self._spectra, most, self._shapes)

    def _separate(self, sample: Array) -> tuple[Separation, rank.Residuals]:
        wanted, most = self._counts()
        run, k = self._run(sample, 0 if wanted == 0 else most), len(self.analytes_)
        run.inverse_gram = self._inverse_gram

        def cost(count: int, _: Array) -> Array:
            found = run.separate(count)
            ratio = tensor.energy(found.gradient[:k]) / tensor.energy(run.separate(0).gradient[:k])
            return np.sqrt([np.mean(ratio)])

        if wanted is None:
            usual = self._usual_residuals()
            counts = rank.count_interferents(
                usual, 1, run.most, lambda r, _: run.residuals(r), cost
            )
            wanted = int(counts[0])
        wanted = min(wanted, run.most)
        return run.separate(wanted), run.residuals(wanted)

    def _group(self, row: int, sample: Array, found: Separation, left: rank.Residuals) -> Resolved:
        k, shape = len(self.analytes_), sample.shape
        measured: Any = ~np.isnan(self._flatten(sample)).all(axis=1)
        noise = np.sqrt(tensor.energy(found.gradient) / len(sample) * left.variance)
        # Noise that is correlated between channels is larger in a profile than white noise.
        steps = np.diff(found.profiles, axis=0, prepend=found.profiles[:1])
        noise = np.maximum(noise, np.median(np.abs(steps), axis=0))
        whole = [
            peaks.is_whole(peak, profile, measured, std) and peaks.is_alone(peak, profile, std)
            for peak, profile, std in zip(self._shapes[:k], found.profiles.T, noise)
        ]
        gradient = found.gradient[:k] / np.reshape(self.line_slope_, (-1, 1, 1))
        factors = found.interferents or [np.empty((size, 0)) for size in shape]
        return Resolved(
            np.array([row]),
            found.profiles.sum(axis=0)[None],
            gradient.reshape(1, k, *shape),
            left,
            np.array([found.converged]),
            [factor[None] for factor in factors],
            (found.reliable[:k] & whole)[None],
            found.profiles,
        )

    def _resolve(self, X: Array) -> list[Resolved]:
        return [self._group(i, run, *self._separate(run)) for i, run in enumerate(X)]

    def _assemble(self, X: Array, groups: list[Resolved]) -> Linearization:
        linear = super()._assemble(X, groups)
        linear.signal_scale = np.sqrt(self._sample_shape[0] / X.shape[1])
        return linear

    def elution_profiles(self, X: Any) -> list[Array]:
        """Per test run, the calibrated compounds' profiles: (run length, n_components)."""
        return [run for block in self._over_blocks(_elution_block, X) for run in block]


class BilinearRunCalibrator(RunCalibrator):
    """Runs that are matrices, where an interferent leaves the areas ambiguous."""

    def _linearize_fully(self, X: Array) -> Linearization:
        groups = self._resolve(X)
        linear = self._assemble(X, groups)
        ranges = np.array([self._ambiguity(group) for group in groups])
        ranges /= np.abs(np.reshape(self.line_slope_, (-1, 1)))
        linear.bounds = linear.prediction - ranges[..., 0], linear.prediction + ranges[..., 1]
        return linear

    def _ambiguity(self, group: Resolved) -> Array:
        """Per analyte, how much less and more area the constraints allow."""
        k, factors = len(self.analytes_), [factor[0] for factor in group.factors]
        if not factors[0].size:
            return np.zeros((k, 2))
        assert group.profiles is not None
        spectra = mcr.recognisable(factors)[1]
        elution = factors[0] @ (np.linalg.pinv(spectra) @ factors[1]).T
        noise = float(np.sqrt(group.left.rss[0] / group.left.dof[0]))
        dual = np.linalg.pinv(np.column_stack([self._spectra, spectra]), rtol=1e-10)
        return np.array(
            [
                ambiguity.area_range(
                    group.profiles[:, i],
                    self._spectra[:, i],
                    [elution, spectra],
                    (noise * float(np.linalg.norm(dual[i])), noise),
                    *self._ambiguity_rules(),
                )
                for i in range(k)
            ]
        )

    def _ambiguity_rules(self) -> tuple[bool, bool]:
        return all(self._modes("non_negative", range(2))), self._modes("unimodal", range(1))[0]

    def ambiguity_range(self, X: Any) -> tuple[Array, Array]:
        """The lowest and highest concentration that fit equally well under the constraints.

        Without interferents both equal the prediction. With them, the prediction is the point in
        this range where the analyte's peak has the standards' shape.

        Returns
        -------
        lower, upper : ndarray shaped like ``predict(X)``
        """
        lower, upper = map(np.concatenate, zip(*self._over_blocks(_bounds_block, X)))
        return self._like_y(lower, axis=1), self._like_y(upper, axis=1)


def _elution_block(model: RunCalibrator, X: Array, rows: slice) -> list[Array]:
    return [model._separate(run)[0].profiles for run in model._check_block(X, rows)]


def _bounds_block(model: BilinearRunCalibrator, X: Array, rows: slice) -> Any:
    return model._linearize_fully(model._check_block(X, rows)).bounds
