"""The 2D strain and rotation that tracking one short-axis slice gives. See docs/strain.md.

Landmarks lie on 24 spokes, as in Ferdian et al. 2020. A slice shows a landmark where the line of
muscle that was laid down through it, along the slice's normal, now crosses the slice.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from vndm.analysis.cycle import peak
from vndm.analysis.segments import LEVELS, segment_of
from vndm.analysis.strain import to_engineering
from vndm.core.arrays import Points, Trajectory, Vector, Wall
from vndm.geometry.locate import refine_material
from vndm.geometry.mesh import evaluate_wall, interpolation_matrix, material_grid
from vndm.geometry.planes import perpendiculars

SPOKES = 24
MEASURES = ("ecc", "err", "rotation_deg", "ecc_endo", "ecc_epi")
ALONG_LINE = np.array([0.0, 0.4, 0.8, 1.2])  # of the slice's largest through-plane motion


@dataclass(frozen=True)
class SliceStrain:
    level: str | None  # None, and all curves NaN, unless the slice shows a whole ring of muscle
    curves: dict[str, np.ndarray]  # each of MEASURES, (frame,)


def slice_strain(
    walls: Trajectory, reference: Wall, point: Vector, normal: Vector, engineering: bool = False
) -> SliceStrain:
    """Of the slice through `point`, in the heart frame. NaN once the base has passed the slice."""
    normal = normal * np.sign(normal[2])
    first, second = perpendiculars(normal)
    to_plane = first + 1j * second
    heights = (reference - point) @ normal
    if heights[0, 0, 0] >= 0 or heights[:, -1].min() <= 0:
        return SliceStrain(None, dict.fromkeys(MEASURES, np.full(len(walls), np.nan)))
    flat, material = _landmarks(reference, heights, to_plane)
    start = np.real(flat[..., None] * to_plane.conj()) + normal * (point @ normal)
    now, past_base = _crossings(walls, reference, start.reshape(-1, 3), material, normal)
    seen = (now @ to_plane).reshape(-1, *flat.shape)
    curves = landmark_strain(flat, seen)
    for name in MEASURES:
        converted = engineering and name != "rotation_deg"
        curve = to_engineering(curves[name]) if converted else curves[name]
        curves[name] = np.where(past_base, np.nan, curve)
    segment = np.median(segment_of(reference, start[1]))
    return SliceStrain(next((n for n, own in LEVELS.items() if segment <= own[-1]), None), curves)


def landmark_strain(
    start: Complex[np.ndarray, "3 spoke"], now: Complex[np.ndarray, "frame 3 spoke"]
) -> dict[str, np.ndarray]:
    """MEASURES of endocardial, mid-wall and epicardial landmarks, seen from the base."""

    def green(lines: np.ndarray, before: np.ndarray) -> np.ndarray:
        return (np.abs(lines / before) ** 2 - 1).mean(axis=-1) / 2

    endo, mid, epi = green(*(x - np.roll(x, 1, axis=-1) for x in (now, start))).T
    arms, first_arms = (x - x.mean(axis=-1, keepdims=True) for x in (now[:, 1], start[1]))
    rotation = -np.angle(arms / first_arms, deg=True).mean(axis=-1)
    err = green(now[:, 2] - now[:, 0], start[2] - start[0])
    return dict(zip(MEASURES, (mid, err, rotation, endo, epi), strict=True))


def _landmarks(
    reference: Wall, heights: np.ndarray, to_plane: np.ndarray
) -> tuple[Complex[np.ndarray, "3 spoke"], np.ndarray]:
    """Their places within the slice, and roughly their material coordinates."""
    grid, contours = material_grid(reference.shape).reshape(reference.shape), []
    for layer in (0, -1):
        above, around = (heights[layer] > 0).argmax(axis=0), np.arange(reference.shape[2])
        low, high = heights[layer, above - 1, around], heights[layer, above, around]
        share = (low / (low - high))[:, None]
        contours.append(
            [
                (1 - share) * x[layer, above - 1, around] + share * x[layer, above, around]
                for x in (reference, grid)
            ]
        )
    centre = (contours[1][0] @ to_plane).mean()
    angles, radii, material = np.linspace(-np.pi, np.pi, SPOKES, endpoint=False), [], []
    for points, coordinates in contours:
        arms = points @ to_plane - centre
        radii.append(np.interp(angles, np.angle(arms), np.abs(arms), period=2 * np.pi))
        material.append(coordinates[np.cos(angles[:, None] - np.angle(arms)).argmax(axis=1)])
    middle = (material[0] + material[1]) / 2
    middle[:, 1] = material[1][:, 1]  # an angle, which wraps round
    flat = centre + np.linspace(radii[0], radii[1], 3) * np.exp(1j * angles)
    return flat, np.concatenate([material[0], middle, material[1]])


def _crossings(
    walls: Trajectory, reference: Wall, start: Points, near: np.ndarray, normal: Vector
) -> tuple[Float[np.ndarray, "frame point 3"], np.ndarray]:
    """Where each line crosses the slice; and per frame, whether most do so beyond the base."""

    def paths(material: np.ndarray) -> np.ndarray:
        weights = interpolation_matrix(reference.shape, material)
        return np.stack([weights @ wall.reshape(-1, 3) for wall in (reference, *walls)])

    heights = paths(near) @ normal
    largest = peak(heights[1:] - heights[0])
    reach = -np.copysign(np.maximum(np.abs(largest), 1), largest)
    lines = (start + (ALONG_LINE[:, None] * reach)[..., None] * normal).reshape(-1, 3)
    guess = np.tile(near, (len(ALONG_LINE), 1))
    material = refine_material(lambda at: evaluate_wall(reference, at), lines, guess, steps=4)
    before, *later = paths(material)
    moved = (lines + np.array(later) - before).reshape(len(walls), len(ALONG_LINE), -1, 3)
    rise = (moved - start) @ normal / reach
    piece = np.clip((rise < 0).sum(axis=1, keepdims=True) - 1, 0, len(ALONG_LINE) - 2)
    low, high = (np.take_along_axis(rise, piece + step, 1) for step in (0, 1))
    share = (low / (low - high))[..., None]
    u = np.broadcast_to(material[:, :1].reshape(len(ALONG_LINE), -1, 1), (*rise.shape, 1))
    known = np.concatenate([moved, u], axis=-1)
    below, above = (np.take_along_axis(known, piece[..., None] + step, 1) for step in (0, 1))
    crossing = ((1 - share) * below + share * above)[:, 0]
    return crossing[..., :3], np.median(crossing[..., 3], axis=1) > 1
