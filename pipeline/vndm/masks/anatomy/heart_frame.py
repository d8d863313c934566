"""The heart frame: z from apex to base, y from the RV to the LV, x anterior."""

from dataclasses import dataclass, replace

import numpy as np

from vndm.core.arrays import Affine, Vector, unit
from vndm.core.errors import SubjectError
from vndm.core.findings import Finding
from vndm.geometry.planes import perpendiculars
from vndm.geometry.surfaces import Surfaces
from vndm.masks.anatomy.handedness import mirror_findings
from vndm.masks.anatomy.oblique import oblique_surfaces
from vndm.masks.anatomy.stacks import stack_surfaces
from vndm.masks.anatomy.surfaces import fine_surfaces, openings, voxel_points
from vndm.masks.anatomy.ventricle import Ventricle
from vndm.masks.formats.grids import voxel_spacing
from vndm.masks.settings import MaskSettings

USUAL_RV_DIRECTION_RAS = np.array([0.7, 0.7, 0.0])
FINE_SD_MM = 0.4
SD_PER_SLICE_MM = 0.07  # of a thick slice's thickness
RV_TURN_DEG = 60.0  # between ED and ES


@dataclass(frozen=True)
class Anatomy:
    phases: list[Surfaces]  # in the heart frame
    heart_from_world: Affine  # a similarity: it divides lengths by `scale`
    scale: float = 1.0  # real millimetres per unit of the heart frame
    surface_sd_mm: float = FINE_SD_MM  # rough error of the surfaces, in units of the heart frame
    findings: tuple[Finding, ...] = ()  # besides those of the ventricles


def find_anatomy(phases: list[Ventricle], settings: MaskSettings) -> Anatomy:
    """Surfaces of each phase, in the frame found at the first."""
    scale = phases[0].scale
    to_adult = np.diag([1 / scale, 1 / scale, 1 / scale, 1])
    phases = [replace(one, world_from_voxel=to_adult @ one.world_from_voxel) for one in phases]
    if not settings.allow_cropped:
        for phase in phases:
            _check_field_of_view(phase)
    surfaces, sd, findings = _surfaces(phases, settings)
    heart_from_adult = _heart_frame(phases[0], surfaces[0])
    moved = [one.moved(heart_from_adult) for one in surfaces]
    middles = [one.outer.mean(axis=0) for one in moved]
    if np.linalg.norm(middles[0] - middles[-1]) > 40 or moved[-1].base_normal[2] < 0.6:
        raise SubjectError(
            "ED and ES do not lie in the same place, or one is upside down. Give both files "
            "their true origin and orientation, or check preprocess.masks.affine."
        )
    rv = voxel_points(phases[0].rv, heart_from_adult @ phases[0].world_from_voxel)
    findings += mirror_findings(rv, phases[0].oriented)
    if len(phases) > 1:
        findings += _turned_phase(phases, heart_from_adult)
    return Anatomy(moved, heart_from_adult @ to_adult, scale, sd, tuple(findings))


def _surfaces(
    phases: list[Ventricle], settings: MaskSettings
) -> tuple[list[Surfaces], float, list[Finding]]:
    """Each phase's surfaces, their rough error, and what was noticed."""
    ed = phases[0]
    axis = _stack_axis(ed)
    thickness = voxel_spacing(ed.world_from_voxel).max()
    sd = max(FINE_SD_MM, float(np.hypot(0.3, SD_PER_SLICE_MM * thickness)))
    if axis is None or ed.oblique:
        found = [
            fine_surfaces(one) if one.slice_axis is None else oblique_surfaces(one)
            for one in phases
        ]
        return found, sd, []
    stack = stack_surfaces(phases, axis, settings)
    # Part of each shift stays: the slices' mean, and what looks like a bend.
    return stack.surfaces, float(np.hypot(sd, 0.35 * stack.shift_mm)), stack.findings


def _towards_rv(ventricle: Ventricle) -> Vector:
    affine = ventricle.world_from_voxel
    rv, lv = (voxel_points(region, affine) for region in (ventricle.rv, ventricle.solid))
    return rv.mean(axis=0) - lv.mean(axis=0)


def _turned_phase(phases: list[Ventricle], heart_from_world: Affine) -> list[Finding]:
    if not all(one.rv.any() for one in phases):
        return []
    ed, es = (unit(heart_from_world[:2, :3] @ _towards_rv(one)) for one in (phases[0], phases[-1]))
    angle = np.degrees(np.arccos(np.clip(ed @ es, -1, 1)))
    message = (
        f"The right ventricle lies {angle:.0f} degrees further round at ES than at ED, so one "
        "mask is flipped or turned. Give both files their true orientation."
    )
    return [Finding("phases_turned", "serious", message)] if angle > RV_TURN_DEG else []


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
    if ventricle.slice_axis is not None and not ventricle.oblique:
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
    covariance = np.cov(points.T)
    return bool(direction @ covariance @ direction > 0.6 * np.linalg.eigvalsh(covariance)[-1])


def _heart_frame(ventricle: Ventricle, surfaces: Surfaces) -> Affine:
    reach = np.linalg.norm(surfaces.outer - surfaces.base_centre, axis=1)
    apex = surfaces.outer[reach > reach.max() - 2].mean(axis=0)
    z = unit(surfaces.base_centre - apex)
    origin = (surfaces.base_centre + apex) / 2
    to_rv = _towards_rv(ventricle) if ventricle.rv.any() else USUAL_RV_DIRECTION_RAS
    return heart_axes(origin, z, to_rv)


def heart_axes(origin: Vector, z: Vector, to_rv: Vector) -> Affine:
    """The map from the world to the heart frame with this origin, long axis and side of the RV."""
    x = np.cross(z, to_rv)
    x = unit(x) if np.linalg.norm(x) > 1e-3 else perpendiculars(z)[0]
    heart_from_world = np.eye(4)
    heart_from_world[:3, :3] = [x, np.cross(z, x), z]
    heart_from_world[:3, 3] = -heart_from_world[:3, :3] @ origin
    return heart_from_world
