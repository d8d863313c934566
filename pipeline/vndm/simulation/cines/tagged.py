"""Random tagged series with their labels at ED: the cines' anatomy, tagged and set in motion."""

from copy import deepcopy

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.spatial.transform import Rotation

from vndm.scans.flow import Images
from vndm.segmentation.contrast import PIXEL_MM
from vndm.segmentation.tagged.features import Features, tag_features
from vndm.simulation.cines.body import paint_body
from vndm.simulation.cines.canvas import COARSE, LAYERS, MEDIUM, Canvas, Field, inside
from vndm.simulation.cines.heart import (
    LINING_MM,
    Heart,
    Size,
    Tissues,
    paint_heart,
    random_heart,
    random_size,
    taper,
)

Map = Float[np.ndarray, "row column"]
Shares = Float[np.ndarray, "class row column"]
LONG_AXIS_SHARE, ELSEWHERE = 0.3, 0.12
CINE_TISSUES = Tissues(muscle=0.5, fat=1.0)


def planned_plane(
    random: np.random.Generator, size: Size, pixels: int
) -> tuple[Canvas, Float[np.ndarray, "2 3"]]:
    """One short-axis or long-axis slice, and the directions of its rows and columns."""
    if random.random() < LONG_AXIS_SHARE:
        angles = [random.uniform(0, 360), random.normal(90, 4), random.uniform(0, 360)]
        centre = [*random.normal(0, 3, 2), 0.45 * size.length]
    else:
        angles = [random.uniform(0, 360), random.normal(0, 7), random.uniform(0, 360)]
        centre = [8, 0, random.uniform(-0.15, 1.1) * size.length]
    axes = Rotation.from_euler("zxz", angles, True).as_matrix().T * random.choice([-1, 1], (3, 1))
    middle = centre + random.normal(0, 65 if random.random() < ELSEWHERE else 9, 2) @ axes[:2]
    line, heights = PIXEL_MM * (np.arange(pixels) - pixels / 2), random.uniform(5, 9) * LAYERS
    places = np.stack(np.meshgrid(heights, line, line, indexing="ij"), -1) @ axes[[2, 0, 1]]
    x, y, z = np.moveaxis(places + middle, -1, 0)[:, None].astype(np.float32)
    c = Canvas(random, x, y, z, np.zeros_like(x))
    bend = c.between(0.3, 2)
    c.x, c.y = x + bend * c.texture(COARSE), y + bend * c.texture(COARSE)
    return c, axes[:2]


def flat(field: Field) -> Map:
    """The mean through the slice."""
    return field[0].mean(axis=0)


def tissue_maps(c: Canvas, heart: Heart) -> Float[np.ndarray, "3 row column"]:
    """At ED: the signal of solid tissue, the rate at which its tags fade, and blood's share."""
    fat_signal, fading_ms = c.between(0.9, 2.2), c.between(350, 1000)
    if c.chance(0.85):
        paint_body(c, heart, CINE_TISSUES)
    else:  # a plain scene, in which only the heart itself can be told by
        organ = inside(
            c.texture(COARSE) + 0.04 * (c.x * c.around(0, 1) + c.y * c.around(0, 1)), 0.1
        )
        c.signal = 0.03 + organ * c.between(0.3, 0.7)
        c.paint(inside(heart.outline - c.between(-2, 4) * (1 + c.texture(COARSE))), 1.0)
    # The same heart, painted with blood alone, says which of it is blood.
    pool = Canvas(deepcopy(c.random), c.x, c.y, c.z, np.zeros_like(c.x))
    paint_heart(pool, heart, Tissues(muscle=0.0, fat=0.0))
    paint_heart(c, heart, CINE_TISSUES)
    blood = np.clip(flat(pool.signal) / 0.9, 0, 1)
    right = flat(inside(heart.right + 3) * inside(-heart.epicardium))
    blood = blood + right * (1 - blood) * c.between(0, 1)
    solid = np.clip((flat(c.signal) - flat(pool.signal)) / (1 - blood + 0.05), 0, 1.2) * 2
    solid = np.where(blood > 0.1, 1, solid)
    fat = np.clip(solid - 1.2, 0, 0.8) / 0.8
    signal = np.minimum(solid, 1.2) + fat * (fat_signal - 1.2)
    rate = (1 + fat * c.between(0.5, 2.5)) * np.exp(0.15 * flat(c.texture(COARSE))) / fading_ms
    return np.stack([signal, rate, blood], dtype=np.float32)


