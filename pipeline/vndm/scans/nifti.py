"""Images in NIfTI files: slices by frames, with times from the header or a JSON file beside it."""

import json
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import nibabel as nib
import numpy as np

from vndm.core.archives import File, is_hidden
from vndm.core.arrays import Affine, unit
from vndm.core.errors import SubjectError, VndmError
from vndm.masks.formats.grids import MM_PER_UNIT, length_unit
from vndm.masks.formats.nifti import TRAILING_BYTES, placed, read_header, unzipped
from vndm.masks.formats.storage import looks_greyscale
from vndm.masks.settings import MaskSettings
from vndm.scans.images import CLOCKS, COMPONENTS, Image, Origin

SUFFIX = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
CONVERTERS_NOTE = re.compile(rb"TE=[\d.]+;Time=")  # dcm2niix's, whose step is always the TR
MAX_VOXELS = 200_000_000
MAX_IMAGES = 20_000
MAX_JSON_BYTES = 2**20
MS_PER_UNIT = {8: 1000.0, 16: 1.0, 24: 0.001}  # by the header's code
# Keys of dcm2niix and BIDS for each frame's time, or the first one's, and their unit in ms.
TIME_KEYS = {
    **dict.fromkeys(("TriggerTimes", "TriggerTime", "TriggerDelayTime"), 1.0),
    **dict.fromkeys(("VolumeTiming", "FrameTimesStart"), 1000.0),
}
# dcm2niix may write the sequence's TR as the step, which is too short for a human heart's frames.
LEAST_STEP_MS_PER_MM = 8.0  # of a pixel's width
LONGEST_STEP_MS = 300.0


