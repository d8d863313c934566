"""The published tables, as changes to params.yaml; experiments.yaml lists them."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from vndm.core.errors import VndmError
from vndm.paper.params import parse_params
from vndm.workspace.pipeline import read_with_comments
from vndm.workspace.template import TEMPLATE


def merged(base: Any, changes: Any) -> Any:
    """A copy of `base`, with its comments, in which nested `changes` are made."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return deepcopy(changes)
    result = deepcopy(base)
    for key, value in changes.items():
        result[key] = merged(base.get(key), value)
    return result


def experiment_named(name: str) -> dict[str, Any]:
    catalogue = read_with_comments(TEMPLATE / "experiments.yaml")
    if name not in catalogue:
        raise VndmError(f"No experiment is named '{name}'. Choose from {', '.join(catalogue)}.")
    own = catalogue[name]
    return merged(experiment_named(own["like"]), own) if "like" in own else own


def workspace_params(experiment: str | None, data: Path | None) -> Any:
    """The content of a new params.yaml, checked: the default one, for this experiment and masks."""
    params = read_with_comments(TEMPLATE / "params.yaml")
    if experiment is not None:
        params = _with_experiment(params, experiment_named(experiment))
        if data is None:
            raise VndmError(f"{experiment} needs masks. Name their folder or ZIP with --data.")
    if data is not None:
        if not (masks := data.expanduser()).exists():
            raise VndmError(f"{masks} does not exist. Name the masks' folder or ZIP.")
        params["data"]["dir"] = str(masks.resolve())
    parse_params(params)
    return params


def _with_experiment(params: Any, experiment: dict[str, Any]) -> Any:
    if source := experiment.get("train_like"):
        train = params["variants"].get(source) or params["scales"][source]["train"]
        shared, scaled = params["train"], params["scales"][experiment["params"]["scale"]]["train"]
        for key, value in train.items():
            (shared if key in shared else scaled)[key] = deepcopy(value)
    params = merged(params, experiment["params"])
    params["studies"], variants, once = {}, params["variants"], list(params["run"])
    for repeat in range(1, experiment.get("seeds", 1)):
        seed = params["train"]["seed"] + repeat
        for name in once:
            variants[f"{name}_seed{seed}"] = merged(variants[name] or {}, {"seed": seed})
            params["run"].append(f"{name}_seed{seed}")
    return params


def expected_time(experiment: str) -> str:
    minutes = experiment_named(experiment)["cpu_minutes"]
    return f"{experiment} takes about {minutes} minutes of one core for 80 hearts."
