"""The upgrade of estimators that were stored in format 1."""

import re
from typing import Any

import numpy as np

from fomlearn._core.intake import Layout
from fomlearn._core.records import Linearization, Model
from fomlearn._core.storage import State, upgrades
from fomlearn._core.typing import Array
from fomlearn._interferents.counting import Usual
from fomlearn._interferents.resolution import Search
from fomlearn._models.direct import Design, DirectModel
from fomlearn._models.inverse import InverseModel
from fomlearn._models.latent import Regression
from fomlearn._models.line import LineModel
from fomlearn._models.multilinear import Signals
from fomlearn._models.multiway import MultiwayModel, clean_blanks, most_interferents
from fomlearn._models.multiway_pls import MultiwayPLSModel
from fomlearn._models.parafac import PARAFACModel
from fomlearn._persistence.format_1_runs.model import Format1RunModel, from_format_1
from fomlearn._solvers.line import Line
from fomlearn._uncertainty.constant_variance import Scatter
from fomlearn._uncertainty.error_model import ErrorModel
from fomlearn._uncertainty.variance_function import VarianceFunction

_FORMAT_1_FIELDS = re.compile(
    "_(axis|centre|errors|flat_y|has_background|inverse_gram|lines|measured|models|residual_floor"
    "|residual_limit|sample_shape|shapes|signal|spectra|standards|weights|x_mean|x_scale|y_scale)$"
)


@upgrades("estimator", version=1)
def _upgrade_estimator(state: State) -> State:
    kept = {key: value for key, value in state.items() if not _FORMAT_1_FIELDS.match(key)}
    return kept | (_from_format_1(state) if "_errors" in state else {})


def _from_format_1(old: State) -> State:
    """Format 1 kept the model in dictionaries on the estimator."""
    errors, layout = old["_errors"], Layout(old["_sample_shape"], old["_flat_y"])
    model = _multiway_model(old) if "_standards" in old else _first_order_model(old)
    observed = resolved = Scatter(errors.variance, errors.dof)
    blanks = Linearization.of_blanks(errors.gradient, errors.blank_leverage)
    if isinstance(model, MultiwayModel | Format1RunModel):
        blanks = clean_blanks(model, errors.blank_leverage)
    if isinstance(model, MultiwayPLSModel):
        resolved = Scatter(*np.transpose([each.resolved[:2] for each in old["_models"]]))
    growth = model.functions if isinstance(model, LineModel) else ()
    noise = errors.residual_variance, errors.residual_dof, errors.inflation
    return {
        "_model": model,
        "_errors": ErrorModel(
            observed, resolved, blanks, *noise, _bounds(old), _level_lines(old), growth
        ),
        "_layout": layout,
        "h0_min_": layout.like_y(errors.blank_leverage[:, 0]),
        "h0_max_": layout.like_y(errors.blank_leverage[:, 1]),
        "variance_grows_": layout.like_y([bool(each) for each in growth] or 0 * errors.dof > 0),
        "error_dof_": layout.like_y(errors.dof),
    }


def _level_lines(old: State) -> list[Line]:
    """Per analyte, a line that has the leverage of its concentrations in the standards."""
    if "_lines" in old:
        return [_rebuilt(Line, line) for line in old["_lines"]]
    if "_models" in old:
        moments = [(m.y_mean, m.y_loadings @ m.y_loadings, m.mean_leverage) for m in old["_models"]]
    else:
        gram, scale = np.linalg.pinv(old["_inverse_gram"], hermitian=True), old["_y_scale"]
        n, sums = (gram[-1, -1], gram[-1, :-1]) if old["_has_background"] else (np.inf, 0 * scale)
        spread = (np.diag(gram)[: len(scale)] - sums**2 / n) * scale**2
        moments = [(mean, each, 1 / n) for mean, each in zip(sums / n * scale, spread)]
    return [Line(1.0, 0.0, *each, 0.0, 0.0) for each in moments]


