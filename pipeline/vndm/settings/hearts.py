"""Settings of the stages that turn masks into fitted hearts."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from vndm.settings.base import Count, Grid, Natural, Settings, Widths, require


class DataSettings(Settings):
    dir: str


class PhantomSettings(Settings):
    seed: Natural
    subjects: Count


class Labels(Settings):
    cavity: float
    wall: float
    rv: float | None = None


class MaskSettings(Settings):
    ed_glob: str | None = None
    es_glob: str | None = None
    labels: Labels | None = None
    affine: Literal["auto", "sform", "qform", "pixdim"] = "auto"
    units: Literal["auto", "mm", "m"] = "auto"
    apex: Literal["auto", "first_slice", "last_slice"] = "auto"
    allow_cropped: bool = False
    realign_slices: bool = True
    max_megavoxels: PositiveFloat = 300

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
    split: tuple[PositiveFloat, PositiveFloat, PositiveFloat]


class ShapeRefinement(Settings):
    steps: Natural = 4
    knots: Annotated[int, Field(ge=4)] = 8
    flow_centres: Annotated[int, Field(ge=8, le=1000)] = 120
    stiffness: PositiveFloat = 1.0


class FitSettings(Settings):
    seed: Natural
    grid: Grid
    lambda_d: Annotated[float, Field(ge=0)]
    lambda_s: Annotated[float, Field(ge=0)]
    learning_rate: PositiveFloat
    refinement: ShapeRefinement
    max_error_mm: PositiveFloat
    network_phantoms: Count | None
    epochs: Count
    widths: Widths