def sample(field: Map, at: Float[np.ndarray, "2 row column"]) -> Map:
    """The map at fractional rows and columns."""
    return ndimage.map_coordinates(field, at, order=1, mode="nearest")


class DrawnBeat:
    """Where each pixel's tissue was at ED. The heart slides along a body that barely moves."""

    def __init__(self, c: Canvas, heart: Heart, axes: Float[np.ndarray, "2 3"]) -> None:
        self.size, self.axes = heart.size, axes.astype(np.float32)
        self.x, self.y, self.z = flat(c.x), flat(c.y), flat(c.z)
        self.outline = flat(np.minimum(heart.outline, heart.epicardium)) - c.between(0, 4)
        strength = c.between(0.7, 1.15) if c.chance(0.7) else c.between(0.15, 0.7)
        weak = c.between(0, 1.1) * np.clip(flat(c.texture(COARSE)) - c.between(0, 2), 0, 1)
        self.shrinkage = strength * c.between(0.25, 0.42) * (1 - ndimage.gaussian_filter(weak, 4))
        self.shortening = strength * c.between(0.08, 0.22)
        self.turn = strength * (c.around(0, 0.05) + c.between(0, 0.3) * self.z / self.size.length)
        self.drift = strength * c.random.normal(0, 2, (3, 1, 1))
        self.right = strength * c.between(0, 8) * np.clip(self.x / self.size.radius - 1.4, 0, 1)
        self.drag_mm, self.sliding_mm = c.ratio(3, 40), c.ratio(1.5, 14)
        uneven = np.stack([flat(c.texture(COARSE)) for _ in range(4)])
        self.through = c.between(0, 0.9) * uneven[:2]  # what motion through the plane adds
        self.body = c.between(0, 1.2) * (uneven[2:] + c.random.normal(0, 1, (2, 1, 1)))
        self.grid = np.indices(self.x.shape, np.float32)

    def origins(self, amount: float) -> Float[np.ndarray, "2 row column"]:
        """The rows and columns at ED, when the heart has made this share of its contraction."""
        size, kept = self.size, 1 - self.shortening * amount
        descent = (1 / kept - 1) * np.interp(self.z, [-50, 10, size.length], [0, size.length, 0])
        cavity = size.radius * np.maximum(taper(self.z - descent, size.length, 2.3, 0.1), 0.05)
        radius, inner = np.hypot(self.x, self.y) + 0.1, 1 - self.shrinkage * amount
        # The wall keeps its volume; outside it nothing is stretched.
        within = np.minimum(radius, 1.15 * (size.radius + size.wall))
        was = np.sqrt(np.maximum(kept * within**2 + cavity**2 * (1 - kept * inner**2), 0))
        outward = np.minimum(was, within / inner) - within + self.right * amount
        outward = outward * np.clip(1 + self.z / 25, 0, 1) / radius
        radial = np.stack([outward * self.x, outward * self.y, 0 * radius])
        turn = self.turn * amount
        sliding = np.stack([turn * self.y, -turn * self.x, -descent]) + self.drift * amount
        radial, sliding = (np.tensordot(self.axes, one, 1) / PIXEL_MM for one in (radial, sliding))
        sliding += self.through * amount / PIXEL_MM
        beyond = np.maximum(sample(self.outline, self.grid + radial + sliding), 0)
        attached = np.clip(1 - beyond / self.sliding_mm, 0, 1)
        body = (1 - attached) * self.body * amount / PIXEL_MM
        return self.grid + radial * np.exp(-beyond / self.drag_mm) + attached * sliding + body


def frame_times(c: Canvas) -> Float[np.ndarray, " frame"]:
    """Times in ms through systole, and two in diastole."""
    step = c.ratio(34, 60) if c.chance(0.85) else c.between(60, 90)
    systole = np.arange(c.between(5, 48), 340 + step / 2, step)
    return np.append(systole, np.sort(c.random.uniform(480, 800, 2)))