def nifti_files(files: list[File]) -> list[tuple[File, File | None]]:
    """With their JSON files, in the order of their names, in which 2 comes before 10."""
    by_name = {file.name: file for file in files}
    found = [file for file in files if SUFFIX.search(file.name) and not is_hidden(file.name)]
    found.sort(key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
    return [(file, by_name.get(SUFFIX.sub("", file.name) + ".json")) for file in found]


def read_nifti_images(file: File, sidecar: File | None, number: int) -> list[Image]:
    """Empty for a volume with no time, such as a mask. A damaged file raises anything."""
    facts = dict(json.loads(sidecar.start(MAX_JSON_BYTES))) if sidecar else {}
    with _opened(file) as (header, _):
        columns, rows, slices, frames = _shape(header)
    affine = _affine(header)
    times, step_is_tr = _times_ms(header, facts, frames, affine)
    if frames == 1 and not times:
        return []
    rate, kinds = _number(facts, "HeartRate"), set(map(str, facts.get("ImageType", [])))
    images = []
    for index in range(slices * frames):
        frame, level = divmod(index, slices)
        image = Image(
            file,
            index,
            checksum=number,
            series_number=int(_number(facts, "SeriesNumber") or number),
            shape=(rows, columns),
            encoding="NIfTI",
            component=next((c for c, names in COMPONENTS.items() if kinds & names), "magnitude"),
            world_from_pixel=None if affine is None else _plane(affine, level),
            thickness_mm=_number(facts, "SliceThickness") or _thickness(affine),
            clocks_ms=(times[frame] if times else None, *[None] * (CLOCKS - 1)),
            beat_ms=_number(facts, "NominalInterval") or (rate and 60_000 / rate),
            origin=Origin(series=str(number) if frames > 1 else ""),
            step_is_tr=step_is_tr,
        )
        images.append(image)
    return images


def is_cine_file(file: File) -> bool:
    with suppress(Exception):
        frames = len(read_nifti_images(file, None, 1)) if SUFFIX.search(file.name) else 0
        return frames > 1 and looks_greyscale(NiftiDecoder().decode(file, frames // 2))
    return False


class NiftiDecoder:
    """Keeps the last file's voxels, for its other frames."""

    def __init__(self) -> None:
        self._file: File | None = None
        self._voxels = np.empty(0)

    def decode(self, file: File, frame: int) -> np.ndarray:
        if file is not self._file:
            self._file, self._voxels = file, np.empty(0)  # a damaged file is tried once
            with _opened(file) as (header, stream):
                voxels = np.asarray(nib.arrayproxy.ArrayProxy(stream, header, mmap=False))
                stream.read(TRAILING_BYTES)  # checksums are compared only at the stream's end
            self._voxels = voxels.reshape(*voxels.shape[:2], -1, order="F")
        return self._voxels[:, :, frame].T


@contextmanager
def _opened(file: File) -> Iterator[tuple[Any, Any]]:
    with file.open() as raw, unzipped(raw) as stream, warnings.catch_warnings(action="ignore"):
        yield read_header(stream, ".nii"), stream


def _shape(header: Any) -> tuple[int, ...]:
    shape = (*map(int, header.get_data_shape()), 1, 1)
    frames = math.prod(shape[3:])
    if min(shape) < 1 or frames != max(shape[3:]) or header.get_data_dtype().kind not in "iuf":
        raise ValueError("not slices by frames")
    if header["vox_offset"] > MAX_VOXELS or shape[2] * frames > MAX_IMAGES:
        raise ValueError("an impossible header")
    if math.prod(shape) > MAX_VOXELS:
        raise VndmError(f"A NIfTI file is larger than {MAX_VOXELS:,} voxels. Leave it out.")
    return (*shape[:3], frames)


def _affine(header: Any) -> Affine | None:
    """The header is trusted as a mask's is. None if it is a placeholder, or at odds with itself."""
    settings = MaskSettings()
    try:
        volume = placed(np.broadcast_to(0, _shape(header)), header, "", settings)
    except SubjectError:
        return None
    to_mm = np.diag([*[MM_PER_UNIT[length_unit(volume, settings)]] * 3, 1.0])
    return to_mm @ volume.world_from_voxel if volume.oriented else None


def _plane(affine: Affine, level: int) -> Affine:
    plane = affine[:, [1, 0, 2, 3]]
    plane[:3, 3] += level * plane[:3, 2]
    plane[:3, 2] = unit(np.cross(plane[:3, 0], plane[:3, 1]))
    return plane


def _thickness(affine: Affine | None) -> float | None:
    """A step of exactly 1 is what writers put where they know none."""
    step = 1.0 if affine is None else float(np.linalg.norm(affine[:3, 2]))
    return None if math.isclose(step, 1, rel_tol=1e-4) else step


def _times_ms(
    header: Any, facts: dict[str, Any], frames: int, affine: Affine | None
) -> tuple[list[float], bool]:
    """Each frame's time, or none; and whether their step is only the repetition time."""
    converted = facts.get("ConversionSoftware") == "dcm2niix"
    span = _number(facts, "TriggerDelayTime")
    # For GE, dcm2niix writes the time from the first frame to the last under that key.
    if converted and facts.get("Manufacturer") == "GE" and span and frames > 1:
        facts = {"TriggerTimes": np.linspace(0, span, frames)} | facts
    stated = next((np.ravel(facts[k]) * ms for k, ms in TIME_KEYS.items() if k in facts), None)
    if stated is not None and len(stated) == frames:
        return [float(time) for time in stated], False
    step = float(header["pixdim"][4])
    ms = MS_PER_UNIT.get(int(header["xyzt_units"]) & 0x38, 1000.0 if step <= 1 else 1.0)
    first = float(header["toffset"]) * ms if stated is None else float(stated[0])
    least = LEAST_STEP_MS_PER_MM * (1 if affine is None else np.linalg.norm(affine[:3, 0]))
    steps = (step * ms, 1000 * (_number(facts, "RepetitionTime") or 0))
    plausible = [one for one in steps if least < one < LONGEST_STEP_MS]
    if frames == 1 or not plausible or (stated is not None and len(stated) > 1):
        return [], False
    is_tr = math.isclose(plausible[0], steps[1], rel_tol=1e-3) or bool(
        CONVERTERS_NOTE.match(header["descrip"].item())
    )
    return [round(first + frame * plausible[0], 3) for frame in range(frames)], is_tr


def _number(facts: dict[str, Any], key: str) -> float | None:
    value = facts.get(key)
    return float(value) if isinstance(value, int | float) and 0 < value < 1e9 else None
