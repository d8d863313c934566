"""Run one of experiments.yaml in a workspace of its own, experiments/NAME.

The workspaces share one DVC cache, so a stage that two have in common runs once.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from vndm.core.command import plain_errors
from vndm.core.errors import VndmError
from vndm.workspace import init_workspace, upgrade_workspace
from vndm.workspace.experiments import expected_time, experiment_named, workspace_params
from vndm.workspace.pipeline import write_with_comments

CHECKOUT = Path(__file__).resolve().parents[1]


def run_dvc(folder: Path, *command: str) -> None:
    # DVC runs the first `python` on PATH.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "PYTHONPATH": str(CHECKOUT / "pipeline")}
    if subprocess.run([sys.executable, "-m", "dvc", *command], cwd=folder, env=env).returncode:
        raise VndmError(f"`dvc {' '.join(command)}` stopped in {folder}. Run again to go on.")


def run_experiment(name: str, data: str, parent: Path) -> None:
    folder = parent / name
    if not data:
        raise VndmError(f"No masks were given. Name their folder or ZIP: make {name} DATA=DIR")
    if (folder / "dvc.yaml").exists():
        write_with_comments(folder / "params.yaml", workspace_params(name, Path(data)))
        upgrade_workspace(folder)
    else:
        init_workspace(folder, name, Path(data))
    print(expected_time(name), f"It runs in {folder}, and goes on if interrupted.", flush=True)
    for command in ("cache dir ../.cache", "repro", "metrics show"):
        run_dvc(folder, *command.split())
    for table in experiment_named(name)["tables"]:
        file = folder / f"metrics/tables/{table}.md"
        print(f"\n{file}\n{file.read_text(encoding='utf-8')}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("data", help="a folder or ZIP of masks")
    arguments = parser.parse_args()
    with plain_errors():
        run_experiment(arguments.name, arguments.data, Path("experiments"))
