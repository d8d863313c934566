"""Telling cavity, wall and right ventricle apart by anatomy: the wall encloses the cavity."""

from itertools import permutations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from vndm.core.arrays import Voxels
from vndm.core.errors import SubjectError
from vndm.masks.nifti import MAX_LABELS, looks_greyscale
from vndm.masks.settings import Labels

_HINT = "Set preprocess.masks.labels, for example {cavity: 1, wall: 2, rv: 4}."


def snap_to_labels(values: np.ndarray) -> np.ndarray:
    """Undo the rounding errors of float storage, such as 0.988 for 1."""
    if looks_greyscale(values):
        raise SubjectError("this is a grey-scale image, not a label map. Give the segmentation.")
    if values.dtype.kind != "f":
        return values
    labelled = values[np.abs(values) > 0.05]
    if not labelled.size or (np.abs(labelled - labelled.round()) > 0.2).mean() < 0.02:
        return values.round()
    if len(np.unique(labelled)) <= MAX_LABELS // 4:
        return values.astype(float).round(3)
    raise SubjectError(
        "many values lie between labels, as after linear resampling. Resample the mask with "
        "nearest neighbours."
    )


def identify_labels(values: np.ndarray) -> Labels:
    regions = {float(label): values == label for label in np.unique(values) if label != 0}
    holes = {label: _holes(region) for label, region in regions.items()}
    enclosed = {
        (cavity, wall): max(int((regions[cavity] & hole).sum()) for hole in holes[wall])
        for cavity, wall in permutations(regions, 2)
    }
    pairs = [pair for pair, count in enclosed.items() if count > 0.4 * regions[pair[0]].sum()]
    if not pairs:
        found = ", ".join(f"{label:g}" for label in regions)
        raise SubjectError(f"none of the labels ({found}) is a wall around a cavity. {_HINT}")
    cavity, wall = max(pairs, key=enclosed.__getitem__)
    others = {label: region for label, region in regions.items() if label not in (cavity, wall)}
    rv = _right_ventricle(others, regions[cavity], regions[wall])
    return Labels(cavity=cavity, wall=wall, rv=rv)


def regions_of(values: np.ndarray, labels: Labels) -> tuple[Voxels, Voxels, Voxels]:
    """Cavity, wall and RV. Other labels inside the LV, such as scar, join their surroundings."""
    cavity, wall = values == labels.cavity, values == labels.wall
    if not wall.any() or not cavity.any():
        missing = f"cavity ({labels.cavity:g})" if wall.any() else f"wall ({labels.wall:g})"
        raise SubjectError(f"no voxel has the label of the {missing}. {_HINT}")
    for label in set(np.unique(values).tolist()) - {0, labels.cavity, labels.wall, labels.rv}:
        extra = values == label
        if _within(extra, cavity | wall):
            rim = ndimage.binary_dilation(extra) & ~extra
            joined = cavity if cavity[rim].mean() > 0.6 else wall
            joined |= extra
    return cavity, wall, values == (np.nan if labels.rv is None else labels.rv)


def _holes(region: Voxels) -> list[Voxels]:
    """What the region encloses within the slices across each array axis."""
    found = []
    for axis in range(3):
        in_slice = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_slice, axis, 0)[[0, 2]] = False
        padding = [(0, 0) if other == axis else (1, 1) for other in range(3)]
        pieces = ndimage.label(np.pad(~region, padding, constant_values=True), in_slice)[0]
        outside = np.moveaxis(pieces, axis, 0)[:, 0, 0]
        crop = tuple(slice(None) if other == axis else slice(1, -1) for other in range(3))
        found.append(~np.isin(pieces[crop], outside) & ~region)
    return found


def _within(region: Voxels, ventricle: Voxels) -> bool:
    """Whether most of a region lies in the convex hull of the LV, give or take a voxel or two."""
    shell = np.argwhere(ventricle & ~ndimage.binary_erosion(ventricle))
    if len(shell) < 4:
        return False
    faces = ConvexHull(shell, qhull_options="QJ").equations
    sample = np.argwhere(region)[:: region.sum() // 1000 + 1]
    return bool(((sample @ faces[:, :3].T + faces[:, 3]).max(axis=1) < 1.5).mean() > 0.8)


def _right_ventricle(others: dict[float, Voxels], cavity: Voxels, wall: Voxels) -> float | None:
    """The outside label that lies most along the wall. An atrium touches the cavity instead."""
    near_wall, near_cavity = (ndimage.binary_dilation(r, iterations=2) for r in (wall, cavity))
    contact = {
        label: int((region & near_wall).sum()) - 2 * int((region & near_cavity & ~near_wall).sum())
        for label, region in others.items()
        if not _within(region, cavity | wall)
    }
    best = max(contact, key=contact.__getitem__, default=None)
    return best if best is not None and contact[best] > 0.01 * wall.sum() else None
