"""Real slices against given landmarks or wall masks: python -m benchmarks.landmarks FOLDER...

A folder holds one tagged series in dicom/, ed_mask.nii.gz, and one of:
  landmarks_mm.npy  (frame, landmark, 2): mm to the right and down from the first pixel; may be NaN
  walls.npy         (frame, row, column): the myocardium
With --no-mask first, the wall is found from the tags alone.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

from benchmarks.scoring import show
from vndm.alignment.posterior import WallPrior
from vndm.core.arrays import Affine, transform
from vndm.core.command import plain_errors
from vndm.core.work import in_parallel
from vndm.fit.pixels.fit import ImageFit, fit_images
from vndm.fit.pixels.placing import WallEstimate
from vndm.fit.pixels.tracks import TagLocator, measure_corrections, plane_tracks
from vndm.fit.settings import TagFitSettings
from vndm.geometry.locate import inside, locate
from vndm.masks.settings import MaskSettings
from vndm.scans.flow import flow_at, optical_flow
from vndm.scans.reading import read_scan
from vndm.scans.series import pixel_spacing
from vndm.study.from_scan import aligned, views_of
from vndm.study.from_tags import wall_from_tags
from vndm.study.wall import fit_wall

FAR_MM = 4.0
NEAR_WALL_PIXELS = 12


def fitted(folder: Path, with_mask: bool) -> tuple[ImageFit, Affine]:
    """The fit to the slice, and the map from its file's pixels to the heart frame."""
    scan, offset = read_scan(folder / "dicom"), np.zeros(3)
    if with_mask:
        wall = fit_wall(folder / "ed_mask.nii.gz", MaskSettings(), False)
        offset = aligned(scan, wall).offset_mm
    else:
        wall = wall_from_tags(scan, lps=False)
    placement = wall.placement
    start = WallEstimate.of_mask(placement.ed, WallPrior(placement.surface_sd_mm), False, offset)
    fit = fit_images(start, views_of(scan, placement, offset), TagFitSettings())
    return fit, placement.heart_from_world @ scan.tagged[0].series.world_from_pixel


def in_first_wall(fit: ImageFit, heart_from_pixel: Affine, at: np.ndarray) -> np.ndarray:
    """Whether each row and column lies in the first frame's wall."""
    places = transform(heart_from_pixel, np.pad(at, [(0, 0), (0, 1)])) - fit.term.shift[0]
    material, residual = locate(fit.motion.trajectory()[0], places)
    return inside(material) & (residual < 0.1)


def tracks_mm(fit: ImageFit, heart_from_pixel: Affine) -> dict[str, np.ndarray]:
    """Per method (frame, point, row and column), in mm from the first pixel."""
    (view,) = fit.stack.views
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
    to_pixels, pixel_mm = np.linalg.inv(heart_from_pixel), pixel_spacing(heart_from_pixel)
    return {name: transform(to_pixels, x)[..., :2] * pixel_mm for name, x in places.items()}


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


def score(folder: Path, with_mask: bool) -> list[dict[str, Any]]:
    fit, heart_from_pixel = fitted(folder, with_mask)
    pixel_mm, tracks = pixel_spacing(heart_from_pixel), tracks_mm(fit, heart_from_pixel)
    if (file := folder / "landmarks_mm.npy").exists():
        marks = np.load(file)[..., ::-1]
        rows = [landmark_scores(found, marks) for found in tracks.values()]
        rows[0]["in_wall_%"] = (
            100 * in_first_wall(fit, heart_from_pixel, marks[0] / pixel_mm).mean()
        )
    else:
        walls = np.load(folder / "walls.npy")
        rows = [{"dice": mean_dice(found, walls, pixel_mm)} for found in tracks.values()]
        near = ndimage.binary_dilation(walls[0], iterations=NEAR_WALL_PIXELS)
        first = in_first_wall(fit, heart_from_pixel, np.argwhere(near))
        rows[0]["first_dice"] = 2 * (first & walls[0][near]).sum() / (first.sum() + walls[0].sum())
    return [
        {"slice": folder.name, "method": name} | row for name, row in zip(tracks, rows, strict=True)
    ]


if __name__ == "__main__":
    with plain_errors():
        names = [name for name in sys.argv[1:] if name != "--no-mask"]
        calls = [(Path(name), "--no-mask" not in sys.argv) for name in names] or sys.exit(__doc__)
        scores = [row for rows in in_parallel(score, calls, "slices") for row in rows]
        show(pd.DataFrame(scores).set_index(["slice", "method"]))
