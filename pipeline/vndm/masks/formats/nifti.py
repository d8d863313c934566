"""NIfTI in one file or two, and Analyze, with a trustworthy voxel-to-world mapping."""

import gzip
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

import nibabel as nib
import numpy as np

from vndm.core.arrays import Affine
from vndm.core.errors import SubjectError
from vndm.masks.formats.grids import Volume, check_shape, looks_made_up, usable, voxel_spacing
from vndm.masks.formats.sources import UNREADABLE, Source, is_mask_file
from vndm.masks.settings import MaskSettings

_DAMAGED = (
    *UNREADABLE,
    OverflowError,
    nib.spatialimages.HeaderDataError,
    nib.wrapstruct.WrapStructError,
)
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.IGNORECASE)
TRAILING_BYTES = 1 << 24
_UNITS = {1: "m", 2: "mm", 3: "um"}
# nibabel logs header repairs that `placed` reports in its own words.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)


def half_of_pair(source: Source, ending: str) -> Source:
    """The .hdr or .img file of a two-file image. A single file is its own."""
    name = PurePosixPath(source.name).name
    if not _PAIR.search(name):
        return source
    endings = (ending, f"{ending}.gz", ending.upper(), f"{ending}.gz".upper())
    halves = [source.beside(f"{_PAIR.sub('', name)}.{one}") for one in endings]
    return next((half for half in halves if half.exists()), halves[0])


def read_nifti(source: Source, settings: MaskSettings) -> Volume:
    with _opened(source, settings) as (header, voxels):
        if header.get_data_dtype().kind not in "iuf":
            raise SubjectError(f"{source.name}: expected one label per voxel, found colours.")
        values = np.atleast_3d(voxels)
        voxels.file_like.read(TRAILING_BYTES)  # checksums are compared only at the stream's end
        return placed(values, header, source.name, settings)


def middle_slice(source: Source, settings: MaskSettings) -> np.ndarray | None:
    """None for a file of one slice."""
    with _opened(source, settings) as (_, voxels):
        if min((*voxels.shape, 1)[:3]) == 1:
            return None
        return np.asarray(voxels[(..., voxels.shape[2] // 2) + (0,) * (len(voxels.shape) - 3)])


@contextmanager
def _opened(source: Source, settings: MaskSettings) -> Iterator[tuple[Any, Any]]:
    """The header, and the voxels still unread."""
    try:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            header = read_header(_stream(half_of_pair(source, "hdr"), stack), source.name)
            check_shape(source.name, header.get_data_shape(), settings)
            data = _stream(half_of_pair(source, "img"), stack)
            yield header, nib.arrayproxy.ArrayProxy(data, header, mmap=False)
    except _DAMAGED as error:
        cause = str(error).partition("\n")[0]
        raise SubjectError(
            f"{source.name} is not a whole NIfTI file ({cause}). Copy or export it again."
        ) from error


def _stream(source: Source, stack: ExitStack) -> Any:
    return unzipped(stack.enter_context(source.open()))


def unzipped(stream: IO[bytes]) -> Any:
    compressed = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    return gzip.GzipFile(fileobj=stream) if compressed else stream


def read_header(stream: IO[bytes], name: str) -> Any:
    start = stream.read(540)
    kinds: list[Any] = [nib.Nifti1Header, nib.Nifti2Header]
    if _PAIR.search(name):
        kinds = [nib.nifti1.Nifti1PairHeader, nib.nifti2.Nifti2PairHeader, nib.AnalyzeHeader]
    for kind in kinds:
        if kind.may_contain_header(start):
            return kind(start[: kind.sizeof_hdr])
    if start and not is_mask_file(name) and not _PAIR.search(name):
        raise SubjectError(
            f"{name} is in a format that vndm does not read. Convert it to a NIfTI or NRRD label "
            "map, with 3D Slicer or ITK-SNAP, or export it as a DICOM Segmentation or RT Structure "
            "Set. Contours are not needed: `vndm recover SCAN` finds the wall itself."
        )
    raise ValueError("no NIfTI header" if start else "the file is empty")


def placed(values: np.ndarray, header: Any, name: str, settings: MaskSettings) -> Volume:
    pixdim = np.abs(header["pixdim"][1:4]).astype(float)
    sform = qform = unit = None
    if isinstance(header, nib.Nifti1Header):
        _normalise_quaternion(header)
        sform, qform = (usable(get(coded=True)[0]) for get in (header.get_sform, header.get_qform))
        unit = _UNITS.get(int(header["xyzt_units"]) % 8)
    forms = {"sform": sform, "qform": qform, "pixdim": usable(np.diag([*pixdim, 1.0]))}
    choice: str = settings.affine
    if choice == "auto":
        choice = _trusted_form(sform, qform, pixdim, name)
    affine = forms[choice]
    if affine is None:
        raise SubjectError(f"{name} has no usable {choice}. Change preprocess.masks.affine.")
    if choice == "pixdim" and sform is not None:
        affine = sform * [*(pixdim / voxel_spacing(sform)), 1.0]
    oriented = choice != "pixdim" and not looks_made_up(affine, values.shape)
    competes = settings.affine == "auto" and choice == "sform"
    competes = competes and np.allclose(voxel_spacing(affine), pixdim, rtol=0.01)
    return Volume(values, affine, oriented, choice, unit, qform if competes else None)


def _normalise_quaternion(header: Any) -> None:
    """As the reference library does to one that rounding has left longer than 1."""
    keys = ("quatern_b", "quatern_c", "quatern_d")
    if (length := np.linalg.norm([float(header[key]) for key in keys])) > 1:
        for key in keys:
            header[key] = header[key] / length


def _trusted_form(sform: Affine | None, qform: Affine | None, pixdim: np.ndarray, name: str) -> str:
    if sform is None:
        return "pixdim" if qform is None else "qform"
    spacing = voxel_spacing(sform)
    if np.allclose(spacing, pixdim, rtol=0.01):
        if qform is None or np.linalg.det(sform) * np.linalg.det(qform) > 0:
            return "sform"
        conflict = "the sform is the mirror image of the qform"
    elif np.allclose(spacing, 1, rtol=1e-3):
        return "pixdim" if qform is None else "qform"
    elif np.allclose(pixdim, 1):
        return "sform"
    else:
        conflict = f"the sform has spacing {spacing.round(3)}, qform and pixdim {pixdim.round(3)}"
    raise SubjectError(
        f"{name}: {conflict}. Set preprocess.masks.affine to the right one: sform, qform or pixdim."
    )
