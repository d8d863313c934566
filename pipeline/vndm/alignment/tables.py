"""The registration of a table's tags to the wall, and the checks that reject them."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool
from scipy.special import ndtr

from vndm.alignment import offset, outliers, phase, planes, timing
from vndm.alignment.contraction import measure_curves
from vndm.alignment.gauge import BASE, WallGauge
from vndm.alignment.hypotheses import NULL_PRIOR, mask_faults
from vndm.alignment.observations import FEWEST_TAGS, tracked
from vndm.alignment.placement import (
    FAR_FROM_WALL_MM,
    LARGEST_OFFSET_MM,
    MOST,
    NEAR_WALL_MM,
    Placement,
    is_speck,
    off_wall_error,
)
from vndm.alignment.pose import RIGID, Pose
from vndm.alignment.registration import Samples, distances_at, refine, register, registered
from vndm.alignment.tracks import at_tagging, even_subset
from vndm.core.arrays import Vector
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.planes import Z_AXIS, fit_plane
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

__all__ = ["FAR_FROM_WALL_MM", "NEAR_WALL_MM", "Placed", "Placement", "fit_share", "place_tags"]

SHARP_EDGE_MM = 0.5
OFFSET_PENALTY = 0.002  # of the share per mm, so that of two equal fits the nearer wins
REGISTERED_TAGS = 450


@dataclass(frozen=True)
class Placed:
    """A table's tags after registration and screening."""

    observations: Observations  # in the heart frame, screened, less the offset
    offset_mm: Vector  # of the tags from the mask, in the heart frame
    fit_share: float
    findings: list[Finding]


def fit_share(table: TagTable, placement: Placement) -> float:
    """How well the tags' first positions fit the wall, from 0 to 1; 0 if they cannot be placed."""
    try:
        tags = tracked(table, placement)[0]
    except VndmError:
        return 0.0
    samples = _first_samples(_sample(tags, outliers.moving_together(tags)))
    if is_speck(samples.points):
        return 0.0
    return _sharp_fit(placement.gauge, samples, register(placement.gauge, samples))


def place_tags(table: TagTable, placement: Placement) -> Placed:
    """The registered and screened tags. Raises `VndmError` if they cannot be this wall's."""
    tags, findings = _tracked(table, placement)
    gauge, likely = placement.gauge, _sample(tags, outliers.moving_together(tags))
    samples = _first_samples(likely)
    pose = register(gauge, samples)
    share, fits = _sharp_fit(gauge, samples, pose), _on_wall(placement, samples, pose)
    nearby = np.linalg.norm(pose.offset_mm) < LARGEST_OFFSET_MM
    if nearby and (wrong_phase := phase.other_phase(gauge, likely, pose, table)):
        if not fits:
            raise VndmError(wrong_phase.message)
        near = placement.distances_mm(tags.first_seen()) < 2 * FAR_FROM_WALL_MM
        return Placed(tags.only(near), np.zeros(3), share, [*findings, wrong_phase])
    _check_reading(placement, samples, pose if fits else None)
    faults = []
    if nearby and not is_speck(samples.points):
        faults = mask_faults(placement, samples, refine(gauge, samples, pose, NULL_PRIOR))
    if not fits:
        error = off_wall_error(placement.share_near(samples.points), "tags")
        raise VndmError(" ".join([str(error), *(fault.message for fault in faults)]))
    tags, screening = _screened(tags, placement, samples, pose, table)
    samples = _first_samples(_sample(tags, tags.valid[0]))
    pose = register(gauge, samples)
    moved = offset.clear_offset(gauge, samples, pose, RIGID)
    findings += offset.tag_offset_findings(moved, placement.scale) + screening
    findings += _motion_findings(tags, table)
    if all(finding.code != "first_frame_deformed" for finding in findings):
        findings = faults + findings
    tags = replace(tags, points=(tags.points - moved) * tags.valid[..., None])
    return Placed(tags, moved, share, findings)


