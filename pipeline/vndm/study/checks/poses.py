"""Each plane's pose and view, from its own points."""

import numpy as np

from vndm.core.arrays import Points
from vndm.core.errors import VndmError
from vndm.geometry.planes import Z_AXIS, fit_plane
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations, consecutive

COPLANAR_MM = 1.0
NARROWEST_MM = 0.2


def on_planes(table: TagTable, points: np.ndarray, scale: float) -> Observations:
    """`points` are the table's in the heart frame, where a unit is `scale` real millimetres."""
    valid = ~np.isnan(points[..., 0])
    normals = np.array(
        [
            _normal(name, points[valid & (table.plane == plane)], scale)
            for plane, name in enumerate(table.plane_names)
        ]
    )
    is_sax = np.abs(normals[:, 2]) > np.sqrt(0.5)
    seen = np.nan_to_num(points)
    return Observations(
        seen, valid, consecutive(valid), table.plane, normals, is_sax, False, table.times_ms
    )


def _normal(name: str, points: Points, scale: float) -> np.ndarray:
    if not len(points):
        return Z_AXIS
    centre, normal = fit_plane(points)
    spreads = np.linalg.svd(points - centre, compute_uv=False) / np.sqrt(len(points))
    if len(points) < 4 or spreads[1] < NARROWEST_MM:
        raise VndmError(
            f"The points of plane '{name}' lie on a line, so its pose is unknown. Add tags to "
            "it, or remove it from the table."
        )
    off_plane = np.abs((points - centre) @ normal).max()
    if off_plane > COPLANAR_MM:
        raise VndmError(
            f"The points of plane '{name}' are not coplanar: one is {scale * off_plane:.2g} mm "
            "off. Check that each slice has its own name, and that the table holds 2D tracks on "
            "fixed planes."
        )
    return normal
