"""Measures of tracks that need no wall and no fit. Lengths are those of the heart frame."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from vndm.core.arrays import Points, dot
from vndm.tags.observations import Observations

PLANES_APART_MM = 1e4
NEIGHBOUR_MM = 25.0
LEAST_NOISE_MM = 0.05
EARLY_SPEED = 0.6  # before the first frame, as a share of the speed after it
SCALE_LIMITS = (0.4, 2.5)  # how much less or more than its neighbour a tag in the wall moves


def centred(
    points: Float[np.ndarray, "frame tag axis"], valid: Bool[np.ndarray, "frame tag"]
) -> Float[np.ndarray, "frame tag axis"]:
    """Each track less its mean over the valid frames, and zero in the others."""
    mask = valid[..., None]
    return (points - (points * mask).sum(axis=0) / np.maximum(mask.sum(axis=0), 1)) * mask


def at_tagging(tags: Observations) -> Points:
    """The tags' first positions, extrapolated back to tagging if the table has times."""
    first = tags.first_seen()
    if tags.times_ms is None:
        return first
    start, following = tags.times_ms[:2, tags.plane]
    back = np.nan_to_num(EARLY_SPEED * start / (following - start)).clip(0, 1.5)
    return first - (back * tags.valid[:2].all(axis=0))[:, None] * (tags.points[1] - tags.points[0])


def smoothed(tags: Observations) -> Observations:
    """The tracks filtered by (1, 2, 1) / 4 in time, wherever all three frames are valid."""
    points = tags.points.copy()
    whole = tags.valid[2:] & tags.valid[1:-1] & tags.valid[:-2]
    points[1:-1] += np.diff(tags.points, 2, axis=0) * whole[..., None] / 4
    return replace(tags, points=points)


def amplitudes_mm(tags: Observations) -> Float[np.ndarray, " tag"]:
    """The rms motion of each tag. Noise cancels in the product of successive frames."""
    motion, pairs = centred(tags.points, tags.valid), tags.valid[1:] & tags.valid[:-1]
    products = dot(motion[1:], motion[:-1]).sum(axis=0) / np.maximum(pairs.sum(axis=0), 1)
    return np.sqrt(products.clip(min=0))


def noise_mm(tags: Observations) -> float:
    """The sd of the tracking noise per in-plane axis, from third differences in time."""
    whole = tags.valid[3:] & tags.valid[2:-1] & tags.valid[1:-2] & tags.valid[:-3]
    if not whole.any():
        return LEAST_NOISE_MM
    sizes = np.linalg.norm(np.diff(tags.points, 3, axis=0)[whole], axis=-1)
    return max(float(np.median(sizes)) / np.sqrt(20 * 2 * np.log(2)), LEAST_NOISE_MM)


def neighbours(
    tags: Observations, among: Bool[np.ndarray, " tag"], count: int
) -> Int[np.ndarray, "tag count"]:
    """The indices of the nearest other tags of the same plane; -1 where there are too few."""
    places = np.column_stack([tags.first_seen(), PLANES_APART_MM * tags.plane])
    candidates = np.flatnonzero(among)
    found = KDTree(places[candidates]).query(places, count + 1, distance_upper_bound=NEIGHBOUR_MM)
    near = np.append(candidates, -1)[found[1]]
    itself = near == np.arange(len(near))[:, None]
    return np.take_along_axis(near, np.argsort(itself, axis=1, kind="stable"), axis=1)[:, :count]


def misfits_mm(tags: Observations, near: Int[np.ndarray, "tag count"]) -> Float[np.ndarray, " tag"]:
    """Each track's rms residual from its most similar neighbour; NaN if none shares its frames."""
    best, points = np.full(len(near), np.nan), smoothed(tags).points
    for other in near.T:
        both = tags.valid & tags.valid[:, other] & (other >= 0)
        own, theirs = centred(points, both), centred(points[:, other], both)
        aa, ab, bb = np.sum([dot(own, own), dot(own, theirs), dot(theirs, theirs)], axis=1)
        scale = np.clip(ab / (bb + 1e-9), *SCALE_LIMITS)
        squares, frames = (aa - 2 * scale * ab + scale**2 * bb).clip(min=0), both.sum(axis=0)
        enough = frames >= np.maximum(0.6 * tags.valid.sum(axis=0), 3)
        best = np.fmin(best, np.sqrt(squares / np.where(enough, frames, np.nan)))
    return best


def even_subset(
    tags: Observations, chosen: Bool[np.ndarray, " tag"], limit: int
) -> Int[np.ndarray, " subset"]:
    """The indices of at most `limit` chosen tags, picked by position and not by name."""
    index = np.flatnonzero(chosen)
    index = index[
        np.argsort(tags.first_seen()[index] @ np.array([1.0, 2.718, 3.142]), kind="stable")
    ]
    return index[np.linspace(0, len(index) - 1, min(limit, len(index))).round().astype(int)]
