"""A cine stack from a NIfTI file, and a mask on its grid to one."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np

from vndm.core.errors import VndmError
from vndm.masks.formats.grids import MM_PER_UNIT, length_unit, voxel_spacing
from vndm.masks.formats.nifti import read_nifti
from vndm.masks.formats.sources import Source
from vndm.masks.settings import MaskSettings
from vndm.segmentation.stack import CineStack, sampled_frames

SUFFIXES = (".nii", ".nii.gz")
LONGEST_STACK_MM = 400.0  # no chest is longer
# Of a header, only these are passed on, since its text may name the patient.
GEOMETRY = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def read_image(path: Path, settings: MaskSettings, frame: int | None = None) -> CineStack:
    """The slices lie along the axis with the widest spacing."""
    volume = read_nifti(Source(path.parent, path.name), settings)
    frames = volume.values.reshape(*volume.values.shape[:3], -1)
    if frame is not None and frame >= frames.shape[3]:
        raise VndmError(f"{path} has frames 0 to {frames.shape[3] - 1}. Give --frame one of them.")
    spacing = voxel_spacing(volume.world_from_voxel) * MM_PER_UNIT[length_unit(volume, settings)]
    axis = int(
        spacing.argmax() if spacing.max() > 1.01 * spacing.min() else np.argmin(frames.shape[:3])
    )
    time_is_third = frames.shape[3] > 1 and np.isclose(spacing[2], 1) and spacing[:2].min() > 1.01
    if time_is_third or frames.shape[axis] * spacing[axis] > LONGEST_STACK_MM:
        raise VndmError(
            f"{path} seems to have its frames where its slices belong: it is "
            f"{' x '.join(map(str, volume.values.shape))} voxels of "
            f"{' x '.join(f'{mm:.3g}' for mm in spacing)} mm. Save it with the slices along the "
            "third axis, at their true spacing, and the frames along the fourth axis."
        )
    phases = frames[..., sampled_frames(frames.shape[3], frames.shape[3], frame)]
    cycle = np.moveaxis(phases, (3, axis), (0, 1)).astype(np.float32)
    cycle = np.nan_to_num(cycle, posinf=0, neginf=0)
    header, stored = nib.Nifti1Header(), nib.load(path).header
    header.set_data_shape(frames.shape[:3])
    for key in GEOMETRY:
        header[key] = stored[key]  # type: ignore[index]
    spacing = np.array([spacing[axis], *np.delete(spacing, axis)])
    places = np.arange(cycle.shape[1])
    return CineStack("the image", cycle[0], places, spacing, header, axis, cycle[1:])


def nifti_bytes(values: np.ndarray, stack: CineStack, compressed: bool = True) -> bytes:
    """`values` are (slice, row, column) on the stack's grid."""
    voxels = np.moveaxis(values, 0, stack.slice_axis)
    content = nib.Nifti1Image(voxels, None, stack.header, dtype=values.dtype).to_bytes()
    return gzip.compress(content, compresslevel=3, mtime=0) if compressed else content
