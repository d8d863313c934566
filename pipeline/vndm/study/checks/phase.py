"""Whether the mask and the first frame both show ED."""

import numpy as np
from scipy.spatial import KDTree

from vndm.core.arrays import dot
from vndm.core.findings import Finding
from vndm.study.checks.contraction import Curves, in_plane, measure_curves
from vndm.study.checks.registration import Pose, Sightings, chance_inside, register
from vndm.study.checks.tracks import PLANES_APART_MM, noise_mm
from vndm.study.checks.wall import OUTER, WallGauge
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

FITS_WELL = 0.85  # mean chance of lying in the wall
FRAMES_TRIED = 12
BETTER_FIT = 0.12
LEAST_MOVE_MM, MOVE_SDS = 1.0, 1.5  # less could be the mask's own error
DEFORMED = 0.05  # share of the contraction before the first frame; costs about 0.01 of Ecc
CLEAR_SDS = 4.0
SQUARENESS, FEWEST_PAIRS = 0.7, 25
LATE_START = 0.3  # share of the time to peak contraction


def other_phase(
    gauge: WallGauge, tags: Observations, pose: Pose, table: TagTable
) -> tuple[Finding, Pose] | None:
    """If a later frame fits the mask clearly better than the first: that, and the frame's pose."""

    def sightings(frame: int) -> Sightings:
        seen = tags.valid[frame]
        return Sightings(tags.points[frame, seen], tags.plane[seen], tags.normals)

    def fit(points: np.ndarray) -> float:
        return float(chance_inside(gauge.margins(points)).mean())

    first = fit(pose.undo(sightings(0)))
    full = np.flatnonzero(tags.valid.mean(axis=1) > 0.4)[1:]
    if first > FITS_WELL or not full.size:
        return None
    tried = full[:: len(full) // FRAMES_TRIED + 1]
    best = max(tried, key=lambda k: max(fit(sightings(k).points), fit(pose.undo(sightings(k)))))
    later = register(gauge, sightings(best))
    if fit(later.undo(sightings(best))) < first + BETTER_FIT:
        return None
    both = tags.valid[best]
    inward = gauge.margins(later.undo(sightings(best))).inward[OUTER]
    moved = float(dot(tags.points[best, both] - tags.points[0, both], inward).mean())
    if abs(moved) < LEAST_MOVE_MM + MOVE_SDS * gauge.surface_sd_mm:
        return None
    found = f"The mask fits the tags of frame {best + table.first_frame} far better than the first"
    if moved > 0:
        message = (
            f"{found}, so it seems to be of the wrong phase: end-systole (ES) or near it, not "
            "end-diastole. Strain and EF would be wrong. Give the ED mask."
        )
        return Finding("mask_wrong_phase", "serious", message), later
    message = (
        f"{found}, so the first frame is already deformed, and not ED. Start the table with the "
        "frame in which the tags are laid down."
    )
    return Finding("first_frame_deformed", "serious", message), later


def deformed_start(tags: Observations, curves: Curves) -> list[Finding]:
    """Contraction before the first frame, which the table's times do not account for."""
    contraction = curves.pooled(curves.weight > 0)
    peak = int(contraction.argmax())
    if peak == 0:
        return []
    if tags.times_ms is not None:
        start, at_peak = np.nanmedian(tags.times_ms[[0, peak]], axis=1)
        if start > LATE_START * at_peak:
            message = (
                f"The first frame is already deformed: it comes {start:.0f} ms after tagging, and "
                f"ES at {at_peak:.0f} ms. The motion before it is a guess. Include earlier frames."
            )
            return [Finding("first_frame_deformed", "serious", message)]
        # No heart contracts more than twice as fast as its mean.
        allowed = 2 * start / (at_peak - start)
    else:
        allowed = 0.0
    signs = {
        "its tag grid is no longer regular": _grid_distortion(tags, peak),
        "late in the beat the wall expands beyond it": _overshoot(tags, contraction, curves),
    }
    found = {sign: share for sign, share in signs.items() if share > DEFORMED + allowed}
    if not found:
        return []
    share = max(found.values())
    message = (
        f"The first frame is already deformed, as after a trigger delay: {' and '.join(found)}. "
        f"About {share / (1 + share):.0%} of the contraction is missed, so strain and EF are too "
        "small. Include the earlier frames, or add a time_ms column with the times since tagging."
    )
    return [Finding("first_frame_deformed", "serious", message)]


def _overshoot(tags: Observations, contraction: np.ndarray, curves: Curves) -> float:
    """How far the wall expands beyond the first frame, as a share of its contraction."""
    late = int(contraction.argmax() + contraction[contraction.argmax() :].argmin())
    # Steps add up the errors of tags that come and go, so measure this one directly.
    pair = [0, late]
    ends = Observations(
        tags.points[pair],
        tags.valid[pair],
        tags.active[:1],
        *(tags.plane, tags.normals, tags.plane_is_sax),
        False,
    )
    direct = measure_curves(ends).pooled(curves.weight > 0)
    beyond = min(-contraction[late], -direct[-1])
    sd = noise_mm(tags) * np.sqrt(2 / curves.weight.sum())
    return float(beyond / contraction.max()) if beyond > CLEAR_SDS * sd else 0.0


def _grid_distortion(tags: Observations, peak: int) -> float:
    """The share of their later stretch that neighbours of a square grid already show."""
    if peak < 2:
        return 0.0
    # The stretch is measured from the second frame, so that it shares no noise with the first.
    tags = tags.only(tags.valid[[0, 1, peak]].all(axis=0))
    places = in_plane(tags)
    pairs = _grid_pairs(places[0], tags.plane)
    if len(pairs) < FEWEST_PAIRS:
        return 0.0
    first, second, last = np.abs(np.diff(places[[0, 1, peak]][:, pairs], axis=-1))[..., 0]
    stretch, plane = last - second, tags.plane[pairs[:, 0]]
    sound = np.abs(stretch - np.median(stretch)) < 0.6 * np.median(first)
    first, stretch, plane = first[sound], stretch[sound], plane[sound]
    counts = np.bincount(plane)[plane]
    first, stretch = (v - np.bincount(plane, v)[plane] / counts for v in (first, stretch))
    spread = stretch @ stretch + 1e-9
    slope = first @ stretch / spread
    sd = np.std(first - slope * stretch) / np.sqrt(spread)
    return float(slope / (1 + abs(slope))) if slope > CLEAR_SDS * sd else 0.0


def _grid_pairs(places: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Adjacent tags of the planes whose tags form a square grid."""
    if len(places) < FEWEST_PAIRS:
        return np.zeros((0, 2), int)
    spots = np.column_stack([places.real, places.imag, PLANES_APART_MM * plane])
    tree = KDTree(spots)
    spacing = np.median(tree.query(spots, 2)[0][:, 1])
    pairs = tree.query_pairs(1.25 * spacing, output_type="ndarray")
    steps, of_plane = places[pairs[:, 1]] - places[pairs[:, 0]], plane[pairs[:, 0]]
    order = np.zeros(plane.max() + 1, complex)
    np.add.at(order, of_plane, np.exp(4j * np.angle(steps)))
    square = np.abs(order)[of_plane] > SQUARENESS * np.bincount(of_plane)[of_plane]
    return (
        pairs[square & (np.abs(steps) > 0.7 * spacing)]
        if square.sum() > len(pairs) / 2
        else pairs[:0]
    )
