"""Self-intersection (SI): the share of triangles that cross one they share no vertex with."""

import numpy as np
from scipy.spatial import KDTree

from vndm.core.arrays import Points, Surface, Triangles, dot, unit
from vndm.geometry.mesh import triangles


def self_intersection(surface: Surface) -> float:
    faces = triangles(*surface.shape[:2])
    suspects = faces[_may_cross(surface, faces)]
    if not len(suspects):
        return 0.0
    return float(crossing_triangles(surface.reshape(-1, 3), suspects).sum() / len(faces))


def _may_cross(surface: Surface, faces: Triangles) -> np.ndarray:
    """If the layer wraps its centre once, a ray that meets it twice meets a backward triangle."""
    rays = unit(surface - surface[len(surface) // 2].mean(axis=0))
    a, b, c = corners = rays.reshape(-1, 3)[faces.T]
    facing = dot(a, np.cross(b, c))
    solid_angle = 2 * np.arctan2(facing, 1 + dot(a, b) + dot(b, c) + dot(c, a)).sum()
    rim = rays[-1, :, 0] + 1j * rays[-1, :, 1]
    steps = np.angle(np.roll(rim, -1) / rim)
    if not (steps.min() > 0 and steps.sum() < 3 * np.pi and 0 < solid_angle < 4 * np.pi):
        return np.ones(len(faces), bool)
    if not (backward := facing <= 0).any():
        return backward
    middles = unit(a + b + c)
    reach = np.linalg.norm(corners - middles, axis=2).max(axis=0)
    if reach.max() > 1:  # such a cone is no longer within the cap around its corners
        return np.ones(len(faces), bool)
    return KDTree(middles[backward]).query(middles)[0] <= reach + reach[backward].max()


def crossing_triangles(vertices: Points, faces: Triangles) -> np.ndarray:
    corners = vertices[faces]
    first, second = _overlapping_boxes(corners)
    apart = np.ones(len(first), bool)
    for mine in faces[first].T:
        for theirs in faces[second].T:
            apart &= mine != theirs
    first, second = first[apart], second[apart]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    for _ in range(2):  # each must reach the other's plane
        a, b, c = _heights(corners[first], corners[second, 0], normals[second]).T
        reaches = (a * b <= 0) | (a * c <= 0)
        second, first = first[reaches], second[reaches]
    hit = _edges_pierce(corners[first], corners[second], normals[second])
    hit |= _edges_pierce(corners[second], corners[first], normals[first])
    crossing = np.zeros(len(faces), bool)
    crossing[first[hit]] = crossing[second[hit]] = True
    return crossing


def _overlapping_boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, reach = (low + high) / 2, (high - low).max()
    tree = KDTree(centres, balanced_tree=False)
    first, second = tree.query_pairs(reach, p=np.inf, output_type="ndarray").T
    for lows, highs in zip(low.T[::-1].copy(), high.T[::-1].copy(), strict=True):
        overlap = (lows[first] <= highs[second]) & (lows[second] <= highs[first])
        first, second = first[overlap], second[overlap]
    return first, second


def _heights(corners: np.ndarray, origin: Points, normal: Points) -> np.ndarray:
    return dot(corners - origin[:, None], normal[:, None])


def _edges_pierce(piercing: np.ndarray, pierced: np.ndarray, normal: Points) -> np.ndarray:
    height = _heights(piercing, pierced[:, 0], normal)
    pair, start = np.nonzero(height * np.roll(height, -1, axis=1) < 0)
    end = (start + 1) % 3
    share = (height[pair, start] / (height[pair, start] - height[pair, end]))[:, None]
    point = (1 - share) * piercing[pair, start] + share * piercing[pair, end]
    spokes = pierced[pair] - point[:, None]
    sides = dot(np.cross(spokes, np.roll(spokes, -1, axis=1)), normal[pair, None])
    hit = np.zeros(len(piercing), bool)
    hit[pair[(sides >= 0).all(axis=1)]] = True
    return hit
