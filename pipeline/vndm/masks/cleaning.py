"""Repairs to a labelled ventricle: missing slices, stray islands, papillary muscles."""

import numpy as np
from scipy import ndimage

from vndm.core.arrays import Voxels

PAPILLARY_RADIUS_MM = 8.0


def largest_piece(region: Voxels) -> Voxels:
    pieces, count = ndimage.label(region, np.ones((3, 3, 3)))
    if count < 2:
        return region
    return pieces == np.bincount(pieces.ravel())[1:].argmax() + 1


def fill_missing_slices(cavity: Voxels, solid: Voxels) -> int:
    """Interpolate, in place, single empty slices within the ventricle. Returns how many."""
    filled = 0
    for axis in range(3):
        area = np.moveaxis(solid, axis, 0).sum(axis=(1, 2))
        beside = np.minimum(area[:-2], area[2:])
        for gap in np.flatnonzero((area[1:-1] == 0) & (beside > 0.1 * area.max())) + 1:
            for region in (np.moveaxis(cavity, axis, 0), np.moveaxis(solid, axis, 0)):
                region[gap] = _depth(region[gap - 1]) + _depth(region[gap + 1]) > 0
            filled += 1
    return filled


def _depth(region: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(region) - ndimage.distance_transform_edt(~region)


def without_islands(region: Voxels, slice_axis: int | None) -> Voxels:
    """The main piece. Thick slices may be shifted clear of each other, so each keeps its own."""
    if slice_axis is None:
        return largest_piece(region)
    slices = [largest_piece(one[None])[0] for one in np.moveaxis(region, slice_axis, 0)]
    area = np.array([one.sum() for one in slices])
    runs = ndimage.label(area > 0)[0]
    keep = (runs == runs[area.argmax()]) & (area > 0.01 * area.max())
    return np.moveaxis(np.array(slices) & keep[:, None, None], 0, slice_axis)


def with_papillary_muscles(cavity: Voxels, solid: Voxels, spacing: np.ndarray) -> Voxels:
    """Close the cavity over muscles that were labelled as wall, slice by slice."""
    axis = int(spacing.argmax())
    in_plane = np.delete(spacing, axis)
    margin = int(PAPILLARY_RADIUS_MM / in_plane.min()) + 2
    closed = cavity.copy()
    for one in np.moveaxis(closed, axis, 0):
        if not one.any():
            continue
        grown = ndimage.distance_transform_edt(~np.pad(one, margin), in_plane)
        depth = ndimage.distance_transform_edt(grown <= PAPILLARY_RADIUS_MM, in_plane)
        added = (depth > PAPILLARY_RADIUS_MM)[margin:-margin, margin:-margin] & ~one
        # Dents one voxel deep are only the staircase of the outline.
        one |= ndimage.binary_propagation(ndimage.binary_erosion(added), mask=added)
        one |= ndimage.binary_fill_holes(one)
    return closed & solid
