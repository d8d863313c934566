"""NIfTI files to arrays with a trustworthy voxel-to-millimetre mapping."""

import gzip
import logging
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np

from vndm.core.arrays import Affine
from vndm.core.errors import SubjectError
from vndm.masks.settings import MaskSettings

MAX_LABELS = 32
_UNREADABLE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    zlib.error,
    zipfile.BadZipFile,
    nib.spatialimages.HeaderDataError,
    nib.wrapstruct.WrapStructError,
)
# nibabel logs header repairs that `_geometry` reports in its own words.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Source:
    """A file below a folder or inside a ZIP archive."""

    root: Path
    name: str

    def open(self) -> IO[bytes]:
        if self.root.is_file():
            return _archive(self.root, self.root.stat().st_mtime_ns).open(self.name)
        return (self.root / self.name).open("rb")

    def content(self) -> bytes:
        try:
            with self.open() as stream:
                return stream.read()
        except _UNREADABLE:
            return b""  # `read_volume` rejects it with a reason


@cache
def _archive(path: Path, _modified: int) -> zipfile.ZipFile:
    return zipfile.ZipFile(path)


@dataclass(frozen=True)
class Volume:
    values: np.ndarray  # (i, j, k, frame)
    world_from_voxel: Affine
    oriented: bool
    description: str


@contextmanager
def _open_image(source: Source, settings: MaskSettings) -> Iterator[Any]:
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(source.open())
            compressed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            if compressed:
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            start = stream.read(540)
            stream.seek(0)
            kinds = (nib.Nifti1Image, nib.Nifti2Image)
            kind = next((k for k in kinds if k.header_class.may_contain_header(start)), None)
            if kind is None:
                raise ValueError("no NIfTI header" if start else "the file is empty")
            image = kind.from_stream(stream)
            megavoxels = math.prod(map(int, image.shape)) / 1e6
            if megavoxels > settings.max_megavoxels:
                raise SubjectError(
                    f"{source.name} claims {megavoxels:.0f} million voxels, over the limit of "
                    f"{settings.max_megavoxels:g}. If that is right, raise "
                    "preprocess.masks.max_megavoxels."
                )
            yield image
    except _UNREADABLE as error:
        cause = str(error).splitlines()[0]
        raise SubjectError(
            f"{source.name} is not a whole NIfTI file ({cause}). Copy or export it again."
        ) from error


def is_greyscale(source: Source, settings: MaskSettings) -> bool:
    """Whether the middle slice has too many values for a label map. Unreadable files do not."""
    try:
        with _open_image(source, settings) as image:
            if len(image.shape) < 3:
                return False
            middle = (..., image.shape[2] // 2) + (0,) * (len(image.shape) - 3)
            return looks_greyscale(np.asarray(image.dataobj[middle]))
    except SubjectError:
        return False


def looks_greyscale(values: np.ndarray) -> bool:
    levels = np.unique(np.nan_to_num(values[values != 0]))
    between = np.abs(levels - levels.round()) > 0.25
    many_fractions = between.sum() > MAX_LABELS and levels.max() <= 1
    return bool(len(np.unique(levels.round())) > MAX_LABELS or many_fractions)


def read_volume(source: Source, settings: MaskSettings) -> Volume:
    with _open_image(source, settings) as image:
        if len(image.shape) < 3 or min(image.shape[:3]) < 3:
            raise SubjectError(f"{source.name}: expected a 3D mask, found shape {image.shape}.")
        if image.get_data_dtype().kind not in "iuf":
            raise SubjectError(f"{source.name}: expected one label per voxel, found colours.")
        values = np.nan_to_num(np.asarray(image.dataobj)).reshape(*image.shape[:3], -1)
        affine, origin, oriented = _geometry(image.header, source.name, settings)
        affine[:3] *= _millimetres_per_unit(image.header, affine, settings)
    spacing = " x ".join(f"{step:.3g}" for step in voxel_spacing(affine))
    axes = "".join(nib.aff2axcodes(affine)) if oriented else "no real orientation"
    return Volume(values, affine, oriented, f"{spacing} mm from {origin}, {axes}")


def voxel_spacing(affine: Affine) -> np.ndarray:
    return np.linalg.norm(affine[:3, :3], axis=0)


def _usable(affine: Affine | None) -> Affine | None:
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        return None
    return affine


def _geometry(header: Any, name: str, settings: MaskSettings) -> tuple[Affine, str, bool]:
    """The mapping, the header field that it came from, and whether it has a real orientation."""
    pixdim = np.abs(header["pixdim"][1:4]).astype(float)
    sform, qform = (_usable(get(coded=True)[0]) for get in (header.get_sform, header.get_qform))
    forms = {"sform": sform, "qform": qform, "pixdim": _usable(np.diag([*pixdim, 1.0]))}
    choice: str = settings.affine
    if choice == "auto":
        choice = _trusted_form(sform, qform, pixdim, name)
    affine = forms[choice]
    if affine is None:
        raise SubjectError(f"{name} has no usable {choice}. Change preprocess.masks.affine.")
    if choice == "pixdim" and sform is not None:
        affine = sform * [*(pixdim / voxel_spacing(sform)), 1.0]
    placeholder = np.allclose(affine[:3], np.diag(np.diag(affine))[:3])
    return affine.copy(), choice, choice != "pixdim" and not placeholder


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


def _millimetres_per_unit(header: Any, affine: Affine, settings: MaskSettings) -> float:
    if settings.units != "auto":
        return 1000.0 if settings.units == "m" else 1.0
    microns = int(header["xyzt_units"]) % 8 == 3
    largest = voxel_spacing(affine).max()
    # No cardiac voxel is under 0.05 mm or over 50 mm, whatever unit the header names.
    return 1000.0 if largest < 0.05 else 0.001 if microns and largest > 50 else 1.0