def drawn_images(
    c: Canvas, heart: Heart, axes: np.ndarray, times_ms: np.ndarray, tag_mm: float
) -> Images:
    """Magnitude images of the moving anatomy under fading tags."""
    maps, beat = tissue_maps(c, heart), DrawnBeat(c, heart, axes)
    heading = c.between(0, np.pi) if c.chance(0.3) else np.pi / 4 * (1 if c.chance(0.7) else 2)
    headings = heading + np.pi / 2 * np.arange(1 if c.chance(0.18) else 2)
    waves = 2 * np.pi * PIXEL_MM / tag_mm * np.stack([np.cos(headings), np.sin(headings)], axis=1)
    bends = [c.between(0, 7) + c.between(0, 0.7) * flat(c.texture(COARSE)) for _ in waves]
    sharpness, depth = c.between(0, 1) * np.clip(tag_mm - 5.5, 0, 1), c.between(0.75, 1.15)
    # Blood near the walls and the apex is slow, and keeps its tags for longer.
    slow = np.exp(np.minimum(flat(np.minimum(heart.cavity, heart.right)), 0) / c.ratio(1, 6))
    slow = slow * c.between(0, 2) + c.between(0, 3) * np.clip(beat.z / heart.size.length, 0, 1) ** 2
    washout_ms = c.ratio(18, 60) * (1 + slow) * np.exp(0.25 * flat(c.texture(MEDIUM)))
    blood_signal, inflow = c.ratio(0.55, 1.5), c.between(0, 0.7)
    es_ms, relaxed = c.between(260, 400), c.between(0.05, 0.45)
    shading = np.exp(np.clip(c.around(0, 0.008) * beat.x + c.around(0, 0.008) * beat.y, -1.2, 1.2))
    images = []
    for time in times_ms:
        amount = np.sin(np.pi / 2 * min(time / es_ms, 1)) ** c.between(1.5, 1.7)
        at = beat.origins(float(amount * np.interp(time - es_ms, [30, 200], [1, relaxed])))
        signal, rate, blood = (sample(one, at) for one in maps)
        dark = (1 - np.cos(np.tensordot(waves, at, 1) + bends, dtype=np.float32)) / 2
        tags = np.prod(1 - dark * (1 - sharpness + sharpness * dark), axis=0)
        solid = signal * (1 - depth * np.exp(-time * rate) * (1 - tags))
        pool = tags.mean() + (tags - tags.mean()) * np.exp(-((time / washout_ms) ** 1.5))
        pool = 1 - np.exp(-time / 700) * (1 - pool) * c.between(0.8, 1)
        flow = 1 + 0.06 * flat(c.texture(MEDIUM)) + inflow * (time > es_ms + 80) * c.between(0.3, 1)
        images.append((solid + blood * (blood_signal * pool * flow - solid)) * shading)
    smooth = ndimage.gaussian_filter(images, (0, c.ratio(0.25, 0.6), c.ratio(0.25, 0.6)))
    noise = c.ratio(0.012, 0.11) * c.random.standard_normal((2, *smooth.shape), np.float32)
    return np.hypot(smooth + noise[0], noise[1])


def tagged_labels(heart: Heart) -> Shares:
    """Each pixel's shares of background, cavity, wall and RV, in the middle of the slice."""
    ventricular = inside(-heart.past_mitral[0, 1])
    whole = inside(heart.epicardium[0, 1]) * ventricular
    cavity = np.minimum(inside(heart.cavity[0, 1] + LINING_MM / 2), whole)
    right = inside(heart.right[0, 1]) * inside(-heart.past_tricuspid[0, 1]) * (1 - whole)
    return np.stack([1 - whole - right, cavity, whole - cavity, right])


def drawn_series(random: np.random.Generator, pixels: int) -> tuple[Features, Shares]:
    """The network's input for one random series, and its labels."""
    size = random_size(random)
    c, axes = planned_plane(random, size, pixels)
    heart, times_ms, tag_mm = random_heart(c, size), frame_times(c), c.ratio(4.3, 9.5)
    images = drawn_images(c, heart, axes, times_ms, tag_mm)
    return tag_features(images, times_ms, tag_mm), tagged_labels(heart)