def _tracked(table: TagTable, placement: Placement) -> tuple[Observations, list[Finding]]:
    """As `tracked`, with the table's own findings, and an error that names a wrong unit."""
    try:
        tags, findings = tracked(table, placement)
    except VndmError:
        # In a wrong unit, planes look like lines or are no longer flat.
        first = table.points[0, ~np.isnan(table.points[0, :, 0])]
        if len(first) and (cause := placement.better_reading(first)):
            raise off_wall_error(
                placement.share_near(placement.to_heart(first)), "tags", cause
            ) from None
        raise
    return tags, table.findings + findings


def _sample(tags: Observations, chosen: Bool[np.ndarray, " tag"]) -> Observations:
    """An even subset of the chosen tags, small enough to register."""
    return tags.only(even_subset(tags, chosen, REGISTERED_TAGS))


def _first_samples(tags: Observations) -> Samples:
    """The tags' positions at tagging, as samples."""
    return Samples.of_tags(at_tagging(tags), tags.plane, tags.normals)


def _sharp_fit(gauge: WallGauge, samples: Samples, pose: Pose) -> float:
    """The share of tags in the wall, without the planes' own shifts, which would hide a tilt."""
    distances = gauge.signed_distances(samples.points - pose.offset_mm)
    inside = ndtr(distances.mm[:BASE] / SHARP_EDGE_MM).prod(axis=0)
    inside *= ndtr(distances.mm[BASE] / distances.sd_mm[BASE])
    return float(inside.mean() * np.exp(-OFFSET_PENALTY * np.linalg.norm(pose.offset_mm)))


def _on_wall(placement: Placement, samples: Samples, pose: Pose) -> bool:
    """Whether most registered samples lie near the wall, at a plausible offset and size."""
    near = bool(np.linalg.norm(pose.offset_mm) < LARGEST_OFFSET_MM)
    return (
        near
        and not is_speck(samples.points)
        and placement.share_near(registered(placement.gauge, samples, pose)) >= MOST
    )


def _check_reading(placement: Placement, samples: Samples, pose: Pose | None) -> None:
    """Raise `VndmError` if the tags register better in other units or axes.

    `pose` is None if they lie off the wall as they are.
    """
    written, middle = placement.to_table(samples.points), placement.ed.mean(axis=(0, 1, 2))
    suspected = placement.better_reading(written)
    for cause, points in placement.misreadings(written).items():
        far = np.linalg.norm(points.mean(axis=0) - middle) > 2 * LARGEST_OFFSET_MM
        if far or (pose and cause != suspected):
            continue
        groups = (points[samples.plane == plane] for plane in range(len(samples.normals)))
        normals = np.array([fit_plane(group)[1] if len(group) else Z_AXIS for group in groups])
        other = replace(samples, points=points, normals=normals)
        found = register(placement.gauge, other)
        if _on_wall(placement, other, found) and not (pose and pose.cost < found.cost):
            raise off_wall_error(placement.share_near(samples.points), "tags", cause)


def _screened(
    tags: Observations, placement: Placement, samples: Samples, pose: Pose, table: TagTable
) -> tuple[Observations, list[Finding]]:
    """The tags without misplaced planes and outliers, and the findings that report those."""
    misplaced = planes.misplaced_planes(placement.gauge, samples, pose)
    kept = tags.only(~misplaced[tags.plane])
    if kept.valid[0].sum() >= FEWEST_TAGS:
        found = outliers.find_outliers(
            kept, distances_at(placement.gauge, _first_samples(kept), pose)
        )
        kept = kept.only(~np.any(list(found.values()), axis=0))
    if kept.valid[0].sum() < FEWEST_TAGS:
        raise off_wall_error(placement.share_near(samples.points), "tags")
    return kept, planes.misplaced_findings(misplaced, table) + outliers.outlier_findings(found)


def _motion_findings(tags: Observations, table: TagTable) -> list[Finding]:
    """The findings that need the tracks alone: on timing, line tags, mirrors and a late start."""
    curves = measure_curves(tags)
    findings = timing.empty_frames(tags, table)
    findings += timing.uneven_beats(tags, curves, table) or timing.early_ends(tags, curves, table)
    if lines := planes.line_findings(planes.line_planes(tags), table):
        return findings + lines
    if not curves.weight.any():
        return findings
    mirrored = planes.mirrored_findings(planes.mirrored_planes(tags, curves), table)
    return findings + mirrored + phase.deformed_start(tags, curves)
