"""Placing a study's tags and points against its wall, and refusing those that cannot be right."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from vndm.core.arrays import Affine, Points, Vector, Wall, transform
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.planes import fit_plane
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations, consecutive

RAS_FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
NEAR_WALL_MM = 3.5
FAR_FROM_WALL_MM = 10.0
COPLANAR_MM = 1.0


@dataclass(frozen=True)
class Placement:
    ed: Wall
    heart_from_world: Affine
    world_from_voxel: Affine
    lps: bool
    surface_sd_mm: float = 0.4

    def to_heart(self, points: np.ndarray) -> np.ndarray:
        return transform(self.heart_from_world @ (RAS_FROM_LPS if self.lps else np.eye(4)), points)

    def distances_mm(self, heart_points: Points) -> np.ndarray:
        return KDTree(self.ed.reshape(-1, 3)).query(heart_points)[0]

    def check_on_wall(self, points: Points, what: str) -> None:
        """Refuse points at ED that miss the wall, or fit it better when read another way."""

        def share(heart_points: Points) -> float:
            return float((self.distances_mm(heart_points) < NEAR_WALL_MM).mean())

        flipped = (
            "they seem to be in NIfTI's RAS coordinates; leave out --lps"
            if self.lps
            else "they seem to be in DICOM's LPS coordinates, not RAS; add --lps"
        )
        as_voxels = transform(self.heart_from_world @ self.world_from_voxel, points)
        causes = {
            flipped: share(self.to_heart(transform(RAS_FROM_LPS, points))),
            "they seem to be voxel indices; convert them to mm with the mask's affine": share(
                as_voxels
            ),
            "they seem to be in metres; convert them to mm": share(self.to_heart(1000 * points)),
            "they seem to be in centimetres; convert them to mm": share(self.to_heart(10 * points)),
        }
        found, cause = share(self.to_heart(points)), max(causes, key=causes.__getitem__)
        if found >= 0.7 and causes[cause] < found + 0.1:
            return
        if causes[cause] < 0.7:
            cause = (
                "check that the mask is this study's ED frame, and that the coordinates are its "
                "world coordinates in mm (RAS, not LPS, voxels or metres)"
            )
        raise VndmError(f"{1 - found:.0%} of the {what} miss the mask's wall: {cause}.")


@dataclass(frozen=True)
class Placed:
    observations: Observations  # in the heart frame, screened, less the offset
    offset_mm: Vector  # of the tags from the mask, in the heart frame
    fit_share: float
    findings: list[Finding]


def fit_share(table: TagTable, placement: Placement) -> float:
    """How well the first sightings fit the wall, from 0 to 1. It never raises."""
    first = table.points[0, ~np.isnan(table.points[0, :, 0])]
    if not len(first):
        return 0.0
    return float((placement.distances_mm(placement.to_heart(first)) < NEAR_WALL_MM).mean())


def place_tags(table: TagTable, placement: Placement) -> Placed:
    observations, warnings = observe(table, placement)
    findings = [Finding("tags_left_out", "warning", warning) for warning in warnings]
    timed = replace(observations, times_ms=table.times_ms)
    return Placed(timed, np.zeros(3), fit_share(table, placement), table.findings + findings)


def observe(tags: TagTable, placement: Placement) -> tuple[Observations, list[str]]:
    """The tags in the heart frame with each plane's pose and view, and any warnings."""
    valid = ~np.isnan(tags.points[..., 0])
    for plane, name in enumerate(tags.plane_names):
        if not valid[0, tags.plane == plane].any():
            raise VndmError(
                f"Plane '{name}' has no first frame (frame {tags.first_frame}). Add it, and count "
                "the frames alike on every plane."
            )
    placement.check_on_wall(tags.points[0, valid[0]], "tags")
    points = np.nan_to_num(placement.to_heart(tags.points)) * valid[..., None]
    normals = [
        _plane_normal(name, points[valid & (tags.plane == plane)])
        for plane, name in enumerate(tags.plane_names)
    ]
    is_sax = np.array([abs(normal[2]) > np.sqrt(0.5) for normal in normals])
    everything = Observations(
        points, valid, consecutive(valid), tags.plane, np.array(normals), is_sax, False
    )
    stray = (
        placement.distances_mm(everything.first_seen())
        > np.where(valid[0], 1, 2) * FAR_FROM_WALL_MM
    )
    observations = everything.only((valid.sum(axis=0) > 1) & ~stray)
    if len(set(observations.is_sax)) < 2:
        absent = "long-axis" if observations.is_sax.any() else "short-axis"
        raise VndmError(
            f"The tags show one view only: no {absent} plane has tracked tags, so motion through "
            f"the planes is unknown. Add at least one {absent} plane."
        )
    warnings = []
    if stray.any():
        warnings.append(f"{stray.sum()} tags start far from the wall and were left out.")
    if (empty := np.flatnonzero(~valid.any(axis=1)) + tags.first_frame).size:
        warnings.append(f"Frames {empty.tolist()} have no tags; their motion is interpolated.")
    return observations, warnings


def _plane_normal(name: str, points: Points) -> np.ndarray:
    centre, normal = fit_plane(points)
    if len(points) < 4 or np.linalg.svd(points - centre, compute_uv=False)[1] < 0.2 * np.sqrt(
        len(points)
    ):
        raise VndmError(
            f"The points of plane '{name}' lie on a line, so its pose is unknown. Add tags to "
            "it, or remove it from the table."
        )
    off_plane = np.abs((points - centre) @ normal).max()
    if off_plane > COPLANAR_MM:
        raise VndmError(
            f"The points of plane '{name}' are not coplanar: one is {off_plane:.1f} mm off. Check "
            "that each slice has its own name, and that the table holds 2D tracks on fixed planes."
        )
    return normal
