"""Normalised coordinates, and sequential recovery over a cycle."""

from dataclasses import dataclass

import numpy as np
import torch

from vndm.core.arrays import Trajectory, Wall
from vndm.core.errors import VndmError
from vndm.geometry.mesh import sub_grid
from vndm.networks.cues import Cues
from vndm.networks.motion import MotionNetwork
from vndm.networks.neighbours import Level, build_hierarchy
from vndm.settings.training import NetworkSettings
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
        views = (np.stack(observations.cues(step, sax)) for sax in (True, False))
        return Cues(*(torch.from_numpy(self.apply(pairs)) for pairs in views))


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


@torch.no_grad()
def roll_out(network: MotionNetwork, ed: Wall, observations: Observations) -> Rollout:
    device = next(network.parameters()).device
    normalisation = Normalisation.of(ed, network.settings.extent)
    start = normalisation.apply(ed)
    hierarchy = [level.to(device) for level in hierarchy_of(start, network.settings)]
    walls, steps = torch.from_numpy(start)[None].to(device), []
    for step in range(observations.frames - 1):
        steps.append(network(walls, [normalisation.cues(observations, step).to(device)], hierarchy))
        walls = steps[-1].walls
        if not walls.isfinite().all():
            raise VndmError("The network's output is not finite. Lower train.learning_rate.")
    moved, parameters, local = (
        torch.cat([getattr(step, name) for step in steps]).cpu().numpy()
        for name in ("walls", "global_parameters", "local")
    )
    trajectory = np.concatenate([ed[None], normalisation.undo(moved)])
    return Rollout(trajectory, parameters, local * normalisation.scale_mm)
