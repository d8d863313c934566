"""Surfaces from thick slices that run any way through the ventricle.

Only the contours within slices are exact. Each surface is a smooth radius about the cavity's
centre, fitted to them, which also bridges the caps that lie between two slices.
"""

import numpy as np

from vndm.core.arrays import Affine, Points, Vector, Voxels, transform, unit
from vndm.core.errors import SubjectError
from vndm.geometry.planes import perpendiculars
from vndm.geometry.surfaces import Surfaces
from vndm.masks.anatomy.regions import fine_axes, neighbours
from vndm.masks.anatomy.surfaces import CLOSED, voxel_points
from vndm.masks.anatomy.ventricle import Ventricle

KNOTS, SAMPLES = 250, 12000
RIM_MM = 3.0  # contours this near the base are the cut edge of the wall
# Per scale: the angle over which it varies, in radians, and its share of the radius.
SHAPE_SCALES = ((1.0, 0.15), (0.3, 0.02))
THICKNESS_SCALES = ((1.5, 0.1), (0.3, 0.012))
CONTOUR_SD = 0.04  # of the radius; generous, because neighbouring points err together


def oblique_surfaces(ventricle: Ventricle) -> Surfaces:
    affine, axes = ventricle.world_from_voxel, fine_axes(ventricle.slice_axis)
    cavity, solid = ventricle.cavity, ventricle.solid
    inside = voxel_points(cavity, affine)
    centre = inside.mean(axis=0)
    base, normal = _base_plane(ventricle, centre)
    inner = _faces(cavity, solid & ~cavity, axes, affine, bare=False)
    outer = _faces(solid & ~cavity, solid, axes, affine, bare=True)
    inner, outer = (p[(base - p) @ normal > RIM_MM] for p in (inner, outer))
    if min(len(inner), len(outer)) < 50:
        raise SubjectError("too little of the cavity is enclosed by wall. Check the labels.")
    # In these coordinates the cavity is nearly a ball.
    variances, directions = np.linalg.eigh(np.cov(inside.T) + np.eye(3))
    from_ball = directions * np.sqrt(5 * variances) @ directions.T
    to_ball = np.linalg.inv(from_ball)
    layers = _fitted((inner - centre) @ to_ball, (outer - centre) @ to_ball)
    inner, outer = (p[(base - p) @ normal > 1] for p in layers @ from_ball + centre)
    middle = _ring_centre(inner[(base - inner) @ normal < 1 + RIM_MM], normal)
    return Surfaces(inner, outer, middle + ((base - middle) @ normal) * normal, normal)


def _ring_centre(ring: Points, normal: Vector) -> Vector:
    """Halfway between opposite extremes, which uneven sampling does not move."""
    if len(ring) < 3:
        raise SubjectError(CLOSED)
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    spokes = np.column_stack([np.cos(angles), np.sin(angles)]) @ perpendiculars(normal)
    return 2 * ((ring @ spokes.T).max(axis=0) @ spokes) / len(spokes)


def _faces(region: Voxels, other: Voxels, axes: list[int], affine: Affine, bare: bool) -> Points:
    """The centres of the region's faces that touch `other`, or with `bare` that do not."""
    found = [
        np.argwhere(region & (beside != bare)) + 0.5 * step * np.eye(3)[axis]
        for axis, step, beside in neighbours(other, axes)
    ]
    return transform(affine, np.concatenate(found))


def _base_plane(ventricle: Ventricle, centre: Vector) -> tuple[Vector, Vector]:
    """The plane through the cavity's bare contours, leaving out a notch or a gap in the wall."""
    affine, axes = ventricle.world_from_voxel, fine_axes(ventricle.slice_axis)
    lid = _faces(ventricle.cavity, ventricle.solid, axes, affine, bare=True)
    if len(lid) < 10:
        raise SubjectError(CLOSED)
    normal = unit(np.median(lid, axis=0) - centre)
    base = np.median(lid, axis=0)
    for reach in (8.0, 4.0, 2.0, 2.0, 2.0):
        weights = 1 / (1 + ((lid - base) @ normal / reach) ** 2) ** 2
        base = np.average(lid, axis=0, weights=weights)
        scatter = np.cov(lid.T, aweights=weights)
        # Where one slice alone cuts the opening, its tilt about that line stays as it was.
        scatter += 4 * (np.eye(3) - np.outer(normal, normal))
        found = np.linalg.eigh(scatter)[1][:, 0]
        normal = found * np.sign(found @ normal)
    return base, normal


def _fitted(inner: Points, outer: Points) -> np.ndarray:
    """(layer, point, 3). The layers share one shape, so each holds the other across a gap."""
    knots, samples = _sphere(KNOTS), _sphere(SAMPLES)
    scales = (SHAPE_SCALES, THICKNESS_SCALES)

    def rows(directions: Points, side: float) -> np.ndarray:
        shape, thickness = (_kernel(directions @ knots.T, one) for one in scales)
        return np.hstack([shape, side * thickness])

    design = np.vstack([rows(unit(inner), -0.5), rows(unit(outer), 0.5)])
    radii = np.linalg.norm(np.vstack([inner, outer]), axis=1)
    means = np.median(radii[: len(inner)]), np.median(radii[len(inner) :])
    wanted = radii - np.repeat(means, [len(inner), len(outer)])
    prior = 1e-9 * np.eye(2 * KNOTS)
    for block, one in zip((np.s_[:KNOTS], np.s_[KNOTS:]), scales, strict=True):
        prior[block, block] += _kernel(knots @ knots.T, one)
    weights = np.ones(len(radii))
    for _ in range(2):
        weighted = design.T * weights / CONTOUR_SD**2
        strengths = np.linalg.solve(weighted @ design + prior, weighted @ wanted)
        weights = 1 / (1 + ((design @ strengths - wanted) / CONTOUR_SD) ** 2)
    cosines = (samples @ knots.T).astype(np.float32)
    shape = _kernel(cosines, SHAPE_SCALES) @ strengths[:KNOTS] + np.mean(means)
    thickness = _kernel(cosines, THICKNESS_SCALES) @ strengths[KNOTS:] + means[1] - means[0]
    return np.stack([(shape + side * thickness)[:, None] * samples for side in (-0.5, 0.5)])


def _kernel(cosines: np.ndarray, scales: tuple[tuple[float, float], ...]) -> np.ndarray:
    return np.sum([sd**2 * np.exp((cosines - 1) / angle**2) for angle, sd in scales], axis=0)


def _sphere(count: int) -> Points:
    height = 1 - (2 * np.arange(count) + 1) / count
    angle, radius = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
