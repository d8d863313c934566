"""Green-Lagrange strain from ED, per mesh cell, in the wall's own directions."""

import numpy as np

from vndm.core.arrays import Trajectory, dot, unit
from vndm.geometry.locate import cofactors, invert

COMPONENTS = ("ecc", "ell", "err")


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


def cell_strains(walls: Trajectory) -> np.ndarray:
    """Ecc, Ell and Err as (frame, layer, u, v, 3).

    Radial is normal to the layer; circumferential lies in the layer and in the short-axis plane.
    """
    edges = cell_edges(walls[0])
    radial = unit(np.cross(edges[..., 0], edges[..., 1]))
    # At the tip the layer is itself a short-axis plane, and the ring's direction takes over.
    circumferential = unit(np.cross([0.0, 0.0, 1.0], radial) + 0.01 * unit(edges[..., 0]))
    directions = np.stack([circumferential, np.cross(radial, circumferential), radial], axis=-1)
    in_cell = invert(100 * edges) * 100 @ directions
    stretched = ((cell_edges(wall) @ in_cell).swapaxes(-1, -2) for wall in walls)
    return np.stack([(dot(vectors, vectors) - 1) / 2 for vectors in stretched])
