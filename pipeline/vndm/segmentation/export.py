"""The images of an export's short-axis cine, on one grid."""

from collections.abc import Sequence

import nibabel as nib
import numpy as np
from scipy import ndimage

from vndm.core.arrays import Affine
from vndm.core.errors import VndmError
from vndm.scans.cines import Cine
from vndm.scans.pixels import read_frames
from vndm.scans.stacks import choose_stack, stack_name
from vndm.segmentation.stack import CineStack, sampled_frames


def read_export(
    cines: Sequence[Cine], choice: str | None = None, frame: int | None = None
) -> CineStack:
    """The images of the short-axis stack among these cines."""
    return read_stack(choose_stack(cines, choice).slices, frame)


def read_stack(slices: Sequence[Cine], frame: int | None = None) -> CineStack:
    """That frame of each slice, on the middle slice's grid. With none, ED is left to be found."""
    frames = min(len(cine.images) for cine in slices)
    if frame is not None and frame >= frames:
        raise VndmError(f"The cine has frames 0 to {frames - 1}. Give --frame one of them.")
    middle = slices[len(slices) // 2]
    assert middle.world_from_pixel is not None
    heights = np.array([cine.height(middle.normal) for cine in slices])
    gaps = np.diff(heights)
    step = float(np.sign(gaps[0]) * np.quantile(np.abs(gaps), 0.25, method="lower"))
    places = (heights - heights[0]) / step
    grid = middle.world_from_pixel @ np.diag([1, 1, step, 1])
    grid[:, 3] -= places[len(slices) // 2] * grid[:, 2]
    wanted = [sampled_frames(len(cine.images), frames, frame) for cine in slices]
    images = [
        _on_grid(*one, grid, middle.shape) for one in zip(slices, wanted, places, strict=True)
    ]
    header = nib.Nifti1Header()
    header.set_data_shape((*middle.shape, round(places[-1]) + 1))
    header.set_qform(grid, "scanner")
    header.set_sform(grid, "scanner")
    header.set_xyzt_units("mm")
    spacing, cycle = np.linalg.norm(grid[:3, [2, 0, 1]], axis=0), np.stack(images, axis=1)
    return CineStack(stack_name(slices), cycle[0], places, spacing, header, later=cycle[1:])


def _on_grid(
    cine: Cine, frames: list[int], place: float, grid: Affine, shape: tuple[int, int]
) -> np.ndarray:
    """These frames on the grid's slice at `place`. Slices may differ in their field of view."""
    assert cine.world_from_pixel is not None
    move = np.linalg.solve(cine.world_from_pixel, grid)[:2]
    offset = place * move[:, 2] + move[:, 3]
    return np.stack(
        [
            ndimage.affine_transform(one, move[:, :2], offset, shape, order=1, mode="grid-constant")
            for one in read_frames(cine, frames)
        ]
    )
