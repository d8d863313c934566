"""Point Transformer's self-attention encoder-decoder, without batch normalisation."""

from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.paper.networks.attention import Neighbourhood, VectorAttention
from vndm.paper.networks.neighbours import Level

# Brings the offsets between neighbours in normalised coordinates near 1.
OFFSET_GAIN = 4.0
# Pooled at once in inference on a CPU, so that the work stays in cache.
CPU_POOLED_VALUES = 1 << 18


def mlp(*sizes: int, start_at_zero: bool = False) -> nn.Sequential:
    linear = [nn.Linear(*pair) for pair in pairwise(sizes)]
    if start_at_zero:
        nn.init.zeros_(linear[-1].weight)
        nn.init.zeros_(linear[-1].bias)
    return nn.Sequential(*[part for layer in linear for part in (layer, nn.SiLU())][:-1])


def gather_rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).view(*index.shape, -1)


class Block(nn.Module):
    def __init__(self, width: int, shared: int, hidden: int) -> None:
        super().__init__()
        self.before, self.after = nn.Linear(width, width), nn.Linear(width, width)
        self.attention = VectorAttention((width, width, width), width, shared, hidden)

    def forward(self, features: Tensor, near: Neighbourhood) -> Tensor:
        inner = functional.silu(self.before(features))
        return features + self.after(
            functional.silu(inner + self.attention(inner, inner, inner, near))
        )


class Down(nn.Module):
    def __init__(self, finer: int, width: int) -> None:
        super().__init__()
        self.features, self.position = nn.Linear(finer, width), nn.Linear(4, width, bias=False)

    def forward(self, features: Tensor, near: Neighbourhood) -> Tensor:
        table, placing = self.features(features), self.position.weight.T / OFFSET_GAIN

        def pool(part: slice) -> Tensor:
            index, offsets = near.index[part].T, near.offsets[:, part].permute(2, 1, 0)
            pooled = table.index_select(0, index.flatten())
            pooled.addmm_(offsets.flatten(0, 1).to(table.dtype), placing.to(table.dtype))
            pooled = pooled.unflatten(0, index.shape)
            # `max` is slower, but its backward pass is faster.
            return pooled.max(dim=0).values if pooled.requires_grad else pooled.amax(dim=0)

        if table.requires_grad or table.device.type != "cpu":
            return pool(slice(None))
        count, k = near.index.shape
        rows = max(1, CPU_POOLED_VALUES // (k * table.shape[1]))
        return torch.cat([pool(slice(start, start + rows)) for start in range(0, count, rows)])


class Encoder(nn.Module):
    def __init__(self, widths: tuple[int, ...], shared: int, hidden: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, shared, hidden) for width in widths)
        self.downs = nn.ModuleList(Down(*pair) for pair in pairwise(widths))

    def forward(
        self,
        features: Float[Tensor, "point channel"],
        points: Float[Tensor, "point 3"],
        hierarchy: list[Level],
        headings: Tensor | None = None,
    ) -> list[tuple[Tensor, Neighbourhood]]:
        encoded = []
        for depth, (level, block) in enumerate(zip(hierarchy, self.blocks, strict=True)):
            gain = OFFSET_GAIN / 2**depth
            if depth:
                finer, points = points, points[level.picks]
                headings = None if headings is None else headings[level.picks]
                pooled = Neighbourhood.between(points, finer, level.pooled, 2 * gain, headings)
                features = self.downs[depth - 1](features, pooled)
            near = Neighbourhood.between(points, points, level.own, gain, headings)
            features = block(features, near)
            encoded.append((features, near))
        return encoded


class Decoder(nn.Module):
    def __init__(self, widths: tuple[int, ...], shared: int, hidden: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, shared, hidden) for width in widths[:-1])
        self.ups = nn.ModuleList(nn.Linear(coarse, fine) for fine, coarse in pairwise(widths))

    def forward(
        self, encoded: list[tuple[Tensor, Neighbourhood]], hierarchy: list[Level]
    ) -> Tensor:
        features = encoded[-1][0]
        for depth in reversed(range(len(self.blocks))):
            level, (skipped, near) = hierarchy[depth + 1], encoded[depth]
            around = gather_rows(self.ups[depth](features), level.upsampling.T)
            upsampled = torch.sum(around * level.upsampling_weights.T[..., None], dim=0)
            features = self.blocks[depth](skipped + upsampled, near)
        return features
