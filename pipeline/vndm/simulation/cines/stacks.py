"""Random short-axis stacks with their labels, as any scanner might image them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from vndm.segmentation.contrast import PIXEL_MM
from vndm.simulation.cines.body import paint_body
from vndm.simulation.cines.canvas import COARSE, LAYERS, MEDIUM, Canvas
from vndm.simulation.cines.heart import (
    Size,
    Tissues,
    labels,
    paint_heart,
    random_heart,
    random_size,
)

Images = Float[np.ndarray, "slice row column"]
Shares = Float[np.ndarray, "slice class row column"]
ELSEWHERE = 0.12  # the share of windows that are not on the heart, which teach where it is not
# The shares of stacks with a much dilated RV, of a small child, and after contrast agent.
OVERLOADED, SMALL, ENHANCED = 0.18, 0.12, 0.12


def planned_canvas(random: np.random.Generator, size: Size, slices: int, pixels: int) -> Canvas:
    """Slices at any rotation, a little off the long axis, each with its own breath-hold."""
    step = random.choice(random.uniform([5, 8, 12], [8, 11, 19]), p=[0.25, 0.67, 0.08])
    thickness = min(step, random.uniform(5, 10))
    middle = random.uniform(-15, size.length + 8)
    depths = middle + step * (np.arange(slices) - (slices - 1) / 2)
    z = (depths[:, None] + thickness * LAYERS).astype(np.float32)[..., None, None]

    growth = random.uniform(0.45, 0.85) if random.random() < SMALL else 1.0
    line = PIXEL_MM / growth * (np.arange(pixels) - (pixels - 1) / 2)
    plane = (line[:, None] + random.choice([-1j, 1j]) * line) * np.exp(2j * np.pi * random.random())
    centre = random.normal([8 + 15 * size.overload, 0], 65 if random.random() < ELSEWHERE else 9)
    shifts = random.normal(0, random.uniform(0, 2.5), (slices, 2))
    centres = centre + shifts + np.outer(depths - middle, random.normal(0, 0.1, 2))
    x, y = (
        (part + centres[:, axis, None, None, None]).astype(np.float32)
        for axis, part in enumerate((plane.real, plane.imag))
    )
    c = Canvas(random, x, y, z, np.zeros_like(x))
    bend = c.between(0.3, 2)
    c.x, c.y = x + bend * c.texture(COARSE), y + bend * c.texture(COARSE)
    return c


def imaged(c: Canvas) -> Images:
    """Partial volume, bands, ghosts, shading, resolution, noise and the vendor's filters."""
    signal = c.signal.mean(axis=1, keepdims=True)
    if c.chance(0.25):  # off-resonance
        band = np.square((c.texture(COARSE) - c.between(1, 2.2)) / c.between(0.1, 0.5))
        signal *= 1 - c.between(0.3, 0.9) / (1 + band**2)
    if c.chance(0.25):  # breathing or flow, along the phase-encoding direction
        ghost = np.roll(signal, c.random.integers(3, 40), axis=c.random.integers(2, 4))
        signal += c.between(0.03, 0.15) * ghost * (0.5 + c.texture(MEDIUM))
    slope = c.around(0.002, 0.005) * c.x + c.around(0, 0.005) * c.y
    signal *= np.exp(np.clip(slope, -1, 1) + c.between(0, 0.18) * c.texture(COARSE))
    blur = c.ratio(0.35, 1.05)
    signal = ndimage.gaussian_filter(signal[:, 0], (0, blur, blur * c.ratio(0.7, 1.4)))
    noise = c.ratio(0.005, 0.08) * c.random.standard_normal((2, *signal.shape), np.float32)
    if c.chance(0.4):  # interpolated from a coarser matrix
        noise = 2 * ndimage.gaussian_filter(noise, 0.7, axes=(2, 3))
    images = np.sqrt((signal + noise[0]) ** 2 + noise[1] ** 2)
    smooth = ndimage.gaussian_filter(images, (0, 0.8, 0.8))
    images = np.maximum(images + c.between(-0.7, 0.9) * (images - smooth), 0)
    if c.chance(0.25):  # stored with the brightest values cut off
        images = np.minimum(images, c.between(0.85, 1.3))
    return images ** c.ratio(0.75, 1.35)


def drawn_stack(random: np.random.Generator, slices: int, pixels: int) -> tuple[Images, Shares]:
    """Images, and each pixel's shares of background, cavity, wall and RV."""
    size = random_size(random)
    if random.random() < OVERLOADED:
        size = replace(size, overload=random.uniform(0.3, 1))
    c = planned_canvas(random, size, slices, pixels)
    tissues = Tissues(
        muscle=c.between(0.08, 0.42) if c.chance(0.75) else c.between(0.4, 0.76),
        fat=c.ratio(0.45, 1.8) * (-1 if c.chance(0.7) else 1),
    )
    heart = random_heart(c, size)
    paint_body(c, heart, tissues)
    if c.chance(ENHANCED):  # the wall brightens towards the blood, and the chest's muscle does not
        tissues = replace(tissues, muscle=c.between(max(tissues.muscle, 0.55), 0.86))
    paint_heart(c, heart, tissues)
    shares = labels(heart, c.z)
    return imaged(c), np.concatenate([1 - shares.sum(axis=1, keepdims=True), shares], axis=1)
