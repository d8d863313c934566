"""What is known of one image before its pixels are read, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

from vndm.core.archives import File
from vndm.core.arrays import Affine

TRIGGER_CLOCKS = 4  # the first of an image's clocks count from the trigger, the rest from anywhere
CLOCKS = 9
COMPONENTS = {
    "phase": {"P", "PHASE", "PHASE MAP", "VELOCITY", "VELOCITY MAP", "FLOW_ENCODED"},
    "real": {"R", "REAL"},
    "imaginary": {"I", "IMAGINARY"},
}


class Origin(NamedTuple):
    """Hashes, which are only compared with each other. Anonymisers blank or scramble any."""

    patient_id: str = ""
    patient_name: str = ""
    day: str = ""
    study: str = ""
    series: str = ""
    description: str = ""
    frame_of_reference: str = ""


@dataclass(frozen=True, eq=False)
class Image:
    file: File
    frame: int
    checksum: int  # of the file's pixel data
    series_number: int
    shape: tuple[int, int]
    encoding: str  # NIfTI, or the name of a DICOM transfer syntax
    component: str  # magnitude, phase, real, imaginary or colour
    world_from_pixel: Affine | None
    thickness_mm: float | None
    clocks_ms: tuple[float | None, ...] = field(repr=False)
    beat_ms: float | None
    origin: Origin = field(default=Origin(), repr=False)
    acquired_ms: float | None = field(default=None, repr=False)  # the time of day
    instance: float = 0
    echo: float = 0
    method: str | None = None  # CSPAMM, DENSE or SENC, where the header names it
    expected_frames: float | None = None
    rescale: tuple[float, float] = (1.0, 0.0)
    inverted: bool = False
    lossy: bool = False
    uncorrected: bool = False  # for the gradients' distortion, by Siemens' word
    derived: bool = False  # a copy that a tool has drawn on or saved again
    step_is_tr: bool = False  # the frames' times rest on the sequence's repetition time
    signed: bool = False  # the file holds the real part, of which the magnitude is read
    imaginary: "Image | None" = field(default=None, repr=False)  # the other part

    @property
    def folder(self) -> tuple[str, ...]:
        return tuple(self.file.name.split("/")[:-1])
