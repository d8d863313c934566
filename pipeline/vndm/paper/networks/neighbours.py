"""Nearest neighbours, and the sampling hierarchy of the encoder-decoder."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from torch import Tensor

from vndm.geometry.sampling import farthest_points
from vndm.paper.networks.tiles import CANDIDATES_PER_NEIGHBOUR, nearest_among_few, nearest_in_tiles

Indices = Int[Tensor, "query k"]
# With fewer queries, a tile is too wide for its members to share their candidates.
TILES_ABOVE_QUERIES = 2200
# Up to this many keys for each neighbour wanted, a KD-tree is slower than all distances.
FEW_KEYS_PER_NEIGHBOUR = 40


def nearest(queries: Float[Tensor, "query 3"], keys: Float[Tensor, "key 3"], k: int) -> Indices:
    """Indices of the k nearest keys, or of all keys if there are fewer."""
    k = min(k, len(keys))
    if queries.device.type != "cpu":
        return nearest_by_distances(queries, keys, k)
    workers = torch.get_num_threads() if len(queries) > 2000 else 1
    if workers == 1 and len(keys) <= FEW_KEYS_PER_NEIGHBOUR * k:
        clouds = queries.detach().numpy(), keys.detach().numpy()
        return torch.from_numpy(nearest_among_few(*clouds, k))
    tree = KDTree(keys.detach().numpy(), leafsize=32)
    found = tree.query(queries.detach().numpy(), k, workers=workers)[1]
    return torch.from_numpy(found.reshape(len(queries), k))


def nearest_in_any_order(queries: Tensor, keys: Tensor, k: int) -> Indices:
    """The same keys as `nearest`, and sooner where the queries are many."""
    many = len(queries) > TILES_ABOVE_QUERIES and len(keys) > CANDIDATES_PER_NEIGHBOUR * k
    if not many or queries.device.type != "cpu":
        return nearest(queries, keys, k)
    clouds = queries.detach().float().numpy(), keys.detach().float().numpy()
    return torch.from_numpy(nearest_in_tiles(*clouds, k, torch.get_num_threads()))


@torch.no_grad()
def nearest_by_distances(queries: Tensor, keys: Tensor, k: int) -> Indices:
    """The search for GPUs. `cdist` rounds coarsely, so spare candidates are ranked exactly."""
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
    upsampling: Indices  # for each finer point, its nearest points here
    upsampling_weights: Float[Tensor, "finer k"]

    def to(self, device: torch.device) -> "Level":
        return Level(*(part.to(device, non_blocking=True) for part in vars(self).values()))

    def indexed_by(self, dtype: torch.dtype) -> "Level":
        parts = vars(self).values()
        return Level(*(part if part.is_floating_point() else part.to(dtype) for part in parts))


def build_hierarchy(
    points: np.ndarray,
    depth: int,
    stride: int,
    k: int,
    keys: np.ndarray | None = None,
    search: Callable[[Tensor, Tensor, int], Indices] = nearest,
) -> list[Level]:
    """Built once per subject from ED, since a deforming mesh keeps its neighbours.

    With `keys`, only those points are attended to and thinned, and the rest just ask. The
    network then sees the same neighbourhoods on a grid of any size.
    """
    # A regular mesh has equal distances; a fixed nudge makes every search break them alike.
    finer = torch.from_numpy(points + np.random.default_rng(0).normal(0, 1e-4, points.shape))
    usable = torch.from_numpy(np.arange(len(points)) if keys is None else keys)
    nothing = usable[:0]
    levels = [
        Level(usable[search(finer, finer[usable], k)], nothing, nothing, nothing, nothing.float())
    ]
    for _ in range(depth - 1):
        picks = usable[farthest_points(finer[usable].numpy(), max(1, len(usable) // stride))]
        coarse = finer[picks]
        upsampling = search(finer, coarse, 3)
        closeness = 1 / ((coarse[upsampling] - finer[:, None]).norm(dim=-1) + 1e-2)
        weights = (closeness / closeness.sum(dim=1, keepdim=True)).float()
        pooled = usable[search(coarse, finer[usable], k)]
        levels.append(Level(search(coarse, coarse, k), picks, pooled, upsampling, weights))
        finer, usable = coarse, torch.from_numpy(np.arange(len(coarse)))
    return levels


def join_hierarchies(hierarchies: list[list[Level]]) -> list[Level]:
    """One hierarchy over the concatenated points of equally sized clouds."""
    if len(hierarchies) == 1:
        return hierarchies[0]
    joined, finer_size = [], 0
    for levels in zip(*hierarchies, strict=True):
        size = len(levels[0].own)
        offsets = {"own": size, "picks": finer_size, "pooled": finer_size, "upsampling": size}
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
