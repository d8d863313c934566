"""One tagged series as the network sees it, in training and in use.

Blood loses its tags, the wall keeps them and contracts, and the rest stands still. The channels
show those three things, whatever the tags' spacing and direction and the number of frames.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from vndm.scans.flow import WITHOUT_TAGS, Images, blurred, optical_flow
from vndm.segmentation.contrast import DIMMEST_SURROUNDINGS, PIXEL_MM, SURROUNDINGS_PIXELS

Features = Float[np.ndarray, "channel row column"]

# After the first image: early, mid and end systole, and diastasis.
WINDOWS_MS = ((65.0, 135.0), (160.0, 260.0), (280.0, 380.0), (540.0, 800.0))
END_SYSTOLE_MS, FLOW_STEP_MS = 340.0, 34.0
TYPICAL_MOTION_MM = 5.0
CHANNELS = 19  # the last two are a vector, along the rows and the columns


def tag_features(images: Images, times_ms: Float[np.ndarray, " frame"], tag_mm: float) -> Features:
    """The channels of images with pixels of `PIXEL_MM`, the first of which has its tags in full."""
    spacing = tag_mm / PIXEL_MM
    windows = [np.array([0]), *(_frames_within(times_ms, *window) for window in WINDOWS_MS)]
    images = images.astype(np.float32) / _surroundings(images[np.concatenate(windows)])
    channels = []
    for frames in windows:
        level = blurred(images[frames], WITHOUT_TAGS * spacing)
        power = blurred(np.mean((images[frames] - level) ** 2, axis=0), 0.3 * spacing)
        depth = np.sqrt(power) / (level.mean(axis=0) + 0.2)
        channels += [np.log1p(2 * images[frames].mean(axis=0).clip(min=0)) * 2 - 2, 5 * depth - 1]
    systole = _systolic_frames(times_ms)
    detail = images[systole] - blurred(images[systole], WITHOUT_TAGS * spacing)
    still, every = blurred(
        np.stack([detail.mean(axis=0) ** 2, (detail**2).mean(axis=0)]), 0.3 * spacing
    )
    channels.append(3 * still / (every + 0.003) - 1.5)
    for frames in (windows[1], windows[2]):
        # Closing removes the dark lines, and keeps the anatomy's edges sharp.
        closed = ndimage.grey_closing(images[frames[0]], (2 * round(spacing / 2 - 0.3) + 1,) * 2)
        channels.append(np.log1p(2 * closed.clip(min=0)) * 2 - 2)
    return np.stack([*channels, *_motion_channels(images[systole], spacing)], dtype=np.float32)


def _frames_within(
    times_ms: Float[np.ndarray, " frame"], start: float, end: float
) -> Int[np.ndarray, " chosen"]:
    """Up to three frames spread over a window of time, or else the one nearest to it."""
    within = np.flatnonzero((times_ms >= start) & (times_ms <= end))
    if not within.size:
        return np.abs(times_ms - (start + end) / 2).argmin()[None]
    return within[:: (len(within) + 2) // 3]


def _systolic_frames(times_ms: Float[np.ndarray, " frame"]) -> Int[np.ndarray, " chosen"]:
    """The frames up to end systole, at least two, thinned to steps of `FLOW_STEP_MS` or more."""
    last = max(int(np.abs(times_ms - END_SYSTOLE_MS).argmin()), 1)
    every = max(1, round(FLOW_STEP_MS * last / (times_ms[last] - times_ms[0])))
    return np.arange(0, last + 1, min(every, last))


def _surroundings(images: Images) -> Float[np.ndarray, "row column"]:
    """The rms signal around each pixel, which holds the scale and the coils' shading."""
    local = power = np.square(images, dtype=np.float32).mean(axis=0)
    for _ in range(2):
        local = ndimage.uniform_filter(local, SURROUNDINGS_PIXELS)
    return np.sqrt(local + DIMMEST_SURROUNDINGS * power.mean() + 1e-20)


def _motion_channels(images: Images, spacing: float) -> list[np.ndarray]:
    """The divergence, curl, shear and size of the displacement in systole, and that vector."""
    moved = optical_flow(images, spacing).sum(axis=1)
    (down_down, down_across), (across_down, across_across) = (np.gradient(part) for part in moved)
    shear = np.hypot(down_down - across_across, down_across + across_down)
    strains = [down_down + across_across, np.abs(down_across - across_down), shear]
    moved = np.tanh(moved * PIXEL_MM / (2 * TYPICAL_MOTION_MM)) * 2
    return [*(2 * np.tanh(2 * strain) for strain in strains), np.hypot(*moved), *moved]


def systolic_motion_mm(features: Features) -> Float[np.ndarray, "2 row column"]:
    """The displacement up to end systole that the last two channels hold; large ones read low."""
    return features[-2:] * TYPICAL_MOTION_MM


def reoriented_maps(maps: Features, view: int) -> Features:
    """The maps under a view, whose three bits flip the rows, flip the columns and swap the two."""
    maps = np.flip(maps, tuple(axis for axis, bit in ((-2, 1), (-1, 2)) if view & bit))
    return maps.swapaxes(-1, -2) if view & 4 else maps


def reoriented(features: Features, view: int) -> Features:
    """The features that the images would have under that view: the vector turns with them."""
    features = reoriented_maps(features, view).copy()
    vector = features[-2:] * np.array([1 - 2 * (view & 1), 1 - (view & 2)])[:, None, None]
    features[-2:] = vector[::-1] if view & 4 else vector
    return features
