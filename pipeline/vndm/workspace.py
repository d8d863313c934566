"""Making a folder in which the pipeline runs on the installed library."""

import shutil
import subprocess
import sys
from pathlib import Path

from ruamel.yaml import YAML

from vndm.core.errors import VndmError
from vndm.core.files import write_bytes, write_text

LIBRARY = Path(__file__).resolve().parent
IN_CHECKOUT = "pipeline/vndm/"
# A wheel carries the template; a checkout is its own.
TEMPLATE = next(
    p for p in (LIBRARY / "workspace_template", LIBRARY.parents[1]) if (p / "dvc.yaml").exists()
)


def init_workspace(folder: Path) -> None:
    if folder.exists() and any(path.name != ".venv" for path in folder.iterdir()):
        raise VndmError(f"{folder} is not empty. Give a new or empty folder.")
    for file in [TEMPLATE / "params.yaml", *(TEMPLATE / "stages").glob("*.py")]:
        write_bytes(folder / file.relative_to(TEMPLATE), file.read_bytes())
    _write_pipeline(folder / "dvc.yaml")
    write_text(folder / ".gitignore", "__pycache__/\n/.venv/\n/.work/\n/data/\n/dvc_plots/\n")
    has_git = shutil.which("git") is not None
    if has_git:
        _run(folder, "git", "init")
    dvc = (sys.executable, "-m", "dvc")
    _run(folder, *dvc, "init", *([] if has_git else ["--no-scm"]))
    _run(folder, *dvc, "config", "core.analytics", "false")
    if has_git:  # `dvc params diff` compares with the last commit
        _run(folder, "git", "add", "--all")
        author = ("-c", "user.name=vndm init", "-c", "user.email=", "-c", "commit.gpgsign=false")
        _run(folder, "git", *author, "commit", "--message", "Start a vndm workspace")


def _write_pipeline(path: Path) -> None:
    """Point the stages at the installed library's files, so that an upgrade reruns them."""
    yaml = YAML()
    yaml.width = 4096
    pipeline = yaml.load(TEMPLATE / "dvc.yaml")
    for stage in pipeline["stages"].values():
        body = stage.get("do", stage)
        parts = [d.removeprefix(IN_CHECKOUT) for d in body["deps"] if d.startswith(IN_CHECKOUT)]
        files = sorted(file for part in parts for file in (LIBRARY / part).rglob("*.py"))
        body["deps"] = [d for d in body["deps"] if not d.startswith(IN_CHECKOUT)] + list(
            map(str, files)
        )
    yaml.dump(pipeline, path)


def _run(folder: Path, *command: str) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise VndmError(f"`{' '.join(command)}` failed in {folder}: {done.stderr.strip()}")
