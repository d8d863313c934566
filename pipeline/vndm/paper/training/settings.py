"""Settings of the motion network's training."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from vndm.core.settings import Count, Grid, Natural, Share, require
from vndm.paper.networks.settings import NetworkSettings


class TrainSettings(NetworkSettings):
    seed: Natural
    lambda_d: NonNegativeFloat
    lambda_s: NonNegativeFloat
    stage1_epochs: Count
    stage2_epochs: Natural
    stage2_frames: Count
    marginal_shares: tuple[Share, Share]
    learning_rate: PositiveFloat
    optimiser: Literal["adam", "muon", "soap"] = "adam"
    weight_averaging: Annotated[float, Field(gt=0, lt=1)] | None = None
    cosine_decay: bool
    max_gradient_norm: PositiveFloat | None
    batch_size: Count
    augment: bool
    blended_hearts: Natural
    sub_grids: tuple[Grid, Grid] | None
    sub_grid_powers: tuple[float, float] | None = None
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
    # Read only with `from_ed`, which has no epochs and no stages.
    fresh_steps: Count = 2000
    hard_share: Share = 0.25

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
