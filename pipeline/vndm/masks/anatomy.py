"""The heart frame: z from apex to base, y from the RV to the LV, x anterior."""

from dataclasses import dataclass

import numpy as np

from vndm.core.arrays import Affine, Vector, unit
from vndm.core.errors import SubjectError
from vndm.core.findings import Finding
from vndm.geometry.planes import perpendiculars
from vndm.masks.nifti import voxel_spacing
from vndm.masks.settings import MaskSettings
from vndm.masks.stacks import stack_surfaces
from vndm.masks.surfaces import Surfaces, fine_surfaces, openings, voxel_points
from vndm.masks.ventricle import Ventricle

USUAL_RV_DIRECTION_RAS = np.array([0.7, 0.7, 0.0])


@dataclass(frozen=True)
class Anatomy:
    phases: list[Surfaces]  # in the heart frame
    heart_from_world: Affine  # a similarity: it divides lengths by `scale`
    scale: float = 1.0  # real millimetres per unit of the heart frame
    surface_sd_mm: float = 0.4  # rough error of the surfaces, in units of the heart frame
    findings: tuple[Finding, ...] = ()  # besides those of the ventricles


def find_anatomy(phases: list[Ventricle], settings: MaskSettings) -> Anatomy:
    """Surfaces of each phase, in the frame found at the first."""
    axis = _stack_axis(phases[0])
    if not settings.allow_cropped:
        for phase in phases:
            _check_field_of_view(phase)
    if axis is None:
        surfaces = [fine_surfaces(phase) for phase in phases]
    else:
        surfaces = stack_surfaces(phases, axis, settings)
    heart_from_world = _heart_frame(phases[0], surfaces[0])
    moved = [one.moved(heart_from_world) for one in surfaces]
    middles = [one.outer.mean(axis=0) for one in moved]
    if np.linalg.norm(middles[0] - middles[-1]) > 40 or moved[-1].base_normal[2] < 0.6:
        raise SubjectError(
            "ED and ES do not lie in the same place. Give both files their true origin and "
            "orientation, or check preprocess.masks.affine."
        )
    return Anatomy(moved, heart_from_world)


def _stack_axis(ventricle: Ventricle) -> int | None:
    """The slice axis of a mask with thick slices, or with thin ones and an open apex."""
    if ventricle.slice_axis is not None:
        return ventricle.slice_axis
    base, rest = openings(ventricle)
    if base.any():
        across = np.argwhere(base).std(axis=0)
        axis = int(across.argmin())
        ends = np.flatnonzero(np.moveaxis(ventricle.solid, axis, 0).any(axis=(1, 2)))[[0, -1]]
        if across[axis] < 1 and np.take(rest, ends, axis).sum() > 0.05 * base.sum():
            return axis
    return None


def _check_field_of_view(ventricle: Ventricle) -> None:
    cut = ventricle.cavity & ventricle.border
    if ventricle.slice_axis is not None:
        cut = np.moveaxis(cut, ventricle.slice_axis, 0)[1:-1]
    elif cut.any():
        base = openings(ventricle)[0]
        points = voxel_points(ventricle.cavity, ventricle.world_from_voxel)
        up = unit(voxel_points(base, ventricle.world_from_voxel).mean(axis=0) - points.mean(axis=0))
        # The base may touch the border; a cut anywhere else opens a second face.
        heights = voxel_points(cut, ventricle.world_from_voxel) @ up
        flat = heights > (points @ up).max() - 12
        cut = ~flat if _is_end(points, up) else np.ones_like(flat)
    if cut.sum() * np.prod(np.sort(voxel_spacing(ventricle.world_from_voxel))[:2]) > 30:
        raise SubjectError(
            f"{ventricle.notes[0]}: the edge of the image cuts through the ventricle, so its "
            "shape and volumes are incomplete. To use it anyway, set "
            "preprocess.masks.allow_cropped."
        )


def _is_end(points: np.ndarray, direction: Vector) -> bool:
    """Whether a direction runs along the cavity rather than across it."""
    spread = np.cov(points.T)
    return bool(direction @ spread @ direction > 0.6 * np.linalg.eigvalsh(spread)[-1])


def _heart_frame(ventricle: Ventricle, surfaces: Surfaces) -> Affine:
    reach = np.linalg.norm(surfaces.outer - surfaces.base_centre, axis=1)
    apex = surfaces.outer[reach > reach.max() - 2].mean(axis=0)
    z = unit(surfaces.base_centre - apex)
    origin = (surfaces.base_centre + apex) / 2
    to_rv = USUAL_RV_DIRECTION_RAS
    if ventricle.rv.any():
        rv, lv = (
            voxel_points(r, ventricle.world_from_voxel) for r in (ventricle.rv, ventricle.solid)
        )
        to_rv = rv.mean(axis=0) - lv.mean(axis=0)
    x = np.cross(z, to_rv)
    x = unit(x) if np.linalg.norm(x) > 1e-3 else perpendiculars(z)[0]
    heart_from_world = np.eye(4)
    heart_from_world[:3, :3] = [x, np.cross(z, x), z]
    heart_from_world[:3, 3] = -heart_from_world[:3, :3] @ origin
    return heart_from_world
