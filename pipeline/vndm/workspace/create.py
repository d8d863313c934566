"""Making a workspace."""

import shutil
import subprocess
import sys
from pathlib import Path

from vndm.core.errors import VndmError
from vndm.core.files import is_litter, write_bytes, write_text
from vndm.workspace.experiments import workspace_params
from vndm.workspace.fingerprints import write_fingerprints
from vndm.workspace.pipeline import depend_on_fingerprints, read_pipeline, write_with_comments
from vndm.workspace.template import TEMPLATE, stage_scripts, write_origin

# With `hardlink` first, DVC takes a stage's output into its cache without copying it, and makes
# it read-only. So .work/, data/ and the cache share one copy.
CACHE_TYPE = "hardlink,copy"
DVC = (sys.executable, "-m", "dvc")


def init_workspace(folder: Path, experiment: str | None = None, data: Path | None = None) -> None:
    """With an `experiment` or `data`, params.yaml is set up for that table and those masks."""
    params = workspace_params(experiment, data) if experiment is not None or data else None
    if folder.is_file():
        raise VndmError(f"{folder} is a file. Give a new or empty folder.")
    if folder.exists() and any(
        p.name != ".venv" and not is_litter(p.name) for p in folder.iterdir()
    ):
        raise VndmError(f"{folder} is not empty. Give a new or empty folder.")
    for file in [TEMPLATE / "params.yaml", *stage_scripts(TEMPLATE)]:
        write_bytes(folder / file.relative_to(TEMPLATE), file.read_bytes())
    if params:
        write_with_comments(folder / "params.yaml", params)
    pipeline = read_pipeline(TEMPLATE / "dvc.yaml")
    depend_on_fingerprints(pipeline)
    write_with_comments(folder / "dvc.yaml", pipeline)
    write_origin(folder)
    write_fingerprints(folder)
    write_text(folder / ".gitignore", "__pycache__/\n/.venv/\n/.work/\n/data/\n/dvc_plots/\n")
    has_git = shutil.which("git") is not None
    if has_git:
        _run(folder, "git", "init")
    _run(folder, *DVC, "init", *([] if has_git else ["--no-scm"]))
    _run(folder, *DVC, "config", "core.analytics", "false")
    store_data_once(folder)
    if has_git:  # `dvc params diff` compares with the last commit
        _run(folder, "git", "add", "--all")
        author = ("-c", "user.name=vndm init", "-c", "user.email=", "-c", "commit.gpgsign=false")
        _run(folder, "git", *author, "commit", "--message", "Start a vndm workspace")


def store_data_once(folder: Path) -> None:
    """A cache that the user has set up stays as it is."""
    config = folder / ".dvc/config"
    if config.is_file() and "[cache]" not in (text := config.read_text(encoding="utf-8")):
        write_text(config, f'{text.rstrip()}\n[cache]\n    type = "{CACHE_TYPE}"\n')


def _run(folder: Path, *command: str) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise VndmError(f"`{' '.join(command)}` failed in {folder}: {done.stderr.strip()}")