def _bounds(old: State) -> Array:
    """The concentrations beyond which a result is surely extrapolated.

    Format 1 did not keep the standards' range, but none can lie further from their mean than the
    root of their sum of squares. For a line weighted towards zero there is no such bound.
    """
    if "_y_scale" in old:
        return np.outer([-0.25, 1.25], old["_y_scale"])
    mean, reach = np.transpose([(a.c_mean, np.sqrt(a.spread)) for a in _level_lines(old)])
    if "_axis" in old:
        reach = np.where([_profile(line) is None for line in old["_lines"]], reach, np.inf)
    lowest = np.where(mean - reach < (mean + reach) / 3, np.minimum(mean - reach, 0), mean - reach)
    return np.array([lowest - reach / 2, mean + 1.5 * reach])


def _profile(line: State) -> VarianceFunction | None:
    """The noise of a line of format 1, which had stated weights or a variance of 1 + g c^2."""
    if line["table"] is not None:
        levels, variances = line["table"]
        ends = np.append(levels, 2 * abs(levels[-1])), np.append(variances, variances[-1])
        return VarianceFunction.of_own(*ends, sets_loq=False)
    if not line["growth"]:
        return None
    levels = np.append(0, np.geomspace(1e-3, 1e7, 6000)) / np.sqrt(line["growth"])
    own = 1 + line["growth"] * levels**2
    shares = np.column_stack([1 / own, 1 - 1 / own])
    dof = np.clip(1 / np.vecdot(shares @ line["information"], shares), 1 / line["dof"], 1)
    return VarianceFunction.of_own(levels, own, dof, sets_loq=False)


def _rebuilt(kind: Any, old: State, **renamed: str) -> Any:
    """A record from the dictionary that held its fields. A newer field gets its default."""
    names = kind.__dataclass_fields__
    return kind(*(old.get(renamed.get(name, name), getattr(kind, name, None)) for name in names))


def _first_order_model(old: State) -> Model:
    coef = old["_errors"].gradient
    if "_axis" in old:
        lines = [_rebuilt(Line, line) for line in old["_lines"]]
        growth = [_profile(line) for line in old["_lines"]]
        return LineModel(lines, old["_centre"], old["_axis"], old["_residual_limit"], growth)
    if "_y_scale" in old:
        design = Design(old["_y_scale"], old["_has_background"])
        fitted = old["_inverse_gram"], old["spectra_"], old["background_"], coef, old["_weights"]
        limits = old["_residual_limit"], old["_residual_floor"]
        return DirectModel(design, *fitted, *limits, not old["_errors"].residual_dof)
    regressions = [_rebuilt(Regression, each) for each in old["_models"]]
    bounds = np.transpose([(each.residual_limit, each.leverage_limit) for each in old["_models"]])
    return InverseModel(regressions, old["_x_mean"], old["_x_scale"], coef, *bounds)


def _multiway_model(old: State) -> Model:
    errors, shape, runs = old["_errors"], old["_sample_shape"], "_spectra" in old
    usual = {**old["_standards"], "structured": bool(old["_standards"]["structured"])}
    search = Search(None, most_interferents(shape, runs), old["max_iter"], old["tol"])
    validated = bool(np.all(errors.dof > 0))
    shared = (
        search,
        _rebuilt(Usual, usual, largest_energy="largest_signal"),
        validated,
        errors.gradient,
    )
    lines = [_rebuilt(Line, line) for line in old.get("_lines", ())]
    if runs:
        return from_format_1(old, shared, lines)
    signals = _rebuilt(Signals, old["_signal"], measured="known")
    if lines:
        return PARAFACModel(*shared, signals.measured, signals, lines)
    regressions = [_rebuilt(Regression, each) for each in old["_models"]]
    scores, plain = zip(*((each.basis_scores, each.plain) for each in old["_models"]))
    latent = regressions, old["_x_mean"], list(scores), np.array(plain)
    return MultiwayPLSModel(*shared, signals.measured, signals, *latent)
