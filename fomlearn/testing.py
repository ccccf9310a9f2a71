"""Check that an estimator, yours or ours, keeps the promises that the figures rest on."""

import pickle
from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import Bunch

from fomlearn import montecarlo
from fomlearn._calibration.access import calibrated, intake_of
from fomlearn._core.records import Calibration, Wrapper
from fomlearn._core.typing import Array
from fomlearn._core.warnings import quietly
from fomlearn.base import BaseCalibrator, Capabilities

__all__ = ["check_calibrator"]

_N_DRAWS = 400


def check_calibrator(
    estimator: BaseCalibrator,
    X: Any = None,
    y: Any = None,
    signal_std: float | None = None,
    *,
    n_calibrations: int = 40,
    random_state: int = 0,
) -> None:
    """Raise an ``AssertionError`` that says what is wrong, unless the estimator passes.

    The checks are these:

    - Results have the shape of ``y``, and ``predict`` agrees with ``figures_of_merit``.
    - The standards are predicted as ``fit`` says in ``standards_``.
    - A sample's result does not depend on the other samples in the call.
    - Predicting changes neither the estimator nor the samples, and a pickled copy gives the same.
    - The sensitivity agrees with noise addition, unless it is NaN.
    - Samples that the model's ``check_samples`` refuses are refused, and ordinary ones are not.
    - Attributes that ``fit_model`` sets on ``self`` come from the fit to all standards.
    - All of that also holds with ``weighting="auto"`` under uneven noise, if the estimator has
      that parameter or leaves the errors to `BaseCalibrator`.
    - False positives, false negatives and coverage are as stated, over many calibrations.

    Parameters
    ----------
    estimator : BaseCalibrator
        It is cloned, not fitted.
    X, y : array-like, default=None
        Standards without noise, and their concentrations. The first analyte is tested. By
        default, 24 standards of one compound are simulated, shaped to suit the estimator.
    signal_std : float, default=None
        The white noise to add. By default it is 0.5% of the largest signal.
    n_calibrations : int, default=40
        More calibrations test the error rates more strictly.
    random_state : int, default=0

    Examples
    --------
    >>> from fomlearn import PLSRegressor
    >>> check_calibrator(PLSRegressor())
    """
    if not isinstance(estimator, BaseCalibrator):
        raise TypeError(
            f"{type(estimator).__name__} is no subclass of fomlearn.base.BaseCalibrator. To check "
            "another regressor or a pipeline, pass fomlearn.CalibratorCV(estimator)."
        )
    if (X is None) != (y is None):
        raise ValueError("Pass both X and y, or neither.")
    truth, y = _standards(estimator) if X is None else (np.asarray(X, float), np.asarray(y, float))
    std = 0.005 * float(np.nanmax(np.abs(truth))) if signal_std is None else signal_std
    rng = np.random.default_rng(random_state)
    some = truth[:: max(len(truth) // 4, 1)]
    standards, test = rng.normal(truth, std), rng.normal(some, std)
    with quietly():
        model = _check_shapes(estimator, standards, y, test)
        own = _check_attributes(estimator, model, standards, y)
        _check_fitted(model, standards, y, test, std, random_state)
        if "weighting" in estimator.get_params() or not own.brings_errors:
            uneven = std * np.resize([0.1, 2], truth.shape[-1])
            standards, test = rng.normal(truth, uneven), rng.normal(some, uneven)
            weighted = _weighted(estimator, standards, y, own.names)
            _check_fitted(weighted, standards, y, test, std / 10, random_state)
        _check_error_rates(estimator, truth, y, std, n_calibrations, random_state)


def _check_fitted(
    model: BaseCalibrator, X: Array, y: Array, test: Array, std: float, seed: int
) -> None:
    _check_refusals(model, test)
    _check_standards(model, X, y)
    _check_independence(model, test)
    _check_gradient(model, test[1:2], std, seed)


def _standards(estimator: BaseCalibrator) -> tuple[Array, Array]:
    y = signal = np.linspace(0, 1, 24)
    takes: Capabilities = estimator.capabilities
    for size in {1: (6,), 2: (24, 10)}.get(takes.min_modes, (24, *[6] * (takes.min_modes - 1))):
        width = 0.1 if size > 10 else 0.3
        signal = np.multiply.outer(
            signal, np.exp(-0.5 * (np.linspace(-0.5, 0.5, size) / width) ** 2)
        )
    return signal, y


def _expect(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def _alike(first: Any, second: Any) -> bool:
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    tolerance = 1e-9 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=1e-6, atol=tolerance, equal_nan=True)


def _check_shapes(estimator: BaseCalibrator, X: Array, y: Array, test: Array) -> BaseCalibrator:
    before = X.copy(), test.copy()
    for given in [y[:, None], y] if y.ndim == 1 else [y]:
        model = clone(estimator).fit(X, given)
        shape, figures = (len(test), *given.shape[1:]), model.figures_of_merit(test)
        for name, values in {"predict(X)": model.predict(test), **_fields(figures)}.items():
            _expect(values.shape == shape, f"{name} has shape {values.shape}, and not {shape}.")
        _expect(
            _alike(model.predict(test), figures.prediction),
            "predict and figures_of_merit give different predictions.",
        )
    _expect(all(map(_alike, before, (X, test))), "The estimator changed the caller's arrays.")
    return model


def _check_attributes(
    estimator: BaseCalibrator, model: BaseCalibrator, X: Array, y: Array
) -> Bunch:
    """The names that ``fit_model`` sets on ``self``, and whether it brings its own errors."""
    alone = clone(estimator)
    before = dict(vars(alone))
    found = alone.fit_model(intake_of(alone).standards(X, y, None, None, alone))
    for name, value in before.items():
        _expect(
            getattr(alone, name) is value,
            f"fit_model changed the parameter {name}. Keep what it learns in {name}_ instead.",
        )
    names = [name for name in vars(alone) if name not in before]
    for name in names:
        expected = getattr(alone, name)
        numbers = isinstance(expected, Real | np.ndarray)
        _expect(
            not numbers or _alike(np.asarray(expected), np.asarray(getattr(model, name))),
            f"Two fits to the same standards give different values of {name}. Seed the fit.",
        )
    return Bunch(names=names, brings_errors=isinstance(found, Calibration))


def _weighted(estimator: BaseCalibrator, X: Array, y: Array, names: list[str]) -> BaseCalibrator:
    model = clone(estimator)
    model.weighting = "auto"
    model.fit(X, y)
    lost = [name for name in names if not hasattr(model, name)]
    _expect(not lost, f"With weighting='auto', the attributes {lost} are missing.")
    return model


def _check_refusals(model: BaseCalibrator, test: Array) -> None:
    inner = calibrated(model).model
    while isinstance(inner, Wrapper):
        inner = inner.inner
    _expect(not _refuses(inner.check_samples, test, 0), "check_samples refuses ordinary samples.")
    size = np.nanmax(np.abs(test))
    for odd in (test + 1e6 * size, test - 1e6 * size, 0 * test):
        if _refuses(inner.check_samples, odd, 0):
            _expect(
                _refuses(model.predict, odd) and _refuses(model.figures_of_merit, odd),
                "A sample that check_samples refuses gets a result.",
            )


def _refuses(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        function(*arguments)
    except ValueError:
        return True
    return False


def _check_standards(model: BaseCalibrator, X: Array, y: Array) -> None:
    """A standard that was in the fit cannot be predicted far worse than one that was held out."""
    claimed, found = model.standards_.held_out - y, model.predict(X) - y
    claimed, found = (np.sqrt(np.mean(each**2, axis=0)) for each in (claimed, found))
    _expect(
        not np.any(found > 1.2 * claimed),
        f"fit reports errors of {claimed} in the standards, but predict misses them by {found}. "
        "Standards and test samples must take one route through the model.",
    )


def _fields(figures: Any) -> dict[str, Array]:
    return {field.name: getattr(figures, field.name) for field in fields(figures)}


def _check_independence(model: BaseCalibrator, test: Array) -> None:
    stored = pickle.dumps(model)
    together = _fields(model.figures_of_merit(test))
    _expect(pickle.dumps(model) == stored, "Predicting changed the estimator.")
    alone = [_fields(pickle.loads(stored).figures_of_merit(sample[None])) for sample in test]
    for name, values in together.items():
        _expect(
            _alike(values, np.concatenate([each[name] for each in alone])),
            f"A sample's {name} depends on the other samples in the call, or is lost in a pickle.",
        )


def _check_gradient(model: BaseCalibrator, sample: Array, std: float, seed: int) -> None:
    stated = model.figures_of_merit(sample).sensitivity.ravel()
    if np.isnan(stated).all():
        return
    found = montecarlo.sensitivity(model, sample, std / 10, _N_DRAWS, random_state=seed).ravel()
    _expect(
        np.all(np.abs(np.log(found / stated)) < 3.5 / np.sqrt(2 * _N_DRAWS)),
        f"The gradient gives a sensitivity of {stated}, but noise addition gives {found}.",
    )


def _check_error_rates(
    estimator: BaseCalibrator, X: Array, y: Array, std: float, n_calibrations: int, seed: int
) -> None:
    options = {"n_calibrations": n_calibrations, "random_state": seed}
    rates = montecarlo.error_rates(estimator, X, y, std, **options)  # type: ignore[arg-type]
    _expect(rates.flagged < 0.05, f"{rates.flagged:.0%} of ordinary samples are flagged.")
    for name, lowest, highest in (
        ("false_positive", 0.4 * estimator.alpha, 1.6 * estimator.alpha),
        ("false_negative", 0.4 * estimator.beta, 1.6 * estimator.beta),
        ("coverage", 0.90, 0.98),
    ):
        lower, upper = rates[f"{name}_interval"]
        _expect(
            lower <= highest and upper >= lowest,
            f"The {name.replace('_', ' ')} rate is {rates[name]:.1%}, and should lie between "
            f"{lowest:.1%} and {highest:.1%}.",
        )
