"""What a DICOM header says of each image in its file. No free text leaves this module."""

import hashlib
import io
import logging
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import numpy as np
from pydicom import Dataset, dcmread
from pydicom.datadict import keyword_dict
from pydicom.dataelem import RawDataElement, convert_raw_data_element
from pydicom.multival import MultiValue
from pydicom.tag import BaseTag

from vndm.core.arrays import Affine
from vndm.scans.series import LPS_FROM_RAS
from vndm.scans.sources import File

MAX_SIDE = 2048  # pixels
MAX_FRAMES = 20_000  # in one file
MR_IMAGES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1")
GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("CardiacSynchronizationSequence", "FrameContentSequence", "MRImageFrameTypeSequence"),
    "PixelValueTransformationSequence",
)
DESCRIPTIONS = ("SeriesDescription", "ProtocolName", "SequenceName", "PulseSequenceName")
OTHER_METHOD = re.compile(r"(?<![A-Z])(?:F|FAST|CINE)?(C-?SPAMM|DENSE|SENC)(?![A-Z])")
COMPONENTS = {
    "phase": {"P", "PHASE", "PHASE MAP", "VELOCITY", "VELOCITY MAP", "FLOW_ENCODED"},
    "real": {"R", "REAL"},
    "imaginary": {"I", "IMAGINARY"},
}
GE_COMPONENT = 0x0043102F  # 0 magnitude, then as in COMPONENTS
NEED_CONTEXT = {GE_COMPONENT, keyword_dict["PatientName"]}  # a private creator, a character set
TRIGGER_CLOCKS = 4  # the first of an image's clocks count from the trigger, the rest from anywhere


@dataclass(frozen=True, eq=False)
class Image:
    file: File
    frame: int
    checksum: int  # of the file's pixel data
    patient: tuple[str, str] = field(repr=False)  # hashes of the ID and the name, or empty
    day: str = field(repr=False)  # a hash too
    series_key: str
    series_number: int
    instance: float
    echo: float
    shape: tuple[int, int]
    component: str  # magnitude, phase, real, imaginary or colour
    other_method: str | None  # CSPAMM, DENSE or SENC
    world_from_pixel: Affine | None
    thickness_mm: float | None
    clocks_ms: tuple[float | None, ...] = field(repr=False)
    beat_ms: float | None
    expected_frames: float | None
    rescale: tuple[float, float]


@contextmanager
def quiet_pydicom() -> Iterator[None]:
    """Its warnings and log quote header values."""
    loggers = [logging.getLogger(name) for name in ("pydicom", "pydicom.pixels.decoders.base")]
    before = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in zip(loggers, before, strict=True):
            logger.setLevel(level)


