"""The files of a result. The folder is built aside and swapped in whole."""

import csv
import gzip
import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from vndm import __version__
from vndm.core.arrays import transform
from vndm.core.files import (
    digest,
    remove_folder,
    replace_folder,
    write_bytes,
    write_json,
    write_text,
    writing_to,
)
from vndm.core.records import write_record
from vndm.reporting.destination import CINE, DIGESTS, FITTED_MASK, MASK
from vndm.reporting.paraview import write_time_series
from vndm.reporting.report import report_html
from vndm.reporting.result import StudyResult
from vndm.tags.tables import as_text
from vndm.wall.labels import wall_labels

ROWS_AT_ONCE = 10_000  # as Python objects, all of a scan's tags would take 40 MB
NAME_COLUMNS = ("point", "plane", "tag")  # which hold the user's text


def write_result(result: StudyResult, out: Path, title: str, light: bool = False) -> None:
    """`light` leaves out wall/, its .pvd files, trajectory.h5 and cine.nii.gz."""
    with new_folder(out) as folder:
        _write_files(result, folder, title, light)


@contextmanager
def new_folder(out: Path) -> Iterator[Path]:
    """A folder to fill, which takes the place of `out` once the block has ended well."""
    out = out.resolve()
    with writing_to(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=f".{out.name}.", dir=out.parent))
    try:
        yield staging / "new"
        replace_folder(out, staging / "new")
    finally:
        remove_folder(staging)


def _write_files(result: StudyResult, folder: Path, title: str, light: bool) -> None:
    tables = {n: getattr(result, n) for n in ("strain", "segments", "curves", "levels", "slices")}
    for name, table in tables.items():
        _write_table(folder / f"{name}.csv", table, 4)
    decimals = 4 + max(0, round(-np.log10(result.function.scale)))
    for name, table in (("points.csv", result.points), ("tags.csv", result.tags)):
        if table is not None:
            _write_table(folder / name, table, decimals)
    if result.cine_mask:
        write_bytes(folder / MASK, result.cine_mask.mask_file())
        if not light:
            write_bytes(folder / CINE, result.cine_mask.image_file())
    if result.summary.get("wall_source") == "images":
        write_bytes(folder / FITTED_MASK, _fitted_mask(result))
    for name, checksum in DIGESTS.items():
        if (folder / name).exists():
            write_text(folder / checksum, digest(folder / name))
    write_json(folder / "summary.json", result.summary)
    if not light:
        _write_trajectory(result, folder / "trajectory.h5")
        write_time_series(result, folder)
    write_text(
        folder / "report.html", report_html(result, title, tables["segments"], tables["levels"])
    )


def _fitted_mask(result: StudyResult) -> bytes:
    """The wall at tagging as a compressed NIfTI file, in the result's world."""
    ed = transform(result.heart_from_world, result.reference_wall)
    labels, heart_from_voxel = wall_labels(ed, result.has_rv)
    affine = np.linalg.solve(result.heart_from_world, heart_from_voxel)
    image = nib.Nifti1Image(labels, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    return gzip.compress(image.to_bytes(), mtime=0)


def _write_table(path: Path, table: pd.DataFrame, decimals: int) -> None:
    """As `to_csv` would, in a fraction of its time."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    for start in range(0, len(table), ROWS_AT_ONCE):
        writer.writerows(_rows(table.iloc[start : start + ROWS_AT_ONCE], decimals))
    write_text(path, text.getvalue())


def _rows(table: pd.DataFrame, decimals: int) -> list[tuple]:
    """The rows' cells, with numbers as text and missing values empty."""
    form, columns = f"%.{decimals}f", []
    for name, column in table.items():
        if column.dtype.kind == "f":
            columns.append([form % x if x == x else "" for x in column.tolist()])
        elif name in NAME_COLUMNS:
            columns.append([as_text(str(x)) for x in column.tolist()])
        else:
            columns.append([x if x == x else None for x in column.tolist()])
    return list(zip(*columns, strict=True))


def _write_trajectory(result: StudyResult, path: Path) -> None:
    content = {
        "walls": result.trajectory,
        "frames": result.frames,
        "heart_from_world": result.heart_from_world,
        "reference": result.reference_wall,
        "one_view_only": result.one_view_only,
        "vndm_version": __version__,
    }
    if result.times_ms is not None:
        content["times_ms"] = np.asarray(result.times_ms, float)
    write_record(path, "trajectory", content, frame="world")
