"""Settings of the motion fit. Defaults are those of `vndm recover`."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from vndm.core.settings import Settings


class TagFitSettings(Settings):
    """The size of the spline basis, the weights of the priors, and the solver's limits."""

    rings: Annotated[int, Field(ge=5)] = 11
    around: Annotated[int, Field(ge=6)] = 14
    depth_terms: Annotated[int, Field(ge=2, le=3)] = 3
    volume_sd: PositiveFloat = 0.15
    smoothness: PositiveFloat = 0.3
    time_smoothness: NonNegativeFloat = 3.0
    steps: Annotated[int, Field(ge=4)] = 8
    max_tags: Annotated[int, Field(ge=50)] = 1500
    estimate_shifts: bool = True
