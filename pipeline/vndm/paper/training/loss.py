"""The loss of Eq. 11 over a run of frames."""

import torch
from torch import Tensor, nn

from vndm.paper.networks.flow import flow_penalties
from vndm.paper.networks.from_ed import FromEdNetwork
from vndm.paper.networks.motion import Freedom, MotionNetwork
from vndm.paper.training.fresh import FrameBatch
from vndm.paper.training.samples import Batch

EARLIER_ROUND = 0.5  # weight of a round's error beside the next one's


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


class FromEdLoss(nn.Module):
    """The distance in mm after every round, and Eq. 11's penalties on the first answer's flow."""

    def __init__(self, network: FromEdNetwork, lambda_d: float, lambda_s: float) -> None:
        super().__init__()
        self.network, self.lambda_d, self.lambda_s = network, lambda_d, lambda_s

    def forward(self, batch: FrameBatch, freedom: Freedom) -> Tensor:
        answer, truth = self.network(batch.frames), batch.displacement_mm
        with torch.autocast(truth.device.type, enabled=False):
            found = self.network.field.on_grid(torch.cat(answer.fields).float(), truth.shape[1:])
        residuals = found.unflatten(0, (-1, len(truth))) - truth
        distances = (residuals.square().sum(dim=-1) + 1e-6).sqrt().flatten(1).mean(dim=1)
        weights = EARLIER_ROUND ** torch.arange(len(distances), device=truth.device).flip(0)
        amount, roughness = flow_penalties(answer.local)
        penalty = self.lambda_d * amount + self.lambda_s * roughness
        return (distances @ weights + penalty) / weights.sum()
