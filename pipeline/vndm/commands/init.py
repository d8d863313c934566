"""`vndm init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from vndm.core.command import plain_errors


def init(folder: Annotated[Path, Argument(help="A new or empty folder.")]) -> None:
    """Make a workspace in which `dvc repro` runs the whole pipeline."""
    from vndm.workspace import init_workspace

    with plain_errors():
        init_workspace(folder)
    print(
        f"Edit {folder / 'params.yaml'}, then run `dvc repro` there with this environment active."
    )
