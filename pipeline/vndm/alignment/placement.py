"""The ED wall, and the transforms between a study's tables and the heart frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from vndm.alignment.gauge import WallGauge
from vndm.core.arrays import Affine, Points, Wall, transform
from vndm.core.errors import VndmError

RAS_FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
NEAR_WALL_MM = 3.5
FAR_FROM_WALL_MM = 10.0
LARGEST_OFFSET_MM = 35.0
MOST = 0.7
SPECK_MM = 16.0


@dataclass(frozen=True)
class Placement:
    """The ED wall in the heart frame, with the coordinates of its mask and of the tables."""

    ed: Wall
    heart_from_world: Affine
    world_from_voxel: Affine
    lps: bool
    surface_sd_mm: float = 0.4

    @property
    def scale(self) -> float:
        """Real millimetres per unit of the heart frame."""
        return float(1 / np.linalg.norm(self.heart_from_world[:3, 0]))

    @cached_property
    def gauge(self) -> WallGauge:
        """The wall's signed distance functions."""
        return WallGauge(self.ed, self.surface_sd_mm)

    @cached_property
    def _tree(self) -> KDTree:
        """A search tree of the mesh's vertices."""
        return KDTree(self.ed.reshape(-1, 3), balanced_tree=False)

    def to_heart(self, points: Float[np.ndarray, "*point 3"]) -> Float[np.ndarray, "*point 3"]:
        """The points of a table, in the heart frame."""
        return transform(self.heart_from_world @ (RAS_FROM_LPS if self.lps else np.eye(4)), points)

    def to_table(
        self, heart_points: Float[np.ndarray, "*point 3"]
    ) -> Float[np.ndarray, "*point 3"]:
        """The inverse of `to_heart`."""
        world = transform(np.linalg.inv(self.heart_from_world), heart_points)
        return transform(RAS_FROM_LPS, world) if self.lps else world

    def distances_mm(self, heart_points: Points) -> Float[np.ndarray, " point"]:
        """Each point's distance from the nearest vertex of the mesh."""
        return self._tree.query(heart_points)[0]

    def share_near(self, heart_points: Points) -> float:
        """The share of the points within `NEAR_WALL_MM` of the mesh."""
        found = self._tree.query(heart_points, distance_upper_bound=NEAR_WALL_MM)[0]
        return float(np.isfinite(found).mean())

    def misreadings(self, points: Points) -> dict[str, Points]:
        """The points in the heart frame under each common mistake of units or axes, by message."""
        flipped = (
            "they seem to be in NIfTI's RAS coordinates; leave out --lps"
            if self.lps
            else "they seem to be in DICOM's LPS coordinates, not RAS; add --lps"
        )
        as_voxels = transform(self.heart_from_world @ self.world_from_voxel, points)
        readings = {
            flipped: self.to_heart(transform(RAS_FROM_LPS, points)),
            "they seem to be voxel indices; convert them to mm with the mask's affine": as_voxels,
            "they seem to be in metres; convert them to mm": self.to_heart(1000 * points),
            "they seem to be in centimetres; convert them to mm": self.to_heart(10 * points),
            "they are ten times too large; check their unit": self.to_heart(points / 10),
            "they are a thousand times too large; check their unit": self.to_heart(points / 1000),
        }
        return {why: read for why, read in readings.items() if not is_speck(read)}

    def better_reading(self, points: Points) -> str | None:
        """The message of the mistake whose correction puts ED points on the wall, if any."""
        causes = {why: self.share_near(read) for why, read in self.misreadings(points).items()}
        found, best = self.share_near(self.to_heart(points)), max(causes.values(), default=0.0)
        better = best >= MOST and (found < MOST or best >= found + 0.1)
        return max(causes, key=causes.__getitem__) if better else None

    def check_on_wall(self, points: Points, what: str) -> None:
        """Raise `VndmError` if ED points lie off the wall, or fit better in other coordinates."""
        found, cause = self.share_near(self.to_heart(points)), self.better_reading(points)
        if cause or found < MOST:
            raise off_wall_error(found, what, cause)


def is_speck(heart_points: Points) -> bool:
    """Whether the points span under `SPECK_MM`, so that they would fit inside any wall."""
    return bool(np.ptp(heart_points, axis=0).max() < SPECK_MM)


def off_wall_error(share: float, what: str, cause: str | None = None) -> VndmError:
    """The error for points of which only `share` lie on the wall."""
    cause = cause or (
        "check that the mask is this study's ED frame, that the coordinates are its world "
        "coordinates in mm (RAS, not LPS, voxels or metres), and that rows and columns were not "
        "swapped"
    )
    return VndmError(f"{1 - share:.0%} of the {what} miss the mask's wall: {cause}.")
