"""Find the heart in the whole field of view, then segment it in all eight orientations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from jaxtyping import Float
from scipy import ndimage

from vndm.segmentation.contrast import PIXEL_MM, normalised
from vndm.segmentation.network import Network

Images = Float[np.ndarray, "slice row column"]
Shares = Float[np.ndarray, "slice class row column"]
WINDOW_PIXELS = 112
NEIGHBOUR_MM = 6.0  # thinner slices are dealt into several stacks, as thick as in training
MULTIPLE = 16  # of the network's rows and columns
SEARCH_VIEWS, ALL_VIEWS = (0, 7), range(8)


@dataclass(frozen=True)
class Prediction:
    """The probabilities of cavity, wall and RV within a box about the heart."""

    shares: Shares
    box: tuple[slice, slice]  # of the images' rows and columns


@dataclass(frozen=True)
class Window:
    """The network's square of pixels about the heart, in the images' own pixels."""

    corner: Float[np.ndarray, " 2"]
    steps: Float[np.ndarray, " 2"]
    stride: int  # between slices that are neighbours to the network

    def shares(self, network: Network, images: Images, views: Sequence[int]) -> Shares:
        """The probabilities of cavity, wall and RV within the window."""
        shape, smooth = np.full(2, WINDOW_PIXELS), _antialiased(images, self.steps)
        seen = resampled(smooth, self.corner, self.steps, shape, 3 if len(views) > 1 else 1)
        return _shares(network, normalised(seen), views, self.stride)


def find_heart(network: Network, images: Images, spacing_mm: np.ndarray) -> Window | None:
    """None if no slice shows a ventricle. `spacing_mm` is of slices, rows and columns."""
    stride, steps = max(1, round(NEIGHBOUR_MM / spacing_mm[0])), PIXEL_MM / spacing_mm[1:]
    shape = np.ceil(images.shape[1:] / steps / MULTIPLE).astype(int) * MULTIPLE
    whole = normalised(resampled(_antialiased(images, steps), np.zeros(2), steps, shape, 1))
    centre = _heart_centre(_shares(network, whole, SEARCH_VIEWS, stride))
    return None if centre is None else Window((centre - WINDOW_PIXELS / 2) * steps, steps, stride)


def cavity_areas(network: Network, images: Images, window: Window) -> Float[np.ndarray, " slice"]:
    """Each slice's cavity in the images' pixels, from one view."""
    cavity = window.shares(network, images, [0])[:, 0] > 0.5
    return np.asarray(cavity.sum(axis=(1, 2)) * window.steps.prod())


def predict(network: Network, images: Images, window: Window) -> Prediction:
    """The mean of all views, on the images' own pixels."""
    shares, corner, steps = window.shares(network, images, ALL_VIEWS), window.corner, window.steps
    low = np.maximum(np.ceil(corner), 0).astype(int)
    high = np.minimum(corner + (WINDOW_PIXELS - 1) * steps, images.shape[1:]).astype(int)
    flat = shares.reshape(-1, *shares.shape[2:])
    back = resampled(flat, (low - corner) / steps, 1 / steps, high - low, 1)
    box = (slice(low[0], high[0]), slice(low[1], high[1]))
    return Prediction(back.reshape(*shares.shape[:2], *back.shape[1:]), box)


def _antialiased(images: Images, steps: np.ndarray) -> Images:
    """The images, smoothed for sampling at every `steps` of their pixels."""
    sds = 0.4 * np.sqrt(np.maximum(steps**2 - 1, 0))
    return np.asarray(ndimage.gaussian_filter(images, sds, axes=(1, 2)))


def resampled(
    images: Images, corner: np.ndarray, steps: np.ndarray, shape: np.ndarray, order: int
) -> Images:
    """The images on a grid of this shape, whose corner and steps are in their own pixels."""
    grid = corner[:, None, None] + steps[:, None, None] * np.indices(tuple(shape))
    return np.stack(
        [ndimage.map_coordinates(one, grid, order=order, mode="grid-constant") for one in images]
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """As the fit does, so that a mask is the same on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _shares(network: Network, images: Images, views: Sequence[int], stride: int) -> Shares:
    """The mean over views, whose three bits flip the rows, flip the columns and swap the two."""
    total = torch.zeros(len(images), 3, *images.shape[1:])
    with one_thread():
        for view, first in product(views, range(min(stride, len(images)))):
            flips = [axis for axis, bit in ((-2, 1), (-1, 2)) if view & bit]
            seen = torch.from_numpy(images[first::stride]).flip(flips)
            found = network((seen.mT if view & 4 else seen)[None])[0].softmax(dim=1)[:, 1:]
            total[first::stride] += (found.mT if view & 4 else found).flip(flips)
    return total.numpy() / len(views)


def _heart_centre(shares: Shares) -> np.ndarray | None:
    """Of the connected body with the most certain cavity and wall, and of the RV beside it."""
    cavity, wall, right = shares.swapaxes(0, 1)
    bodies, count = ndimage.label(cavity + wall > 0.5)
    if count == 0:
        return None
    cavities, walls = (np.bincount(bodies.ravel(), part.ravel() ** 4) for part in (cavity, wall))
    best = 1 + (cavities * walls)[1:].argmax()
    centre = np.argwhere(bodies == best).mean(axis=0)[1:]
    offsets = np.argwhere(right > 0.5)[:, 1:] - centre
    near = offsets[np.linalg.norm(offsets, axis=1) < WINDOW_PIXELS / 2]
    return centre + (0.35 * near.mean(axis=0) if len(near) else 0)
