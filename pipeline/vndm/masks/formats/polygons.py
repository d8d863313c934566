"""Closed contours as filled regions.

Tools that trace a mask with OpenCV, as rt-utils does, draw through the centres of its border
pixels. Every structure is then half a pixel too small, and a gap parts the cavity from its wall.
"""

from itertools import permutations

import numpy as np
from jaxtyping import Float, UInt8
from scipy.spatial import KDTree
from skimage.draw import polygon

Contour = Float[np.ndarray, "point 2"]
Region = UInt8[np.ndarray, "row column"]
Key = tuple[float, int]  # a slice's height, and a structure's number

WIDEST_GAP, SPACING = 3.0, 0.25  # in pixels; the second is of the points along a contour


def filled(contours: dict[Key, list[Contour]], size: int) -> dict[Key, Region]:
    """The regions on a square grid, each grown by half of the gap that parts them, if any."""
    regions = {key: _inside(drawn, size) for key, drawn in contours.items()}
    borders = {key: np.concatenate(list(map(_dense, drawn))) for key, drawn in contours.items()}
    if margin := _gap(regions, borders) / 2:
        pixels = np.moveaxis(np.indices((size, size)), 0, -1)
        for key, border in borders.items():
            regions[key] |= KDTree(border).query(pixels, distance_upper_bound=margin)[0] < margin
    return regions


def _inside(contours: list[Contour], size: int) -> Region:
    """The pixels within an odd number of contours, so that one within another is a hole."""
    region = np.zeros((size, size), np.uint8)
    for contour in contours:
        region[polygon(contour[:, 0], contour[:, 1], region.shape)] ^= 1
    return region


def _dense(contour: Contour) -> Contour:
    """Evenly spaced points along the closed contour."""
    closed = np.vstack([contour, contour[:1]])
    along = np.append(0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    steps = np.arange(0, along[-1] + SPACING, SPACING)
    return np.column_stack([np.interp(steps, along, axis) for axis in closed.T])


def _gap(regions: dict[Key, Region], borders: dict[Key, Contour]) -> float:
    """The usual gap between a structure and another that surrounds it closely; 0 if none does."""
    gaps = []
    slices = ([key for key in regions if key[0] == height] for height in {h for h, _ in regions})
    for inner, outer in (pair for keys in slices for pair in permutations(keys, 2)):
        if 2 * (regions[inner] & regions[outer]).sum() < regions[inner].sum():
            gap = np.quantile(KDTree(borders[outer]).query(borders[inner])[0], 0.8)
            gaps += [gap] * bool(gap < WIDEST_GAP)
    usual = float(np.median(gaps)) if gaps else 0.0
    return usual if usual > SPACING else 0.0
