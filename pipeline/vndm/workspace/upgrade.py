"""Bringing a workspace up to the installed library. It may be run again, also after a kill."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vndm.core.code import source_digest
from vndm.core.errors import VndmError
from vndm.core.files import read_json, write_bytes, write_text
from vndm.workspace.create import store_data_once
from vndm.workspace.fingerprints import write_fingerprints
from vndm.workspace.first_release import FIRST_RELEASE
from vndm.workspace.imports import follow_moves, missing_imports
from vndm.workspace.pipeline import (
    FINGERPRINTS,
    IN_CHECKOUT,
    depend_on_fingerprints,
    is_library_dependency,
    read_pipeline,
    script_of,
    write_with_comments,
)
from vndm.workspace.template import (
    ORIGIN,
    TEMPLATE,
    definition_digest,
    origin_of,
    stage_scripts,
    write_origin,
)

Origin = dict[str, Any]


def upgrade_workspace(folder: Path) -> list[str]:
    """Returns what the user should know. params.yaml and the data are never touched."""
    _check_is_workspace(folder)
    old = read_json(folder / ORIGIN) if (folder / ORIGIN).exists() else FIRST_RELEASE
    new, pipeline = origin_of(TEMPLATE), read_pipeline(folder / "dvc.yaml")
    _check_names_are_free(folder, pipeline)
    edited = {
        file.name
        for file in stage_scripts(folder)
        if source_digest(file) not in (old["scripts"].get(file.name), new["scripts"].get(file.name))
    }
    _drop_machine_paths(folder / "dvc.lock")
    notes = [*_upgrade_scripts(folder, edited, old, new)]
    notes += _upgrade_definitions(pipeline["stages"], edited, old, new)
    depend_on_fingerprints(pipeline)
    write_with_comments(folder / "dvc.yaml", pipeline)
    write_fingerprints(folder)
    store_data_once(folder)
    write_origin(folder)
    return notes


def _check_is_workspace(folder: Path) -> None:
    if (folder / IN_CHECKOUT).is_dir():
        raise VndmError(f"{folder} is a checkout of vndm itself. Update it with git.")
    for name in ("dvc.yaml", "params.yaml", "stages"):
        if not (folder / name).exists():
            raise VndmError(f"{folder} has no {name}. Give a folder that `vndm init` made.")


def _check_names_are_free(folder: Path, pipeline: Any) -> None:
    """DVC would delete a user's own folder of this name, as it does any output."""
    stage, files = pipeline["stages"].get(FINGERPRINTS), folder / FINGERPRINTS
    if (stage is None and files.exists()) or (stage and script_of(stage) != FINGERPRINTS):
        raise VndmError(
            f"{folder} has a folder or stage of its own named '{FINGERPRINTS}', a name that vndm "
            "needs. Rename it, then run `vndm upgrade` again."
        )


def _upgrade_scripts(folder: Path, edited: set[str], old: Origin, new: Origin) -> Iterator[str]:
    for template in stage_scripts(TEMPLATE):
        name, file = template.name, folder / "stages" / template.name
        if name not in edited:
            write_bytes(file, template.read_bytes())
        elif old["scripts"].get(name) != new["scripts"][name]:
            write_bytes(file.with_suffix(".py.new"), template.read_bytes())
            yield f"stages/{name} has changed in vndm too: compare yours with stages/{name}.new."
    for name in sorted(edited):
        yield _mend_script(folder / "stages" / name)


def _mend_script(file: Path) -> str:
    note = f"Kept your stages/{file.name}."
    try:
        source = file.read_bytes().decode("utf-8-sig")
        mended = follow_moves(source)
    except (SyntaxError, UnicodeError):
        return f"{note} It is not valid Python in UTF-8, so its imports were not checked."
    if mended != source:
        write_bytes(file.with_suffix(".py.orig"), file.read_bytes())
        write_text(file, mended)
        note += f" Its imports now follow the library; stages/{file.name}.orig is as you left it."
    if missing := missing_imports(mended):
        note += (
            f" It will not run until you replace {', '.join(missing)}, which vndm no longer has."
        )
    return note


def _upgrade_definitions(stages: Any, edited: set[str], old: Origin, new: Origin) -> Iterator[str]:
    for name, template in read_pipeline(TEMPLATE / "dvc.yaml")["stages"].items():
        before, after = old["definitions"].get(name), new["definitions"][name]
        if before == after or (name not in stages and before):  # unchanged, or the user removed it
            continue
        found = definition_digest(stages[name]) if name in stages else None
        if found == before and f"{script_of(template)}.py" not in edited:
            stages[name] = template
        elif found != after:
            yield (
                f"Kept your '{name}' in dvc.yaml, which has changed in vndm too: compare it with "
                "that of a new workspace."
            )


def _drop_machine_paths(path: Path) -> None:
    if path.exists():
        lock, changed = read_pipeline(path), False
        for stage in lock["stages"].values():
            for dep in list(stage.get("deps", [])):
                if dep["path"].endswith(".py") and is_library_dependency(dep["path"]):
                    stage["deps"].remove(dep)
                    changed = True
        if changed:
            write_with_comments(path, lock)
