"""Nearest neighbours, and the sampling hierarchy of the encoder-decoder."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from torch import Tensor

from vndm.geometry.sampling import farthest_points

Indices = Int[Tensor, "query k"]


def nearest(queries: Float[Tensor, "query 3"], keys: Float[Tensor, "key 3"], k: int) -> Indices:
    """Indices of the k nearest keys, or of all keys if there are fewer."""
    k = min(k, len(keys))
    if queries.device.type != "cpu":
        return nearest_by_distances(queries, keys, k)
    workers = torch.get_num_threads() if len(queries) > 2000 else 1
    tree = KDTree(keys.detach().numpy(), leafsize=32)
    found = tree.query(queries.detach().numpy(), k, workers=workers)[1]
    return torch.from_numpy(found.reshape(len(queries), k))


@torch.no_grad()
def nearest_by_distances(queries: Tensor, keys: Tensor, k: int) -> Indices:
    """The search for GPUs. `cdist` rounds coarsely, so a few spare candidates are ranked exactly."""
    with torch.autocast(queries.device.type, enabled=False):
        distances = torch.cdist(queries.float(), keys.float())
    candidates = distances.topk(min(k + 4, len(keys)), largest=False).indices
    exact = (keys.double()[candidates] - queries.double()[:, None]).square().sum(dim=-1)
    return candidates.gather(1, exact.topk(min(k, len(keys)), largest=False).indices)


@dataclass(frozen=True)
class Level:
    """One resolution. The finest has only `own`; its other fields are empty."""

    own: Indices  # neighbours within this level
    picks: Int[Tensor, " query"]  # this level's points among the finer level's
    pooled: Indices  # neighbours among the finer level's points
    spread: Indices  # for each finer point, its nearest points here
    spread_weights: Float[Tensor, "finer k"]

    def to(self, device: torch.device) -> "Level":
        return Level(*(getattr(self, field.name).to(device) for field in fields(self)))


def level_sizes(points: int, depth: int, stride: int, coarse_points: int | None) -> list[int]:
    second = points // stride if coarse_points is None else min(coarse_points, points)
    return [points, *(max(1, second // stride**level) for level in range(depth - 1))]


def build_hierarchy(points: np.ndarray, sizes: list[int], k: int, search=nearest) -> list[Level]:  # type: ignore[no-untyped-def]
    """Built once per subject from ED, since a deforming mesh keeps its neighbours."""
    # A regular mesh has equal distances; a fixed nudge makes every search break them alike.
    nudged = points + np.random.default_rng(0).normal(0, 1e-4, points.shape)
    finer = torch.from_numpy(nudged)
    nothing = finer.new_zeros(0, dtype=torch.long)
    levels = [Level(search(finer, finer, k), nothing, nothing, nothing, nothing.float())]
    for size in sizes[1:]:
        picks = torch.from_numpy(farthest_points(finer.numpy(), size))
        coarse = finer[picks]
        spread = search(finer, coarse, 3)
        closeness = 1 / ((coarse[spread] - finer[:, None]).norm(dim=-1) + 1e-2)
        weights = (closeness / closeness.sum(dim=1, keepdim=True)).float()
        levels.append(
            Level(search(coarse, coarse, k), picks, search(coarse, finer, k), spread, weights)
        )
        finer = coarse
    return levels


def join_hierarchies(hierarchies: list[list[Level]]) -> list[Level]:
    """One hierarchy over the concatenated points of equally sized clouds."""
    joined, finer_size = [], 0
    for levels in zip(*hierarchies, strict=True):
        size = len(levels[0].own)
        offsets = {"own": size, "picks": finer_size, "pooled": finer_size, "spread": size}
        parts = [
            [
                getattr(level, field.name) + i * offsets.get(field.name, 0)
                for i, level in enumerate(levels)
            ]
            for field in fields(Level)
        ]
        joined.append(Level(*map(torch.cat, parts)))
        finer_size = size
    return joined
