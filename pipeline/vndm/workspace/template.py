"""What a workspace starts from, and the record by which an upgrade tells what the user edited."""

import json
from pathlib import Path
from typing import Any

from vndm import __version__
from vndm.core.code import LIBRARY, source_digest
from vndm.core.files import digest, write_json
from vndm.workspace.pipeline import body_of, is_library_dependency, read_pipeline

# A wheel carries the template; a checkout is its own.
TEMPLATE = next(
    p for p in (LIBRARY / "workspace_template", LIBRARY.parents[1]) if (p / "dvc.yaml").exists()
)
ORIGIN = Path("stages/origin.json")


def stage_scripts(folder: Path) -> list[Path]:
    return sorted((folder / "stages").glob("[!.]*.py"))


def definition_digest(stage: Any) -> str:
    """A hash of a stage's entry in dvc.yaml, apart from how it depends on the library."""
    plain = json.loads(json.dumps(stage, default=str))
    body = body_of(plain)
    body["deps"] = [dep for dep in body.get("deps", []) if not is_library_dependency(dep)]
    return digest(json.dumps(plain, sort_keys=True))


def origin_of(template: Path) -> dict[str, Any]:
    stages = read_pipeline(template / "dvc.yaml")["stages"]
    return {
        "scripts": {file.name: source_digest(file) for file in stage_scripts(template)},
        "definitions": {name: definition_digest(stage) for name, stage in stages.items()},
    }


def write_origin(folder: Path) -> None:
    write_json(folder / ORIGIN, {"vndm_version": __version__, **origin_of(TEMPLATE)})
