"""The upgrades from format 2, whose estimators kept their parts separately."""

from fomlearn._calibration.record import Fitted, PipelineFlag
from fomlearn._core.storage import State, upgrades

_PARTS = (
    "_model",
    "_errors",
    "_layout",
    "_guard",
    "_findings",
    "_without_suspects",
    "_weighted_fit",
)


@upgrades("estimator", version=2)
def _as_one_record(old: State) -> State:
    state = {name: value for name, value in old.items() if name not in _PARTS}
    if "_errors" not in old:
        return state
    errors = old["_errors"]
    table, checks = old.get("_findings") or (None, None)
    limits = getattr(errors, "outlier_limits", None)
    state["_fitted"] = Fitted(
        model=old["_model"],
        errors=errors,
        layout=old["_layout"],
        published=tuple(name for name in state if name.endswith("_")),
        table=table,
        checks=checks,
        without_suspects=old.get("_without_suspects"),
        fingerprints=getattr(errors, "fingerprints", None),
        pipeline_notes=old.get("_guard"),
        covers_steps=getattr(errors, "covers_steps", False),
        pipeline_flag=None if limits is None else PipelineFlag(*limits),
    )
    return state


@upgrades("ErrorModel", version=2)
@upgrades("LineModel", version=2)
def _with_todays_names(old: State) -> State:
    names = {
        "profiles": "functions",
        "reference_profiles": "reference_functions",
        "response": "bias",
    }
    return {names.get(name, name): value for name, value in old.items()}
