"""What ``weighting="auto"`` gains: against the lowest possible error, and on measured data."""

import warnings

import numpy as np
from sklearn.model_selection import GroupKFold

import fomlearn
from benchmarks.common import load, publish
from fomlearn import sensitivity
from fomlearn._solvers import tensor

SPECTRA = ("PLSRegressor", "PCRRegressor", "CLSRegressor")
ARRAYS = ("PARAFACCalibrator", "UPLSRBL", "NPLS")
MEASURED = ("metal_ions", "corn", "gasoline", "tetracycline", "bromhexine")


def _bands(size, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, size)[:, None] - centres) / width) ** 2)


def setting(name, noise):
    """The profiles of three compounds, and the noise per cell."""
    profiles = [_bands(100, [0.35, 0.55, 0.7], 0.12)]
    if name in ARRAYS:
        profiles = [_bands(24, [0.35, 0.55, 0.7], 0.12), _bands(20, [0.5, 0.3, 0.7], 0.15)]
    std = np.full([len(each) for each in profiles], 0.005)
    if noise == "uneven":  # it rises a hundredfold along the last mode
        std = std * np.geomspace(0.1, 10, std.shape[-1])
    if noise == "jagged":  # each channel has its own level, whatever its neighbours have
        std = std * np.exp(np.random.default_rng(0).normal(size=std.shape[-1]))
    return profiles, std


def simulate(name, noise, n_trials, n=30, proportional=0.0, **parameters):
    """Blanks' error over the bound, their median LOD, and the observed rates.

    With a ``proportional`` error the standards span three decades, from ten times the bound.
    """
    (profiles, std), rows = setting(name, noise), []
    bound = sensitivity.lowest_error(profiles, std)[0]
    top = 1e4 * bound if proportional else 1.0
    levels = np.repeat([0, 0.5 * top, 0.9 * top], [60, 20, 20])
    for seed in range(n_trials):
        rng = np.random.default_rng(seed)
        c = np.geomspace(0.001, 1, n) * top if proportional else rng.uniform(size=n)
        Y, truth = (np.column_stack([v, rng.uniform(size=(len(v), 2))]) for v in (c, levels))
        X, test = (
            rng.normal(tensor.compose([rng.normal(C, proportional * C), *profiles]), std)
            for C in (Y, truth)
        )
        if name == "UnivariateCalibrator":  # the best single signal, which only the truth gives
            dual = np.linalg.pinv(profiles[0] / std[:, None])[:1].T / std[:, None]
            X, test = X @ dual, test @ dual
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = getattr(fomlearn, name)(**parameters)
            found = model.fit(X, Y if name == "CLSRegressor" else Y[:, :1]).figures_of_merit(test)
        lower, upper = (end[:, 0] for end in found.interval())
        squares, covered = found.prediction[:60, 0] ** 2, (lower < levels) & (levels < upper)
        rates = found.detected[:60, 0].mean(), covered.mean(), found.outlier.mean()
        rows.append([squares.mean(), np.median(found.lod[:60, 0]), *rates])
    squares, lod, positives, coverage, flagged = np.transpose(rows)
    return {
        "error": np.sqrt(squares.mean()) / bound,
        "lod": np.median(lod),
        "false positives": positives.mean(),
        "coverage": coverage.mean(),
        "flagged": flagged.mean(),
    }


def _rates(found):
    return f"{found['false positives']:.1%}", f"{found['coverage']:.1%}"


def against_the_bound(n_trials):
    for noise in ("even", "uneven", "jagged"):
        for name in SPECTRA + ARRAYS if noise == "uneven" else ("PLSRegressor", "UPLSRBL"):
            plain, best = (simulate(name, noise, n_trials, weighting=w) for w in (None, "auto"))
            yield [name, noise, f"{plain['error']:.2f}", f"{best['error']:.2f}", *_rates(best)]


def against_the_line(n_trials):
    line = simulate("UnivariateCalibrator", "even", n_trials, proportional=0.02)["lod"]
    bounds = [
        sensitivity.lowest_error(*setting(name, "even"))[0] for name in (SPECTRA[0], ARRAYS[0])
    ]
    for name in SPECTRA + ARRAYS:
        reference = line * bounds[name in ARRAYS] / bounds[0]
        plain, best = (
            simulate(name, "even", n_trials, proportional=0.02, weighting=w) for w in (None, "auto")
        )
        ratios = (f"{each['lod'] / reference:.1f}" for each in (plain, best))
        yield [name, *ratios, *_rates(best)]


def held_out(data, name, weighting):
    """Per analyte the error in five outer folds, their coverage, and the weightings kept."""
    X, Y = data["X"].astype(float), data["Y"]
    groups, errors, covered, kept = data.get("mixture", np.arange(len(X))), [], [], set()
    for train, test in GroupKFold(5, shuffle=True, random_state=0).split(X, groups=groups):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = getattr(fomlearn, name)(weighting=weighting)
            found = model.fit(X[train], Y[train], groups=groups[train]).figures_of_merit(X[test])
        lower, upper = found.interval()
        errors.append(found.prediction - Y[test])
        covered.append((lower < Y[test]) & (Y[test] < upper))
        kept |= set(getattr(model, "weighting_", ()))
    return np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0)), np.concatenate(covered), kept


def measured():
    for source in MEASURED:
        for name in SPECTRA if source == "metal_ions" else SPECTRA[:2]:
            (plain, *_), (best, covered, kept) = (
                held_out(load(source), name, w) for w in (None, "auto")
            )
            gains = ", ".join(f"{each:.2f}" for each in plain / best)
            yield [source, name, gains, f"{covered.mean():.0%}", ", ".join(sorted(kept)) or "none"]


def main():
    from benchmarks.whole_runs import shifting_peaks

    rates = ["False positives", "Coverage"]
    runs = ["MCRALSCalibrator", "even, shifting peaks", *(f"{x:.2f}" for x in shifting_peaks())]
    header = ["Estimator", "Noise", "Unweighted", "Weighted", *rates]
    publish("weighting.md", "bound", header, [*against_the_bound(100), [*runs, "", ""]])
    header = ["Estimator", "Unweighted", "Weighted", *rates]
    publish("weighting.md", "proportional", header, list(against_the_line(100)))
    header = ["Data", "Estimator", "Error lower by, per analyte", "Coverage", "Kept in some fold"]
    publish("weighting.md", "measured", header, list(measured()))


if __name__ == "__main__":
    main()
