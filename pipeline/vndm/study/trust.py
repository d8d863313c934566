"""How far to trust a recovery, with no ground truth."""

from dataclasses import replace
from typing import Any

import numpy as np

from vndm.analysis.segments import SEGMENTS
from vndm.analysis.strain import cell_edges, cell_volumes
from vndm.analysis.uncertainty import expected_errors_mm
from vndm.core.arrays import Trajectory, Vector, Wall
from vndm.core.findings import Finding
from vndm.geometry.locate import cofactors
from vndm.study.coverage import tags_per_segment
from vndm.study.fitted import Fitted, PlaneFit

FEW_TAGS = 5
POOR_MM = 1.5
UNCERTAIN_MM = 0.6  # errors of 1 mm then become likely
WEAK_MM, WEAK_TIMES_USUAL = 0.5, 2.0
FOLDED_SHARE = 0.001
CLEAR_TWIST_DEG, HIGH_EF = 3.0, 82.0


def assess(fitted: Fitted, rv_insertion: Vector | None, both_views: bool) -> dict[str, Any]:
    """The `quality` of summary.json, in real millimetres and the mask's world."""
    wall, motion, moved = fitted.wall, fitted.motion, fitted.moved
    to_world = np.linalg.inv(wall.placement.heart_from_world)[:3, :3]
    decimals = 2 + max(0, round(-np.log10(wall.scale)))

    def real(length: float | None) -> float | None:
        return None if length is None else float(length * wall.scale)

    def described(plane: PlaneFit, shift: Vector) -> dict[str, Any]:
        return {
            "plane": plane.name,
            "view": "SAX" if plane.is_sax else "LAX",
            "tags": int(np.ceil(len(plane.tags) * plane.tag_share)),
            "residual_mm": real(plane.residual_mm),
            "shift_mm": (to_world @ shift).round(decimals).tolist(),
            "faded_from_frame": plane.faded_from_frame,
        }

    counts = tags_per_segment(wall.placement.ed, fitted.planes, rv_insertion).round().astype(int)
    errors = expected_errors_mm(motion, wall.placement.surface_sd_mm)
    return {
        "mask": "; ".join(wall.ventricle.notes) if wall.ventricle else None,
        "mask_fit_mm": wall.fit_mm,
        "residual_mm": real(fitted.residual_mm),
        "held_out_error_mm": real(fitted.held_out_mm),
        "noise_mm": real(motion.noise_mm),
        "planes": [described(*pair) for pair in zip(fitted.planes, motion.shifts_mm, strict=True)],
        "tags_per_segment": counts.tolist(),
        "segments_with_few_tags": SEGMENTS[counts < FEW_TAGS].tolist(),
        "expected_error_mm": real(errors[1:].mean()) if both_views else None,
        "offset_mm": (to_world @ fitted.offset_mm).round(decimals).tolist(),
        "wall_volume_change": motion.volume_change if both_views else None,
        "faded_from_frame": fitted.faded_from_frame,
        "weak_frames": (_weak_frames(errors, fitted) + fitted.first_frame).tolist(),
        "endocardium_moved_mm": real(moved.inner_mm if moved else None),
        "epicardium_moved_mm": real(moved.outer_mm if moved else None),
        "wall_moved_rms_mm": real(moved.rms_mm if moved else None),
        "wall_sd_mm": real(wall.placement.surface_sd_mm),
    }


def _weak_frames(errors: np.ndarray, fitted: Fitted) -> np.ndarray:
    weak = errors > max(WEAK_MM, WEAK_TIMES_USUAL * float(np.median(errors)))
    weak |= fitted.motion.barely_seen
    if fitted.faded_from_frame is not None:
        weak[fitted.faded_from_frame :] = True
    return np.flatnonzero(weak)


def reliability_findings(
    fitted: Fitted, walls: Trajectory, expected_mm: float | None
) -> list[Finding]:
    found = []
    if expected_mm and expected_mm > UNCERTAIN_MM * fitted.wall.scale:
        message = (
            f"The tags leave the motion uncertain by {expected_mm:.2g} mm on average, so regional "
            "strain is unreliable. More planes help most, above all a second long-axis plane."
        )
        found.append(Finding("motion_uncertain", "serious", message))
    if (fitted.held_out_mm or 0) > POOR_MM:
        message = "Tags left out of the fit are predicted poorly. Check the tracking first."
        found.append(Finding("poor_prediction", "serious", message))
    lax = [plane.normal for plane in fitted.planes if len(plane.tags) and not plane.is_sax]
    if lax and np.abs(np.array(lax) @ lax[0]).min() > 0.98:
        message = "With one long-axis plane, longitudinal motion away from it is a guess."
        found.append(Finding("one_long_axis_plane", "warning", message))
    if (folded := _folded_share(fitted.wall.placement.ed, walls)) > FOLDED_SHARE:
        message = f"{folded:.1%} of the wall folds over in some frame; strain there is wrong."
        found.append(Finding("wall_folds", "serious" if folded > 0.02 else "warning", message))
    return found


def weighed(findings: list[Finding], summary: dict[str, Any]) -> list[Finding]:
    """The motion speaks for or against what the mask's shape alone suggests."""
    twist, ef = summary["peak_twist_deg"] or 0, summary["ef_percent"] or 0
    confirmed = {"looks_mirrored": twist < -CLEAR_TWIST_DEG, "mask_looks_systolic": ef > HIGH_EF}
    return [
        replace(one, level="serious") if confirmed.get(one.code) else one
        for one in findings
        if not (one.code == "looks_mirrored" and twist > CLEAR_TWIST_DEG)
    ]


def _folded_share(ed: Wall, walls: Trajectory) -> float:
    volumes = cell_volumes(ed)
    return max(volumes[cofactors(cell_edges(wall))[1] <= 0].sum() for wall in walls) / volumes.sum()
