"""Optical flow from each image to the next, by Lucas and Kanade's method.

It has one level, since a pyramid would alias the tags. Lengths are in pixels.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

Images = Float[np.ndarray, "frame row column"]
Flow = Float[np.ndarray, "2 step row column"]

# Gaussian sds, in tag spacings: one that leaves 2 % of the tags, and that of a local fit.
WITHOUT_TAGS, WINDOW = 0.45, 1.1
WARPS = 4
DAMPING = 0.03  # of the mean squared slope, so that what shows no edge stays as it started


def blurred(images: np.ndarray, sd: float) -> np.ndarray:
    """As products with small matrices, which is several times faster than a filter."""
    down, across = (
        ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sd, axis=0)
        for size in images.shape[-2:]
    )
    return down @ images.astype(np.float32) @ across.T


def optical_flow(images: Images, spacing: float) -> Flow:
    """Of the images less their local mean. It holds for steps of under half a tag spacing."""
    detail = images - blurred(images, WITHOUT_TAGS * spacing)
    power = blurred(detail**2, spacing)
    detail /= np.sqrt(power + 0.3 * power.mean(axis=(1, 2), keepdims=True) + 1e-12)
    return _lucas_kanade(blurred(detail, spacing / 12), WINDOW * spacing)


def _lucas_kanade(images: Images, window: float) -> Flow:
    flow = np.zeros((2, len(images) - 1, *images.shape[1:]), np.float32)
    grid = np.indices(images.shape[1:], np.float32)
    for _ in range(WARPS):
        later = np.stack(
            [
                ndimage.map_coordinates(image, grid + step, order=1, mode="nearest")
                for image, step in zip(images[1:], flow.swapaxes(0, 1), strict=True)
            ]
        )
        down, across = np.gradient((later + images[:-1]) / 2, axis=(1, 2))
        residual = images[:-1] - later
        products = [down * down, down * across, across * across, down * residual, across * residual]
        a, b, c, p, q = blurred(np.stack(products), window)
        damping = DAMPING * (a + c).mean(axis=(1, 2), keepdims=True) + 1e-12
        a, c = a + damping, c + damping
        flow = flow + np.stack([c * p - b * q, a * q - b * p]) / (a * c - b * b)
    return flow


def flow_at(flow: Flow, points: np.ndarray) -> np.ndarray:
    """Each step's flow at that step's points (step, point, row and column)."""
    steps = np.broadcast_to(np.arange(len(points))[:, None], points.shape[:2])
    at = [steps, *np.moveaxis(np.nan_to_num(points), -1, 0)]
    return np.stack([ndimage.map_coordinates(f, at, order=1, mode="nearest") for f in flow], -1)