def read_images(file: File) -> list[Image]:
    """Empty for a file that is not meant to hold images. A damaged one raises anything."""
    content = file.read()
    if content is None:
        return []
    stream = io.BytesIO(content)
    dataset = dcmread(stream, stop_before_pixels=True, force=True)
    top = Attributes([dataset])
    rows, columns = top.number("Rows"), top.number("Columns")
    if not rows or not columns:
        meant = Attributes([dataset, dataset.file_meta])
        kind = meant.text("SOPClassUID") or meant.text("MediaStorageSOPClassUID")
        if kind in MR_IMAGES or (not kind and content[128:132] == b"DICM"):
            raise ValueError("an image without a size")
        return []
    frames = int(top.number("NumberOfFrames") or 1)
    if not 0 < frames <= min(MAX_FRAMES, len(content) // 16):
        raise ValueError("an impossible number of frames")
    method = OTHER_METHOD.search(" ".join(map(top.text, (*DESCRIPTIONS, "ImageType"))).upper())
    shared: dict[str, Any] = {
        "file": file,
        "checksum": zlib.crc32(content[stream.tell() :] or content),
        "patient": (_hashed(top.text("PatientID")), _hashed(top.text("PatientName"))),
        "day": _hashed(top.text("StudyDate")),
        "series_key": _hashed(top.text("SeriesInstanceUID")),
        "series_number": abs(int(top.number("SeriesNumber") or 0)),
        "instance": top.number("InstanceNumber") or 0,
        "echo": top.number("EchoNumbers") or 0,
        "shape": (int(rows), int(columns)),
        "other_method": method[1].replace("-", "") if method else None,
        "expected_frames": top.number("CardiacNumberOfImages"),
    }
    return [_image(_frame_attributes(dataset, frame), frame, shared) for frame in range(frames)]


@dataclass(frozen=True)
class Attributes:
    """Values from the first data set that has them. A malformed value counts as absent."""

    datasets: list[Dataset]

    def values(self, keyword: str | int) -> list[Any]:
        tag = _tag(keyword)
        for dataset in self.datasets:
            try:
                value = _value(dataset, tag)
            except Exception:
                continue
            if value is not None and value != "":
                return list(value) if isinstance(value, MultiValue | list) else [value]
        return []

    def text(self, keyword: str) -> str:
        return " ".join(map(str, self.values(keyword))).strip()

    def numbers(self, keyword: str | int) -> list[float]:
        try:
            numbers = [float(value) for value in self.values(keyword)]
        except (TypeError, ValueError):
            return []
        return numbers if all(abs(number) < 1e12 for number in numbers) else []

    def number(self, keyword: str | int) -> float | None:
        return next(iter(self.numbers(keyword)), None)

    def positive(self, *keywords: str) -> float | None:
        return next((value for value in map(self.number, keywords) if value and value > 0), None)


@cache
def _tag(keyword: str | int) -> BaseTag:
    return BaseTag(keyword_dict[keyword] if isinstance(keyword, str) else keyword)


def _value(dataset: Dataset, tag: BaseTag) -> Any:
    if tag not in dataset.keys():  # noqa: SIM118 (several times faster)
        return None
    raw = dataset.get_item(tag)
    if isinstance(raw, RawDataElement) and raw.length < 256 and tag not in NEED_CONTEXT:
        return _converted(raw._replace(value_tell=0))
    return dataset[tag].value


@lru_cache(1024)
def _converted(raw: RawDataElement) -> Any:
    """Most values repeat from file to file, and converting them is half of a header's cost."""
    return convert_raw_data_element(raw).value


def _frame_attributes(dataset: Dataset, frame: int) -> Attributes:
    each = dataset.get("PerFrameFunctionalGroupsSequence") or []
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    groups = [*([each[frame]] if frame < len(each) else []), *shared]
    items = [item for group in groups for name in GROUPS for item in group.get(name) or []]
    # Some classic files carry a stray sequence, which must not override them.
    return Attributes([*items, dataset] if "NumberOfFrames" in dataset else [dataset, *items])


def _image(attributes: Attributes, frame: int, shared: dict[str, Any]) -> Image:
    beat = attributes.positive(
        "RRIntervalTimeNominal", "NominalInterval", "CardiacRRIntervalSpecified"
    )
    if beat is None and (rate := attributes.positive("HeartRate")):
        beat = 60_000 / rate
    return Image(
        frame=frame,
        component=_component(attributes),
        world_from_pixel=_geometry(attributes),
        thickness_mm=attributes.positive("SliceThickness"),
        clocks_ms=_clocks(attributes, frame, beat),
        beat_ms=beat,
        rescale=(
            attributes.number("RescaleSlope") or 1.0,
            attributes.number("RescaleIntercept") or 0.0,
        ),
        **shared,
    )


def _component(attributes: Attributes) -> str:
    if attributes.text("PhotometricInterpretation").startswith(("RGB", "YBR", "PALETTE")):
        return "colour"
    kinds = attributes.values("FrameType") or attributes.values("ImageType")
    words = {str(word) for word in attributes.values("ComplexImageComponent") or kinds[2:]}
    for index, (component, names) in enumerate(COMPONENTS.items(), 1):
        by_ge = attributes.number(GE_COMPONENT) == index
        if words & names or (by_ge and attributes.text("Manufacturer").startswith("GE")):
            return component
    return "magnitude"


def _geometry(attributes: Attributes) -> Affine | None:
    corner = attributes.numbers("ImagePositionPatient")
    cosines = attributes.numbers("ImageOrientationPatient")
    spacing = attributes.numbers("PixelSpacing")  # between rows, then between columns
    if (len(corner), len(cosines), len(spacing)) != (3, 6, 2) or min(spacing) < 1e-6:
        return None
    axes = np.array([cosines[3:], cosines[:3]])  # down a column, along a row
    if np.abs(axes @ axes.T - np.eye(2)).max() > 0.02:
        return None
    axes /= np.sqrt((axes**2).sum(1, keepdims=True))
    normal = axes[0, [1, 2, 0]] * axes[1, [2, 0, 1]] - axes[0, [2, 0, 1]] * axes[1, [1, 2, 0]]
    affine = np.eye(4)
    affine[:3, :2] = axes.T * spacing
    affine[:3, 2], affine[:3, 3] = normal / np.linalg.norm(normal), corner
    return LPS_FROM_RAS @ affine


def _clocks(attributes: Attributes, frame: int, beat_ms: float | None) -> tuple[float | None, ...]:
    """Every way that the header may give the image's time, best first."""
    percent = attributes.number("NominalPercentageOfCardiacPhase")
    steps, step = attributes.numbers("FrameTimeVector"), attributes.positive("FrameTime")
    place = attributes.number("TemporalPositionIdentifier")
    resolution = attributes.positive("TemporalResolution")
    return (
        attributes.number("NominalCardiacTriggerDelayTime"),
        attributes.number("ActualCardiacTriggerDelayTime"),
        attributes.number("TriggerTime"),
        percent * beat_ms / 100 if percent is not None and beat_ms else None,
        sum(steps[: frame + 1]) if frame < len(steps) else None,
        frame * step if step else None,
        place * resolution if place is not None and resolution else None,
        _time_of_day(attributes.text("FrameReferenceDateTime")[8:]),
        _time_of_day(attributes.text("AcquisitionTime")),
    )


def _time_of_day(text: str) -> float | None:
    parts = re.match(r"(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)", text)
    return 1000 * (3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3])) if parts else None


def _hashed(text: str) -> str:
    plain = " ".join(text.replace("^", " ").upper().split())
    return hashlib.sha256(plain.encode(errors="replace")).hexdigest()[:16] if plain else ""
