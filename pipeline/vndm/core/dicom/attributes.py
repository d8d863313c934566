"""A DICOM frame's attributes, wherever its file keeps them."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.datadict import keyword_dict
from pydicom.dataelem import RawDataElement, convert_raw_data_element
from pydicom.multival import MultiValue
from pydicom.sequence import Sequence
from pydicom.tag import BaseTag

from vndm.core.arrays import LPS_FROM_RAS, Affine

GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("CardiacSynchronizationSequence", "FrameContentSequence", "MRImageFrameTypeSequence"),
    *("PixelValueTransformationSequence", "SegmentIdentificationSequence"),
    # Where a Legacy Converted Enhanced file keeps the classic files' other attributes.
    "UnassignedPerFrameConvertedAttributesSequence",
    "UnassignedSharedConvertedAttributesSequence",
)
SIEMENS_FRAME_GROUP = 0x002111FE
PATIENT_NAME = keyword_dict["PatientName"]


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

    def items(self, tag: int) -> list[Dataset]:
        """The items of a private sequence; none if it was stored as plain bytes."""
        found = (one for value in self.values(tag) if isinstance(value, Sequence) for one in value)
        return [one for one in found if isinstance(one, Dataset)]

    def text(self, keyword: str) -> str:
        return " ".join(map(str, self.values(keyword))).strip()

    def numbers(self, keyword: str | int) -> list[float]:
        try:  # some exporters write the decimal comma of their locale
            numbers = [float(str(value).replace(",", ".")) for value in self.values(keyword)]
        except ValueError:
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
    needs_context = tag.is_private or tag == PATIENT_NAME  # its creator, a character set
    if isinstance(raw, RawDataElement) and raw.length < 256 and not needs_context:
        return _converted(raw._replace(value_tell=0))
    return dataset[tag].value


@lru_cache(1024)
def _converted(raw: RawDataElement) -> Any:
    """Most values repeat from file to file, and converting them is half of a header's cost."""
    return convert_raw_data_element(raw).value


def frame_attributes(dataset: Dataset, frame: int) -> Attributes:
    each = dataset.get("PerFrameFunctionalGroupsSequence") or []
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    groups = [*([each[frame]] if frame < len(each) else []), *shared]
    items = [item for group in groups for name in GROUPS for item in group.get(name) or []]
    items += [item for group in groups for item in Attributes([group]).items(SIEMENS_FRAME_GROUP)]
    # Some classic files carry a stray sequence, which must not override them.
    return Attributes([*items, dataset] if "NumberOfFrames" in dataset else [dataset, *items])


def frame_geometry(attributes: Attributes) -> Affine | None:
    """From (row, column, mm along the normal) to RAS millimetres."""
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
