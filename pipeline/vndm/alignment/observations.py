"""A table's tracks in the heart frame, with each plane's pose and view from its own points."""

import numpy as np
from jaxtyping import Float

from vndm.alignment.placement import Placement
from vndm.core.arrays import Points
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.planes import Z_AXIS, fit_plane, is_short_axis
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations, consecutive

COPLANAR_MM = 1.0
NARROWEST_MM = 0.2
LARGEST_MOVE_MM = 40.0  # no wall moves so far from where it starts
FEWEST_TAGS = 4


def tracked(table: TagTable, placement: Placement) -> tuple[Observations, list[Finding]]:
    """The tracks of the tags that occur in several frames, and a finding if any leapt."""
    _check_first_frames(table)
    points = placement.to_heart(table.points)
    first = points[(~np.isnan(points[..., 0])).argmax(axis=0), np.arange(points.shape[1])]
    leaps = np.linalg.norm(points - first, axis=-1) > LARGEST_MOVE_MM
    points[leaps] = np.nan
    tags = _on_planes(table, points, placement.scale)
    tags = tags.only(tags.valid.sum(axis=0) > 1)
    if tags.valid[0].sum() < FEWEST_TAGS:
        raise VndmError(
            "Hardly any tag of the first frame is seen again nearby. Give a tag the same name in "
            "every frame, and its position in mm."
        )
    message = f"{leaps.sum()} positions lie too far from their tag's first, and were left out."
    return tags, [Finding("tags_leap", "warning", message)] if leaps.any() else []


def _check_first_frames(table: TagTable) -> None:
    """Raise `VndmError` if a plane with tags has none in the first frame."""
    valid = ~np.isnan(table.points[..., 0])
    for plane, name in enumerate(table.plane_names):
        own = valid[:, table.plane == plane]
        if not own[0].any() and (own.any() or not valid.any()):
            raise VndmError(
                f"Plane '{name}' has no first frame (frame {table.first_frame}). Add it, and count "
                "the frames alike on every plane."
            )


def _on_planes(
    table: TagTable, points: Float[np.ndarray, "frame tag 3"], scale: float
) -> Observations:
    """The tracks, with each plane's normal and view."""
    valid = ~np.isnan(points[..., 0])
    normals = np.array(
        [
            _normal(name, points[valid & (table.plane == plane)], scale)
            for plane, name in enumerate(table.plane_names)
        ]
    )
    is_sax = is_short_axis(normals)
    filled = np.nan_to_num(points)
    return Observations(
        filled, valid, consecutive(valid), table.plane, normals, is_sax, False, table.times_ms
    )


def _normal(name: str, points: Points, scale: float) -> Float[np.ndarray, "3"]:
    """The normal of the least-squares plane. Raises `VndmError` if the points define none."""
    if not len(points):
        return Z_AXIS
    centre, normal = fit_plane(points)
    extents = np.linalg.svd(points - centre, compute_uv=False) / np.sqrt(len(points))
    if len(points) < FEWEST_TAGS or extents[1] < NARROWEST_MM:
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
