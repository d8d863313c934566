"""The loss of Eq. 11 over a run of frames."""

import torch
from torch import Tensor, nn

from vndm.networks.flow import flow_penalties
from vndm.networks.motion import Freedom, MotionNetwork
from vndm.training.samples import Batch


class RolloutLoss(nn.Module):
    """A module, so that DistributedDataParallel sees a whole rollout as one forward pass."""

    def __init__(self, network: MotionNetwork, lambda_d: float, lambda_s: float) -> None:
        super().__init__()
        self.network, self.lambda_d, self.lambda_s = network, lambda_d, lambda_s

    def forward(self, batch: Batch, freedom: Freedom) -> Tensor:
        walls, losses = batch.walls[0], []
        for truth, cues in zip(batch.walls[1:], batch.cues, strict=True):
            step = self.network(walls, cues, batch.hierarchy, freedom)
            walls = step.walls
            amount, roughness = flow_penalties(step.local)
            distance = torch.linalg.vector_norm(walls - truth, dim=-1).mean()
            losses.append(distance + self.lambda_d * amount + self.lambda_s * roughness)
        return torch.stack(losses).mean()
