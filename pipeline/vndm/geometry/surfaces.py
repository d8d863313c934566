"""A wall known only by unordered points on its two sides, and by the plane of its base."""

from dataclasses import dataclass

from vndm.core.arrays import Affine, Points, Vector, transform, unit


@dataclass(frozen=True)
class Surfaces:
    inner: Points
    outer: Points
    base_centre: Vector
    base_normal: Vector  # away from the apex

    def moved(self, affine: Affine) -> "Surfaces":
        points = (transform(affine, p) for p in (self.inner, self.outer, self.base_centre))
        inner, outer, centre = points
        return Surfaces(inner, outer, centre, unit(affine[:3, :3] @ self.base_normal))
