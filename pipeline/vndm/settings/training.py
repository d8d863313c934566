"""Settings of the motion network and its training."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from vndm.settings.base import Count, Grid, Natural, Settings, Share, Widths, require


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
    # Params and checkpoints without these two get the paper's inference.
    passes: Count = 1
    smooth_steps: tuple[Annotated[int, Field(ge=4)], Count] | None = None

    @model_validator(mode="after")
    def _deforms(self) -> Self:
        deforms = self.global_deformation or self.local_deformation
        require(deforms, "global_deformation and local_deformation cannot both be false")
        return self


class TrainSettings(NetworkSettings):
    seed: Natural
    lambda_d: NonNegativeFloat
    lambda_s: NonNegativeFloat
    stage1_epochs: Count
    stage2_epochs: Natural
    stage2_frames: Count
    marginal_shares: tuple[Share, Share]
    learning_rate: PositiveFloat
    cosine_decay: bool
    max_gradient_norm: PositiveFloat | None
    batch_size: Count
    augment: bool
    blended_hearts: Natural
    sub_grids: tuple[Grid, Grid] | None
    full_grid_share: Share
    validations: Count
    validation_subjects: Count | None
    validation_grid: Grid | None
    checkpoint_seconds: NonNegativeFloat
    device: Literal["auto", "cpu", "cuda"]
    mixed_precision: bool
    threads: Count | None
    loader_workers: Natural
    processes: Count
    nodes: Count
    rendezvous: str | None
    launcher: tuple[str, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require(self.stage2_frames >= 2, "stage2_frames must be 2 or more")
        require(
            self.batch_size % (self.processes * self.nodes) == 0,
            "batch_size must be a multiple of processes x nodes",
        )
        require(self.nodes == 1 or self.rendezvous is not None, "nodes > 1 needs rendezvous")
        require(self.marginal_shares[0] <= self.marginal_shares[1], "marginal_shares must increase")
        return self

    def network(self) -> NetworkSettings:
        return NetworkSettings(**self.model_dump(include=set(NetworkSettings.model_fields)))
