"""What the decompositions share: constraints, and a calibration line per analyte."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, check_random_state

from fomlearn._estimators.base import calibration_errors
from fomlearn._estimators.multiway import MultiwayCalibrator
from fomlearn._figures.uncertainty import residual_variance
from fomlearn._solvers import cp, tensor
from fomlearn._solvers.line import fit_line, line_leverage
from fomlearn._solvers.resolution import Resolved
from fomlearn._typing import Array
from fomlearn._validation import check_count, proportional_sets, warn
from fomlearn.exceptions import AmbiguityWarning, ModelWarning

DECOMPOSITION_PARAMETERS = """\
n_components : int or "auto", default="auto"
        Compounds in the standards, analytes or not.
    fit_intercept : bool, default=True
        False forces each line of score against concentration through zero, and works from a
        single standard.
    known_spectra : array-like of shape (n_analytes, size of the last mode), default=None
        Fixes the analytes' profiles in the last mode, and so says which component is which. A
        row of NaN leaves that analyte free.
    random_state : int, RandomState or None, default=0
        Seeds random starts, where any are needed."""

DECOMPOSITION_ATTRIBUTES = """\
n_components_ : int
        Components in use: the analytes first, in the order of ``y``, then the rest by size.
    profiles_ : list of ndarray
        A matrix per mode of a sample, with one unit column per component.
    scores_ : ndarray of shape (n_standards, n_components)
        Amount of each component in each standard.
    line_slope_, line_intercept_ : float or ndarray of shape (n_analytes,)
        The pseudo-univariate line of score against concentration.
    lack_of_fit_ : float
        Norm of the residuals, in percent of the norm of the standards.
    n_iter_ : int"""


class DecompositionCalibrator(MultiwayCalibrator):
    """Base of PARAFAC, PARAFAC2, augmented PARAFAC and MCR-ALS."""

    _separating_remedy = (
        "Components go to them in the order of their peaks along the first mode, and the profiles "
        "may be mixed. Pass known_spectra to say which is which."
    )
    _doc_parts: tuple[tuple[str, str], ...] = (
        ("decomposition parameters", DECOMPOSITION_PARAMETERS),
        ("decomposition attributes", DECOMPOSITION_ATTRIBUTES),
    )

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_interferents: int | str = "auto",
        non_negative: Any = False,
        unimodal: Any = False,
        fit_intercept: bool = True,
        known_spectra: Any = None,
        sample_shape: Any = None,
        signal_std: Any = None,
        reference_std: Any = 0.0,
        alpha: float = 0.05,
        beta: float = 0.05,
        max_iter: int = 500,
        tol: float = 1e-8,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.n_interferents = n_interferents
        self.non_negative = non_negative
        self.unimodal = unimodal
        self.fit_intercept = fit_intercept
        self.known_spectra = known_spectra
        self.sample_shape = sample_shape
        self.signal_std = signal_std
        self.reference_std = reference_std
        self.alpha = alpha
        self.beta = beta
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))

    def _modes(self, name: str, when_true: range) -> list[bool]:
        """A constraint as one flag per mode of a sample."""
        value, n_modes = getattr(self, name), len(self._sample_shape)
        if value is None or isinstance(value, bool | np.bool_):
            return [bool(value) and mode in when_true for mode in range(n_modes)]
        modes = np.atleast_1d(value)
        if modes.dtype == bool and modes.shape == (n_modes,):
            return list(modes)
        if modes.size and (modes.dtype.kind not in "iu" or not set(modes) <= set(range(n_modes))):
            raise ValueError(
                f"{name} must be True, False or a list of a sample's modes, from 0 to "
                f"{n_modes - 1}; got {value!r}."
            )
        return [mode in modes for mode in range(n_modes)]

    def _known(self) -> dict[int, Array]:
        if self.known_spectra is None:
            return {}
        spectra = np.atleast_2d(np.asarray(self.known_spectra, dtype=float))
        expected = (len(self.analytes_), self._sample_shape[-1])
        given = ~np.isnan(spectra).all(axis=1)
        usable = np.isfinite(spectra[given]).all() and spectra[given].any(axis=1).all()
        if spectra.shape != expected or not usable:
            raise ValueError(
                f"known_spectra must have shape {expected}, a row per analyte that is either a "
                f"finite spectrum or all NaN; got shape {spectra.shape}."
            )
        return {int(i): spectra[i] for i in np.flatnonzero(given)}

    def _wanted_components(self, most: int, extra: int = 0) -> tuple[int | None, int]:
        """The count that was asked for, if any, and the fewest that can do."""
        wanted, fewest = (
            check_count(self.n_components, "n_components", 1),
            len(self.analytes_) + extra,
        )
        if wanted and wanted < fewest:
            raise ValueError(
                f"n_components={wanted} is too few: every analyte and background needs one, so "
                f"at least {fewest}."
            )
        if (wanted or fewest) > most:
            raise ValueError(
                f"{wanted or fewest} components are more than samples of shape "
                f"{self._sample_shape} (n_features={self.n_features_in_}) can resolve: the upper "
                f"bound is {most}. Lower n_components, or use 'auto'."
            )
        return wanted, fewest

    def _supported(self, wanted: int, fewest: int, above_noise: int, exact_rank: int) -> int:
        """Warn of components that the data do not hold, and drop those that cannot be fitted."""
        used = max(min(wanted, exact_rank), fewest)
        if max(above_noise, fewest) < wanted:
            warn(
                f"n_components={wanted} is more than the {above_noise} that stand above the noise"
                f"{f', so {used} are used' if used < wanted else ''}. A spare component can take "
                "up analyte: lower n_components, or use 'auto'.",
                ModelWarning,
            )
        return used

    def _line_errors(self, scores: Array, Y: Array) -> Array:
        """One minus r^2, for each analyte (rows) against each component's scores (columns)."""
        centre = bool(self.fit_intercept)
        unit_y, unit_scores = (
            tensor.unit_columns(M - centre * M.mean(axis=0))[0] for M in (Y, scores)
        )
        return np.maximum(1 - (unit_y.T @ unit_scores) ** 2, 0)

    def _match(self, scores: Array, first_mode: Array, Y: Array, known: dict[int, Array]) -> Array:
        """The order of components that puts each analyte's in its place, and the rest by size."""
        size = np.linalg.norm(scores, axis=0)
        cost = self._line_errors(scores, Y) - 1e-9 * size / max(size.max(), 1e-300)
        for i in known:
            cost[i, :], cost[:, i], cost[i, i] = 10, 10, 0
        matched = linear_sum_assignment(cost)[1]
        for members in proportional_sets(Y):
            free = [i for i in members if i not in known]
            apex = np.abs(first_mode[:, matched[free]]).argmax(axis=0)
            matched[free] = matched[free][np.argsort(apex, kind="stable")]
        return np.array([*matched, *(c for c in np.argsort(-size) if c not in matched)])

    def _check_decomposition(self, found: cp.Decomposition, total: float) -> None:
        self.n_components_, self.n_iter_ = found.factors[0].shape[1], found.n_iter
        self.lack_of_fit_ = float(100 * np.sqrt(found.rss / total))
        if not found.converged:
            warn(
                f"The decomposition did not converge in {self.max_iter} iterations. Raise max_iter "
                "or tol, or lower n_components.",
                ConvergenceWarning,
            )
        if cp.is_degenerate(found.factors):
            warn(
                "Two components nearly cancel, so the solution is degenerate. Lower n_components, "
                "or set non_negative=True.",
                ModelWarning,
            )

    def _without_dead(self, found: cp.Decomposition) -> None:
        """Drop components that the constraints have made zero."""
        alive = cp.alive(found.factors)
        if alive.sum() < len(self.analytes_):
            raise ValueError(
                f"Under the constraints only {alive.sum()} components are not zero, fewer than "
                "the analytes. Set non_negative=False if the signals can be negative."
            )
        if not alive.all():
            warn(
                f"{np.sum(~alive)} component(s) became zero under the constraints and were "
                f"dropped. Lower n_components to {alive.sum()}, or relax non_negative.",
                ModelWarning,
            )
            found.factors = [factor[:, alive] for factor in found.factors]

    def _fit_lines(
        self,
        scores: Array,
        Y: Array,
        groups: Array | None,
        cost: Array,
        dual: Array,
        unit_size: Any = 1.0,
        spent: Any = 0,
    ) -> Bunch:
        """Calibrate the first columns of ``scores``.

        ``dual`` holds those scores' gradients in a typical standard, ``cost`` each standard's
        variance relative to that, and ``spent`` any further parameters that each score took.
        """
        self._lines, variance, dof = [], [], []
        intercept, unexplained = bool(self.fit_intercept), self._line_errors(scores, Y)
        spent = np.broadcast_to(spent, Y.shape[1])
        for i, (c, name, extra) in enumerate(zip(Y.T, self.analytes_, spent)):
            line = fit_line(c, scores[:, i], 1 / cost[:, i], intercept)
            if not line["slope"]:
                raise ValueError(f"No component varies with analyte '{name}'. Check X and y.")
            residual = scores[:, i] - line["intercept"] - line["slope"] * c
            spread, free = residual_variance(
                residual / np.sqrt(cost[:, i]), groups, 1 + intercept + extra
            )
            self._lines.append(line)
            variance.append(spread * (1 + extra / len(c)) / line["slope"] ** 2)
            dof.append(free if line["dof"] - extra >= 2 else 0)
            if unexplained[i, i] > 0.1:
                warn(
                    f"No component follows analyte '{name}' well (r^2 = "
                    f"{1 - unexplained[i, i]:.2f}). Check y and n_components.",
                    ModelWarning,
                )
            rivals = unexplained[i, Y.shape[1] :]
            if np.any(rivals <= 2 * unexplained[i, i] + 1e-12) and i not in self._known():
                warn(
                    f"More than one component follows analyte '{name}', so it may be split or "
                    "mistaken. Lower n_components, vary the standards, or pass known_spectra.",
                    AmbiguityWarning,
                )
        slope, offset = (
            np.array([line[key] for line in self._lines]) for key in ("slope", "intercept")
        )
        self.scores_ = scores
        self.line_slope_, self.line_intercept_ = self._like_y(slope), self._like_y(offset)
        blank = np.array([line_leverage(line, 0.0) for line in self._lines])
        return calibration_errors(
            gradient=(dual.T / slope).T,
            blank_leverage=np.column_stack([blank, blank]),
            variance=variance,
            dof=dof,
            residual_variance=self._standards["variance"],
            residual_dof=self._standards["dof"],
            in_sample=(scores[:, : len(slope)] - offset) / slope - Y,
            unit_signal=np.abs(slope) * unit_size,
        )

    def _read_out(self, X: Array, group: Resolved) -> tuple[Array, Array, Array]:
        scores = group.amounts[:, : len(self._lines)]
        prediction = (scores - self.line_intercept_) / self.line_slope_
        leverage = np.column_stack(list(map(line_leverage, self._lines, prediction.T)))
        return prediction, leverage, self._errors.blank_leverage[:, 0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it needs data with chemical structure
        return tags
