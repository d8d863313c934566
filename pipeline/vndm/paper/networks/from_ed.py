"""Beyond the paper: the ED wall is carried to any frame in one go.

The paper's network gives a first answer at the mid-wall controls of a spline field, from the
pairs S(0), S(t). A few learned rounds then correct it from what it leaves unexplained.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.paper.networks.controls import (
    CONTROLS,
    TERMS,
    WALL_FEATURES,
    ControlField,
    Field,
    template,
)
from vndm.paper.networks.correction import Correction
from vndm.paper.networks.frames import TaggedFrames
from vndm.paper.networks.motion import MotionNetwork
from vndm.paper.networks.neighbours import Level, build_hierarchy, join_hierarchies
from vndm.paper.networks.residuals import RESIDUAL_FEATURES, ResidualFits, adjugate, times
from vndm.paper.networks.settings import NetworkSettings

TYPICAL_MM, TYPICAL_STRAIN = 3.0, 0.2
STATE_FEATURES = TERMS * 3 + 2 * 9 + 2


@dataclass(frozen=True)
class Answer:
    fields: list[Field]  # the first answer, then one per round
    global_parameters: Float[Tensor, "subject ring 4"]
    local: Float[Tensor, "subject 1 ring around 3"]  # the first answer's flow, normalised


class FromEdNetwork(nn.Module):
    def __init__(self, settings: NetworkSettings) -> None:
        super().__init__()
        self.settings, width = settings, settings.correction_width
        self.first, self.field = MotionNetwork(settings), ControlField()
        self.witness = ResidualFits(self.field)
        self.to_codes = nn.Linear(settings.widths[0] + WALL_FEATURES, width)
        self.of_round = nn.Parameter(torch.zeros(settings.rounds, width))
        self.correction = Correction(RESIDUAL_FEATURES + STATE_FEATURES, width)
        sizes = len(settings.widths), settings.stride, settings.neighbours
        self.levels = build_hierarchy(template(), *sizes)
        self.joined: dict[tuple, list[Level]] = {}

    def matrices(self) -> list[Tensor]:
        return self.correction.matrices()

    def forward(self, frames: TaggedFrames) -> Answer:
        step = self.first(frames.walls, frames.cues, self._hierarchy(frames.walls))
        moved = (step.walls - frames.walls).flatten(1, 3) * frames.scale_mm[:, None]
        fields = [
            self.field.smooth_at_apex(functional.pad(moved[:, :, None], (0, 0, 0, TERMS - 1)))
        ]
        constant = self.to_codes(torch.cat([step.code.flatten(1, 3), frames.features], dim=2))
        codes, kernels, slide = torch.zeros_like(constant), self.correction.kernels(), frames.start
        exact = torch.autocast(moved.device.type, enabled=False)
        with exact:
            slide = self.witness.residuals(fields[0].detach().float(), frames, slide)[2]
        for own in self.of_round:
            # Each round learns to improve what it is given, so no gradient passes the tags.
            field = fields[-1].detach().float()
            with exact:
                residuals = self.witness(field, frames, slide)
                inputs = torch.cat([residuals.features, self._state(field, frames)], dim=2)
            codes, change = self.correction(codes + constant + own, inputs, residuals.fits, kernels)
            with exact:
                change = times(change * residuals.unit_mm.view(-1, 1, 1, 1), frames.axes)
                fields.append(field + self.field.smooth_at_apex(change))
            slide = residuals.slide
        return Answer(fields, step.global_parameters[:, 0], step.local)

    def _state(self, field: Field, frames: TaggedFrames) -> Tensor:
        """The field, its gradient and its change of volume, in each control's own frame."""
        to_own = frames.axes.mT
        gradients = times(
            frames.to_material.mT, times(self.field.gradients(field), to_own[:, None])
        )
        volume = adjugate(gradients + torch.eye(3, device=field.device))[1] - 1
        strains = torch.cat([gradients.flatten(3), 2 * volume[..., None]], dim=3) / TYPICAL_STRAIN
        strains = strains.asinh().transpose(1, 2).reshape(len(field), CONTROLS, -1)
        return torch.cat([times(field, to_own).flatten(2) / TYPICAL_MM, strains], dim=2)

    def _hierarchy(self, walls: Tensor) -> list[Level]:
        key = (len(walls), walls.device)
        if key not in self.joined:
            joined = join_hierarchies([self.levels] * len(walls))
            self.joined[key] = [level.to(walls.device) for level in joined]
        return self.joined[key]
