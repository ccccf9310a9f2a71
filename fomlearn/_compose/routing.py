"""Hand ``groups`` and ``sample_weight`` to the parts of another estimator that take them."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from sklearn import config_context, get_config
from sklearn.base import clone, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter


def routing_of(model: Any) -> Any:
    """What a model asks for under scikit-learn's metadata routing. None if it cannot route."""
    # With routing switched off, RidgeCV's routing refers to itself without end.
    with config_context(enable_metadata_routing=True):
        try:
            return get_routing_for_object(model)
        except NotImplementedError:
            return None


def fit_clone(
    model: Any,
    X: Any,
    y: Any,
    groups: Any = None,
    weights: Any = None,
    metadata: Mapping[str, Any] | None = None,
    days: Any = None,
) -> Any:
    """As `fit_routed`, for a clone."""
    return fit_routed(clone(model), X, y, groups, weights, metadata, days)


def fit_routed(
    model: Any,
    X: Any,
    y: Any,
    groups: Any,
    weights: Any,
    metadata: Mapping[str, Any] | None,
    days: Any,
) -> Any:
    """Fit a model that belongs to us, and not to the user, on a copy of X.

    ``groups`` and ``days`` reach every part that asks for them, and the weights reach the
    regressors that make the prediction. ``metadata`` holds further arguments, as the model's own
    ``fit`` takes them.
    """
    X, arguments = copy.deepcopy(X), dict(metadata or {})
    labels = {name: each for name, each in (("groups", groups), ("days", days)) if each is not None}
    routing = routing_of(model) if labels else None
    wanted = routing.consumes("fit", list(labels)) if routing is not None else ()
    routed = bool(wanted or (arguments and get_config()["enable_metadata_routing"]))
    with config_context(enable_metadata_routing=routed):
        arguments |= {name: labels[name] for name in wanted}
        if weights is not None:
            prefix = _weight_prefix(model)
            arguments["sample_weight" if routed else f"{prefix}sample_weight"] = weights
            if routed:
                _request_weights(model, wanted=True)
        return model.fit(X, y, **arguments)


def _parts(model: Any) -> Iterator[Any]:
    """The estimators that are parameters of this one, alone or as named members of a list."""
    for value in model.get_params(deep=False).values():
        members = value if isinstance(value, list) else [(None, value)]
        for member in members:
            if isinstance(member, tuple) and len(member) > 1 and hasattr(member[1], "get_params"):
                yield member[1]


def _weight_prefix(model: Any) -> str:
    """How to address the weights without routing. It refuses a model that cannot take them."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_prefix(last)}"
    if has_fit_parameter(model, "sample_weight"):
        return ""
    # A search, a vote or a transformed target passes its arguments on to its regressors.
    prefixes = {_weight_prefix(part) for part in _parts(model) if is_regressor(part)}
    if len(prefixes) != 1:
        raise ValueError(
            f"{type(model).__name__} takes no sample_weight. Leave it out, or use a regressor "
            "that does."
        )
    return prefixes.pop()


def _request_weights(model: Any, wanted: bool) -> None:
    """Say for each part whether it gets the weights, unless the user has said so."""
    for method in ("fit", "score"):
        if hasattr(model, f"set_{method}_request") and _is_unset(model, method):
            getattr(model, f"set_{method}_request")(sample_weight=wanted)
    for part in _parts(model):
        predicts = not isinstance(model, Pipeline) or part is model.steps[-1][1]
        _request_weights(part, wanted and predicts)


def _is_unset(model: Any, method: str) -> bool:
    own = MetadataRouter(owner=type(model).__name__).add_self_request(model)
    return any(
        getattr(route.router, method).requests.get("sample_weight", 0) is None for _, route in own
    )
