"""The ellipsoid of Eq. 2 in NumPy, for the fits that need no gradient and should not load torch."""

import math

import numpy as np

from vndm.core.arrays import Surface

U_APEX, U_BASE = -math.pi / 2, math.pi / 6


def unit_ellipsoid(grid: tuple[int, int], precision: type = np.float64) -> Surface:
    """Eq. 2 with all axes 1. Rings start at mid-septum (-y)."""
    apex, base, ring = precision(U_APEX), precision(U_BASE), np.arange(grid[0])
    step = (base - apex) / (grid[0] - 1)
    # Counted from the nearer end, which rounds as the networks' grid does.
    u = np.where(ring < grid[0] // 2, apex + step * ring, base - step * ring[::-1]).astype(
        precision
    )
    v: np.ndarray = np.arange(grid[1], dtype=precision) * 2 * math.pi / grid[1] - math.pi / 2
    # Rounded from double precision, so that every processor gives the same single-precision grid.
    cos_u, sin_u, cos_v, sin_v = (
        function(angle.astype(float)).astype(precision)
        for angle in (u[:, None], v)
        for function in (np.cos, np.sin)
    )
    radius = cos_u.clip(min=0)
    return np.stack(np.broadcast_arrays(radius * cos_v, radius * sin_v, sin_u), axis=-1)
