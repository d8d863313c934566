"""Settings of the recovery methods. Defaults are those of `vndm recover`."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from vndm.core.settings import Count, Settings, Share


class StillSettings(Settings):
    pass


class InterpolationSettings(Settings):
    neighbours: Count
    power: PositiveFloat


class MdmSettings(Settings):
    particle_stride: Count
    kernel_neighbours: Annotated[int, Field(ge=12)]
    stiffness: PositiveFloat
    along_lines: bool
    iterations: Count


class NdmSettings(Settings):
    stiffness: PositiveFloat
    steps: Count
    points: Annotated[int, Field(ge=100)]


class TagFitSettings(Settings):
    rings: Annotated[int, Field(ge=5)] = 11
    around: Annotated[int, Field(ge=6)] = 14
    depth_terms: Annotated[int, Field(ge=2, le=3)] = 3
    volume_sd: PositiveFloat = 0.15
    smoothness: PositiveFloat = 0.3
    time_smoothness: NonNegativeFloat = 3.0
    steps: Annotated[int, Field(ge=4)] = 8
    max_tags: Annotated[int, Field(ge=50)] = 1500
    estimate_shifts: bool = True


class RefinedSettings(TagFitSettings):
    trust: Share = 0.25


BASELINE_SETTINGS: dict[str, type[Settings]] = {
    "still": StillSettings,
    "interpolation": InterpolationSettings,
    "mdm": MdmSettings,
    "ndm": NdmSettings,
    "tag_fit": TagFitSettings,
}
