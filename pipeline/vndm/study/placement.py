"""Placing a study's tags and points against its wall, and refusing those that cannot be right."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from vndm.core.arrays import Affine, Points, Vector, Wall, transform
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.planes import Z_AXIS
from vndm.study.checks import offset, phase, planes, strays, timing
from vndm.study.checks.contraction import measure_curves
from vndm.study.checks.poses import on_planes
from vndm.study.checks.registration import Pose, Sightings, register
from vndm.study.checks.tracks import spread_evenly
from vndm.study.checks.wall import BASE, WallGauge
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

RAS_FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
NEAR_WALL_MM = 3.5
FAR_FROM_WALL_MM = 10.0
MOST = 0.7
LARGEST_OFFSET_MM = 35.0
LARGEST_MOVE_MM = 40.0  # no wall moves so far from where it starts
REGISTERED_TAGS = 450
SHARP_EDGE_MM = 0.5
OFFSET_PENALTY = 0.002  # of fit_share per mm, so that of two equal fits the nearer wins
EARLY_SPEED = 0.6  # before the first frame, as a share of the speed after it


@dataclass(frozen=True)
class Placement:
    ed: Wall
    heart_from_world: Affine
    world_from_voxel: Affine
    lps: bool
    surface_sd_mm: float = 0.4

    @property
    def scale(self) -> float:
        """Real millimetres per unit of the heart frame."""
        return float(1 / np.linalg.norm(self.heart_from_world[:3, 0]))

    @cached_property
    def gauge(self) -> WallGauge:
        return WallGauge(self.ed, self.surface_sd_mm)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.ed.reshape(-1, 3), balanced_tree=False)

    def to_heart(self, points: np.ndarray) -> np.ndarray:
        return transform(self.heart_from_world @ (RAS_FROM_LPS if self.lps else np.eye(4)), points)

    def distances_mm(self, heart_points: Points) -> np.ndarray:
        return self._tree.query(heart_points)[0]

    def share_near(self, heart_points: Points) -> float:
        found = self._tree.query(heart_points, distance_upper_bound=NEAR_WALL_MM)[0]
        return float(np.isfinite(found).mean())

    def misreadings(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The points in the heart frame, under each usual mistake."""
        flipped = (
            "they seem to be in NIfTI's RAS coordinates; leave out --lps"
            if self.lps
            else "they seem to be in DICOM's LPS coordinates, not RAS; add --lps"
        )
        as_voxels = transform(self.heart_from_world @ self.world_from_voxel, points)
        return {
            flipped: self.to_heart(transform(RAS_FROM_LPS, points)),
            "they seem to be voxel indices; convert them to mm with the mask's affine": as_voxels,
            "they seem to be in metres; convert them to mm": self.to_heart(1000 * points),
            "they seem to be in centimetres; convert them to mm": self.to_heart(10 * points),
        }

    def check_on_wall(self, points: Points, what: str) -> None:
        """Refuse points at ED that miss the wall, or fit it better when read another way."""
        found = self.check_reading(points, what)
        if found < MOST:
            raise _missed(found, what)

    def check_reading(self, points: Points, what: str) -> float:
        """Refuse points that fit the wall better when read another way; else their share on it."""
        causes = {why: self.share_near(read) for why, read in self.misreadings(points).items()}
        found, cause = self.share_near(self.to_heart(points)), max(causes, key=causes.__getitem__)
        if causes[cause] >= MOST and (found < MOST or causes[cause] >= found + 0.1):
            raise _missed(found, what, cause)
        return found


def _missed(share: float, what: str, cause: str | None = None) -> VndmError:
    cause = cause or (
        "check that the mask is this study's ED frame, that the coordinates are its world "
        "coordinates in mm (RAS, not LPS, voxels or metres), and that rows and columns were not "
        "swapped"
    )
    return VndmError(f"{1 - share:.0%} of the {what} miss the mask's wall: {cause}.")


