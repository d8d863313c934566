"""`vndm cohort`."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vndm.commands.options import CineChoice, KeepWall, Params
from vndm.core.command import plain_errors
from vndm.core.errors import VndmError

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
    from vndm.cohort.finding import Patterns
    from vndm.cohort.run import Plan, run_cohort
    from vndm.cohort.subjects import list_subjects
    from vndm.masks.settings import load_mask_settings

    with plain_errors():
        flags = {"series": series, "engineering": engineering, "lps": lps, "light": light}
        flags |= {"cine": cine, "keep_wall": keep_wall}
        patterns = Patterns(mask, tags, load_mask_settings(params))
        options = {key: value for key, value in flags.items() if value} | _files(model, params)
        subjects = list_subjects(folder, manifest, out)
        failures = run_cohort(subjects, out, Plan(options, patterns, jobs, scheduler))
        print(f"{len(subjects) - len(failures)} of {len(subjects)} subjects were recovered.")
        print(f"Table: {out / 'subjects.csv'}\nStart with the doubtful ones: {out / 'index.html'}")
        if len(failures) == len(subjects):
            raise VndmError("No subject could be recovered; the reasons are above.")


def _files(model: Path | None, params: Path | None) -> dict[str, Any]:
    """Checked once here, and not once for every subject."""
    if model and not model.is_file():
        raise VndmError(f"Cannot read {model}: no such file. Check --model.")
    return {key: path.absolute() for key, path in (("model", model), ("params", params)) if path}
