"""What sets one laboratory apart. The defaults are clean standards, and `draw` mixes the rest."""

from dataclasses import dataclass, fields

import numpy as np

from benchmarks.scenarios import FIRST_ORDER, MULTILINEAR, RUNS

LINE = "UnivariateCalibrator"
ESTIMATORS = (*FIRST_ORDER, *MULTILINEAR, *RUNS)


@dataclass(frozen=True)
class Laboratory:
    """Concentrations are shares of the top standard, and so are the errors."""

    estimator: str = LINE
    #: "pipeline" centres the signals first. "CalibratorCV" wraps the estimator, and "ridge" wraps
    #: ridge regression in its place.
    wrapper: str = ""

    #: The number of solutions, blanks included.
    standards: int = 12
    #: The levels are evenly spaced, or else in equal ratios over this many decades.
    decades: int = 0
    blanks: int = 1
    #: The concentration of every standard, in place of those two settings.
    levels: tuple = ()
    #: Each standard holds only one of three compounds. The samples are mixtures all the same.
    pure: bool = False
    #: How often each solution is read. A sample's readings are averaged.
    readings: int = 1
    #: The standards are dealt out over the days, and each sample has a new day.
    days: int = 1

    #: The error that the signal's noise causes in a blank.
    floor: float = 0.005
    #: Relative errors: of a solution's preparation, of one reading, and of a day's slope.
    preparation: float = 0.0
    injection: float = 0.0
    between_days: float = 0.0
    #: Each cell's variance grows with its signal, to this many times the floor's at the top.
    per_cell: float = 0.0
    #: The correlation of the noise in neighbouring channels.
    correlated: float = 0.0

    #: The step of rounding, and the smallest peak that is reported, in noise standard deviations.
    rounding: float = 0.0
    threshold: float = 0.0
    #: A reading without a peak is NaN, and not zero.
    as_nan: bool = False
    clipping: bool = False
    #: The concentration at which the strongest cell reaches the detector's ceiling.
    ceiling: float = np.inf

    weights: str = ""
    #: The samples' recovery, if an internal standard corrects it.
    recovery: float = 0.0
    signal_unit: float = 1.0
    unit: float = 1.0

    #: Faults that `draw` never adds: a square term, and one label that is this far off.
    bend: float = 0.0
    wrong_label: float = 0.0

    @property
    def is_sound(self):
        """Whether no warning is called for. Clipping one signal is the same as a threshold."""
        is_clipped = self.clipping and self.estimator != LINE
        return not (is_clipped or self.ceiling < np.inf or self.bend or self.wrong_label)

    def __str__(self):
        values = {each.name: (getattr(self, each.name), each.default) for each in fields(self)[1:]}
        changed = (
            f"{name} {value:.2g}" if isinstance(value, float) else f"{name} {value}"
            for name, (value, default) in values.items()
            if (value != default or name == "standards") and "unit" not in name
        )
        return ", ".join([self.estimator, *changed]).replace(" True", "").replace("_", " ")


def draw(seed):
    rng = np.random.default_rng(seed)

    def sometimes(chance, value, otherwise=0.0):
        return value if rng.random() < chance else otherwise

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def one_of(*options):
        return options[rng.integers(len(options))]

    # Lines are the commonest calibrations by far.
    name = one_of(*one_of(*[[LINE]] * 8, *[FIRST_ORDER[1:]] * 8, *[MULTILINEAR] * 3, RUNS))
    is_line, is_first_order = name == LINE, name in FIRST_ORDER
    wrapper = one_of("", "", "", "pipeline", one_of("CalibratorCV", "ridge") * is_first_order)
    n = int(rng.integers(6, 31))
    decades = one_of(0, 0, 2, 3)
    pure = not is_line and not decades and sometimes(0.15, True, False)
    # Every day needs at least three levels.
    days = sometimes(0.25 * (n >= 9 and not pure), int(min(rng.integers(3, 6), n // 3)), 1)
    threshold = sometimes(0.35 * is_line, between(1, 3))
    return Laboratory(
        estimator=name,
        wrapper=wrapper,
        standards=n,
        decades=decades,
        blanks=0 if pure else one_of(0, 1, 1, min(3, n - 5)),
        pure=pure,
        readings=sometimes(0.3, one_of(2, 3), 1),
        days=days,
        floor=10.0**-decades * between(0.03, 0.3) if decades else between(0.001, 0.01),
        preparation=sometimes(0.6, between(0.005, 0.05)),
        injection=sometimes(0.3, between(0.005, 0.03)),
        between_days=between(0.005, 0.04) * (days > 1),
        per_cell=sometimes(0.25, between(3, 100)),
        correlated=sometimes(0.3 * (not is_line), rng.uniform(0.5, 0.95)),
        rounding=sometimes(0.3, between(0.3, 2)),
        threshold=threshold,
        as_nan=bool(threshold) and wrapper != "ridge" and sometimes(0.5, True, False),
        clipping=not threshold and sometimes(0.1, True, False),
        ceiling=sometimes(0.07, rng.uniform(0.4, 0.8), np.inf),
        weights=one_of("", "", "1/x", "1/x2")
        if is_line
        else sometimes(0.2, one_of("1/x", "1/x2"), ""),
        recovery=sometimes(0.2 * is_first_order, rng.uniform(0.6, 1.1)),
        signal_unit=between(1e-3, 1e6),
        unit=between(1e-3, 1e3),
    )
