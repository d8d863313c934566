"""`vndm cohort`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.commands.options import CineChoice, KeepWall, Params
from vndm.core.command import plain_errors

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def cohort(
    folder: Annotated[Path, Argument(help="A folder with a subfolder per subject, or a manifest.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    manifest: Annotated[
        Path | None, Option(help="A table with a column `subject`, and any of your own.")
    ] = None,
    mask: Annotated[
        str | None, Option(help="The ED mask in each subfolder, as a name or pattern.")
    ] = None,
    tags: Annotated[
        str | None, Option(help="The scan or table in each subfolder, as a name or pattern.")
    ] = None,
    series: Annotated[str | None, Option(help="Series to pick or drop in every scan.")] = None,
    cine: CineChoice = None,
    engineering: Annotated[
        bool, Option("--engineering", help="Engineering strain, in place of Green-Lagrange.")
    ] = False,
    lps: Annotated[
        bool, Option("--lps", help="The tables are in DICOM's LPS coordinates.")
    ] = False,
    model: Annotated[Path | None, Option(help="A model.pt that the pipeline trained.")] = None,
    params: Params = None,
    light: Annotated[bool, Option("--light", help="Leave out each subject's meshes.")] = False,
    jobs: Annotated[
        int | None, Option(min=1, help="Subjects at a time. By default, one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(help="The address of a Dask scheduler, to run on its workers.")
    ] = None,
    keep_wall: KeepWall = False,
) -> None:
    """Recover every subject, and write one table. Run it again to do only what is missing."""
    for name in THREAD_LIMITS:  # each worker has one core; set before NumPy loads
        os.environ.setdefault(name, "1")
    from vndm.cohort.api import recover_cohort

    with plain_errors():
        recover_cohort(
            folder,
            out,
            manifest=manifest,
            mask=mask,
            tags=tags,
            series=series,
            cine=cine,
            engineering=engineering,
            lps=lps,
            model=model,
            params=params,
            light=light,
            jobs=jobs,
            scheduler=scheduler,
            keep_wall=keep_wall,
        )
        print(f"Table: {out / 'subjects.csv'}\nStart with the flagged ones: {out / 'index.html'}")