@dataclass(frozen=True)
class Placed:
    observations: Observations  # in the heart frame, screened, less the offset
    offset_mm: Vector  # of the tags from the mask, in the heart frame
    fit_share: float
    findings: list[Finding]


def fit_share(table: TagTable, placement: Placement) -> float:
    """How well the first sightings fit the wall, from 0 to 1; 0 if they cannot be placed."""
    try:
        tags = _tracked(table, placement)
    except VndmError:
        return 0.0
    seen = _sightings(tags, strays.moving_together(tags))
    return _sharp_fit(placement.gauge, seen, register(placement.gauge, seen))


def place_tags(table: TagTable, placement: Placement) -> Placed:
    """Register and screen the tags. Raises `VndmError` if they cannot be this wall's."""
    gauge, findings = placement.gauge, list(table.findings)
    _check_first_frames(table)
    placement.check_reading(table.points[0, ~np.isnan(table.points[0, :, 0])], "tags")
    tags = _tracked(table, placement)
    if leaps := int(
        (~np.isnan(table.points[..., 0]) & _leaps(placement.to_heart(table.points))).sum()
    ):
        message = f"{leaps} positions lie impossibly far from their tag's first, and were left out."
        findings.append(Finding("tags_leap", "warning", message))
    likely = strays.moving_together(tags)
    seen = _sightings(tags, likely)
    pose = register(gauge, seen)
    share = _sharp_fit(gauge, seen, pose)
    sample = tags.only(spread_evenly(tags, likely, REGISTERED_TAGS))
    if wrong := phase.other_phase(gauge, sample, pose, table):
        if _on_wall(placement, seen, pose):
            return Placed(
                tags.only(_near(tags, placement)), np.zeros(3), share, [*findings, wrong[0]]
            )
        raise VndmError(wrong[0].message)
    if not _on_wall(placement, seen, pose):
        raise _explained(table, placement, seen)
    tags, pose, screening = _screened(tags, gauge, seen, pose, table)
    seen = _sightings(tags, tags.valid[0])
    pose = register(gauge, seen)
    moved = offset.clear_offset(gauge, seen, pose)
    findings += offset.offset_findings(moved, placement.scale) + screening
    findings += offset.tilt_findings(gauge, seen, pose) + _motion_findings(tags, table)
    tags = replace(tags, points=(tags.points - moved) * tags.valid[..., None])
    return Placed(tags, moved, share, findings)


def observe(tags: TagTable, placement: Placement) -> tuple[Observations, list[str]]:
    placed = place_tags(tags, placement)
    if len(set(placed.observations.is_sax)) < 2:
        raise VndmError("The tags show one view only. Add a plane of the other view.")
    return placed.observations, [finding.message for finding in placed.findings]


def _check_first_frames(table: TagTable) -> None:
    seen = ~np.isnan(table.points[..., 0])
    for plane, name in enumerate(table.plane_names):
        own = seen[:, table.plane == plane]
        if not own[0].any() and (own.any() or not seen.any()):
            raise VndmError(
                f"Plane '{name}' has no first frame (frame {table.first_frame}). Add it, and count "
                "the frames alike on every plane."
            )


def _leaps(points: np.ndarray) -> np.ndarray:
    first = points[(~np.isnan(points[..., 0])).argmax(axis=0), np.arange(points.shape[1])]
    return np.linalg.norm(points - first, axis=-1) > LARGEST_MOVE_MM


def _tracked(table: TagTable, placement: Placement) -> Observations:
    """The tags that are seen more than once, in the heart frame."""
    points = placement.to_heart(table.points)
    points[_leaps(points)] = np.nan
    try:
        tags = on_planes(table, points, placement.scale)
    except VndmError:
        first = points[0, ~np.isnan(points[0, :, 0])]
        if len(first) and np.ptp(first, axis=0).max() < FAR_FROM_WALL_MM:  # a wrong unit
            raise _missed(0.0, "tags") from None
        raise
    tags = tags.only(tags.valid.sum(axis=0) > 1)
    if tags.valid[0].sum() < 4:
        raise VndmError(
            "Hardly any tag of the first frame is seen again. Give a tag the same name in every "
            "frame."
        )
    return tags


