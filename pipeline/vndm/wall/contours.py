"""A first wall from contours in a few planes: the ellipsoid of Eq. 2 that runs through them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.optimize import OptimizeResult, least_squares

from vndm.core.arrays import Affine, Points, Vector, Wall, transform, unit
from vndm.geometry.ellipsoid import unit_ellipsoid
from vndm.geometry.planes import USUAL_LONG_AXIS_RAS, perpendiculars, tilt_to

ROUND = 0.62  # the least roundness of a short-axis slice
PARALLEL = np.cos(np.radians(15))
POINTS_PER_CONTOUR, CONTOUR_SD_MM, BASE_SD_MM, TILT_SD = 12, 2.0, 1.0, 0.08
# Where the planes do not say: a ventricle's length from its radius, and where a protocol puts its
# short-axis slices, as a share of that length from the base.
LENGTH_MM, LENGTH_PER_RADIUS, LENGTH_SD_MM = 48.0, 1.35, 9.0
LEVEL, LEVEL_SD = 0.48, 0.08
# With no long axis, the priors count as often as three rings have points. Those all share the
# ellipsoid's misfit to the taper, and would give a conical heart a base far above its slices.
PRIOR_WEIGHT = 6 * POINTS_PER_CONTOUR
APEX_THICKNESS = 0.8  # of the sides'
USUAL_WAY_LOG_ODDS = 3.0  # that the apex points to the patient's left, front and feet


@dataclass(frozen=True)
class PlaneContours:
    """The ventricle in one plane, in world mm."""

    normal: Vector
    inner: Points
    outer: Points
    rim: Points  # where the wall ends, as it does at the valves
    right: Points  # the RV's pixels
    roundness: float  # the cavity's width over its length, if the wall closes around it; or 0


@dataclass(frozen=True)
class Ellipsoid:
    """Two shells about the z axis of a frame, open at z = 0, with the apex below."""

    from_world: Affine
    radius: float
    length: float  # of the cavity
    thickness: float

    def semi_axes(self) -> Float[np.ndarray, "surface 3"]:
        """Those of the inner and the outer shell, which share their centre."""
        inner = np.array([self.radius, self.radius, self.length * 2 / 3])
        return np.stack([inner, inner + self.thickness * np.array([1, 1, APEX_THICKNESS])])

    def distances(self, points: Points, surface: int) -> Float[np.ndarray, " point"]:
        """The world points' approximate distances outside one shell."""
        axes = self.semi_axes()[surface]
        scaled = (transform(self.from_world, points) + [0, 0, self.length / 3]) / axes
        reach = np.linalg.norm(scaled, axis=1)
        return (reach - 1) * reach / (np.linalg.norm(scaled / axes, axis=1) + 1e-300)

    def mesh(self, grid: tuple[int, int]) -> Wall:
        """Both shells in their own frame, cut off at z = 0."""
        sphere, axes = unit_ellipsoid(grid), self.semi_axes()
        depths = axes[:, 2] + self.length / 3
        layers = sphere * axes[:, None, None]
        layers[..., 2] = (sphere[..., 2] * 2 - 1) / 3 * depths[:, None, None]
        return layers


def short_axis_rings(planes: list[PlaneContours]) -> list[PlaneContours]:
    """The set of parallel planes that has the most and the roundest rings."""
    rings = [
        plane
        for plane in planes
        if plane.roundness > ROUND and min(len(plane.inner), len(plane.outer)) > 8
    ]
    stacks = ([one for one in rings if abs(one.normal @ ring.normal) > PARALLEL] for ring in rings)
    return max(stacks, key=lambda stack: sum(one.roundness**4 for one in stack), default=[])


def long_axis_planes(planes: list[PlaneContours], axis: Vector) -> list[PlaneContours]:
    """The planes that run more along this axis than across it."""
    return [plane for plane in planes if abs(plane.normal @ axis) < np.sqrt(0.5)]


def fit_ellipsoid(planes: list[PlaneContours], rings: list[PlaneContours]) -> Ellipsoid:
    """The most probable ellipsoid, with its apex on either side of the `rings`."""
    fits = [(way, *_fitted(planes, rings, way * rings[0].normal)) for way in (1, -1)]
    usual = USUAL_WAY_LOG_ODDS * float(rings[0].normal @ USUAL_LONG_AXIS_RAS)
    # The usual axis runs from the base to the apex, and `way` from the apex to the base.
    return min(fits, key=lambda fit: fit[1].cost + fit[0] * usual / 2)[2]


def _fitted(
    planes: list[PlaneContours], rings: list[PlaneContours], up: Vector
) -> tuple[OptimizeResult, Ellipsoid]:
    """The robust least-squares fit whose base lies towards `up`."""
    centres, across = np.array([ring.inner.mean(axis=0) for ring in rings]), perpendiculars(up)
    long_axes = long_axis_planes(planes, up)

    def ellipsoid(values: np.ndarray) -> Ellipsoid:
        """From the base's place, the axis's tilt, and the logarithms of the three sizes."""
        from_world = np.eye(4)
        from_world[:3, :3] = tilt_to(unit(up + values[3:5] @ across)).T
        from_world[:3, 3] = -from_world[:3, :3] @ values[:3]
        return Ellipsoid(from_world, *np.exp(values[5:]))

    def residuals(values: np.ndarray) -> np.ndarray:
        """The contours' distances and the priors' deviations, each over its sd."""
        shape = ellipsoid(values)
        heights = transform(shape.from_world, centres)[:, 2]
        parts = [
            shape.distances(_thinned(points), surface) / CONTOUR_SD_MM
            for plane in planes
            for surface, points in enumerate((plane.inner, plane.outer))
        ]
        parts += [transform(shape.from_world, plane.rim)[:, 2] / BASE_SD_MM for plane in long_axes]
        priors = [
            *(values[3:5] / TILT_SD),
            (shape.length - LENGTH_MM - LENGTH_PER_RADIUS * shape.radius) / LENGTH_SD_MM,
            (-heights.mean() / shape.length - LEVEL) / LEVEL_SD,
        ]
        weight = 1 if long_axes else PRIOR_WEIGHT
        return np.concatenate([*parts, np.tile([*np.maximum(heights, 0), *priors], weight)])

    radius = max(np.linalg.norm(ring.inner - ring.inner.mean(0), axis=1).mean() for ring in rings)
    length = LENGTH_MM + LENGTH_PER_RADIUS * radius
    start = [*(centres.mean(axis=0) + LEVEL * length * up), 0, 0, *np.log([radius, length, 8])]
    best = least_squares(residuals, start, loss="soft_l1", x_scale="jac", ftol=1e-4)
    return best, ellipsoid(best.x)


def _thinned(points: Points) -> Points:
    """At most `POINTS_PER_CONTOUR` points, evenly along a contour."""
    count = min(POINTS_PER_CONTOUR, len(points))
    return points[np.linspace(0, len(points), count, endpoint=False).astype(int)]
