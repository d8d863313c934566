"""A short-axis cine of a known wall, in a body drawn like those that train the segmentation."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from vndm.core.arrays import Affine, Trajectory
from vndm.scans.series import Series
from vndm.simulation.cines.body import paint_body
from vndm.simulation.cines.canvas import LAYERS, Canvas, Field
from vndm.simulation.cines.heart import Size, Tissues, paint_heart, random_heart
from vndm.wall import labels as drawing

STEP_MM = 8.0
PIXELS = 160
SIZE, TISSUES = Size(radius=25, length=85, wall=9), Tissues(muscle=0.28, fat=-1.1)
BLUR_PIXELS, NOISE = 0.7, 0.025
FAR_MM = 50.0


def cine_series(
    walls: Trajectory, times_ms: np.ndarray, world_from_heart: Affine, seed: int
) -> list[Series]:
    """One for each slice, from the atria to beyond the apex."""
    heights = np.arange(_base(walls[0]) + 1.5 * STEP_MM, walls[0, ..., 2].min() - STEP_MM, -STEP_MM)
    signal = np.stack([_signal(wall, heights, seed) for wall in walls], axis=1)
    noise = np.random.default_rng(seed).normal(0, NOISE, (2, *signal.shape))
    images = np.hypot(
        ndimage.gaussian_filter(signal, BLUR_PIXELS, axes=(2, 3)) + noise[0], noise[1]
    )
    series = []
    for height, pixels in zip(heights, images, strict=True):
        heart_from_pixel = np.diag([drawing.PIXEL_MM, drawing.PIXEL_MM, 1, 1])
        heart_from_pixel[:3, 3] = *[-PIXELS / 2 * drawing.PIXEL_MM] * 2, height
        series.append(
            Series("cine", pixels, times_ms, world_from_heart @ heart_from_pixel, STEP_MM)
        )
    return series


def _base(wall: np.ndarray) -> float:
    return float(wall[:, -1, :, 2].mean())


def _signal(wall: np.ndarray, heights: np.ndarray, seed: int) -> Field:
    ticks = (np.arange(PIXELS) - PIXELS / 2) * drawing.PIXEL_MM
    plane, layers = ticks[:, None] + 1j * ticks, heights[:, None] + STEP_MM * LAYERS
    labels = np.array([[drawing.draw_slice(wall, plane, z) for z in slab] for slab in layers])
    x, y = (np.tile(-part, (len(heights), 1, 1, 1)) for part in (plane.imag, plane.real))
    depths = (_base(wall) - layers)[..., None, None]
    canvas = Canvas(np.random.default_rng(seed), x, y, depths, np.zeros_like(x))
    epicardium = _distances(np.isin(labels, (drawing.CAVITY, drawing.WALL)))
    right = _distances(labels == drawing.RV)
    heart = replace(
        random_heart(canvas, SIZE),
        cavity=_distances(labels == drawing.CAVITY),
        epicardium=epicardium,
        right=right,
        outline=np.minimum(epicardium, right - 2),
        edge_mm=np.array(drawing.PIXEL_MM),
        past_mitral=depths,
        past_tricuspid=depths,
    )
    paint_body(canvas, heart, TISSUES)
    paint_heart(canvas, heart, TISSUES)
    return canvas.signal.mean(axis=1)


def _distances(regions: np.ndarray) -> Field:
    distances = np.full(regions.shape, FAR_MM)
    for index in map(tuple, np.argwhere(regions.any(axis=(2, 3)))):
        outside, within = map(ndimage.distance_transform_edt, (~regions[index], regions[index]))
        distances[index] = drawing.PIXEL_MM * np.where(regions[index], 0.5 - within, outside - 0.5)
    return distances
