"""Material coordinates of points in space: the inverse of a wall's mapping."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from vndm.core.arrays import Jacobians, Material, Points, Wall
from vndm.geometry.mesh import evaluate_wall, material_grid

Mapping = Callable[[Material], tuple[Points, Jacobians]]

# The mapping is singular at u = 0, and means little far from the wall.
LOWEST = np.array([1e-4, -np.inf, -1.5])
HIGHEST = np.array([1.3, np.inf, 2.5])


def advance(material: Material, step: np.ndarray) -> Material:
    """Add a step, treating (u, v) as polar coordinates so that it may pass over the apex."""
    u, v, w = material.T
    outward, sideways = u + step[:, 0], u * step[:, 1]
    # Away from the apex, a step along a ring must stay on that ring.
    polar = u < 0.05
    new_u = np.where(polar, np.hypot(outward, sideways), outward)
    new_v = v + np.where(polar, np.arctan2(sideways, outward), step[:, 1])
    return np.clip(np.stack([new_u, new_v % (2 * np.pi), w + step[:, 2]], axis=1), LOWEST, HIGHEST)


def invert(jacobians: Jacobians) -> np.ndarray:
    """Inverses of 3 x 3 matrices that stay finite where the mapping is singular."""
    cofactor, determinant = cofactors(jacobians)
    scale = determinant / (determinant**2 + 1e-8)
    return cofactor.swapaxes(-1, -2) * scale[..., None, None]


def cofactors(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each 3 x 3 determinant by its matrix, and the determinant."""
    # With the entries first, each product runs over contiguous memory.
    entries = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    cofactor = np.empty_like(entries)
    for row, column in np.ndindex(3, 3):
        (a, b), (c, d) = ((row + 1) % 3, (row + 2) % 3), ((column + 1) % 3, (column + 2) % 3)
        cofactor[row, column] = entries[a, c] * entries[b, d] - entries[a, d] * entries[b, c]
    return np.moveaxis(cofactor, (0, 1), (-2, -1)), (entries[0] * cofactor[0]).sum(axis=0)


def nearest_material(wall: Wall, points: Points) -> Material:
    off_apex = material_grid(wall.shape).reshape(wall.shape)[:, 1:].reshape(-1, 3)
    return off_apex[KDTree(wall[:, 1:].reshape(-1, 3)).query(points)[1]]


def refine_material(mapping: Mapping, points: Points, start: Material, steps: int = 8) -> Material:
    """Newton's method, with steps kept short enough for the wall's curvature."""
    material, open_ = start.copy(), np.arange(len(points))
    for _ in range(steps):
        found, jacobians = mapping(material[open_])
        residual = points[open_] - found
        step = np.einsum("nij,nj->ni", invert(jacobians), residual)
        reach = np.hypot(step[:, 0], material[open_, 0] * step[:, 1] / 3) / 0.1
        material[open_] = advance(material[open_], step / np.maximum(reach, 1)[:, None])
        open_ = open_[np.linalg.norm(residual, axis=1) > 0.02]
        if not open_.size:
            break
    return material


def locate(wall: Wall, points: Points) -> tuple[Material, np.ndarray]:
    """Material coordinates on the mesh, and by how many millimetres the points lie off it."""
    start = nearest_material(wall, points)
    material = refine_material(lambda at: evaluate_wall(wall, at), points, start)
    return material, np.linalg.norm(evaluate_wall(wall, material)[0] - points, axis=1)


def inside(material: np.ndarray) -> np.ndarray:
    return (material[..., 0] <= 1) & (material[..., 2] >= 0) & (material[..., 2] <= 1)
