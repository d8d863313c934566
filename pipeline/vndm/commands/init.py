"""`vndm init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.core.command import plain_errors


def init(
    folder: Annotated[Path, Argument(help="A new or empty folder.")],
    experiment: Annotated[
        str | None,
        Option(metavar="NAME", help="Set it up for a published table, such as table1-paper."),
    ] = None,
    data: Annotated[
        Path | None,
        Option(help="A folder or ZIP of ED and ES masks. Default: made-up hearts."),
    ] = None,
) -> None:
    """Make a workspace in which `dvc repro` runs the whole pipeline."""
    from vndm.workspace import expected_time, init_workspace

    with plain_errors():
        init_workspace(folder, experiment, data)
    first = f"{expected_time(experiment)} In {folder}," if experiment else None
    print(
        first or f"Edit {folder / 'params.yaml'}. Then, in that folder,",
        "run `dvc repro` and `dvc metrics show` with this environment active.",
    )
