"""Settings of reading masks and of the point clouds made from them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from vndm.core.errors import VndmError
from vndm.core.settings import (
    Count,
    Natural,
    Settings,
    parse_sections,
    read_yaml,
    require,
)


class DataSettings(Settings):
    dir: str


class Labels(Settings):
    cavity: float
    wall: float
    rv: float | None = None


class MaskSettings(Settings):
    ed_glob: str | None = None
    es_glob: str | None = None
    labels: Labels | None = None
    affine: Literal["auto", "sform", "qform", "pixdim"] = "auto"
    units: Literal["auto", "mm", "m", "cm", "um"] = "auto"
    apex: Literal["auto", "first_slice", "last_slice"] = "auto"
    allow_cropped: bool = False
    realign_slices: bool = True
    max_megavoxels: PositiveFloat = 300
    max_unpacked_gb: PositiveFloat = 50

    @model_validator(mode="after")
    def _globs_in_pairs(self) -> Self:
        require((self.ed_glob is None) == (self.es_glob is None), "set both ed_glob and es_glob")
        return self


class CloudSettings(Settings):
    sax_planes: Count = 10
    lax_planes: Count = 3
    sparse_points: Annotated[int, Field(ge=32)] = 256
    dense_points: Annotated[int, Field(ge=300)] = 3000


class PreprocessSettings(Settings):
    seed: Natural
    masks: MaskSettings
    cloud: CloudSettings
    subjects: Count | None
    spares: Natural | None = None  # None: as many as `subjects`
    split: tuple[PositiveFloat, PositiveFloat, PositiveFloat]


def load_mask_settings(path: Path | None) -> MaskSettings:
    """`preprocess.masks` of a file that may hold nothing else."""
    if path is None:
        return MaskSettings()
    section = read_yaml(path)
    for key in ("preprocess", "masks"):
        section = section.get(key) if isinstance(section, dict) else None
    if not isinstance(section, dict):
        raise VndmError(
            f"{path} has no preprocess.masks section. Add one, or give another --params."
        )
    return parse_sections(MaskSettings, {"preprocess.masks": section})
