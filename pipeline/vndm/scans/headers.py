"""What a DICOM header says of each image in its file. No free text leaves this module."""

import hashlib
import io
import re
import zlib
from typing import Any

from pydicom import dcmread, uid

from vndm.core.archives import File
from vndm.core.dicom.attributes import Attributes, frame_attributes, frame_geometry
from vndm.core.dicom.files import read_dicom
from vndm.scans.images import COMPONENTS, Image, Origin

MAX_FRAMES = 20_000  # in one file
STORAGE = "1.2.840.10008.5.1.4.1.1."
MR_IMAGES = tuple(STORAGE + kind for kind in ("4", "4.1", "4.4"))
NOT_IMAGES = tuple(STORAGE + kind for kind in ("4.2", "66", "481"))  # spectra, raw data, masks
DESCRIPTIONS = ("SeriesDescription", "SequenceName", "PulseSequenceName", "ImageType")
METHOD = re.compile(r"(?<![A-Z])(?:F|FAST|CINE)?(C-?SPAMM|DENSE|SENC)(?![A-Z])")
GE_COMPONENT = 0x0043102F  # 0 magnitude, then as in COMPONENTS
SIEMENS_FRAME_TYPE = 0x00211175  # in XA's enhanced files, only this says ND or DIS2D
LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
IDENTIFIERS = (
    *("PatientID", "PatientName", "StudyDate", "StudyInstanceUID", "SeriesInstanceUID"),
    *("SeriesDescription", "FrameOfReferenceUID"),
)


def read_images(file: File) -> list[Image]:
    """Empty for a file that is not meant to hold images. A damaged one raises anything."""
    content = read_dicom(file)
    if content is None:
        return []
    stream = io.BytesIO(content)
    dataset = dcmread(stream, stop_before_pixels=True, force=True)
    top = Attributes([*frame_attributes(dataset, 0).datasets, dataset.file_meta])
    kind = top.text("SOPClassUID") or top.text("MediaStorageSOPClassUID")
    rows, columns = top.number("Rows"), top.number("Columns")
    if kind.startswith(NOT_IMAGES):
        return []
    if not rows or not columns:
        if kind in MR_IMAGES or (not kind and content[128:132] == b"DICM"):
            raise ValueError("an image without a size")
        return []
    frames = int(top.number("NumberOfFrames") or 1)
    if not 0 < frames <= min(MAX_FRAMES, len(content) // 16):
        raise ValueError("an impossible number of frames")
    syntax = uid.UID(top.text("TransferSyntaxUID"))
    kinds = [*top.text("ImageType").split(), *map(str, top.values(SIEMENS_FRAME_TYPE))]
    shared: dict[str, Any] = {
        "file": file,
        "checksum": zlib.crc32(content[stream.tell() :] or content),
        "origin": Origin(*(_hashed(top.text(keyword)) for keyword in IDENTIFIERS)),
        "series_number": abs(int(top.number("SeriesNumber") or 0)),
        "instance": top.number("InstanceNumber") or 0,
        "echo": top.number("EchoNumbers") or 0,
        "shape": (int(rows), int(columns)),
        "method": _named_method(top),
        "expected_frames": top.number("CardiacNumberOfImages"),
        "inverted": top.text("PhotometricInterpretation") == "MONOCHROME1",
        "encoding": syntax.name if syntax in uid.AllTransferSyntaxes else "an unknown encoding",
        "lossy": syntax in LOSSY or top.text("LossyImageCompression") == "01",
        "uncorrected": "ND" in kinds and not {"DIS2D", "DIS3D"} & set(kinds),
        "acquired_ms": _time_of_day(
            top.text("AcquisitionTime") or top.text("AcquisitionDateTime")[8:]
        ),
        "derived": "SECONDARY" in kinds or top.text("BurnedInAnnotation") == "YES",
    }
    return [_image(frame_attributes(dataset, frame), frame, shared) for frame in range(frames)]


def _named_method(attributes: Attributes) -> str | None:
    # On GE, the protocol is the whole examination's.
    own = DESCRIPTIONS if _is_ge(attributes) else (*DESCRIPTIONS, "ProtocolName")
    method = METHOD.search(" ".join(map(attributes.text, own)).upper())
    return method[1].replace("-", "") if method else None


def _is_ge(attributes: Attributes) -> bool:
    return attributes.text("Manufacturer").upper().startswith(("GE", "GENERAL ELECTRIC"))


def _image(attributes: Attributes, frame: int, shared: dict[str, Any]) -> Image:
    beat = attributes.positive(
        "RRIntervalTimeNominal", "NominalInterval", "CardiacRRIntervalSpecified"
    )
    if beat is None and (rate := attributes.positive("HeartRate")):
        beat = 60_000 / rate
    return Image(
        frame=frame,
        component=_component(attributes),
        world_from_pixel=frame_geometry(attributes),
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
        if words & names or (attributes.number(GE_COMPONENT) == index and _is_ge(attributes)):
            return component
    return "magnitude"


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
