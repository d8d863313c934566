"""Normalised coordinates, and sequential recovery over a cycle."""

from dataclasses import dataclass

import numpy as np
import torch

from vndm.core.arrays import Trajectory, Wall
from vndm.core.errors import VndmError
from vndm.geometry.mesh import sub_grid
from vndm.geometry.planes import turn_about_z
from vndm.networks.cues import Cues
from vndm.networks.feedback import Feedback
from vndm.networks.motion import MotionNetwork
from vndm.networks.neighbours import Level, build_hierarchy
from vndm.networks.settings import NetworkSettings
from vndm.networks.smoothing import StepSmoother
from vndm.tags.observations import Observations


@dataclass(frozen=True)
class Normalisation:
    """Per axis as in the paper, but x and y share a scale so that a twist stays a rotation."""

    centre_mm: np.ndarray
    scale_mm: np.ndarray

    @classmethod
    def of(cls, ed: Wall, extent: float) -> "Normalisation":
        centre = ed.reshape(-1, 3).mean(axis=0)
        reach = np.abs(ed - centre).max(axis=(0, 1, 2))
        reach[:2] = reach[:2].max()
        return cls(centre, reach / extent)

    def apply(self, points_mm: np.ndarray) -> np.ndarray:
        return ((points_mm - self.centre_mm) / self.scale_mm).astype(np.float32)

    def undo(self, points: np.ndarray) -> np.ndarray:
        return points * self.scale_mm + self.centre_mm

    def cues(self, observations: Observations, step: int) -> Cues:
        return self.views(*(np.stack(observations.cues(step, sax)) for sax in (True, False)))

    def views(self, sax_mm: np.ndarray, lax_mm: np.ndarray) -> Cues:
        return Cues(torch.from_numpy(self.apply(sax_mm)), torch.from_numpy(self.apply(lax_mm)))


def hierarchy_of(wall: np.ndarray, settings: NetworkSettings) -> list[Level]:
    keys = np.arange(wall.size // 3).reshape(*wall.shape[:3], 1)
    if settings.key_grid:
        keys = sub_grid(keys, settings.key_grid)
    sizes = len(settings.widths), settings.stride, settings.neighbours
    return build_hierarchy(wall.reshape(-1, 3), *sizes, keys.ravel())


def choose_device(name: str, index: int = 0) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise VndmError("train.device is cuda, but torch finds no GPU. Set it to auto or cpu.")
    use_gpu = name != "cpu" and torch.cuda.is_available()
    return torch.device("cuda", index) if use_gpu else torch.device("cpu")


@dataclass(frozen=True)
class Rollout:
    walls: Trajectory
    global_parameters: np.ndarray  # (step, layer, u, [a1, a2, a3, tau])
    local_mm: np.ndarray  # (step, layer, u, v, 3)


class _Stepper:
    """Moves one subject's wall, in normalised coordinates, from a frame to the next."""

    def __init__(self, network: MotionNetwork, ed: Wall, observations: Observations) -> None:
        self.network, self.observations = network, observations
        self.device = next(network.parameters()).device
        self.normalisation = Normalisation.of(ed, network.settings.extent)
        self.smoother = StepSmoother(ed.shape, network.settings.smooth_steps)
        levels = hierarchy_of(self.smoother.asked(self.normalisation.apply(ed)), network.settings)
        self.hierarchy = [level.to(self.device) for level in levels]

    def step(self, wall: Wall, step: int) -> tuple[Wall, np.ndarray, Wall]:
        """The next wall, the global parameters of all passes together, and the local rest."""
        scale = self.normalisation
        moved, parameters = self._answer(wall, scale.cues(self.observations, step))
        if self.network.settings.passes > 1 and self.observations.active[step].any():
            feedback = Feedback(scale.undo(wall), self.observations, step)
            for _ in range(self.network.settings.passes - 1):
                cues = scale.views(*feedback.cues(scale.undo(moved)))
                moved, more = self._answer(moved, cues)
                parameters[..., :3] *= more[..., :3]
                parameters[..., 3] += more[..., 3]
        scaled, tau = wall * parameters[..., None, :3], parameters[..., 3:]
        return moved, parameters, moved - turn_about_z(scaled, tau)

    def _answer(self, wall: Wall, cues: Cues) -> tuple[Wall, np.ndarray]:
        asked = torch.from_numpy(self.smoother.asked(wall))[None].to(self.device)
        answer = self.network(asked, [cues.to(self.device)], self.hierarchy)
        if not answer.walls.isfinite().all():
            raise VndmError("The network's output is not finite. Lower train.learning_rate.")
        moved = wall + self.smoother.field((answer.walls - asked)[0].cpu().numpy())
        parameters = self.smoother.function(answer.global_parameters[0].cpu().numpy())
        return moved.astype(np.float32), parameters.astype(np.float32)


@torch.no_grad()
def roll_out(network: MotionNetwork, ed: Wall, observations: Observations) -> Rollout:
    stepper = _Stepper(network, ed, observations)
    wall, steps = stepper.normalisation.apply(ed), []
    for step in range(observations.frames - 1):
        steps.append(stepper.step(wall, step))
        wall = steps[-1][0]
    moved, parameters, local = map(np.stack, zip(*steps, strict=True))
    trajectory = np.concatenate([ed[None], stepper.normalisation.undo(moved)])
    return Rollout(trajectory, parameters, local * stepper.normalisation.scale_mm)
