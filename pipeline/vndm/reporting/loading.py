"""Opening a result's folder, as any release wrote it."""

import json
import logging
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vndm.core.errors import VndmError
from vndm.core.files import PathLike, digest, writing_to
from vndm.core.records import check_stamp, read_record
from vndm.reporting import tables
from vndm.reporting.destination import is_heavy, is_ours
from vndm.reporting.earlier import derived_tables, times_of
from vndm.reporting.outputs import new_folder
from vndm.reporting.recovery import Recovery
from vndm.tags.tables import from_text

log = logging.getLogger("vndm")


@dataclass(frozen=True, repr=False, eq=False)
class SavedRecovery(Recovery):
    """Its tables have the files' decimals. A light result has no `trajectory` or `reference`."""

    folder: Path
    summary_digest: str
    summary: dict[str, Any]
    stored: dict[str, pd.DataFrame]
    trajectory: np.ndarray | None
    reference: np.ndarray | None

    @property
    def strain(self) -> pd.DataFrame:
        return self._table("strain")

    @property
    def segments(self) -> pd.DataFrame:
        return self._table("segments")

    @property
    def curves(self) -> pd.DataFrame:
        return self._table("curves")

    @property
    def levels(self) -> pd.DataFrame:
        return self._table("levels")

    @property
    def slices(self) -> pd.DataFrame:
        if "slices" in self.stored:
            return self._table("slices")
        log.warning("Warning: This result has no slices.csv. Recover the study again to get it.")
        return tables.slice_table({}, np.zeros(0, int), None)

    @property
    def points(self) -> pd.DataFrame | None:
        return self.stored.get("points")

    @property
    def tags(self) -> pd.DataFrame | None:
        return self.stored.get("tags")

    @property
    def times_ms(self) -> np.ndarray | None:
        return times_of(self.stored["strain"])

    def _table(self, name: str) -> pd.DataFrame:
        return (self.stored if name in self.stored else self._derived)[name].copy()

    @cached_property
    def _derived(self) -> dict[str, pd.DataFrame]:
        log.warning(
            "Warning: This result has no curves.csv or levels.csv, so they are estimated from its "
            "segments, with no intervals. Recover the study again for exact ones."
        )
        return derived_tables(self.summary, self.stored["strain"])

    def _write(self, folder: Path, light: bool) -> None:
        """A copy of its own files, since the report's images are nowhere else."""
        summary = self.folder / "summary.json"
        if not summary.is_file() or digest(summary) != self.summary_digest:
            raise VndmError(f"{self.folder} has changed since it was loaded. Load it again.")
        names = [p.relative_to(self.folder).as_posix() for p in self.folder.rglob("*")]
        with new_folder(folder) as new, writing_to(folder):
            for name in names:
                wanted = is_ours(self.folder, name) and not (light and is_heavy(name))
                if wanted and (self.folder / name).is_file():
                    (new / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(self.folder / name, new / name)


def load(folder: PathLike) -> Recovery:
    """The result that `vndm recover`, or `Recovery.save`, wrote to a folder."""
    folder = Path(folder).absolute()
    summary = _read_summary(folder)
    names = ("strain", "segments", "curves", "levels", "slices", "points", "tags")
    # An earlier release's result may lie beside the user's own tables of today's names.
    later = () if "wall_mass_g" in summary else ("curves", "levels", "slices")
    files = {n: folder / f"{n}.csv" for n in names if n not in later or is_ours(folder, f"{n}.csv")}
    stored = {n: _read_table(file) for n, file in files.items() if n == "strain" or file.exists()}
    _check_strain(files["strain"], stored["strain"], summary)
    trajectory = reference = None
    if (file := folder / "trajectory.h5").exists():
        record = read_record(file, "trajectory")
        trajectory, reference = record["walls"], record.get("reference", record["walls"][0])
    checksum = digest(folder / "summary.json")
    return SavedRecovery(folder, checksum, summary, stored, trajectory, reference)


def _read_summary(folder: Path) -> dict[str, Any]:
    if not (file := folder / "summary.json").is_file():
        of_cohort = (folder / "subjects.csv").exists()
        fix = "a subject's folder under subjects/" if of_cohort else "the --out of `vndm recover`"
        raise VndmError(f"{folder} has no summary.json, so it is no study's result. Give {fix}.")
    try:
        summary = dict(json.loads(file.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise _damaged(file) from error
    check_stamp(file, summary, "summary")
    return summary


def _read_table(file: Path) -> pd.DataFrame:
    try:
        texts = dict.fromkeys(("point", "plane", "region"), str)
        table = pd.read_csv(file, dtype=texts, keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise _damaged(file) from error
    # Saved from a spreadsheet with semicolons, or cut short.
    if len(table.columns) < 3 or not file.read_bytes().endswith(b"\n"):
        raise _damaged(file)
    for name in {"point", "plane"} & set(table):
        table[name] = table[name].map(from_text, na_action="ignore")
    return table


def _check_strain(file: Path, strain: pd.DataFrame, summary: dict[str, Any]) -> None:
    if not {"frame", "segment", *tables.WITH_SD} <= set(strain):
        raise _damaged(file)
    frames = summary["ed_frame"] + np.arange(len(strain) // 17)
    rows = [[frame, segment] for frame in frames for segment in range(1, 18)]
    if (
        strain[["frame", "segment"]].to_numpy().tolist() != rows
        or summary["es_frame"] not in frames
    ):
        raise _damaged(file)


def _damaged(file: Path) -> VndmError:
    return VndmError(f"{file} is missing, damaged or edited. Recover the study again.")
