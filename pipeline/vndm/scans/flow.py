"""Optical flow from each image to the next, by Lucas and Kanade's method.

It has one level, since a pyramid would alias the tags. Lengths are in pixels.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy import ndimage

Images = Float[np.ndarray, "frame row column"]
Flow = Float[np.ndarray, "2 step row column"]

# Gaussian sds, in tag spacings: one that leaves 2 % of the tags, and that of a local fit.
WITHOUT_TAGS, WINDOW = 0.45, 1.1
WARPS = 4
DAMPING = 0.03  # of the mean squared gradient, so that flat regions keep a flow of zero


def blurred(
    images: Float[np.ndarray, "*image row column"], sd: float
) -> Float[np.ndarray, "*image row column"]:
    """The images under a Gaussian blur, by matrix products, which are faster than a filter."""
    down, across = (blur_matrix(size, sd) for size in images.shape[-2:])
    return down @ images.astype(np.float32) @ across.T


@lru_cache(maxsize=16)
def blur_matrix(size: int, sd: float) -> Float[np.ndarray, "size size"]:
    """The matrix of a Gaussian blur along one axis."""
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sd, axis=0)


def optical_flow(images: Images, spacing: float) -> Flow:
    """The flow of the high-passed images, valid for steps of under half the tag `spacing`."""
    detail = images - blurred(images, WITHOUT_TAGS * spacing)
    power = blurred(detail**2, spacing)
    detail /= np.sqrt(power + 0.3 * power.mean(axis=(1, 2), keepdims=True) + 1e-12)
    return _lucas_kanade(blurred(detail, spacing / 12), WINDOW * spacing)


def _lucas_kanade(images: Images, window: float) -> Flow:
    """The flow after `WARPS` damped Gauss-Newton steps, in Gaussian windows of sd `window`."""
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


def flow_at(
    flow: Flow, points: Float[np.ndarray, "step point 2"]
) -> Float[np.ndarray, "step point 2"]:
    """Each step's flow at that step's points, given as row and column."""
    steps = np.broadcast_to(np.arange(len(points))[:, None], points.shape[:2])
    at = [steps, *np.moveaxis(np.nan_to_num(points), -1, 0)]
    return np.stack([ndimage.map_coordinates(f, at, order=1, mode="nearest") for f in flow], -1)
