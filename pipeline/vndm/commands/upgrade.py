"""`vndm upgrade`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from vndm import __version__
from vndm.core.command import plain_errors


def upgrade(
    folder: Annotated[Path, Argument(help="A folder that `vndm init` made.")] = Path(),
) -> None:
    """Bring a workspace up to this version, keeping params.yaml, data and edited stages."""
    from vndm.workspace.upgrade import upgrade_workspace

    with plain_errors():
        for note in upgrade_workspace(folder):
            print(note)
    print(f"The workspace now fits vndm {__version__}. Run `dvc repro` there, and commit it.")
