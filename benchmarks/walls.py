"""How much a scan's strain owes to its mask: python -m benchmarks.walls MASK SCAN."""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import vndm
from benchmarks.scoring import show
from vndm.alignment.surfaces import depths_of, wall_between
from vndm.core.command import plain_errors
from vndm.core.work import in_parallel
from vndm.masks.settings import MaskSettings
from vndm.study.wall import StudyWall, fit_wall
from vndm.wall.labels import wall_labels

# How far outside the mask's the endocardium and the epicardium are drawn.
OUTWARD_MM = {"too small": (-1.5, -1.5), "too large": (1.5, 1.5), "too thick": (-1.5, 0.0)}
PEAKS = ("peak_ecc", "peak_ell", "peak_err", "peak_twist_deg")


def write_moved(wall: StudyWall, outward_mm: tuple[float, float], file: Path) -> Path:
    ed = wall.placement.ed
    moved = wall_between(ed, depths_of(ed, np.reshape(outward_mm, (2, 1, 1))))
    labels, heart_from_voxel = wall_labels(moved, wall.has_rv)
    affine = np.linalg.solve(wall.placement.heart_from_world, heart_from_voxel)
    nib.save(nib.Nifti1Image(labels, affine), file)
    return file


def peaks(mask: Path | None, scan: Path, series: str | None, keep_wall: bool) -> dict[str, object]:
    cine = None if mask else "none"
    result = vndm.recover(mask, scan, series=series, cine=cine, keep_wall=keep_wall)
    mid_ecc = np.nanmean(result.function.segment_strain[:, 6:12, 0], axis=1).min()
    serious = (one["code"] for one in result.summary["findings"] if one["level"] == "serious")
    found = {key: result.summary[key] for key in PEAKS}
    return {"mid_ecc": mid_ecc, **found, "serious": " ".join(serious)}


def main(mask: Path, scan: Path, series: str | None, keep_wall: bool) -> None:
    wall = fit_wall(mask, MaskSettings(), lps=False)
    with tempfile.TemporaryDirectory() as scratch:
        masks: dict[str, Path | None] = {"as given": mask}
        for name, outward_mm in OUTWARD_MM.items():
            masks[name] = write_moved(wall, outward_mm, Path(scratch, f"{name}.nii.gz"))
        if not keep_wall:
            masks["tags alone"] = None
        calls = [(one, scan, series, keep_wall) for one in masks.values()]
        show(pd.DataFrame(in_parallel(peaks, calls, "masks"), list(masks)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mask", type=Path)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--series")
    parser.add_argument("--keep-wall", action="store_true")
    with plain_errors():
        main(**vars(parser.parse_args()))
