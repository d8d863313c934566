"""Planes whose tracks cannot be a wall's: of line tags, or with rows and columns swapped."""

import numpy as np

from vndm.core.arrays import Points
from vndm.core.findings import Finding
from vndm.study.checks.contraction import Curves, in_plane, peak_frame
from vndm.study.checks.timing import listed
from vndm.study.checks.tracks import amplitudes_mm, centred, noise_mm
from vndm.study.checks.wall import WallGauge
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

FEWEST_MOVING = 6
# The share of the motion that leaves the fixed directions. A long-axis plane's is small by nature.
OFF_LINE_SAX, OFF_LINE_LAX = 0.012, 0.002
ON_WALL_MM, ON_WALL_SHARE = 1.5, 0.6
LARGEST_SHIFT_MM = 9.0
WRONG_TURN_DEG = 4.0
LEAST_SHEAR = 0.05

_SWAP_ADVICE = "Check the conversion from pixels to world coordinates."


def line_planes(tags: Observations) -> np.ndarray:
    """Planes in which every tag moves along one of a few fixed directions."""
    motion = centred(in_plane(tags)[..., None], tags.valid)[..., 0]
    moving = amplitudes_mm(tags) > max(0.3, noise_mm(tags))
    # Products of successive frames, in which noise cancels.
    energy = (motion[1:] * motion[:-1].conj()).real.sum(axis=0)
    doubled = (motion[1:] * motion[:-1]).sum(axis=0)  # its angle is twice the track's direction
    turns = np.exp(-2j * np.radians(np.arange(0, 180, 0.5)))
    found = np.zeros(len(tags.normals), bool)
    for plane, is_sax in enumerate(tags.plane_is_sax):
        own = moving & (tags.plane == plane)
        if own.sum() >= FEWEST_MOVING:
            along = (doubled[own, None] * turns).real
            kept = max(
                along.reshape(own.sum(), lines, -1).max(axis=1).sum(axis=0).max()
                for lines in (2, 3)
            )
            off = (1 - kept / energy[own].sum()) / 2
            found[plane] = off < (OFF_LINE_SAX if is_sax else OFF_LINE_LAX) * min(1, own.sum() / 15)
    # Line tags are a property of a protocol, so one plane that looks so is chance.
    views = [tags.plane_is_sax == sax for sax in (False, True)]
    judged = np.bincount(tags.plane[moving], minlength=len(found)) >= FEWEST_MOVING
    return sum((found & v) * ((found & v).sum() > (judged & v).sum() / 2) for v in views) > 0


def line_findings(lines: np.ndarray, table: TagTable) -> list[Finding]:
    if not lines.any():
        return []
    message = (
        f"On {listed(table, lines)} each point moves along one fixed direction only, as points on "
        "line tags do: only motion across a line is seen, so strain, twist and EF are too small. "
        "Give the crossings of both sets of lines, or the images themselves."
    )
    return [Finding("line_tags", "serious", message)]


def misplaced_planes(
    gauge: WallGauge, points: Points, plane: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Planes whose registered tags miss the wall, or reach it only by a long shift."""
    near = gauge.margins(points).outside_mm < ON_WALL_MM + 2 * gauge.surface_sd_mm
    counts = np.bincount(plane, minlength=len(shifts))
    missing = np.bincount(plane, near, len(shifts)) < ON_WALL_SHARE * counts
    return (counts >= FEWEST_MOVING) & (
        missing | (np.linalg.norm(shifts, axis=1) > LARGEST_SHIFT_MM)
    )


def mirrored_planes(tags: Observations, curves: Curves) -> np.ndarray:
    """Planes that turn against their neighbours, or whose motion is mirrored against their tags."""
    usable = curves.weight > 0
    peak = peak_frame(curves.pooled(usable))
    around_peak = slice(max(peak - 1, 0), peak + 1)
    turn, contraction, shear = (
        values[around_peak].mean(axis=0)
        for values in (curves.turn, curves.contraction, curves.shear)
    )
    sd = noise_mm(tags) * np.sqrt(2 / np.maximum(curves.weight, 1e-6))
    # A mirrored contraction narrows one direction as much as it widens the other.
    sheared = np.abs(shear) > np.maximum(LEAST_SHEAR + 3 * sd, 2.5 * np.abs(contraction))
    heights = np.bincount(tags.plane, tags.first_seen()[:, 2], len(usable)) / np.maximum(
        np.bincount(tags.plane, minlength=len(usable)), 1
    )
    stack = np.flatnonzero(tags.plane_is_sax & ~np.isnan(turn) & ~sheared)
    against = np.zeros_like(usable)
    against[stack] = _turning_against(
        heights[stack], np.degrees(turn * np.sign(tags.normals[:, 2]))[stack], np.degrees(sd[stack])
    )
    return sheared | against


def _turning_against(heights: np.ndarray, turns: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Rotation changes smoothly along the heart. Flip planes while that makes it far smoother."""
    flipped = np.zeros(len(turns), bool)
    if len(turns) < 5:
        return flipped
    design = np.vander(
        (heights - heights.mean()) / (np.ptp(heights) + 1e-6), 3 if len(turns) > 6 else 2
    )
    rough = np.eye(len(turns)) - design @ np.linalg.pinv(design)
    single = np.eye(len(turns), dtype=bool)
    trials = (single[:, None] | single).reshape(-1, len(turns))
    trials = trials[~(trials & (2 * np.abs(turns) < WRONG_TURN_DEG + 4 * sds)).any(axis=1)]
    if len(turns) <= 6:
        trials = trials[trials.sum(axis=1) == 1]
    if not len(trials):
        return flipped
    left = np.linalg.norm((turns * (1 - 2 * trials)) @ rough, axis=1)
    before = np.linalg.norm(turns @ rough)
    return trials[left.argmin()] if before > max(2.5 * left.min(), WRONG_TURN_DEG) else flipped


def misplaced_findings(misplaced: np.ndarray, table: TagTable) -> list[Finding]:
    message = (
        f"The tags of {listed(table, misplaced)} miss the wall that the other planes fit, and were "
        "left out. Their rows and columns may be swapped, or they are from another position. "
        f"{_SWAP_ADVICE}"
    )
    return [Finding("plane_misses_wall", "serious", message)] if misplaced.any() else []


def mirrored_findings(mirrored: np.ndarray, table: TagTable) -> list[Finding]:
    message = (
        f"The tags of {listed(table, mirrored)} move like a mirror image of the wall, as when rows "
        f"and columns are swapped. {_SWAP_ADVICE}"
    )
    return [Finding("plane_mirrored", "serious", message)] if mirrored.any() else []
