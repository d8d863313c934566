"""How far the images put the wall's surfaces from those that the fit started with."""

import numpy as np

from vndm.core.findings import Finding
from vndm.fit.pixels.placing import WallEstimate
from vndm.geometry.mesh import tangents
from vndm.study.fitted import SurfacesMoved
from vndm.study.wall import StudyWall

FAR_MM = 3.0  # rms; borders are sought within 5 mm, so some may then have been out of reach


def surfaces_moved(wall: WallEstimate) -> SurfacesMoved:
    """The means of the surfaces' offsets, by area."""
    areas = np.linalg.norm(np.cross(*tangents(wall.modes.ed[[0, -1]])), axis=-1)
    inner, outer = np.average(wall.seen, axis=(1, 2), weights=areas)
    rms = np.sqrt(np.average(wall.seen**2, weights=areas))
    return SurfacesMoved(float(inner), float(outer), float(rms), wall.held)


def far_from_start(moved: SurfacesMoved, wall: StudyWall) -> list[Finding]:
    """A finding if the surfaces are so far from the first ones that they may be wrong too."""
    if moved.rms_mm < FAR_MM:
        return []
    start = "mask's" if wall.ventricle else "first contours"
    message = (
        f"The images put the wall's borders {moved.rms_mm * wall.scale:.2g} mm from the {start}, "
        "which is more than drawing explains. Check both in the report, and give a mask of this "
        "heart at ED if they are wrong."
    )
    return [Finding("wall_far_from_mask", "serious", message)]
