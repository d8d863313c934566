"""The files of a result. The folder is built aside and swapped in whole."""

import gzip
import tempfile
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
)
from vndm.core.records import write_record
from vndm.reporting.destination import CINE, DIGESTS, FITTED_MASK, MASK
from vndm.reporting.paraview import write_time_series
from vndm.reporting.report import report_html
from vndm.reporting.result import Recovery
from vndm.tags.tables import as_text
from vndm.wall.labels import wall_labels


def write_result(result: Recovery, out: Path, title: str, light: bool = False) -> None:
    """`light` leaves out wall/, its .pvd files, trajectory.h5 and cine.nii.gz."""
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=f".{out.name}.", dir=out.parent))
    try:
        _write_files(result, staging / "new", title, light)
        replace_folder(out, staging / "new")
    finally:
        remove_folder(staging)


def _write_files(result: Recovery, folder: Path, title: str, light: bool) -> None:
    _write_table(folder / "strain.csv", result.strain, 4)
    _write_table(folder / "segments.csv", result.segments, 4)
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
    write_text(folder / "report.html", report_html(result, title))


def _fitted_mask(result: Recovery) -> bytes:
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
    names = {
        column: table[column].astype(str).map(as_text)
        for column in ("point", "plane", "tag")
        if column in table
    }
    text = table.assign(**names).to_csv(
        index=False, float_format=f"%.{decimals}f", lineterminator="\n"
    )
    write_text(path, text)


def _write_trajectory(result: Recovery, path: Path) -> None:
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
