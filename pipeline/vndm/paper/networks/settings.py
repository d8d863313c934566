"""Settings of the motion network."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from vndm.core.settings import Count, Grid, Settings, Widths, require


class NetworkSettings(Settings):
    """What a checkpoint needs to rebuild its network."""

    widths: Widths
    stride: Count
    key_grid: Grid | None
    neighbours: Count
    cue_neighbours: Count
    shared_channels: Literal[1, 2, 4, 8]
    position_width: Count
    cue_values: Literal["displacement", "absolute"]
    mixed_views: bool
    wall_features: bool
    global_deformation: bool
    local_deformation: bool
    flow_blocks: Count
    solver: Literal["euler", "midpoint", "rk4", "dopri5"]
    extent: PositiveFloat
    # docs/paper.md describes these. The last two also add to what the network computes.
    initialisation: Literal["plain", "directional", "amplified", "interpolation"] = "plain"
    # Params and checkpoints without these two get the paper's inference.
    passes: Count = 1
    smooth_steps: tuple[Annotated[int, Field(ge=4)], Count] | None = None
    # Ours; the rest are read only with `from_ed`.
    from_ed: bool = False
    rounds: Count = 5
    correction_width: Annotated[int, Field(gt=0, multiple_of=8)] = 64
    max_cues: Count = 768

    @property
    def has_gate(self) -> bool:
        """The gate interpolates displacements into the flow, so it needs both."""
        possible = self.local_deformation and self.cue_values == "displacement"
        return possible and self.initialisation == "interpolation"

    @model_validator(mode="after")
    def _deforms(self) -> Self:
        deforms = self.global_deformation or self.local_deformation
        require(deforms, "global_deformation and local_deformation cannot both be false")
        require(
            self.initialisation != "directional" or self.position_width >= 7,
            "initialisation: directional needs a position_width of 7 or more",
        )
        return self
