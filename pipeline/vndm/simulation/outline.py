"""The mask that someone would draw of a known wall: sliced, and somewhat wrong."""

import numpy as np
from scipy.ndimage import gaussian_filter

from vndm.core.arrays import Affine, Wall
from vndm.geometry.mesh import join_apex, normals
from vndm.wall.labels import sliced_labels

THINNEST_MM, THICK_MM = 2.5, 4.0


def misdrawn(
    ed: Wall, sd_mm: float, rng: np.random.Generator, outward_mm: tuple[float, float] = (0, 0)
) -> Wall:
    """Both surfaces, moved along their normals by smooth errors of this sd and these means."""
    surfaces = ed[[0, -1]]
    widths = (0, surfaces.shape[1] / 6, surfaces.shape[2] / 10)
    noise = rng.normal(size=surfaces.shape[:3])
    errors = gaussian_filter(noise, widths, mode=("reflect", "reflect", "wrap"))
    off_apex = np.linspace(0, 4, surfaces.shape[1]).clip(max=1)[:, None]
    errors = off_apex * errors + (1 - off_apex) * errors.mean(axis=2, keepdims=True)
    errors *= sd_mm / np.sqrt((errors**2).mean())
    errors += np.reshape(outward_mm, (2, 1, 1))
    thickness = np.linalg.norm(surfaces[1] - surfaces[0], axis=-1)
    errors[1] = np.maximum(errors[1], errors[0] + THINNEST_MM - thickness)
    return join_apex(surfaces + errors[..., None] * normals(surfaces))


def draw_mask(wall: Wall, slice_mm: float, rng: np.random.Generator) -> tuple[np.ndarray, Affine]:
    """Labels on short-axis slices, and the map from their voxels to the heart frame."""
    lowest, highest = wall[..., 2].min(), wall[..., 2].max()
    heights = np.arange(lowest - (1 + rng.random()) * slice_mm, highest + 2 * slice_mm, slice_mm)
    # On thick slices people draw whole rings, so the base comes out flat.
    return sliced_labels(wall, heights, flat_base=slice_mm >= THICK_MM)
