"""Planes whose tracks cannot be a wall's: of line tags, or with rows and columns swapped."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from vndm.alignment.contraction import ContractionCurves, in_plane, peak_frame
from vndm.alignment.gauge import BASE, WallGauge
from vndm.alignment.pose import Pose
from vndm.alignment.registration import Samples, distances_at
from vndm.alignment.timing import listed
from vndm.alignment.tracks import amplitudes_mm, centred, noise_mm
from vndm.core.findings import Finding
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

FEWEST_MOVING, ENOUGH_MOVING = 6, 15
MISTRACK_MM = 5.0
# The share of the motion that leaves the fixed directions. A long-axis plane's is small by nature.
OFF_LINE_SAX, OFF_LINE_LAX = 0.012, 0.003
ON_WALL_MM, ON_WALL_SHARE = 2.0, 0.8
LARGEST_SHIFT_MM = 9.0
WRONG_TURN_DEG = 4.0
LEAST_SHEAR = 0.05
SMALL_PLANE = 0.25  # of the usual weight; the apex's cap may shear by nature

_SWAP_ADVICE = "Check the conversion from pixels to world coordinates."


def line_planes(tags: Observations) -> Bool[np.ndarray, " plane"]:
    """Which planes' tags all move along one of a few fixed directions, as on line tags."""
    places, noise = in_plane(tags), noise_mm(tags)
    paired = tags.valid[1:] & tags.valid[:-1]
    steady = (np.abs(np.diff(places, axis=0)) * paired).max(axis=0) < MISTRACK_MM
    moving = steady & (amplitudes_mm(tags) > max(0.3, noise))
    motion = centred(places[..., None], tags.valid)[..., 0]
    # Products of successive frames, in which noise cancels.
    energy = (motion[1:] * motion[:-1].conj()).real.sum(axis=0)
    doubled = (motion[1:] * motion[:-1]).sum(axis=0)  # its angle is twice the track's direction
    off, variance, allowed = np.zeros((3, len(tags.normals)))
    counts = np.bincount(tags.plane[moving], minlength=len(off))
    for plane in np.flatnonzero(counts >= FEWEST_MOVING):
        own = moving & (tags.plane == plane)
        off[plane] = (energy[own].sum() - _along_lines(doubled[own])) / 2
        variance[plane] = noise**4 * paired[:, own].sum()
        # A few tracks always lie near some two directions.
        share = OFF_LINE_SAX if tags.plane_is_sax[plane] else OFF_LINE_LAX
        allowed[plane] = share * energy[own].sum() * min(1, counts[plane] / ENOUGH_MOVING)
    found = (counts >= ENOUGH_MOVING) & tags.plane_is_sax
    found &= off + 2 * np.sqrt(variance) < allowed / 2
    for view in (tags.plane_is_sax, ~tags.plane_is_sax):
        if off[view].sum() + 2 * np.sqrt(variance[view].sum()) < allowed[view].sum():
            found |= view & (counts > 0)
    return found | (found.any() & (off < allowed + np.sqrt(variance)))


def _along_lines(doubled: Complex[np.ndarray, " tag"]) -> float:
    """The energy along, less that across, the best two or three evenly spaced directions."""
    along = (doubled[:, None] * np.exp(-2j * np.radians(np.arange(0, 180, 0.5)))).real
    return max(along.reshape(len(along), n, -1).max(axis=1).sum(axis=0).max() for n in (2, 3))


def line_findings(lines: Bool[np.ndarray, " plane"], table: TagTable) -> list[Finding]:
    """A finding that names the planes with line tags, if any."""
    if not lines.any():
        return []
    message = (
        f"On {listed(table, lines)} each point moves along one fixed direction only, as points on "
        "line tags do: only motion across a line is seen, so strain, twist and EF are too small. "
        "Give the crossings of both sets of lines, or the images themselves."
    )
    return [Finding("line_tags", "serious", message)]


def misplaced_planes(gauge: WallGauge, samples: Samples, pose: Pose) -> Bool[np.ndarray, " plane"]:
    """Which planes' registered tags lie off the wall, or reach it only by a long shift."""
    distances = distances_at(gauge, samples, pose, ON_WALL_MM)
    below_base, planes = distances.mm[BASE] > 0, len(samples.normals)
    near = (distances.mm > -distances.sd_mm)[:BASE].all(axis=0) & below_base
    counts, on_wall = (np.bincount(samples.plane, x, planes) for x in (below_base, near))
    far = np.linalg.norm(pose.shifts, axis=1) > LARGEST_SHIFT_MM
    return (counts >= FEWEST_MOVING) & (far | (on_wall < ON_WALL_SHARE * counts))


def mirrored_planes(tags: Observations, curves: ContractionCurves) -> Bool[np.ndarray, " plane"]:
    """Which planes turn against their neighbours, or move as a mirror image of a contraction."""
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
    sheared &= curves.weight > SMALL_PLANE * np.median(curves.weight[usable])
    heights = np.bincount(tags.plane, tags.first_seen()[:, 2], len(usable)) / np.maximum(
        np.bincount(tags.plane, minlength=len(usable)), 1
    )
    stack = np.flatnonzero(tags.plane_is_sax & ~np.isnan(turn) & ~sheared)
    against = np.zeros_like(usable)
    against[stack] = _turning_against(
        heights[stack], np.degrees(turn * np.sign(tags.normals[:, 2]))[stack], np.degrees(sd[stack])
    )
    return sheared | against


def _turning_against(
    heights: Float[np.ndarray, " plane"],
    turns: Float[np.ndarray, " plane"],
    sds: Float[np.ndarray, " plane"],
) -> Bool[np.ndarray, " plane"]:
    """The one or two planes whose negated turn makes rotation far smoother along the axis."""
    flipped = np.zeros(len(turns), bool)
    if len(turns) < 5:
        return flipped
    design = np.vander(
        (heights - heights.mean()) / (np.ptp(heights) + 1e-6), 3 if len(turns) > 6 else 2
    )
    residual_maker = np.eye(len(turns)) - design @ np.linalg.pinv(design)
    single = np.eye(len(turns), dtype=bool)
    trials = (single[:, None] | single).reshape(-1, len(turns))
    trials = trials[~(trials & (2 * np.abs(turns) < WRONG_TURN_DEG + 4 * sds)).any(axis=1)]
    if len(turns) <= 6:
        trials = trials[trials.sum(axis=1) == 1]
    if not len(trials):
        return flipped
    residuals = np.linalg.norm((turns * (1 - 2 * trials)) @ residual_maker, axis=1)
    before = np.linalg.norm(turns @ residual_maker)
    return (
        trials[residuals.argmin()]
        if before > max(2.5 * residuals.min(), WRONG_TURN_DEG)
        else flipped
    )


def misplaced_findings(misplaced: Bool[np.ndarray, " plane"], table: TagTable) -> list[Finding]:
    """A finding that names the misplaced planes, if any."""
    message = (
        f"The tags of {listed(table, misplaced)} miss the wall that the other planes fit, and were "
        "left out. Their rows and columns may be swapped, or they are from another position. "
        f"{_SWAP_ADVICE}"
    )
    return [Finding("plane_misses_wall", "serious", message)] if misplaced.any() else []


def mirrored_findings(mirrored: Bool[np.ndarray, " plane"], table: TagTable) -> list[Finding]:
    """A finding that names the mirrored planes, if any."""
    message = (
        f"The tags of {listed(table, mirrored)} move like a mirror image of the wall, as when rows "
        f"and columns are swapped. {_SWAP_ADVICE}"
    )
    return [Finding("plane_mirrored", "serious", message)] if mirrored.any() else []
