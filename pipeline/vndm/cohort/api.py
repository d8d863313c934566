"""`vndm.recover_cohort`, which `vndm cohort` calls."""

from pathlib import Path
from typing import Any

import pandas as pd

from vndm.cohort.finding import Patterns
from vndm.cohort.reading import read_table
from vndm.cohort.run import Plan, run_cohort
from vndm.cohort.subjects import list_subjects
from vndm.core.errors import VndmError
from vndm.core.files import PathLike
from vndm.masks.settings import load_mask_settings
from vndm.scans.selection import Choice, as_terms


def recover_cohort(
    folder: PathLike,
    out: PathLike,
    *,
    manifest: PathLike | None = None,
    mask: str | None = None,
    tags: str | None = None,
    series: Choice = None,
    cine: Choice = None,
    engineering: bool = False,
    lps: bool = False,
    model: PathLike | None = None,
    params: PathLike | None = None,
    light: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    keep_wall: bool = False,
) -> pd.DataFrame:
    """Recover every subject that is not done yet, and return subjects.csv.

    The keywords are the flags of `vndm cohort`; see docs/cohort.md. A subject that fails keeps its
    row, with a `reason`. Raises `VndmError` if all do.
    """
    if jobs is not None and jobs < 1:
        raise VndmError(f"`jobs` is {jobs}. Give 1 or more, or None for one per core.")
    if model and not Path(model).is_file():  # checked once here, and not once for every subject
        raise VndmError(f"Cannot read {model}: no such file. Check --model.")
    options: dict[str, Any] = {"series": as_terms(series, "series"), "cine": as_terms(cine, "cine")}
    options |= {"engineering": engineering, "lps": lps, "light": light, "keep_wall": keep_wall}
    options |= {key: Path(p).absolute() for key, p in (("model", model), ("params", params)) if p}
    patterns = Patterns(mask, tags, load_mask_settings(Path(params) if params else None))
    subjects = list_subjects(Path(folder), Path(manifest) if manifest else None, Path(out))
    plan = Plan({key: value for key, value in options.items() if value}, patterns, jobs, scheduler)
    failures = run_cohort(subjects, Path(out), plan)
    print(f"{len(subjects) - len(failures)} of {len(subjects)} subjects were recovered.")
    if len(failures) == len(subjects):
        raise VndmError("No subject could be recovered; the reasons are above.")
    return read_table(Path(out, "subjects.csv"))
