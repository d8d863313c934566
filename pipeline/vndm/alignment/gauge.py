"""Signed distances from the ED wall's borders. Lengths are those of the heart frame."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from vndm.core.arrays import Points, Wall, dot
from vndm.geometry.mesh import normals
from vndm.geometry.planes import fit_plane

INNER, OUTER, BASE = range(3)
TAG_SD_MM = 0.4
APEX_SD_FACTOR = 2.0  # slices place a surface worst where they graze it
BASE_SD_MM = 2.0  # where the wall ends is a convention
NEARLY_NEAREST = 0.1  # a vertex this much farther will do, which spares most of the search
CELL_MM, CELLS = 1.5, 140  # of the grid on which nearest vertices are cached


@dataclass(frozen=True)
class SignedDistances:
    """The distance from each border, positive on the wall's side, with its gradient and its sd."""

    mm: Float[np.ndarray, "border point"]
    inward: Float[np.ndarray, "border point 3"]
    sd_mm: Float[np.ndarray, "border point"]

    @property
    def outside_mm(self) -> Float[np.ndarray, " point"]:
        """The distance beyond the inner or outer surface; negative within the wall."""
        return -self.mm[:BASE].min(axis=0)


class WallGauge:
    """The signed distance functions of the wall's inner surface, outer surface and base."""

    def __init__(self, ed: Wall, surface_sd_mm: float) -> None:
        self.ed, self.surface_sd_mm = ed, surface_sd_mm
        surfaces = ed[[0, -1]]
        self._inward = normals(surfaces).reshape(2, -1, 3) * np.array([1, -1])[:, None, None]
        self._trees = [KDTree(one.reshape(-1, 3), 32, balanced_tree=False) for one in surfaces]
        self._base_centre, self._up = fit_plane(surfaces[:, -1].reshape(-1, 3))
        self._vertex = np.full((2, CELLS**3), -1, np.int16)
        self.apex_z = float(ed[-1, 0, 0, 2])
        self.length_mm = float(self._base_centre[2] - self.apex_z)
        self.radius_mm = float(np.linalg.norm(ed[:, ed.shape[1] // 2 :, :, :2], axis=-1).mean())

    def signed_distances(self, points: Points) -> SignedDistances:
        """The points' distances from each border's tangent plane at the nearest vertex."""
        nearest = self._nearest(points)
        feet = [tree.data[index] for tree, index in zip(self._trees, nearest, strict=True)]
        inward = [normal[index] for normal, index in zip(self._inward, nearest, strict=True)]
        feet.append(np.broadcast_to(self._base_centre, points.shape))
        directions = np.stack([*inward, np.broadcast_to(-self._up, points.shape)])
        surface_sd = self.surface_sd_mm * np.sqrt(
            1 + (APEX_SD_FACTOR * directions[..., 2] ** 2) ** 2
        )
        sd = np.sqrt(surface_sd**2 + np.array([TAG_SD_MM, TAG_SD_MM, BASE_SD_MM])[:, None] ** 2)
        return SignedDistances(dot(points - np.stack(feet), directions), directions, sd)

    def _nearest(self, points: Points) -> Int[np.ndarray, "surface point"]:
        """The nearest vertex of each surface, cached on a grid since queries repeat."""
        index = np.rint(points / CELL_MM + CELLS / 2).clip(0, CELLS - 1).astype(int)
        cells = index @ [CELLS**2, CELLS, 1]
        new = np.unique(cells[self._vertex[0, cells] < 0])
        centres = (np.column_stack(np.unravel_index(new, (CELLS,) * 3)) - CELLS / 2) * CELL_MM
        self._vertex[:, new] = [tree.query(centres, eps=NEARLY_NEAREST)[1] for tree in self._trees]
        return self._vertex[:, cells]