def _at_ed(tags: Observations) -> Points:
    """First sightings, taken back to the moment of tagging if the times say that they are later."""
    first = tags.first_seen()
    if tags.times_ms is None:
        return first
    start, following = tags.times_ms[:2, tags.plane]
    back = np.nan_to_num(EARLY_SPEED * start / (following - start)).clip(0, 1.5)
    return first - (back * tags.valid[:2].all(axis=0))[:, None] * (tags.points[1] - tags.points[0])


def _sightings(tags: Observations, chosen: np.ndarray) -> Sightings:
    some = spread_evenly(tags, chosen, REGISTERED_TAGS)
    return Sightings(_at_ed(tags)[some], tags.plane[some], tags.normals)


def _sharp_fit(gauge: WallGauge, seen: Sightings, pose: Pose) -> float:
    """Without the planes' own shifts, which would hide a tilt."""
    margins = gauge.margins(seen.points - pose.offset_mm)
    inside = ndtr(margins.mm[:BASE] / SHARP_EDGE_MM).prod(axis=0)
    inside *= ndtr(margins.mm[BASE] / margins.sd_mm[BASE])
    return float(inside.mean() * np.exp(-OFFSET_PENALTY * np.linalg.norm(pose.offset_mm)))


def _on_wall(placement: Placement, seen: Sightings, pose: Pose) -> bool:
    near = np.linalg.norm(pose.offset_mm) < LARGEST_OFFSET_MM
    return bool(near) and placement.share_near(pose.undo(seen)) >= MOST


def _near(tags: Observations, placement: Placement) -> np.ndarray:
    return placement.distances_mm(tags.first_seen()) < 2 * FAR_FROM_WALL_MM


def _explained(table: TagTable, placement: Placement, seen: Sightings) -> VndmError:
    """The refusal of tags that miss the wall. A mistake may come with an offset."""
    world = transform(np.linalg.inv(placement.heart_from_world), seen.points)
    written = transform(RAS_FROM_LPS, world) if placement.lps else world
    found = placement.share_near(seen.points)
    for cause, points in placement.misreadings(written).items():
        # With one plane for all, no plane has a shift of its own.
        other = Sightings(points, np.zeros_like(seen.plane), Z_AXIS[None])
        if _on_wall(placement, other, register(placement.gauge, other)):
            return _missed(found, "tags", cause)
    return _missed(found, "tags")


def _screened(
    tags: Observations, gauge: WallGauge, seen: Sightings, pose: Pose, table: TagTable
) -> tuple[Observations, Pose, list[Finding]]:
    misplaced = planes.misplaced_planes(gauge, pose.undo(seen), seen.plane, pose.shifts)
    kept = tags.only(~misplaced[tags.plane])
    if not kept.valid[0].any():
        raise _missed(0.0, "planes")
    registered = pose.undo(Sightings(_at_ed(kept), kept.plane, kept.normals))
    found = strays.find_strays(kept, gauge.margins(registered))
    kept = kept.only(~np.any(list(found.values()), axis=0))
    if kept.valid[0].sum() < 4:
        raise _missed(0.0, "tags")
    return kept, pose, planes.misplaced_findings(misplaced, table) + strays.stray_findings(found)


def _motion_findings(tags: Observations, table: TagTable) -> list[Finding]:
    curves = measure_curves(tags)
    beats = timing.uneven_beats(tags, curves, table)
    findings = beats + timing.gaps(tags, curves, table)
    if lines := planes.line_findings(planes.line_planes(tags), table):
        return findings + lines
    if not curves.weight.any():
        return findings
    mirrored = planes.mirrored_findings(planes.mirrored_planes(tags, curves), table)
    return findings + mirrored + phase.deformed_start(tags, curves)
