"""Rotation of the wall's rings. Positive is counter-clockwise seen from the apex."""

import numpy as np
from scipy.ndimage import map_coordinates

from vndm.core.arrays import Wall


def point_rotation_deg(reference: Wall, moved: np.ndarray) -> np.ndarray:
    """How far each point has turned about its ring's centre. The apex takes the next ring's."""

    def spokes(walls: np.ndarray) -> np.ndarray:
        planar = walls[..., 0] + 1j * walls[..., 1]
        return planar - planar.mean(axis=-1, keepdims=True)

    # Counter-clockwise seen from the apex is negative about +z.
    turned = -np.degrees(np.angle(spokes(moved) * spokes(reference).conj()))
    turned[..., 0, :] = turned[..., 1, :]
    return turned


def ring_rotation_deg(reference: Wall, moved: np.ndarray) -> np.ndarray:
    return point_rotation_deg(reference, moved).mean(axis=-1)


def slide_rings(wall: Wall, angle_deg: np.ndarray) -> Wall:
    """Move material along each (layer, u) ring, so that the surfaces keep their shape."""
    at = np.indices(wall.shape[:3]).astype(float)
    at[2] -= angle_deg[..., None] / 360 * wall.shape[2]
    axes = [map_coordinates(wall[..., axis], at, order=3, mode="grid-wrap") for axis in range(3)]
    return np.stack(axes, axis=-1)


def twist_to(reference: Wall, wall: Wall, angle_deg: np.ndarray) -> Wall:
    """Slide the rings of `wall` until their rotation from `reference` measures `angle_deg`."""
    slide = np.zeros(wall.shape[:2])
    for _ in range(3):
        slide += angle_deg - ring_rotation_deg(reference, slide_rings(wall, slide))
    return slide_rings(wall, slide)
