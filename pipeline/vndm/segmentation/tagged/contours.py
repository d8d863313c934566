"""The left ventricle's contours at ED in each tagged series, from the network."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from skimage.measure import find_contours

from vndm.core.arrays import Affine, Points, Vector, dot, transform, unit
from vndm.core.errors import VndmError
from vndm.scans.series import TaggedSeries, pixel_spacing
from vndm.segmentation.contrast import PIXEL_MM
from vndm.segmentation.inference import MULTIPLE, one_thread, resampled
from vndm.segmentation.labels import SMALLEST_MM2, largest
from vndm.segmentation.network import Network, load_network
from vndm.segmentation.tagged.features import (
    reoriented,
    reoriented_maps,
    systolic_motion_mm,
    tag_features,
)
from vndm.wall.contours import PlaneContours

WEIGHTS = Path(__file__).with_name("weights.npz")
VIEWS = (0, 3, 5, 6)
HUMAN_TAGS_MM = (3.5, 12.0)
CLOSED = 0.9  # the share of a ring's cavity that has a wall
MUSCLE_BLUR, MUSCULAR = 1.5, 0.37  # pixels; a thick and certain wall gives 0.5 at its border
SAME_HEART_MM = 60.0  # between the middles of two planes' cuts
LEAST_CONTRACTION_MM = 0.1  # what optical flow cannot tell from none

Shares = Float[np.ndarray, "class row column"]  # of cavity, wall and RV
Motion = Float[np.ndarray, "2 row column"]  # in systole, in mm


@dataclass(frozen=True)
class _Candidate:
    """One connected region of a series that may be the ventricle."""

    series: int
    centre: Vector
    strength: float  # its wall's area, each pixel by its squared probability, times its contraction
    region: np.ndarray


def ventricle_contours(tagged: list[TaggedSeries]) -> list[PlaneContours]:
    """The contours, in the scan's world, of the one ventricle on which most series agree."""
    network = load_network(WEIGHTS)
    found = [_predicted(network, one) for one in tagged]
    candidates = [one for number, maps in enumerate(found) for one in _candidates(number, *maps)]

    def around(anchor: _Candidate) -> list[_Candidate]:
        """Each series' strongest candidate near this one."""
        near = [c for c in candidates if np.linalg.norm(c.centre - anchor.centre) < SAME_HEART_MM]
        return list({c.series: c for c in sorted(near, key=lambda c: c.strength)}.values())

    best = max(map(around, candidates), key=lambda cs: sum(c.strength for c in cs), default=[])
    best.sort(key=lambda c: c.series)
    return [_contours(c.region, *found[c.series][:2]) for c in best]


def _predicted(network: Network, tagged: TaggedSeries) -> tuple[Shares, Affine, Motion]:
    """The probabilities on the network's grid, its map to the world, and the motion on it."""
    series = tagged.series.from_first_tagged()
    spacing = pixel_spacing(series.world_from_pixel)
    tag_mm = float(2 * np.pi / np.linalg.norm(tagged.pattern.waves[0] / spacing))
    if not HUMAN_TAGS_MM[0] <= tag_mm <= HUMAN_TAGS_MM[1]:
        raise VndmError(
            f"The tags of {series.name} are {tag_mm:.2g} mm apart, and only a human ventricle can "
            "be found from tags alone. Check the pixel spacing, or give a mask: vndm recover MASK "
            "SCAN."
        )
    steps = PIXEL_MM / spacing
    blur = 0.3 * np.sqrt(np.maximum(steps**2 - 1, 0))
    smooth = ndimage.gaussian_filter(series.pixels.astype(np.float32), blur, axes=(1, 2))
    shape = np.ceil(smooth.shape[1:] / steps / MULTIPLE).astype(int) * MULTIPLE
    features = tag_features(
        resampled(smooth, np.zeros(2), steps, shape, 3), series.times_ms, tag_mm
    )
    total = np.zeros((3, *shape), np.float32)
    with one_thread():
        for view in VIEWS:
            logits = network(torch.from_numpy(reoriented(features, view))[None, None])[0, 0]
            shares = reoriented_maps(logits.softmax(dim=0)[1:].numpy(), view & 4)
            total += reoriented_maps(shares, view & 3) / len(VIEWS)
    return total, series.world_from_pixel @ np.diag([*steps, 1, 1]), systolic_motion_mm(features)


