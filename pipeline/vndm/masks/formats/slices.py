"""Single slices, each with its own place, as one volume."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from vndm.core.arrays import Affine, transform, unit
from vndm.core.errors import SubjectError
from vndm.masks.formats.grids import Volume, check_shape, usable
from vndm.masks.settings import MaskSettings

MIN_SLICES = 3
PARALLEL = np.cos(np.radians(1))
SAME_HEIGHT = 0.25  # pixels
EVEN = 0.15  # of the step between slices


@dataclass(frozen=True)
class MaskSlice:
    values: np.ndarray  # (i, j)
    world_from_pixel: Affine  # its third column is not used
    frame: int = 0
    layer: int = 0  # the structure, where each has slices of its own
    part: int = 0  # a structure is the union of its parts, as a wall is of muscle and scar

    @property
    def normal(self) -> np.ndarray:
        return unit(np.cross(*self.world_from_pixel[:3, :2].T))


def slices_of(volume: Volume, layer: int = 0) -> list[MaskSlice]:
    """The frames of a volume that is one slice thick."""
    axes = np.argsort(np.array(volume.values.shape[:3]) == 1, kind="stable")
    frames = volume.values.reshape(*np.take(volume.values.shape, axes[:2]), -1)
    affine = volume.world_from_voxel[:, [*axes, 3]]
    return [MaskSlice(frames[..., n], affine, n, layer) for n in range(frames.shape[2])]


def largest_parallel_set(normals: np.ndarray) -> np.ndarray:
    counts = [(np.abs(normals @ normal) > PARALLEL).sum() for normal in normals]
    return np.flatnonzero(np.abs(normals @ normals[np.argmax(counts)]) > PARALLEL)


def stack(slices: list[MaskSlice], name: str, settings: MaskSettings) -> Volume:
    """On the first slice's pixels, with an empty slice beyond each end."""
    affine = slices[0].world_from_pixel.copy()
    affine[:3, 2] = slices[0].normal
    if usable(affine) is None or min(abs(one.normal @ affine[:3, 2]) for one in slices) < PARALLEL:
        raise SubjectError(f"{name}: its slices are not parallel. Keep the short-axis ones.")
    corners = np.array([transform(np.linalg.inv(affine), _corners(one)) for one in slices])
    pixel = float(np.linalg.norm(affine[:3, 0]))
    step, levels = _levels(corners[..., 2].mean(axis=1), pixel, name)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    affine[:3, 3] = transform(affine, np.array([*low[:2].round(), low[2] - step]))
    affine[:3, 2] *= step
    frames, layers = (max(getattr(one, axis) for one in slices) + 1 for axis in ("frame", "layer"))
    size = tuple(int(length) + 1 for length in high[:2].round() - low[:2].round())
    shape = (*size, int(levels.max()) + 3, frames, layers)
    check_shape(name, shape, settings)
    places = [(int(at) + 1, one.frame, one.layer) for at, one in zip(levels, slices, strict=True)]
    if len(set(zip(places, (one.part for one in slices), strict=True))) < len(places):
        raise SubjectError(f"{name} has a slice twice. Keep one phase, and one of each repeat.")
    values = np.zeros(shape, np.result_type(*{one.values.dtype for one in slices}))
    for place, one in zip(places, slices, strict=True):
        axes = np.linalg.pinv(one.world_from_pixel[:3, :2])
        offset = axes @ (
            transform(affine, np.array([0, 0, place[0]])) - one.world_from_pixel[:3, 3]
        )
        moved = ndimage.affine_transform(
            one.values, axes @ affine[:3, :2], offset, size, order=0, mode="grid-constant"
        )
        values[:, :, *place] = np.where(moved != 0, moved, values[:, :, *place])
    return Volume(values, affine, oriented=True, form="header", layered=layers > 1)


def _corners(one: MaskSlice) -> np.ndarray:
    rows, columns = one.values.shape
    at = [[row, column, 0] for row in (0, rows - 1) for column in (0, columns - 1)]
    return transform(one.world_from_pixel, np.array(at))


def _levels(heights: np.ndarray, pixel: float, name: str) -> tuple[float, np.ndarray]:
    """The step between slices, and each one's number. Their thickness says nothing of gaps."""
    heights = heights - heights.min()
    gaps = np.diff(np.sort(heights))
    gaps = gaps[gaps > SAME_HEIGHT * pixel]
    if len(gaps) < MIN_SLICES - 1:
        raise SubjectError(
            f"{name} has slices at only {len(gaps) + 1} position(s). Give the whole short-axis "
            "stack, with each slice's position in its header."
        )
    step = gaps.sum() / (gaps / gaps.min()).round().sum()
    levels = (heights / step).round()
    if np.abs(heights / step - levels).max() > EVEN:
        raise SubjectError(
            f"{name}: its slices are unevenly spaced, {gaps.min():.3g} to {gaps.max():.3g} mm "
            "apart. Keep those of one stack."
        )
    return float(step), levels
