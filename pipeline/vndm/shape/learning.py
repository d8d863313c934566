"""Training the shape network by marginal space learning, and using it."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from vndm.core.arrays import Wall
from vndm.core.errors import VndmError
from vndm.geometry.mesh import join_apex
from vndm.masks.clouds import Cloud, read_clouds
from vndm.networks.checkpoints import read_checkpoint, write_checkpoint
from vndm.networks.flow import flow_penalties
from vndm.networks.neighbours import Level, build_hierarchy
from vndm.networks.shape import Shape, ShapeFreedom, ShapeNetwork
from vndm.shape.settings import FitSettings

UNIT_MM = 45.0
TRAINING_GRID = (16, 20)
TARGET_POINTS = 500
MARGINAL_SHARE = 0.5  # of the epochs; by then every space is open


def _inputs(cloud: Cloud, depth: int) -> tuple[Tensor, list[Level]]:
    contours = (cloud.sparse / UNIT_MM).astype(np.float32)
    points = contours.reshape(-1, 3)
    return torch.from_numpy(contours), build_hierarchy(points, depth, stride=4, k=16)


def chamfer(first: Tensor, second: Tensor) -> Tensor:
    distances = torch.cdist(first, second)
    return distances.min(dim=0).values.mean() + distances.min(dim=1).values.mean()


def _loss(shape: Shape, cloud: Cloud, settings: FitSettings) -> Tensor:
    # The dense points are in farthest-point order, so the first few are evenly spread.
    targets = [
        torch.from_numpy(p[:TARGET_POINTS] / UNIT_MM).float()
        for p in (cloud.dense.inner, cloud.dense.outer)
    ]
    distance = sum(
        chamfer(wall.flatten(0, 1), target)
        for wall, target in zip(shape.walls, targets, strict=True)
    )
    amount, roughness = flow_penalties(shape.local)
    wiggle = shape.functions.diff(n=2, dim=-1).square().mean()
    disagreement = (shape.poses[0] - shape.poses[1]).square().mean()
    return (
        distance
        + settings.lambda_d * amount
        + settings.lambda_s * roughness
        + wiggle
        + disagreement
    )


def train_shape_network(files: list[Path], settings: FitSettings, checkpoint: Path) -> None:
    """Train into `checkpoint`, resuming from it after the last finished epoch."""
    torch.manual_seed(settings.seed)
    network, done = ShapeNetwork(settings.widths), 0
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate, fused=True)
    if checkpoint.exists():
        state = read_checkpoint(checkpoint, "shape network")
        network.load_state_dict(state["weights"])
        optimiser.load_state_dict(state["optimiser"])
        done = state["epochs"]
    for epoch in trange(done, settings.epochs, desc="shape network", mininterval=5):
        opened = (epoch + 1) / (MARGINAL_SHARE * settings.epochs) * ShapeFreedom.FLOW
        freedom = ShapeFreedom(min(int(opened), ShapeFreedom.FLOW))
        for index in np.random.default_rng([settings.seed, epoch]).permutation(len(files)):
            for cloud in read_clouds(files[index]):
                shape = network(*_inputs(cloud, network.depth), TRAINING_GRID, freedom)
                loss = _loss(shape, cloud, settings)
                if not math.isfinite(loss.item()):
                    raise VndmError(
                        "The shape network's loss is not finite. Lower fit.learning_rate."
                    )
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
        state = {"weights": network.state_dict(), "optimiser": optimiser.state_dict()}
        write_checkpoint(
            checkpoint, "shape network", state | {"epochs": epoch + 1, "widths": settings.widths}
        )


@torch.no_grad()
def predict_walls(checkpoint: Path, clouds: list[Cloud], grid: tuple[int, int]) -> list[Wall]:
    state = read_checkpoint(checkpoint, "shape network")
    network = ShapeNetwork(state["widths"])
    network.load_state_dict(state["weights"])
    shapes = (network(*_inputs(cloud, network.depth), grid) for cloud in clouds)
    return [join_apex(shape.walls.double().numpy() * UNIT_MM) for shape in shapes]
