"""Where material lines cross fixed imaging planes: the SPAMM datapoints of step 4."""

from dataclasses import dataclass

import numpy as np

from vndm.core.arrays import Trajectory, Vector, Wall
from vndm.geometry.locate import inside, locate
from vndm.geometry.mesh import interpolation_matrix, material_grid
from vndm.geometry.planes import Z_AXIS, perpendiculars, turn_about_z

LINE_SAMPLES_MM = np.arange(-24, 24.1, 1.5)


@dataclass(frozen=True)
class Plane:
    origin: Vector
    normal: Vector
    is_sax: bool


@dataclass(frozen=True)
class Tracks:
    points: np.ndarray  # (frame, tag, 3)
    material: np.ndarray  # (frame, tag, uvw)
    valid: np.ndarray  # (frame, tag)


def imaging_planes(ed: Wall, sax: int, lax: int) -> list[Plane]:
    """Planes placed from ED alone: SAX at (i + 1) / (n + 1) of the length, LAX evenly turned."""
    apex, base = ed[-1, 0, 0], ed[-1, -1].mean(axis=0)
    axis_point = (apex + base) / 2
    heights = np.linspace(apex[2], base[2], sax + 2)[1:-1]
    normals = turn_about_z(np.array([1.0, 0.0, 0.0]), np.arange(lax) * np.pi / lax)
    return [Plane(np.append(axis_point[:2], z), Z_AXIS, True) for z in heights] + [
        Plane(axis_point, normal, False) for normal in normals
    ]


def cross_lines(
    lines: np.ndarray, material: np.ndarray, plane: Plane, rising: bool = True
) -> Tracks:
    """Where polylines (frame, line, sample, 3) pass through a plane in one direction."""
    height = (lines - plane.origin) @ plane.normal * (1 if rising else -1)
    crosses = (height[..., :-1] <= 0) & (height[..., 1:] > 0)
    before = crosses.argmax(axis=-1)
    frame, line = np.indices(before.shape)
    low, high = height[frame, line, before], height[frame, line, before + 1]
    valid = crosses.any(axis=-1)
    share = np.divide(low, low - high, out=np.zeros_like(low), where=valid)[..., None]
    points = (1 - share) * lines[frame, line, before] + share * lines[frame, line, before + 1]
    step = material[line, before + 1] - material[line, before]
    step[..., 1] = (step[..., 1] + np.pi) % (2 * np.pi) - np.pi
    return Tracks(points, material[line, before] + share * step, valid)


def mesh_tracks(walls: Trajectory, plane: Plane) -> Tracks:
    """The paper's points: SAX planes cut the odd layers' longitudes, LAX planes their rings."""
    odd = walls[:, 1::2]
    material = material_grid(walls.shape[1:]).reshape(walls.shape[1:])[1::2]
    if plane.is_sax:
        lines = odd.swapaxes(2, 3).reshape(len(walls), -1, odd.shape[2], 3)
        return cross_lines(lines, material.swapaxes(1, 2).reshape(lines.shape[1:]), plane)
    closed = np.arange(odd.shape[3] + 1) % odd.shape[3]
    rings = odd[:, :, 1:][..., closed, :].reshape(len(walls), -1, len(closed), 3)
    ring_material = material[:, 1:][..., closed, :].reshape(rings.shape[1:])
    return joined([cross_lines(rings, ring_material, plane, rising) for rising in (True, False)])


def grid_tracks(walls: Trajectory, plane: Plane, spacing_mm: float, phase: np.ndarray) -> Tracks:
    """A scanner's tags: a square grid in the ED wall, each on a line along the plane's normal."""
    reach = np.linalg.norm(walls[0] - plane.origin, axis=-1).max()
    ticks = np.arange(-reach // spacing_mm - 1, reach // spacing_mm + 2)
    grid = (np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2) + phase) * spacing_mm
    nodes = plane.origin + grid @ perpendiculars(plane.normal)
    low, high = walls[0].min(axis=(0, 1, 2)), walls[0].max(axis=(0, 1, 2))
    nodes = nodes[((nodes > low) & (nodes < high)).all(axis=1)]
    material, distance_mm = locate(walls[0], nodes)
    nodes = nodes[inside(material) & (distance_mm < 0.05)]
    samples = nodes[:, None] + LINE_SAMPLES_MM[:, None] * plane.normal
    material, distance_mm = locate(walls[0], samples.reshape(-1, 3))
    weights = interpolation_matrix(walls.shape[1:], material)
    moved = np.stack([weights @ (wall - walls[0]).reshape(-1, 3) for wall in walls])
    # Far outside the wall the motion is undefined, and a line cannot be seen there.
    moved[:, (distance_mm > 0.05) | (np.abs(material[:, 2] - 0.5) > 1)] = np.nan
    lines = samples + moved.reshape(len(walls), *samples.shape)
    tracks = cross_lines(lines, material.reshape(samples.shape), plane)
    return Tracks(tracks.points, tracks.material, tracks.valid & inside(tracks.material))


def joined(parts: list[Tracks]) -> Tracks:
    return Tracks(
        *(np.concatenate(a, axis=1) for a in zip(*(vars(p).values() for p in parts), strict=True))
    )
