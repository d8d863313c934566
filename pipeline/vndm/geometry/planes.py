"""Planes and rotations."""

import numpy as np
from scipy.spatial.transform import Rotation

from vndm.core.arrays import Points, Vector, unit

Z_AXIS = np.array([0.0, 0.0, 1.0])
USUAL_LONG_AXIS_RAS = unit(np.array([-0.65, 0.6, -0.45]))  # from the base to the apex


def fit_plane(points: Points, towards: Vector = Z_AXIS) -> tuple[Vector, Vector]:
    """Centre and unit normal of the least-squares plane, the normal on the side of `towards`."""
    centre = points.mean(axis=0)
    normal = np.linalg.eigh((points - centre).T @ (points - centre))[1][:, 0]
    return centre, normal if normal @ towards >= 0 else -normal


def is_short_axis(normals: np.ndarray) -> np.ndarray:
    """Whether each unit normal, in the heart frame, is within 45 degrees of the long axis."""
    return np.abs(normals[..., 2]) > np.sqrt(0.5)


def perpendiculars(directions: np.ndarray) -> np.ndarray:
    """Two orthonormal vectors across each direction, as (..., 2, 3)."""
    least_aligned = np.eye(3)[np.abs(directions).argmin(axis=-1)]
    first = unit(np.cross(directions, least_aligned))
    return np.stack([first, unit(np.cross(directions, first))], axis=-2)


def tilt_to(normal: Vector) -> np.ndarray:
    """The rotation matrix that takes +z to `normal` with no spin about it."""
    return Rotation.align_vectors(normal, Z_AXIS)[0].as_matrix()


def turn_about_z(points: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack(np.broadcast_arrays(cos * x - sin * y, sin * x + cos * y, z), axis=-1)
