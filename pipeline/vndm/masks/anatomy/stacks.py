"""Surfaces of a thick-slice stack: slices realigned, interpolated, and closed at the apex."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from vndm.core.arrays import Vector, transform, unit
from vndm.core.errors import SubjectError
from vndm.core.findings import Finding
from vndm.geometry.mesh import ring_angles
from vndm.geometry.planes import USUAL_LONG_AXIS_RAS, perpendiculars
from vndm.geometry.surfaces import Surfaces
from vndm.masks.anatomy.shifts import slice_shifts
from vndm.masks.anatomy.ventricle import Ventricle
from vndm.masks.settings import MaskSettings

RAYS = 120
UNCLEAR_WIDENING, ORIENTATION_WEIGHT = 0.02, 0.08  # a whole heart widens by about 0.2
RAY_STEP_MM = 0.25
ANGLES = ring_angles(RAYS)
SPOKES = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)


@dataclass(frozen=True)
class Slice:
    """Contours as radii about `centre`. `inner` is None beyond the tip of the cavity."""

    height: float
    centre: np.ndarray
    inner: np.ndarray | None
    outer: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return self.centre + 2 * (self.outer[:, None] * SPOKES).mean(axis=0)


@dataclass(frozen=True)
class Stack:
    surfaces: list[Surfaces]  # one per phase
    shift_mm: float  # root mean square of the slices' breath-hold shifts
    findings: list[Finding]


def stack_surfaces(phases: list[Ventricle], axis: int, settings: MaskSettings) -> Stack:
    """Orientation and slice shifts come from the first phase, ED, and hold for the rest."""
    up = _towards_base(phases[0], axis, settings)
    for phase in phases[1:]:
        if _widening(phase, up) < -UNCLEAR_WIDENING and _widening(phases[0], up) > 0:
            raise SubjectError(
                f"{phase.notes[0]} narrows towards ED's base, so its slices are in reverse order: "
                "one of the two stacks is upside down. Save ED and ES in the same slice order."
            )
    stack_from_world = np.eye(4)
    stack_from_world[:3, :3] = [*perpendiculars(up), up]
    traced = [_slices(phase, stack_from_world) for phase in phases]
    findings = [finding for stack in traced for finding in _lid_findings(stack)]
    stacks = [stack[: _top_ring(stack) + 1] for stack in traced]
    heights = np.array([one.height for one in stacks[0]])
    shifts = slice_shifts(heights, np.array([one.middle for one in stacks[0]]))
    if settings.realign_slices:
        stacks = [_realigned(stack, stacks[0], shifts) for stack in stacks]
    surfaces = [_surfaces(stack).moved(stack_from_world.T) for stack in stacks]
    return Stack(surfaces, float(np.sqrt((shifts**2).sum(axis=1).mean())), findings)


def _widening(ventricle: Ventricle, up: Vector) -> float:
    """Positive if the heart widens that way. Both ventricles narrow towards the apex."""
    steps = unit(ventricle.world_from_voxel[:3, :3].T) @ up
    axis = int(np.abs(steps).argmax())
    area = np.moveaxis(ventricle.solid | ventricle.rv, axis, 0).sum(axis=(1, 2))
    area = area[np.moveaxis(ventricle.solid, axis, 0).any(axis=(1, 2))]
    return float(np.linspace(-1, 1, len(area)) @ area / area.sum() * np.sign(steps[axis]))


def _top_ring(slices: list[Slice]) -> int:
    return max(index for index, one in enumerate(slices) if one.inner is not None)


def _lid_findings(slices: list[Slice]) -> list[Finding]:
    """A full disc of wall on top of the cavity is an outer contour without its inner one."""
    ring, *above = slices[_top_ring(slices) :]
    if not above or above[0].outer.min() < 0.6 * ring.outer.mean():
        return []
    message = (
        "The basal slice has wall but no inner contour, so the cavity is too small and the wall "
        "too large. Draw the contour, or clear the slice."
    )
    return [Finding("missing_contour", "serious", message)]


def _towards_base(ventricle: Ventricle, axis: int, settings: MaskSettings) -> Vector:
    columns = ventricle.world_from_voxel[:3, :3].T
    normal = unit(np.cross(*np.delete(columns, axis, axis=0)))
    if settings.apex != "auto":
        along_file_axes = unit(ventricle.file_affine[:3, :3].T) @ normal
        towards_last = normal * np.sign(along_file_axes[np.abs(along_file_axes).argmax()])
        return towards_last if settings.apex == "first_slice" else -towards_last
    widening = _widening(ventricle, normal)
    if abs(widening) < UNCLEAR_WIDENING:
        raise SubjectError(
            "the stack is as wide at one end as at the other, so the apex is unclear. If the "
            "apical slices are missing, add them; otherwise set preprocess.masks.apex to "
            "first_slice or last_slice."
        )
    # Without its apex a heart may be widest at the cut, so a true header's orientation counts too.
    usual = ventricle.oriented * float(normal @ USUAL_LONG_AXIS_RAS)
    return normal * np.sign(widening - ORIENTATION_WEIGHT * usual)


def _slices(ventricle: Ventricle, stack_from_world: np.ndarray) -> list[Slice]:
    """Usable slices from the apex up."""
    stack_from_voxel = stack_from_world @ ventricle.world_from_voxel
    axis = int(np.abs(unit(stack_from_voxel[:3, :3].T)[:, 2]).argmax())
    found = [
        _trace(ventricle, axis, index, stack_from_voxel)
        for index in range(ventricle.solid.shape[axis])
    ]
    slices = sorted((one for one in found if one), key=lambda one: one.height)
    hollow = [index for index, one in enumerate(slices) if one.inner is not None]
    if len(slices) < 3 or len(hollow) < 2:
        raise SubjectError(
            f"only {len(hollow)} of the slices show a wall around a cavity. A short-axis stack "
            "must cover the ventricle from base to apex."
        )
    return slices


def _trace(ventricle: Ventricle, axis: int, index: int, affine: np.ndarray) -> Slice | None:
    """Contours of one slice, or None where less than half of the ring is there."""
    cavity, solid = (np.take(r, index, axis) for r in (ventricle.cavity, ventricle.solid))
    if not solid.any():
        return None
    hollow = cavity.sum() >= 3
    seed = np.argwhere(cavity if hollow else solid).mean(axis=0)
    centre = transform(affine, np.insert(seed, axis, index))
    along = np.arange(RAY_STEP_MM / 2, 70, RAY_STEP_MM)
    voxel_from_plane = np.linalg.inv(np.delete(affine[:2, :3], axis, axis=1))
    at = seed[:, None, None] + (voxel_from_plane @ SPOKES.T)[..., None] * along

    def radii(region: np.ndarray) -> np.ndarray:
        samples = ndimage.map_coordinates(region.astype(float), at, order=1, mode="grid-constant")
        return samples.sum(axis=1) * RAY_STEP_MM

    inner, outer = radii(cavity), radii(solid)
    if not hollow:
        return Slice(centre[2], centre[:2], None, np.maximum(outer, 1))
    walled = outer - inner > 1
    if walled.mean() < 0.5:
        return None
    if not walled.all():
        # A C-shaped ring is bridged from where the wall still has its thickness.
        walled = outer - inner > 0.5 * np.median((outer - inner)[walled])
        inner, outer = (
            np.interp(ANGLES, ANGLES[walled], r[walled], period=2 * np.pi) for r in (inner, outer)
        )
    return Slice(centre[2], centre[:2], np.maximum(inner, 1), np.maximum(outer, 2))


def _realigned(stack: list[Slice], ed: list[Slice], shifts: np.ndarray) -> list[Slice]:
    """Undo the shifts found at ED; one breath-hold shifts all phases alike."""
    heights = np.array([one.height for one in ed])

    def moved(one: Slice) -> Slice:
        twin = np.abs(heights - one.height).argmin()
        if abs(heights[twin] - one.height) < 1:
            return replace(one, centre=one.centre - shifts[twin])
        return replace(one, centre=one.centre + ed[twin].middle - shifts[twin] - one.middle)

    return [moved(one) for one in stack]


def _surfaces(slices: list[Slice]) -> Surfaces:
    gap = float(np.median(np.diff([one.height for one in slices])))
    hollow = [(one, one.inner) for one in slices if one.inner is not None]
    lowest, lowest_radii = hollow[0]
    # A cap of 0.75 gaps holds the volume of the half slice that it replaces.
    cap = max(0.75 * gap, 0.5 * lowest_radii.mean())
    inner_apex = lowest.height - min(cap, _taper(hollow))
    thickness = max(3.0, 0.8 * float(np.median(lowest.outer - lowest_radii)))
    whole = [(one, one.outer) for one in slices]
    outer_apex = min(
        slices[0].height - min(0.75 * gap, _taper(whole)),
        inner_apex - max(3.0, min(thickness, _taper(whole) - slices[0].height + inner_apex)),
    )
    base = slices[-1].height + gap / 2
    inner = _lofted(hollow, inner_apex, base)
    outer = _lofted(whole, outer_apex, base)
    return Surfaces(inner, outer, np.append(slices[-1].centre, base), np.array([0.0, 0.0, 1.0]))


def _taper(contours: list[tuple[Slice, np.ndarray]]) -> float:
    """How far below the lowest contour its area would reach zero, at the rate it is falling."""
    (low, small), (high, large) = ((one.height, np.mean(radii**2)) for one, radii in contours[:2])
    return max(0.5, small * (high - low) / (large - small)) if large > small else np.inf


def _lofted(contours: list[tuple[Slice, np.ndarray]], apex: float, base: float) -> np.ndarray:
    """Points on a surface through the contours. Interpolating squared radii rounds the tip."""
    heights = [apex, *(one.height for one, _ in contours), base]
    centres = [one.centre for one, _ in [contours[0], *contours, contours[-1]]]
    squares = [np.zeros(RAYS), *(radii**2 for _, radii in [*contours, contours[-1]])]
    levels = apex + (base - apex) * np.linspace(0.01, 1, 90) ** 1.5
    radii = np.sqrt(PchipInterpolator(heights, squares)(levels).clip(min=0))
    planar = PchipInterpolator(heights, centres)(levels)[:, None] + radii[..., None] * SPOKES
    return np.column_stack([planar.reshape(-1, 2), np.repeat(levels, RAYS)])
