"""Real slices against given landmarks or wall masks: python -m benchmarks.landmarks FOLDER...

A folder holds one tagged series in dicom/, ed_mask.nii.gz, and one of:
  landmarks_mm.npy  (frame, landmark, 2): mm to the right and down from the first pixel; may be NaN
  walls.npy         (frame, row, column): the myocardium
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

from benchmarks.scoring import show
from vndm.core.arrays import transform
from vndm.core.command import plain_errors
from vndm.core.work import in_parallel
from vndm.fit.pixels.fit import fit_images
from vndm.fit.pixels.tracks import TagLocator, measure_corrections, plane_tracks
from vndm.fit.settings import TagFitSettings
from vndm.masks.settings import MaskSettings
from vndm.scans.flow import flow_at, optical_flow
from vndm.scans.reading import read_scan
from vndm.study.from_scan import aligned, views_of
from vndm.study.wall import fit_wall

FAR_MM = 4.0
NEAR_WALL_PIXELS = 12


def tracks_mm(folder: Path) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Per method (frame, point, row and column), in mm from the first pixel; and a pixel's size."""
    scan, wall = (
        read_scan(folder / "dicom"),
        fit_wall(folder / "ed_mask.nii.gz", MaskSettings(), False),
    )
    placement, offset = wall.placement, aligned(scan, wall).offset_mm
    (view,) = views_of(scan, placement, offset)
    fit = fit_images(placement.ed, [view], TagFitSettings(), placement.surface_sd_mm, offset)
    measured = plane_tracks(fit, measure_corrections(fit), view.plane)
    own = TagLocator(fit, 0).positions(measured.seeds)
    flow = optical_flow(view.pixels, view.tag_spacing_mm / view.spacing_mm.mean())
    flowed = [own[0]]
    for step in range(flow.shape[1]):
        flowed.append(flowed[-1] + flow_at(flow[:, step : step + 1], flowed[-1][None])[0])
    places = {
        "tags.csv": measured.points,
        "the fit alone": view.places(own),
        "optical flow": view.places(np.array(flowed)),
    }
    world_from_pixel = scan.tagged[0].series.world_from_pixel
    to_pixels = np.linalg.inv(placement.heart_from_world @ world_from_pixel)
    pixel_mm = np.linalg.norm(world_from_pixel[:3, :2], axis=0)
    return {
        name: transform(to_pixels, x)[..., :2] * pixel_mm for name, x in places.items()
    }, pixel_mm


def carried(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    both = np.isfinite(start + end).all(axis=1)
    return RBFInterpolator(start[both], end[both], smoothing=1)(points)


def landmark_scores(tracks: np.ndarray, marks: np.ndarray) -> dict[str, float]:
    found = np.array([carried(marks[0], tracks[0], later) for later in tracks[1:]])
    errors = np.linalg.norm(found - marks[1:], axis=2)
    far = errors[np.isfinite(errors)] > FAR_MM
    return {"mean_mm": np.nanmean(errors, axis=1).mean(), "over_4_mm_%": 100 * far.mean()}


def mean_dice(tracks: np.ndarray, walls: np.ndarray, pixel_mm: np.ndarray) -> float:
    """Of the first frame's wall, carried to each later frame."""
    scores = []
    for later, wall in zip(tracks[1:], walls[1:], strict=True):
        near = ndimage.binary_dilation(wall, iterations=NEAR_WALL_PIXELS)
        origins = carried(np.argwhere(near) * pixel_mm, later, tracks[0]) / pixel_mm
        found = ndimage.map_coordinates(walls[0].astype(float), origins.T, order=1) > 0.5
        scores.append(2 * (found & wall[near]).sum() / (found.sum() + wall.sum()))
    return float(np.mean(scores))


def score(folder: Path) -> list[dict[str, Any]]:
    tracks, pixel_mm = tracks_mm(folder)
    rows = []
    for method, found in tracks.items():
        row: dict[str, Any] = {"slice": folder.name, "method": method}
        if (file := folder / "landmarks_mm.npy").exists():
            row |= landmark_scores(found, np.load(file)[..., ::-1])
        if (file := folder / "walls.npy").exists():
            row["dice"] = mean_dice(found, np.load(file), pixel_mm)
        rows.append(row)
    return rows


if __name__ == "__main__":
    with plain_errors():
        calls = [(Path(name),) for name in sys.argv[1:]] or sys.exit(__doc__)
        scores = [row for rows in in_parallel(score, calls, "slices") for row in rows]
        show(pd.DataFrame(scores).set_index(["slice", "method"]))
