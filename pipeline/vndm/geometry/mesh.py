"""The wall's structured mesh: rings from the apex (collapsed to a point) to the base."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from vndm.core.arrays import Jacobians, Material, Points, Surface, Triangles, Wall, dot, unit


def ring_angles(count: int) -> np.ndarray:
    """Material coordinate v of a ring's points."""
    return np.arange(count) * 2 * np.pi / count


def azimuth(v: np.ndarray) -> np.ndarray:
    """The angle from +x that goes with v, which starts at mid-septum (-y)."""
    return v - np.pi / 2


def material_grid(shape: tuple[int, ...]) -> Material:
    """(u, v, w) of every point of a wall with this shape, in the wall's own order."""
    layers, rings, around = shape[:3]
    w, u, v = np.meshgrid(
        np.linspace(0, 1, layers), np.linspace(0, 1, rings), ring_angles(around), indexing="ij"
    )
    return np.stack([u, v, w], axis=-1).reshape(-1, 3)


@cache
def triangles(rings: int, around: int) -> Triangles:
    """Outward-facing triangles of one layer. Vertex 0 stands for the whole apex ring."""
    here = np.arange(rings * around).reshape(rings, around)
    here[0] = 0
    ahead = np.roll(here, -1, axis=1)
    upper = np.stack([here[:-1], ahead[1:], here[1:]], axis=-1)
    lower = np.stack([here[1:-1], ahead[1:-1], ahead[2:]], axis=-1)
    return np.concatenate([upper.reshape(-1, 3), lower.reshape(-1, 3)])


def tangents(surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differences per grid step along u and along v, for any stack of surfaces."""
    along_v = (np.roll(surfaces, -1, axis=-2) - np.roll(surfaces, 1, axis=-2)) / 2
    return np.gradient(surfaces, axis=-3), along_v


def normals(surfaces: np.ndarray) -> np.ndarray:
    along_u, along_v = tangents(surfaces)
    outward = np.cross(along_v, along_u)
    outward[..., 0, :, :] = outward[..., 1, :, :].mean(axis=-2, keepdims=True)
    return unit(outward)


def enclosed_volume_ml(surface: Surface) -> float:
    """The volume of a layer, closed by a lid through the centre of its rim."""
    corners = (surface - surface[-1].mean(axis=0)).reshape(-1, 3)[triangles(*surface.shape[:2])]
    return float(dot(corners[:, 0], np.cross(corners[:, 1], corners[:, 2])).sum() / 6000)


def layer_gaps(walls: np.ndarray) -> np.ndarray:
    """Distance from each layer to the next along the surface normal; negative where they cross."""
    step, outward = np.diff(walls, axis=-4), normals(walls)
    return np.minimum(dot(step, outward[..., 1:, :, :, :]), dot(step, outward[..., :-1, :, :, :]))


def distances_to_surface(points: Points, surface: Surface, subdivisions: int = 6) -> np.ndarray:
    """Distances to the nearest vertex of the subdivided layer: a slight overestimate."""
    share = np.arange(subdivisions)[:, None] / subdivisions
    onward = np.roll(surface, -1, axis=1) - surface
    rings = (surface[:, :, None] + share * onward[:, :, None]).reshape(len(surface), 1, -1)
    between = rings[:-1] + share * np.diff(rings, axis=0)
    vertices = np.append(between, rings[-1]).reshape(-1, 3)
    return KDTree(vertices, 32, compact_nodes=False, balanced_tree=False).query(points)[0]


def interpolation_matrix(
    shape: tuple[int, ...], material: Material, derivative: int | None = None
) -> sparse.csr_array:
    """Trilinear weights of a wall's points at `material`, continued linearly outside it."""
    layers, rings, around = shape[:3]
    per_unit = np.array([rings - 1, around / (2 * np.pi), layers - 1])
    position = material * per_unit
    low = np.clip(np.floor(position), [0, -np.inf, 0], [rings - 2, np.inf, layers - 2])
    weights = np.stack([1 - (position - low), position - low], axis=-1)
    if derivative is not None:
        weights[:, derivative] = np.array([-1, 1]) * per_unit[derivative]
    u, v, w = (low.astype(np.int32)[..., None] + np.arange(2, dtype=np.int32)).transpose(1, 0, 2)
    columns = (w[:, None, None] * rings + u[:, :, None, None]) * around
    columns = columns + (v % around)[:, None, :, None]
    values = weights[:, 0, :, None, None] * weights[:, 1, None, :, None] * weights[:, 2, None, None]
    return rows_matrix(values, columns, layers * rings * around)


def rows_matrix(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix with equally many entries in each row; the first axis counts the rows."""
    per_row = int(np.prod(values.shape[1:]))
    starts = np.arange(len(values) + 1, dtype=np.int32) * per_row
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def wall_at(wall: Wall, material: Material, derivative: int | None = None) -> Points:
    """The wall's points at `material`, or their derivatives along one of u, v, w."""
    return interpolation_matrix(wall.shape, material, derivative) @ wall.reshape(-1, 3)


def evaluate_wall(wall: Wall, material: Material) -> tuple[Points, Jacobians]:
    slopes = [wall_at(wall, material, axis) for axis in range(3)]
    return wall_at(wall, material), np.stack(slopes, axis=-1)


def sub_grid(walls: np.ndarray, grid: tuple[int, int], phase: float = 0.0) -> np.ndarray:
    """Evenly spread rings and points of the walls, always with the apex and the base."""
    rings, around = walls.shape[-3:-1]
    u = np.linspace(0, rings - 1, min(grid[0], rings)).round().astype(int)
    v = np.linspace(0, around, min(grid[1], around), endpoint=False) + phase * around
    return walls[..., u, :, :][..., v.astype(int) % around, :]


def join_apex(walls: np.ndarray) -> np.ndarray:
    """Give the copies of each layer's apex one position, their mean."""
    joined = walls.copy()
    joined[..., 0, :, :] = walls[..., 0, :, :].mean(axis=-2, keepdims=True)
    return joined


def interpolate_layers(two_layers: Wall, count: int) -> Wall:
    """Eq. 5: layers spaced evenly between the inner and the outer wall."""
    share = np.linspace(0, 1, count)[:, None, None, None]
    return (1 - share) * two_layers[0] + share * two_layers[-1]