def _in_world(at: Float[np.ndarray, "point 2"], world_from_grid: Affine) -> Points:
    """The positions of these rows and columns."""
    return transform(world_from_grid, np.pad(at, [(0, 0), (0, 1)]))


def _candidates(
    series: int, shares: Shares, world_from_grid: Affine, motion: Motion
) -> list[_Candidate]:
    """The connected regions that hold both cavity and wall.

    A kidney or a stomach can look like a ventricle and be larger, but it does not contract.
    """
    parts, count = ndimage.label(shares[0] + shares[1] > 0.5)
    candidates = []
    for region in (parts == number + 1 for number in range(count)):
        cavity, wall = (shares[:2, region] ** 2).sum(axis=1) * PIXEL_MM**2
        if min(cavity, wall) > SMALLEST_MM2:
            centre = _in_world(np.argwhere(region), world_from_grid).mean(axis=0)
            inward = max(_contraction_mm(shares[1] * region, motion), LEAST_CONTRACTION_MM)
            candidates.append(_Candidate(series, centre, float(wall) * inward, region))
    return candidates


def _contraction_mm(wall: Float[np.ndarray, "row column"], motion: Motion) -> float:
    """The wall's mean motion towards its centre, without its translation."""
    at = np.nonzero(wall)
    weights, places, moved = wall[at] / wall.sum(), np.transpose(at), motion[:, at[0], at[1]].T
    inward = unit(weights @ places - places)
    return float(weights @ dot(inward, moved - weights @ moved))


def _contours(region: np.ndarray, shares: Shares, world_from_grid: Affine) -> PlaneContours:
    """The region's contours, each part named by the tissues on its two sides."""
    cavity, wall, right = shares
    pool = ndimage.binary_fill_holes(largest(region & (cavity > wall)))

    def outline(share: np.ndarray, of: np.ndarray) -> Float[np.ndarray, "point 2"]:
        """The longest contour at one half near a region."""
        near = np.pad(share * ndimage.binary_dilation(of, iterations=2), 1)
        return max(find_contours(near, 0.5), key=len, default=np.zeros((0, 2))) - 1

    def beside(line: np.ndarray, share: np.ndarray) -> Float[np.ndarray, " point"]:
        """A probability along a contour."""
        return ndimage.map_coordinates(share, line.T, order=1)

    inner, outer = outline(cavity, pool), outline(cavity + wall, region)
    # Blurred, a thin or faint wall such as the atrium's falls short.
    muscle = ndimage.gaussian_filter(wall, MUSCLE_BLUR)
    walled, muscular = beside(inner, wall) > 0.25, beside(inner, muscle) > MUSCULAR
    # Of the pools beside the wall, the one that is most surely the RV.
    parts = ndimage.label(right > 0.5)[0]
    touches = np.bincount(
        parts[ndimage.binary_dilation(region, iterations=2)], None, parts.max() + 1
    )
    strength = np.bincount(parts.ravel(), right.ravel() ** 8) * (touches > 0)
    right_pool = np.argwhere((parts > 0) & (parts == strength.argmax()))
    return PlaneContours(
        normal=unit(world_from_grid[:3, 2]),
        inner=_in_world(inner[muscular], world_from_grid),
        outer=_in_world(outer[beside(outer, muscle) > MUSCULAR], world_from_grid),
        rim=_in_world(inner[_gap_ends(muscular)], world_from_grid),
        right=_in_world(right_pool, world_from_grid),
        roundness=_roundness(inner) * (walled.sum() > max(CLOSED * len(walled), 8)),
    )


def _gap_ends(present: Bool[np.ndarray, " point"]) -> Int[np.ndarray, " end"]:
    """The points on both sides of a closed contour's longest gap; none if it has no gap."""
    kept = np.flatnonzero(present)
    if len(kept) in (0, len(present)):
        return kept[:0]
    longest = np.diff(kept, append=kept[0] + len(present)).argmax()
    return kept[[longest, (longest + 1) % len(kept)]]


def _roundness(line: Float[np.ndarray, "point 2"]) -> float:
    """A contour's width over its length."""
    if len(line) < 3:
        return 0.0
    width, length = np.sqrt(np.linalg.eigvalsh(np.cov(line.T)).clip(min=1e-9))
    return float(width / length)
