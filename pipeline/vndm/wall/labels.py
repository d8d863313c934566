"""A wall as labels on short-axis slices."""

import numpy as np
from jaxtyping import Complex, Float, UInt8

from vndm.core.arrays import Affine, Wall
from vndm.geometry.mesh import ring_angles

PIXEL_MM, FIELD_MM, SLICE_MM = 1.25, 150.0, 1.25
CAVITY, WALL, RV = 1, 2, 4
RV_WIDTH_MM, RV_HALF_ANGLE = 24.0, 1.15


def wall_labels(wall: Wall, with_rv: bool) -> tuple[UInt8[np.ndarray, "x y z"], Affine]:
    """A fine mask of the wall, and its voxels' map to the heart frame. The RV only marks a side."""
    lowest, highest = wall[..., 2].min(), wall[..., 2].max()
    heights = np.arange(lowest - 2.5 * SLICE_MM, highest + 3 * SLICE_MM, SLICE_MM)
    labels, affine = sliced_labels(wall, heights, flat_base=False)
    return labels * (with_rv | (labels != RV)), affine


def sliced_labels(
    wall: Wall, heights: Float[np.ndarray, " z"], flat_base: bool
) -> tuple[UInt8[np.ndarray, "x y z"], Affine]:
    """Labels at these even heights, and the map from their voxels to the heart frame."""
    ticks = np.arange(-FIELD_MM / 2, FIELD_MM / 2, PIXEL_MM)
    plane = ticks[:, None] + 1j * ticks
    rim = wall[:, -1].reshape(-1, 3)
    *tilt, top = np.linalg.lstsq(np.column_stack([rim[:, :2], np.ones(len(rim))]), rim[:, 2])[0]
    base = top + (tilt[0] * plane.real + tilt[1] * plane.imag) * (not flat_base)
    labels = np.stack([draw_slice(wall, plane, z) * (z <= base) for z in heights], axis=-1)
    affine = np.diag([PIXEL_MM, PIXEL_MM, heights[1] - heights[0], 1.0])
    affine[:3, 3] = ticks[0], ticks[0], heights[0]
    return labels, affine


def draw_slice(
    wall: Wall, plane: Complex[np.ndarray, "x y"], height: float
) -> UInt8[np.ndarray, "x y"]:
    """The labels at the points x + iy of one slice, with a crescent on the side of the RV."""
    labels = np.zeros(plane.shape, np.uint8)
    for surface, label in ((wall[-1], WALL), (wall[0], CAVITY)):
        if height <= surface[0, 0, 2]:
            continue
        lines = (surface[..., 0] + 1j * surface[..., 1]).T
        contour = np.array(
            [np.interp(height, z, xy) for z, xy in zip(surface[..., 2].T, lines, strict=True)]
        )
        spoke, ring = plane - contour.mean(), contour - contour.mean()
        fine = ring_angles(360)
        radii = np.interp(fine, np.angle(ring), np.abs(ring), period=2 * np.pi)
        radius = np.interp(np.angle(spoke), fine, radii, period=2 * np.pi)
        if label == WALL:
            level = (height - surface[0, 0, 2]) / np.ptp(surface[..., 2])
            crescent = 1 - (np.angle(spoke * 1j) / RV_HALF_ANGLE) ** 2
            width = RV_WIDTH_MM * np.sqrt(max(level - 0.2, 0) * crescent.clip(min=0))
            labels[np.abs(spoke) < radius + width] = RV
        labels[np.abs(spoke) < radius] = label
    return labels
