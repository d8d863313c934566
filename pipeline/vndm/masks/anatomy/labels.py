"""Telling cavity, wall and right ventricle apart by anatomy: the wall encloses the cavity."""

from itertools import permutations

import numpy as np
from scipy import ndimage

from vndm.core.arrays import Voxels
from vndm.core.errors import SubjectError
from vndm.masks.anatomy.cleaning import largest_piece
from vndm.masks.anatomy.regions import (
    convex_hull,
    distance_to,
    fine_axes,
    hull_faces,
    neighbours,
    principal_widths,
    thick_axis,
)
from vndm.masks.formats.storage import RESAMPLED
from vndm.masks.settings import Labels

ENCLOSED = 0.55  # of a cavity's surface touches its wall; a septum covers less of the RV
LINED = 0.25  # of a wall's surface, at least, faces its cavities
MOST_BLENDED = 0.1  # of the outline, at most, is lined by a thin layer of another label
THIN_MM = 3.0
BEYOND_WALL_MM = 13.0
_HINT = "Set preprocess.masks.labels, for example {cavity: 1, wall: 2, rv: 4}."


def identify_labels(values: np.ndarray, spacing: np.ndarray, like: Labels | None = None) -> Labels:
    """`like` is kept if it fits: at ES the ventricles are harder to tell apart than at ED."""
    regions = {float(label): values == label for label in np.unique(values) if label != 0}
    pairs = _enclosures(values, fine_axes(thick_axis(spacing)))
    if like and (like.cavity, like.wall) in pairs and (like.rv is None or like.rv in regions):
        return like
    if not pairs:
        check_not_blended(values, spacing, None)
        found = ", ".join(f"{label:g}" for label in regions)
        raise SubjectError(
            f"none of the labels ({found}) is a wall around a cavity. If each structure has its "
            f"own file, give their folder. Otherwise: {_HINT}"
        )
    wall = max(pairs, key=pairs.__getitem__)[1]
    sizes = {cavity: regions[cavity].sum() for cavity, around in pairs if around == wall}
    cavities = [label for label, size in sizes.items() if size > 0.1 * max(sizes.values())]
    cavity = cavities[0]
    if len(cavities) > 1:
        scores = _left_likeness([regions[label] for label in cavities], regions[wall], spacing)
        cavity = cavities[int(np.argmax(scores))]
    others = {label: region for label, region in regions.items() if label not in (cavity, wall)}
    rv = _right_ventricle(others, regions[cavity], regions[wall], spacing)
    return Labels(cavity=cavity, wall=wall, rv=rv)


def _contacts(values: np.ndarray, axes: list[int]) -> tuple[list[float], np.ndarray]:
    """The labels with the background first, and how many faces each shares with each other."""
    levels = np.array([0, *(level for level in np.unique(values) if level != 0)], float)
    index = np.zeros(values.shape, np.int16)
    for number, level in enumerate(levels[1:], 1):
        index[values == level] = number
    counts = np.zeros(len(levels) ** 2, int)
    for _, _, beside in neighbours(index, axes):
        edge = index != beside
        counts += np.bincount(index[edge] * len(levels) + beside[edge], minlength=counts.size)
    return levels.tolist(), counts.reshape(len(levels), -1)


def _enclosures(values: np.ndarray, axes: list[int]) -> dict[tuple[float, float], int]:
    """The shared faces of each (cavity, wall) in which the second covers most of the first."""
    levels, faces = _contacts(values, axes)
    total = faces.sum(axis=1)
    return {
        (levels[inner], levels[outer]): int(faces[inner, outer])
        for inner, outer in permutations(range(1, len(levels)), 2)
        if faces[inner, outer] > ENCLOSED * total[inner]
        and total[outer] > total[inner] > 0.03 * total[outer]
    }


def _left_likeness(cavities: list[Voxels], wall: Voxels, spacing: np.ndarray) -> list[float]:
    """The left ventricle is convex, round in section and thick-walled; the right is none."""
    cavities = [largest_piece(cavity) for cavity in cavities]
    distances = np.array([distance_to(cavity, spacing)[wall] for cavity in cavities])
    scores = []
    for index, cavity in enumerate(cavities):
        own = distances[index][distances.argmin(axis=0) == index]
        widths = principal_widths(cavity, spacing)
        convexity = cavity.sum() / convex_hull(cavity).sum()
        scores.append(convexity**2 * widths[0] / widths[1] * (np.median(own) if own.size else 0))
    return scores


