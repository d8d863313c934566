"""Green-Lagrange strain from the reference wall, per mesh cell, in the wall's own directions."""

import numpy as np

from vndm.core.arrays import Trajectory, Wall, dot, unit
from vndm.geometry.locate import cofactors, invert
from vndm.geometry.planes import Z_AXIS

COMPONENTS = ("ecc", "ell", "err")
SHEARS = {"ecl": (0, 1), "ecr": (0, 2), "elr": (1, 2)}
PRINCIPAL = ("e1", "e2", "e3")
IN_PLANE = "err_in_plane"
LEAST_RISE = 0.3  # of a deformed tag line through its slice


def cell_means(values: np.ndarray) -> np.ndarray:
    """From (..., layer, u, v, channel) at the points to the centres of the cells."""
    between = (values + np.roll(values, -1, axis=-2)) / 2
    between = (between[..., 1:, :, :] + between[..., :-1, :, :]) / 2
    return (between[..., 1:, :, :, :] + between[..., :-1, :, :, :]) / 2


def cell_edges(walls: np.ndarray) -> np.ndarray:
    """Each cell's mean edges along v, u and w, as the columns of a right-handed 3 x 3 matrix."""
    ahead = np.roll(walls, -1, axis=-2)
    around, middle = ahead - walls, (ahead + walls) / 2
    around = (around[..., 1:, :, :] + around[..., :-1, :, :]) / 2
    along, middle = np.diff(middle, axis=-3), (middle[..., 1:, :, :] + middle[..., :-1, :, :]) / 2
    around, along = ((e[..., 1:, :, :, :] + e[..., :-1, :, :, :]) / 2 for e in (around, along))
    return np.stack([around, along, np.diff(middle, axis=-4)], axis=-1)


def cell_volumes(wall: np.ndarray) -> np.ndarray:
    return np.abs(cofactors(cell_edges(wall))[1])


def cell_thickness(wall: Wall) -> np.ndarray:
    """The distance between each cell's inner and outer face, along their normal."""
    around, along, across = np.moveaxis(cell_edges(wall), -1, 0)
    return np.abs(dot(across, unit(np.cross(around, along))))


def cell_directions(reference: Wall) -> np.ndarray:
    """Circumferential, longitudinal and radial unit vectors, as the columns of a 3 x 3 matrix.

    Circumferential lies in the short-axis plane, midway between the layer's tangent and the circle
    about the ring's centre. A contour's wiggles are partly segmentation error, and a direction that
    is tilted either way mixes thickening into Ecc, which then always reads too weak.
    """
    edges, centres = cell_edges(reference), cell_means(reference)
    normal = unit(np.cross(edges[..., 0], edges[..., 1]))
    # At the tip the layer is itself a short-axis plane, and the ring's direction takes over.
    tangent = unit(np.cross(Z_AXIS, normal) + 0.01 * unit(edges[..., 0]))
    circle = unit(np.cross(Z_AXIS, centres - centres.mean(axis=-2, keepdims=True)))
    circumferential = unit(tangent + circle)
    radial = unit(normal - dot(normal, circumferential)[..., None] * circumferential)
    return np.stack([circumferential, np.cross(radial, circumferential), radial], axis=-1)


def directions_in_cells(reference: Wall) -> np.ndarray:
    """The directions in terms of each cell's edges: `cell_edges(wall) @` this gives F n."""
    return _to_cells(reference) @ cell_directions(reference)


def _to_cells(reference: Wall) -> np.ndarray:
    return invert(100 * cell_edges(reference)) * 100


def cell_tensors(wall: Wall, in_cells: np.ndarray) -> np.ndarray:
    """COMPONENTS, then SHEARS, as (6, layer, u, v)."""
    stretched = np.moveaxis(cell_edges(wall) @ in_cells, -1, 0)
    normal = [dot(vectors, vectors) - 1 for vectors in stretched]
    return np.stack(normal + [dot(stretched[a], stretched[b]) for a, b in SHEARS.values()]) / 2


def in_plane_radial_strains(walls: Trajectory, reference: Wall) -> np.ndarray:
    """(frame, layer, u, v): the radial strain that 2D tracking of a short-axis slice measures.

    A tag is a line of muscle along z. The slice shows where that line crosses it, so the part of
    F n that is out of the plane is taken back along the line.
    """
    outward = np.cross(cell_directions(reference)[..., 0], Z_AXIS)
    directions = np.stack([outward, np.broadcast_to(Z_AXIS, outward.shape)], axis=-1)
    radial, line = np.moveaxis(cell_edges(walls) @ (_to_cells(reference) @ directions), -1, 0)
    apparent = radial - line * radial[..., 2:] / np.maximum(line[..., 2:], LEAST_RISE)
    return (dot(apparent[..., :2], apparent[..., :2]) - 1) / 2


def principal_strains(tensors: np.ndarray) -> np.ndarray:
    """Eigenvalues of (6, ...) tensors, largest first. The closed form is faster than LAPACK's."""
    mean = tensors[:3].mean(axis=0)
    (c, lo, r), (cl, cr, lr) = tensors[:3] - mean, tensors[3:]
    size = np.sqrt((c * c + lo * lo + r * r + 2 * (cl * cl + cr * cr + lr * lr)) / 6)
    determinant = c * lo * r + 2 * cl * cr * lr - c * lr * lr - lo * cr * cr - r * cl * cl
    angle = np.arccos(np.clip(determinant / (2 * size * size * size + 1e-300), -1, 1)) / 3
    first, third = (2 * size * np.cos(angle + turn) for turn in (0, 2 * np.pi / 3))
    return mean + np.stack([first, -first - third, third])


def to_engineering(green: np.ndarray) -> np.ndarray:
    """The change in length over the reference length."""
    return np.sqrt(np.maximum(1 + 2 * green, 0)) - 1
