"""Where a scan's early images show tagged wall, and where untagged blood.

Blood loses its tags within about 60 ms, before the wall has moved far. The tags' depth is measured
from local extremes, so that it does not depend on their direction, phase or straightness.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.special import expit
from skimage.filters import threshold_otsu

from vndm.alignment.registration import Samples
from vndm.core.arrays import Affine, transform, unit
from vndm.scans.series import pixel_spacing
from vndm.scans.shading import coil_gain

EARLY_MS = (60.0, 130.0)
SAMPLES = 12_000
REACH_MM, CORE_MM = 85.0, 45.0  # from the mask's centre: what is sampled; what sets the levels
INDEPENDENT_MM2 = 25.0  # the area of an image that counts as one observation
AIR_SHARE = 0.35  # of the heart's brightness
# The shares of pixels that look tagged. Papillary muscles put some in the cavity.
TAGGED_IN_WALL, TAGGED_IN_CAVITY = 0.9, 0.12
AROUND_MM = 8.0  # a pixel that is neither looks like its surroundings


@dataclass(frozen=True)
class PlaneImages:
    """One tagged series, in the heart frame's lengths and with times scaled to a human beat."""

    pixels: Float[np.ndarray, "frame row column"]
    times_ms: Float[np.ndarray, " frame"]
    heart_from_pixel: Affine
    thickness_mm: float
    tag_spacing_mm: float
    black_blood: bool


def sample_images(images: list[PlaneImages]) -> tuple[Samples, Float[np.ndarray, " sample"]]:
    """Even samples of the images around the mask, and each one's degree of being bright blood."""
    count = SAMPLES // max(len(images), 6)
    # A golden-angle spiral is even, and aliases with no grid.
    disc = REACH_MM * np.sqrt(np.arange(count) / count) * np.exp(2.39996323j * np.arange(count))
    parts = []
    for plane, one in enumerate(images):
        centre = transform(np.linalg.inv(one.heart_from_pixel), np.zeros(3))[:2]
        at = centre + np.column_stack([disc.real, disc.imag]) / pixel_spacing(one.heart_from_pixel)
        shown = ((at >= 0) & (at <= np.array(one.pixels.shape[1:]) - 1)).all(axis=1)
        measures = _measures(one, at[shown], np.abs(disc[shown]) < CORE_MM)
        points = transform(one.heart_from_pixel, np.pad(at[shown], [(0, 0), (0, 1)]))
        parts.append((points, np.full(len(points), plane), *measures))
    points, planes, wall_odds, cavity_odds, blood = map(np.concatenate, zip(*parts, strict=True))
    samples = Samples(
        points,
        planes,
        unit(np.array([one.heart_from_pixel[:3, 2] for one in images])),
        np.full(len(planes), np.pi * REACH_MM**2 / count / INDEPENDENT_MM2),
        wall_odds,
        cavity_odds,
        np.array([one.thickness_mm for one in images])[planes] / np.sqrt(12),
    )
    return samples, blood


def _measures(
    images: PlaneImages, at: Float[np.ndarray, "point 2"], core: Bool[np.ndarray, " point"]
) -> Float[np.ndarray, "3 point"]:
    """Each point's likelihood ratios for wall and cavity, and its degree of being bright blood."""
    if not core.any():
        return np.ones((3, len(at))) * [[1], [1], [0]]
    brightness, depth = _tag_depth(images)
    near = tuple(at[core].round().astype(int).T)
    if images.black_blood:  # all that is bright has tags, and blood looks like lung
        tagged = expit(8 * (brightness / threshold_otsu(brightness[near]) - 1))
        blood = 1 - tagged
    else:
        tagged, blood = _tissues(brightness, depth, near)
    around = ndimage.gaussian_filter(tagged, AROUND_MM / pixel_spacing(images.heart_from_pixel))
    tagged, around, blood = (
        ndimage.map_coordinates(x, at.T, order=1) for x in (tagged, around, blood)
    )
    background = TAGGED_IN_CAVITY + around * (TAGGED_IN_WALL - TAGGED_IN_CAVITY)
    shares = np.array([[TAGGED_IN_WALL], [TAGGED_IN_CAVITY]])
    odds = (shares / background) ** tagged * ((1 - shares) / (1 - background)) ** (1 - tagged)
    return np.vstack([odds, blood])


def _tissues(
    brightness: Float[np.ndarray, "row column"],
    depth: Float[np.ndarray, "row column"],
    core: tuple[np.ndarray, ...],
) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, "row column"]]:
    """Each pixel's degree, from 0 to 1, of being tagged tissue and of being bright blood."""
    brightness = brightness / coil_gain(brightness, core)
    air = AIR_SHARE * np.percentile(brightness[core], 80)
    tissue = depth[core][brightness[core] >= air]
    full = np.percentile(tissue, 85) + 1e-9
    # Where blood is black, all that is bright has tags.
    least = min(threshold_otsu(tissue), 0.8 * full)
    bright, tagged = expit(8 * (brightness / (air + 1e-9) - 1)), expit(20 * (depth - least) / full)
    return bright * tagged, bright * (1 - tagged)


def _tag_depth(
    images: PlaneImages,
) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, "row column"]]:
    """The brightness between the tags, and the tags' depth as a share of it."""
    first = min(int(np.searchsorted(images.times_ms, EARLY_MS[0])), len(images.times_ms) - 1)
    last = max(int(np.searchsorted(images.times_ms, EARLY_MS[1])), first + 1)
    period = images.tag_spacing_mm / pixel_spacing(images.heart_from_pixel)
    early = ndimage.gaussian_filter(images.pixels[first:last].astype(np.float32), (0, *period / 12))
    # Closing removes the dark lines and opening the gaps between them; both keep anatomy's edges.
    size = (1, *(np.round(period / 2).astype(int) * 2 + 1))
    high, low = (
        ndimage.gaussian_filter(envelope(early, size).mean(axis=0), period / 7)
        for envelope in (ndimage.grey_closing, ndimage.grey_opening)
    )
    return high, 1 - low / np.maximum(high, 1e-9)
