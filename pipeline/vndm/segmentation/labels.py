"""From probabilities to one connected ventricle, whose wall is a closed ring in every slice."""

import numpy as np
from jaxtyping import Bool, Float, UInt8
from scipy import ndimage
from skimage.morphology import convex_hull_image

CAVITY, WALL, RV = 1, 2, 4
Labels = UInt8[np.ndarray, "slice row column"]
Region = Bool[np.ndarray, "*slice row column"]
SMALLEST_MM2 = 40.0  # of a slice of the ventricle
LEAST_PROBABILITY = 0.4  # of lying within the epicardium; at 0.5, real walls come out 5 % light
ON_GRID = 0.1  # of the step between slices


def is_solid(labels: Labels) -> Region:
    return (labels == CAVITY) | (labels == WALL)


def largest(region: Region) -> Region:
    parts, count = ndimage.label(region)
    return parts == 1 + np.bincount(parts.ravel())[1:].argmax() if count else region


def _convex(region: Region) -> Region:
    """Papillary muscles and trabeculae count as cavity, so its outline has no notches."""
    if region.sum() < 20:
        return region
    return region | convex_hull_image(region, offset_coordinates=False)


def as_labels(cavity: Region, solid: Region, right: Region) -> Labels:
    """`solid` is cavity and wall together. It grows where the cavity would touch the outside."""
    solid = solid | ndimage.binary_dilation(cavity, np.ones((1, 3, 3), bool))
    return np.select([cavity, solid, right], [CAVITY, WALL, RV]).astype(np.uint8)


def one_ventricle(shares: Float[np.ndarray, "slice class row column"], pixel_mm2: float) -> Labels:
    cavity, wall, right = shares.swapaxes(0, 1)
    body = largest(cavity + wall > LEAST_PROBABILITY)
    solid = np.stack([ndimage.binary_fill_holes(largest(one)) for one in body])
    solid[solid.sum(axis=(1, 2)) * pixel_mm2 < SMALLEST_MM2] = False
    solid = largest(solid)
    hollow = np.stack([_convex(largest(one)) for one in solid & (cavity > wall)])
    return as_labels(hollow, solid, largest((right > 0.5) & ~solid))


def on_even_grid(labels: Labels, places: np.ndarray) -> Labels:
    """A slice that was not imaged gets contours between those of its neighbours."""
    slices = []
    for place in range(round(places[-1]) + 1):
        at = float(np.interp(place, places, np.arange(len(places))))
        pair, share = labels[int(at) : int(at) + 2], at % 1
        if np.abs(places - place).min() < ON_GRID:
            slices.append(labels[round(at)])
        elif len(pair) < 2:
            slices.append(pair[0])
        else:
            regions = (pair == CAVITY, is_solid(pair), pair == RV)
            slices.append(as_labels(*(_between(a, b, share)[None] for a, b in regions))[0])
    return np.stack(slices)


def _between(first: Region, second: Region, share: float) -> Region:
    def depth(region: Region, other: Region) -> np.ndarray:
        if not region.any():  # the other shrinks to a point
            inward = depth(other, region)
            return inward - inward.max()
        return ndimage.distance_transform_edt(region) - ndimage.distance_transform_edt(~region)

    if not (first.any() or second.any()):
        return first
    return (1 - share) * depth(first, second) + share * depth(second, first) > 0
