"""Whether the mask and the first frame both show ED."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.spatial import KDTree

from vndm.alignment.contraction import ContractionCurves, in_plane, measure_curves
from vndm.alignment.gauge import OUTER, WallGauge
from vndm.alignment.pose import Pose
from vndm.alignment.registration import Samples, register, registered, wall_probability
from vndm.alignment.tracks import PLANES_APART_MM, noise_mm
from vndm.core.arrays import dot
from vndm.core.findings import Finding
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

FITS_WELL, FITS_AT_ALL = 0.85, 0.5  # mean probability of lying in the wall
FRAMES_TRIED = 12
BETTER_FIT = 0.12
LEAST_MOVE_MM, MOVE_SDS = 1.0, 1.5  # less could be the mask's own error
DEFORMED = 0.05  # share of the contraction before the first frame; costs about 0.01 of Ecc
OVERSHOOT_SDS, GRID_SDS = 4.0, 3.0
SQUARENESS, FEWEST_PAIRS = 0.6, 25
LATE_START = 0.3  # share of the time to peak contraction


def other_phase(
    gauge: WallGauge, tags: Observations, pose: Pose, table: TagTable
) -> Finding | None:
    """A finding if a later frame's tags fit the mask clearly better than the first's."""

    def samples_in(frame: int) -> Samples:
        """The tags' positions in this frame."""
        valid = tags.valid[frame]
        return Samples.of_tags(tags.points[frame, valid], tags.plane[valid], tags.normals)

    def fit(points: Float[np.ndarray, "point 3"]) -> float:
        """The mean probability that the points lie in the wall."""
        return float(wall_probability(gauge.signed_distances(points)).mean())

    first = fit(registered(gauge, samples_in(0), pose))
    full = np.flatnonzero(tags.valid.mean(axis=1) > 0.4)[1:]
    if first > FITS_WELL or not full.size:
        return None
    tried = full[:: len(full) // FRAMES_TRIED + 1]
    best = max(
        tried,
        key=lambda k: max(fit(samples_in(k).points), fit(registered(gauge, samples_in(k), pose))),
    )
    travel = np.linalg.norm(tags.points - tags.points[0], axis=-1) * tags.valid
    farthest = full[(travel.sum(axis=1)[full] / tags.valid.sum(axis=1)[full]).argmax()]
    poses = {frame: register(gauge, samples_in(frame)) for frame in {best, farthest}}
    fits = {
        frame: fit(registered(gauge, samples_in(frame), found)) for frame, found in poses.items()
    }
    best = max(sorted(fits), key=fits.__getitem__)
    if fits[best] < max(first + BETTER_FIT, FITS_AT_ALL):
        return None
    later = poses[best]
    both = tags.valid[best]
    inward = gauge.signed_distances(registered(gauge, samples_in(best), later)).inward[OUTER]
    moved = float(dot(tags.points[best, both] - tags.points[0, both], inward).mean())
    least = LEAST_MOVE_MM + MOVE_SDS * gauge.surface_sd_mm
    # A weak heart hardly narrows, but its shortening passes for an offset that ES does not need.
    shortened = pose.offset_mm[2] - abs(later.offset_mm[2]) > 1.5 * least
    if abs(moved) < (least / 2 if shortened else least):
        return None
    found = f"The mask fits the tags of frame {best + table.first_frame} far better than the first"
    if moved > 0:
        message = (
            f"{found}, so it seems to be of the wrong phase: end-systole (ES) or near it, not "
            "end-diastole. Strain and EF would be wrong. Give the ED mask."
        )
        return Finding("mask_wrong_phase", "serious", message)
    message = (
        f"{found}, so the first frame is already deformed, and not ED. Start the table with the "
        "frame in which the tags are laid down."
    )
    return Finding("first_frame_deformed", "serious", message)


def deformed_start(tags: Observations, curves: ContractionCurves) -> list[Finding]:
    """A finding if the wall has contracted before the first frame by more than the times allow."""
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
        "its tag grid is no longer regular": _grid_distortion(tags, contraction),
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


def _overshoot(
    tags: Observations, contraction: Float[np.ndarray, " frame"], curves: ContractionCurves
) -> float:
    """How far the wall expands beyond the first frame, as a share of its contraction."""
    late = int(contraction.argmax() + contraction[contraction.argmax() :].argmin())
    # Steps add up the errors of tags that come and go, so measure this one directly.
    pair = [0, late]
    ends = replace(tags, points=tags.points[pair], valid=tags.valid[pair])
    direct = measure_curves(ends).pooled(curves.weight > 0)
    beyond = min(-contraction[late], -direct[-1])
    sd = noise_mm(tags) * np.sqrt(2 / curves.weight.sum())
    return float(beyond / contraction.max()) if beyond > OVERSHOOT_SDS * sd else 0.0


def _grid_distortion(tags: Observations, contraction: Float[np.ndarray, " frame"]) -> float:
    """The share of their later deformation that neighbours on a square grid already show."""
    peak = int(contraction.argmax())
    if peak < 2:
        return 0.0
    # It is measured from the second frame, so that it shares no noise with the first.
    noise, tags = noise_mm(tags), tags.only(tags.valid[0] & tags.valid[1] & tags.valid[peak])
    places = in_plane(tags)
    pairs, grid_axes = _grid_pairs(places[0], tags.plane)
    if len(pairs) < FEWEST_PAIRS:
        return 0.0
    first, second, last = np.diff(places[[0, 1, peak]][:, pairs], axis=-1)[..., 0] / grid_axes
    inliers = np.abs(last - second) < 0.7 * np.median(np.abs(first))
    if inliers.sum() < FEWEST_PAIRS:
        return 0.0
    plane = tags.plane[pairs[inliers, 0]]
    distortion, later = (
        v[inliers] - _plane_means(v[inliers], plane) for v in (first, last - second)
    )
    energy = np.vdot(later, later).real + 1e-9
    projection = np.vdot(later, distortion).real
    if projection < GRID_SDS * np.sqrt(energy) * np.std(distortion - projection / energy * later):
        return 0.0
    without_noise = max(energy - 8 * noise**2 * len(later), energy / 2)
    return float(projection / without_noise * (1 - contraction[1] / contraction[peak]))


def _plane_means(
    values: Complex[np.ndarray, " pair"], plane: Int[np.ndarray, " pair"]
) -> Complex[np.ndarray, " pair"]:
    """For each value, the mean over its plane."""
    sums = np.bincount(plane, values.real) + 1j * np.bincount(plane, values.imag)
    return sums[plane] / np.bincount(plane)[plane]


def _grid_pairs(
    places: Complex[np.ndarray, " tag"], plane: Int[np.ndarray, " tag"]
) -> tuple[Int[np.ndarray, "pair 2"], Complex[np.ndarray, " pair"]]:
    """Adjacent tags of the planes whose tags form a square grid, and the grid's axis for each."""
    none = np.zeros((0, 2), int), np.zeros(0)
    if len(places) < FEWEST_PAIRS:
        return none
    spots = np.column_stack([places.real, places.imag, PLANES_APART_MM * plane])
    tree = KDTree(spots)
    spacing = np.median(tree.query(spots, 2)[0][:, 1])
    pairs = tree.query_pairs(1.6 * spacing, output_type="ndarray")
    if spacing < 1 or not len(pairs):
        return none
    steps, of_plane = places[pairs[:, 1]] - places[pairs[:, 0]], plane[pairs[:, 0]]
    adjacent, quadrupled = np.abs(steps) < 1.25 * spacing, np.exp(4j * np.angle(steps))
    order = _plane_means(quadrupled * adjacent, of_plane)
    square = np.abs(order) > SQUARENESS * _plane_means(adjacent * 1.0, of_plane).real
    if square.mean() < 0.5:
        return none
    # By direction and not by length, which would leave out the very pairs that are stretched.
    off_axis = np.angle(quadrupled * order.conj()) / 4
    chosen = square & (np.abs(off_axis) < np.pi / 8)
    return pairs[chosen], np.exp(1j * (np.angle(steps) - off_axis))[chosen]
