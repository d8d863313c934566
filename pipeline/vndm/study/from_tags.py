"""A study that has neither a mask nor a usable cine, and gets its wall from the tagged images."""

import logging

import numpy as np

from vndm.alignment.gauge import WallGauge
from vndm.alignment.placement import Placement
from vndm.alignment.posterior import TRIALS_MM, Borders, WallPrior, estimate_layout
from vndm.alignment.surfaces import SurfaceModes, depths_of, wall_between
from vndm.core.arrays import Affine, Wall, transform
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.mesh import interpolate_layers, join_apex
from vndm.masks.anatomy.heart_frame import USUAL_RV_DIRECTION_RAS, heart_axes
from vndm.scans.series import Scan
from vndm.study.wall import GRID, LAYERS, StudyWall
from vndm.wall.contours import (
    PARALLEL,
    Ellipsoid,
    PlaneContours,
    fit_ellipsoid,
    long_axis_planes,
    short_axis_rings,
)

ELLIPSOID_PRIOR = WallPrior(smooth=2.0, thickness=1.0, margin=0.0)
CONTOUR_STEP, CONTOUR_SD_MM, STRAY_SHARE = 4, 1.0, 0.02  # the step is in points, of about 1.2 mm
SURFACE_SD_MM = 0.8  # of the wall that results
LEAST_RV_PIXELS, SAME_LEVEL_MM = 120, 4.0

NO_RV = Finding(
    "no_right_ventricle",
    "warning",
    "The tagged images do not show the right ventricle clearly. The septum is assumed to face the "
    "patient's right and front, so the segments' numbers are unsure. Give --rv-insertion.",
)
OPEN_WALL = Finding(
    "wall_not_seen",
    "serious",
    "Part of the wall could not be found in a short-axis slice, as when it is very thin or has no "
    "signal, so its place there is a guess. Check it in the report, or give a mask.",
)
ONE_LEVEL = Finding(
    "level_assumed",
    "warning",
    "One slice does not show where along the ventricle it lies, so its segments are numbered as "
    "mid-ventricular. Its global strain does not depend on that.",
)
FEW_LEVELS = Finding(
    "level_assumed",
    "note",
    "With neither a mask nor a long-axis plane, the ventricle's ends are estimated from its taper, "
    "so the borders between its levels are rough. Volumes are left empty.",
)

log = logging.getLogger("vndm")


def wall_from_tags(scan: Scan, lps: bool) -> StudyWall:
    """The wall through the contours that the network finds. Raises `VndmError` if it finds none."""
    from vndm.segmentation.tagged.contours import ventricle_contours  # torch is slow to load

    if any(one.cspamm for one in scan.tagged):
        raise VndmError(
            "The ventricle cannot be found from CSPAMM tags alone, since their blood is black. "
            "Export the short-axis cine too, or give a mask: vndm recover MASK SCAN."
        )
    log.info("Finding the ventricle in the tagged images")
    planes = ventricle_contours(scan.tagged)
    if not (rings := short_axis_rings(planes)):
        raise VndmError(
            "No left ventricle was found in the tagged images: that takes a short-axis slice in "
            "which the wall is a closed ring. Export the short-axis tags or the cine stack too, or "
            "give a mask: vndm recover MASK SCAN."
        )
    shape, has_rv = fit_ellipsoid(planes, rings), _shows_rv(rings)
    heart_from_world, ed = _in_heart_frame(shape, rings if has_rv else [])
    has_ends = bool(long_axis_planes(planes, rings[0].normal))
    for _ in range(2):
        ed = _through_contours(ed, planes, heart_from_world, has_ends)
    findings = [NO_RV] * (not has_rv) + _level_findings(planes, rings, has_ends)
    placement = Placement(ed, heart_from_world, np.eye(4), lps, SURFACE_SD_MM)
    return StudyWall(placement, None, 1.0, None, findings, has_rv, has_ends)


def _level_findings(
    planes: list[PlaneContours], rings: list[PlaneContours], has_ends: bool
) -> list[Finding]:
    """What is unsure along the ventricle: its ends, or a slice between rings that is none."""
    axis = rings[0].normal
    stack = [one for one in planes if len(one.inner) and abs(one.normal @ axis) > PARALLEL]
    low, high = np.percentile([ring.inner.mean(axis=0) @ axis for ring in rings], [0, 100])
    is_open = any(
        low + SAME_LEVEL_MM < one.inner.mean(axis=0) @ axis < high - SAME_LEVEL_MM
        for one in stack
        if not one.roundness
    )
    ends = [] if has_ends else [FEW_LEVELS if high - low > SAME_LEVEL_MM else ONE_LEVEL]
    return [OPEN_WALL] * is_open + ends


def _shows_rv(rings: list[PlaneContours]) -> bool:
    """Whether some slice shows enough of the RV to tell its side."""
    return max(len(ring.right) for ring in rings) >= LEAST_RV_PIXELS


def _in_heart_frame(shape: Ellipsoid, with_rv: list[PlaneContours]) -> tuple[Affine, Wall]:
    """The heart frame on the ellipsoid's axis, and the ellipsoid's wall in it."""
    spokes = [ring.right - ring.outer.mean(axis=0) for ring in with_rv]
    to_rv = np.concatenate(spokes).mean(axis=0) if spokes else USUAL_RV_DIRECTION_RAS
    layers = join_apex(shape.mesh(GRID))
    middle = layers[-1, 0, 0] / 2
    origin = transform(np.linalg.inv(shape.from_world), middle)
    heart_from_world = heart_axes(origin, shape.from_world[2, :3], to_rv)
    return heart_from_world, interpolate_layers(layers - middle, LAYERS)


def _through_contours(
    ed: Wall, planes: list[PlaneContours], heart_from_world: Affine, has_ends: bool
) -> Wall:
    """The wall with its surfaces moved to the contours, as far as those agree.

    It slides along its axis only if the planes show its ends.
    """
    gauge, parts = WallGauge(ed, 0.0), []
    for number, plane in enumerate(planes):
        for surface, contour in enumerate((plane.inner, plane.outer)):
            places = transform(heart_from_world, contour[::CONTOUR_STEP])
            found = gauge.signed_distances(places)
            labels = np.full(len(places), number), np.full(len(places), surface)
            columns = (*labels, places, found.inward[surface] * [1, 1, has_ends], found.mm[surface])
            parts.append([column[found.mm[-1] > 2] for column in columns])
    series, surfaces, places, inward, depths = map(np.concatenate, zip(*parts, strict=True))
    curve = np.log(np.exp(-((TRIALS_MM / CONTOUR_SD_MM) ** 2) / 2) + STRAY_SHARE)
    borders = Borders(series, surfaces, places, inward, np.tile(curve, (1, len(series), 1)), depths)
    layout = estimate_layout(borders, SurfaceModes.of(ed), len(planes), ELLIPSOID_PRIOR)
    return wall_between(ed, depths_of(ed, layout.offsets)) + layout.shifts.mean(axis=0)