def with_unlabelled_cavities(values: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """New labels for the empty space that a wall encloses, or None if there is no such wall."""
    slice_axis = thick_axis(spacing)
    levels, faces = _contacts(values, fine_axes(slice_axis))
    # Of the labels with much surface, the wall has the most for its volume.
    surface = faces[1:].sum(axis=1)
    thinness = surface / np.array([(values == level).sum() for level in levels[1:]]) ** (2 / 3)
    wall = int((thinness * (surface > 0.5 * surface.max())).argmax()) + 1
    if faces[wall, 0] < (1 - LINED) * faces[wall].sum() and len(levels) > 3:
        return None
    pockets = _pockets(values == levels[wall], values == 0, slice_axis)
    pieces = ndimage.label(pockets)[0]
    sizes = np.bincount(pieces.ravel())[1:]
    large = [
        n + 1 for n in np.argsort(-sizes)[:2] if sizes[n] > 0.02 * (values == levels[wall]).sum()
    ]
    filled = values.astype(float)
    for number, piece in enumerate(large, 1):
        filled[pieces == piece] = max(levels) + number
    return filled if large else None


def _pockets(wall: Voxels, empty: Voxels, slice_axis: int | None) -> Voxels:
    """Empty space in the wall's convex hull that is mostly bounded by wall."""
    if slice_axis is None:
        return _enclosed_pieces(convex_hull(largest_piece(wall)) & empty, wall)
    slices = zip(np.moveaxis(wall, slice_axis, 0), np.moveaxis(empty, slice_axis, 0), strict=True)
    pockets = [_enclosed_pieces(convex_hull(ring) & free, ring) for ring, free in slices]
    return np.moveaxis(np.array(pockets), 0, slice_axis)


def _enclosed_pieces(space: np.ndarray, wall: np.ndarray) -> np.ndarray:
    # Eroding first parts the cavity from the slivers between the wall and its hull.
    cores, count = ndimage.label(ndimage.binary_erosion(space))
    sizes = np.bincount(cores.ravel(), minlength=1)[1:]
    found = np.zeros_like(space)
    for core in np.argsort(-sizes)[: min(count, 3)] + 1:
        piece = ndimage.binary_dilation(cores == core, iterations=2, mask=space)
        if wall[ndimage.binary_dilation(piece) & ~piece].mean() > ENCLOSED + 0.05:
            found |= piece
    return found


def check_not_blended(values: np.ndarray, spacing: np.ndarray, wall: float | None) -> None:
    """Rounding interpolated labels leaves thin layers of the values between those that met."""
    axes = fine_axes(thick_axis(spacing))
    if (
        max(blended_share(values, axis, THIN_MM / spacing[axis], wall) for axis in axes)
        > MOST_BLENDED
    ):
        raise SubjectError(f"thin layers of one label line the others: {RESAMPLED}")


def blended_share(values: np.ndarray, axis: int, thin: float, wall: float | None) -> float:
    """Thin runs of a label between a lower and a higher one, per crossing of the outline."""
    line = np.pad(np.moveaxis(values, axis, -1), [(0, 0), (0, 0), (1, 1)]).ravel()
    starts = np.flatnonzero(line[1:] != line[:-1]) + 1
    runs, lengths = np.append(0, line[starts]).astype(float), np.diff(starts)
    before, own, after = runs[:-2], runs[1:-1], runs[2:]
    short = lengths <= max(1, thin)
    blended = short & ((own - before) * (after - own) > 0)
    # A true wall may be thin in places, as a scarred septum is; a pool of blood is not.
    if blended[own == wall].sum() > 0.7 * (own == wall).sum():
        wall = None
    pools = [
        label
        for label in np.unique(own)
        if label != wall
        and lengths[(own == label) & ~short].sum() > lengths[own == label].sum() / 3
    ]
    blended &= np.isin(own, pools) | ((before * after != 0) & (own != wall))
    return float(blended.sum() / max(2 * (runs == 0).sum(), 1))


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


def _within(region: Voxels, ventricle: Voxels) -> bool:
    """Whether most of a region lies in the convex hull of the LV, give or take a voxel or two."""
    faces = hull_faces(ventricle)
    if faces is None:
        return False
    sample = np.argwhere(region)[:: region.sum() // 1000 + 1]
    return bool(((sample @ faces[:, :3].T + faces[:, 3]).max(axis=1) < 1.5).mean() > 0.8)


def _right_ventricle(
    others: dict[float, Voxels], cavity: Voxels, wall: Voxels, spacing: np.ndarray
) -> float | None:
    """The outside label that lies most along the wall. An atrium touches the cavity instead."""

    def is_outside(region: Voxels) -> bool:
        # Where the wall goes round both ventricles, only its depth tells the RV from a scar.
        if not _within(region, cavity | wall):
            return True
        return bool(np.median(distance_to(cavity, spacing)[region]) > BEYOND_WALL_MM)

    near_wall, near_cavity = (ndimage.binary_dilation(r, iterations=2) for r in (wall, cavity))
    contact = {
        label: int((region & near_wall).sum()) - 2 * int((region & near_cavity & ~near_wall).sum())
        for label, region in others.items()
        if is_outside(region)
    }
    best = max(contact, key=contact.__getitem__, default=None)
    return best if best is not None and contact[best] > 0.01 * wall.sum() else None
