"""Tagged images of a known motion, with the faults of real ones.

Tags fade and are bent, fat's are shifted, blood loses its own, and the liver slides along.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from vndm.core.arrays import Affine, Points, Vector, Wall, dot, transform, unit
from vndm.geometry.locate import invert
from vndm.geometry.mesh import material_grid, tangents
from vndm.scans.series import Pattern
from vndm.simulation.artefacts import BREATHING_AXIS, Artefacts, with_ghosts

SLAB_SAMPLES = 4
NEAR_MM = 6.0
EDGE_MM = 0.2
# Per tissue: brightness, and the time in which its tags fade to 1/e at 1.5 T.
MUSCLE, BLOOD, ORGAN, FAT, LUNG = (
    (0.7, 620.0),
    (0.95, 35.0),
    (0.8, 420.0),
    (1.2, 220.0),
    (0.04, 1.0),
)
T1_POWER = 0.4  # T1 grows with this power of the field
PAPILLARY_AT = (2.3, 4.3)  # v
RV_HALF_ANGLE, RV_WIDTH_MM = 1.15, 22.0
LESS_BENT = 0.35  # the second direction's bend, over the first's
FRESH_SHARES = (0.35, 0.15)  # of the first and the last image, with retrospective gating
RAMP_MS = 900.0  # in which CSPAMM's flip angle grows by a factor of e
PEAK_MS = 330.0  # when the liver has slid farthest


@dataclass(frozen=True)
class Body:
    """What lies around and in the ventricle, and the magnet that it lies in."""

    tesla: float = 1.5
    fat_mm: float = 2.0
    fat_shift: float = 0.0  # of its tags in the first direction, in spacings
    papillary_mm: float = NEAR_MM  # how far those muscles stand into the cavity
    liver_slide_mm: float = 0.0
    bend_mm: float = 0.0  # of the first direction's lines: the root mean square over the wall


@dataclass(frozen=True)
class Acquisition:
    """One series, in the heart frame."""

    heart_from_pixel: Affine
    shape: tuple[int, int]
    thickness_mm: float
    times_ms: np.ndarray
    pattern: Pattern
    shift_mm: Vector
    sharp: bool
    snr: float
    body: Body
    field: Callable[[Points], np.ndarray]  # the shape of the bend
    gated_beat_ms: float | None = None  # the beat's length, if gating is retrospective
    cspamm: bool = False
    artefacts: Artefacts = Artefacts()


def uneven_field(ed: Wall, rng: np.random.Generator) -> Callable[[Points], np.ndarray]:
    """A shim's cubic remainder, and two dipoles such as the lung's edge; of size 1 on the wall."""
    wall = ed[:, 5::4, ::4].reshape(-1, 3)
    orders = [rng.normal(size=(order, 3)).astype(np.float32) for order in (1, 2, 2, 3, 3)]
    feet = wall[-rng.integers(1, len(wall) // len(ed), 2)]
    sources, axis = (feet + 25 * unit(feet)).astype(np.float32), unit(rng.normal(size=3))

    def field(points: Points) -> np.ndarray:
        points = points.astype(np.float32)
        bounded = 2.5 * np.tanh(points / 125)
        total = sum((bounded @ directions.T).prod(axis=-1) for directions in orders)
        for source in sources:
            offset = points - source
            square = dot(offset, offset) + 15**2
            total = total + (3 * (offset @ axis) ** 2 / square - 1) * (25**2 / square) ** 1.5
        return np.asarray(total)

    mean, sd = field(wall).mean(), field(wall).std()
    return lambda points: (field(points) - mean) / sd


def render(
    ed: Wall, wall_at: Callable[[float], Wall], plan: Acquisition, rng: np.random.Generator
) -> np.ndarray:
    """Magnitude images (frame, row, column). `wall_at` gives the wall at a time in ms."""
    heights = ((np.arange(SLAB_SAMPLES) + 0.5) / SLAB_SAMPLES - 0.5) * plan.thickness_mm
    height, row, column = np.meshgrid(heights, *map(np.arange, plan.shape), indexing="ij")
    places = transform(plan.heart_from_pixel, np.stack([row, column, height], -1)) - plan.shift_mm
    rest = _slopes(ed)

    def image_at(time: float) -> np.ndarray:
        anatomy = _anatomy(ed, rest, wall_at(time), places, plan.body.papillary_mm)
        return _halved(_signals(places, *anatomy, time, plan))

    images = [image_at(time) for time in plan.times_ms]
    if plan.gated_beat_ms:
        (first, last), fresh = FRESH_SHARES, image_at(0)
        images[0] = _mix(first, fresh, image_at(plan.gated_beat_ms))
        images[-1] = _mix(last, fresh, images[-1])
    spoilt = _spoilt(np.array(images), places, plan, rng)
    noise = rng.normal(0, MUSCLE[0] / plan.snr, (len(images), 2, *plan.shape))
    return np.hypot(spoilt.real + noise[:, 0], spoilt.imag + noise[:, 1]).astype(np.float32)


def _spoilt(
    images: np.ndarray, places: Points, plan: Acquisition, rng: np.random.Generator
) -> np.ndarray:
    """The images with the plan's artefacts. They are complex if there are ghosts."""
    artefacts = plan.artefacts
    if artefacts.wrap:
        angles = _angles(places[len(places) // 2], plan)
        # The field of view is no whole number of tag spacings.
        tags = _tags(angles + rng.uniform(0, 2 * np.pi, (len(angles), 1, 1)), plan)
        signal, ages = _difference if plan.cspamm else _signal, _aged(plan.times_ms, plan.body)
        folded = np.array([signal(ORGAN, tags, age) for age in ages])
        images = images + artefacts.wrap.share(places).mean(axis=0) * folded
    for loss in (artefacts.void, artefacts.coil):
        if loss:
            images = images * loss.signal(places).mean(axis=0)
    if artefacts.breathing_mm:
        breath = np.linalg.solve(plan.heart_from_pixel[:3, :3], BREATHING_AXIS)[:2]
        return with_ghosts(images, artefacts.breathing_mm * breath, rng)
    return images


def _aged(time_ms: np.ndarray | float, body: Body) -> np.ndarray:
    """The time in which tags would fade as much at 1.5 T."""
    return np.asarray(time_ms * (1.5 / body.tesla) ** T1_POWER)


def _angles(origins: Points, plan: Acquisition) -> np.ndarray:
    """(direction, ...): the tags' angles in tissue that came from these places."""
    at = transform(np.linalg.inv(plan.heart_from_pixel), origins + plan.shift_mm)[..., :2]
    angles = np.moveaxis(at @ plan.pattern.waves.T + plan.pattern.phases, -1, 0)
    if plan.body.bend_mm:
        per_mm = np.linalg.norm(plan.pattern.waves[0]) / np.linalg.norm(
            plan.heart_from_pixel[:3, 0]
        )
        bend = per_mm * plan.body.bend_mm * plan.field(origins)
        angles += np.multiply.outer([1, LESS_BENT][: len(angles)], bend)
    return angles


def _signals(
    places: Points, origins: Points, depths: np.ndarray, time: float, plan: Acquisition
) -> np.ndarray:
    """The image at twice its resolution."""
    body = plan.body
    slide = body.liver_slide_mm * np.sin(np.pi / 2 * min(time / PEAK_MS, 2)) ** 2
    # Tissue beside the heart is much the same through the slice.
    outside = places[[len(places) // 2]]
    still = _tags(_doubled(_angles(outside - slide * np.array([0, 0.8, 0.6]), plan)), plan)
    organ = _doubled((outside[..., 0] < -14) | (np.linalg.norm(outside, axis=-1) > 75))
    angles = _doubled(_angles(origins, plan))
    tags = _tags(angles, plan)
    angles[0] += 2 * np.pi * body.fat_shift
    fat = _tags(angles, plan) if body.fat_shift else tags
    inner, outer, base, papillary, rv = _doubled(depths)
    inside, within, below, in_papillary, in_rv, in_fat = (
        0.5 + 0.5 * np.tanh(depth / (2 * EDGE_MM))
        for depth in (-inner, outer, base, papillary, rv, outer + body.fat_mm)
    )
    age = float(_aged(time, body))
    signal = _difference if plan.cspamm else _signal
    image = _mix(organ, signal(ORGAN, still, age), signal(LUNG, still, age))
    image = _mix(in_fat * below * (body.fat_mm > 0), signal(FAT, fat, age), image)
    image = _mix(np.maximum(in_rv, within), signal(BLOOD, still, time), image)
    muscle = within * below * np.maximum(1 - inside, in_papillary)
    return _mix(muscle, signal(MUSCLE, tags, age), image).mean(axis=0)


def _mix(share: np.ndarray | float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return second + share * (first - second)


def _signal(tissue: tuple[float, float], tags: np.ndarray, time: float) -> np.ndarray:
    brightness, fading_ms = tissue
    return brightness * (1 - float(np.exp(-time / fading_ms)) * (1 - tags))


def _difference(tissue: tuple[float, float], tags: np.ndarray, time: float) -> np.ndarray:
    """CSPAMM's signal: only what is still tagged. A rising flip angle makes up for some fading."""
    brightness, fading_ms = tissue
    return brightness * float(np.exp(time / RAMP_MS - time / fading_ms)) * tags


def _tags(angles: np.ndarray, plan: Acquisition) -> np.ndarray:
    if plan.cspamm:
        return np.prod(np.cos(angles / 2), axis=0)
    dark = (1 - np.cos(angles)) / 2
    return np.prod(1 - (dark * dark * dark if plan.sharp else dark), axis=0)


def _doubled(values: np.ndarray) -> np.ndarray:
    """Twice as many rows and columns; the even ones are the pixels' centres."""
    values = values.astype(np.float32)
    for _ in range(2):
        ahead = np.concatenate([values[..., 1:], values[..., -1:]], axis=-1)
        values = np.stack([values, (values + ahead) / 2], -1).reshape(*values.shape[:-1], -1)
        values = values.swapaxes(-1, -2)
    return values


def _halved(image: np.ndarray) -> np.ndarray:
    """Keep the middle of k-space, as a scanner does."""
    spectrum = fft.fftshift(fft.fft2(ndimage.gaussian_filter(image, 0.6)))
    rows, columns = (size // 4 for size in image.shape)
    return fft.ifft2(fft.ifftshift(spectrum[rows:-rows, columns:-columns])).real / 4


def _slopes(wall: Wall) -> np.ndarray:
    along_u, along_v = tangents(wall)
    steps = [along_u * (wall.shape[1] - 1), along_v, np.gradient(wall, axis=0) * (len(wall) - 1)]
    return np.stack(steps, axis=-1)[:, 1:].reshape(-1, 3, 3)


def _anatomy(
    ed: Wall, rest: np.ndarray, wall: Wall, places: np.ndarray, papillary_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each place was at ED, and its depth in mm within five borders."""
    flat, nodes = places.reshape(-1, 3), wall[:, 1:].reshape(-1, 3)
    material = material_grid(wall.shape).reshape(wall.shape)[:, 1:].reshape(-1, 3)
    few = np.arange(len(nodes)).reshape(wall[:, 1:].shape[:3])[len(wall) // 2, ::-4, ::3].ravel()
    # Far from the wall, a near node will do: one search serves a block of places.
    rough, node = (
        np.broadcast_to(np.kron(found, np.ones((2, 2), int)), places.shape[:-1]).ravel()
        for found in KDTree(nodes[few]).query(places[len(places) // 2, ::2, ::2])
    )
    node, near = few[node], rough < 2.5 * NEAR_MM + 2
    node[near] = KDTree(nodes, balanced_tree=False).query(flat[near], eps=0.3)[1]
    inverse, offset = invert(_slopes(wall))[node], flat - nodes[node]
    step = np.einsum("nij,nj->ni", inverse, offset)
    origin = ed[:, 1:].reshape(-1, 3)[node] + np.einsum("nij,nj->ni", rest[node], step)
    (u, v, w), per_mm = material[node].T, np.sqrt(dot(inverse, inverse)) + 1e-6
    inner = (w + step[:, 2]) / per_mm[:, 2]
    outer = 1 / per_mm[:, 2] - inner
    base = np.where(u > 0.9, (1 - u - step[:, 0]) / per_mm[:, 0], NEAR_MM)
    turn = v + step[:, 1] * 2 * np.pi / wall.shape[2]
    ridge = sum(np.exp(-(((turn - at) / 0.2) ** 2)) for at in PAPILLARY_AT)
    papillary = inner + papillary_mm * ridge * np.exp(-(((u - 0.6) / 0.17) ** 4))
    crescent = 1 - (np.minimum(v, 2 * np.pi - v) / RV_HALF_ANGLE) ** 2
    rv = outer + RV_WIDTH_MM * np.sqrt(crescent.clip(min=0) * np.clip(2 * u - 0.6, 0, 1))
    depths = np.stack([inner, outer, base, papillary, rv]).clip(-NEAR_MM, NEAR_MM)
    return origin.reshape(places.shape), depths.reshape(5, *places.shape[:-1])
