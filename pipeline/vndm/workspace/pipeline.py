"""How dvc.yaml depends on the library.

A checkout holds the library, so its stages depend on the parts that they import. A workspace must
not name the folder of the installed one. There, each stage depends on `library/<script>.txt`, which
a first stage writes anew on every run.
"""

import io
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, RoundTripRepresenter, SafeRepresenter, YAMLError

from vndm.core.code import used_parts
from vndm.core.errors import VndmError
from vndm.core.files import write_text

IN_CHECKOUT = "pipeline/vndm"
FINGERPRINTS = "library"
_LIBRARY_DEPENDENCY = re.compile(
    rf"{IN_CHECKOUT}/.*|{FINGERPRINTS}/\w+\.txt"
    r"|(/|\w:/|\.\./|.*site-packages)(.*/)?vndm/(?!stages/)(\w+/)+\w+\.py"  # release 0.1.0
)


class _NullWrittenOut(RoundTripRepresenter):
    """ruamel would leave the value empty."""


_NullWrittenOut.add_representer(type(None), SafeRepresenter.represent_none)


def _yaml() -> YAML:
    yaml = YAML()
    yaml.width, yaml.preserve_quotes = 4096, True
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.Representer = _NullWrittenOut
    return yaml


def read_with_comments(path: Path) -> Any:
    try:
        return _yaml().load(path)
    except (YAMLError, UnicodeError) as error:
        raise VndmError(f"Cannot read {path}. Mend it, or restore it from git. {error}") from error


def read_pipeline(path: Path) -> Any:
    """dvc.yaml or dvc.lock, with its comments."""
    pipeline = read_with_comments(path)
    stages = pipeline.get("stages") if isinstance(pipeline, dict) else None
    if not isinstance(stages, dict) or not all(isinstance(s, dict) for s in stages.values()):
        raise VndmError(f"{path} does not list stages. Mend it, or restore it from git.")
    return pipeline


def write_with_comments(path: Path, content: Any) -> None:
    text = io.StringIO()
    _yaml().dump(content, text)
    write_text(path, text.getvalue())


def body_of(stage: Any) -> Any:
    return stage.get("do", stage)


def is_library_dependency(dependency: str) -> bool:
    return bool(_LIBRARY_DEPENDENCY.fullmatch(str(dependency).replace("\\", "/")))


def script_of(stage: Any) -> str | None:
    found = re.search(r"-m stages\.(\w+)", str(body_of(stage).get("cmd")))
    return found[1] if found else None


def _depend_on(stage: Any, library: list[str]) -> None:
    own = [dep for dep in body_of(stage).get("deps", []) if not is_library_dependency(dep)]
    body_of(stage)["deps"] = own[:1] + library + own[1:]


def depend_on_parts(pipeline: Any, checkout: Path) -> None:
    library = checkout / IN_CHECKOUT
    for stage in pipeline["stages"].values():
        parts = used_parts([checkout / f"stages/{script_of(stage)}.py"], library)
        _depend_on(stage, [f"{IN_CHECKOUT}/{part}" for part in parts])


def depend_on_fingerprints(pipeline: Any) -> None:
    stages = pipeline["stages"]
    stages.pop(FINGERPRINTS, None)
    for stage in stages.values():
        if script := script_of(stage):
            _depend_on(stage, [f"{FINGERPRINTS}/{script}.txt"])
        elif any(map(is_library_dependency, body_of(stage).get("deps", []))):
            _depend_on(stage, [FINGERPRINTS])
    first = {
        "desc": "Notes which code of the installed vndm each stage imports.",
        "cmd": "python -m stages.library",
        "always_changed": True,
        "outs": [{FINGERPRINTS: {"cache": False}}],
    }
    stages.insert(0, FINGERPRINTS, first)
