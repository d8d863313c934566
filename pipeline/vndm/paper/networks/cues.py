"""Cross-attention from material points to the apparent motion cues of one view."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.paper.networks.attention import Neighbourhood, VectorAttention
from vndm.paper.networks.backbone import OFFSET_GAIN
from vndm.paper.networks.directional import start_directional
from vndm.paper.networks.neighbours import Indices, nearest_in_any_order
from vndm.paper.networks.settings import NetworkSettings

# A typical step between frames, in normalised coordinates.
TYPICAL_STEP = 0.03
# How many times faster the last group's attention falls with distance than the first's.
SHARPEST = 8.0

# S(t) and S(t + 1) of one view.
Pairs = Float[Tensor, "2 cue 3"]


@dataclass(frozen=True)
class Cues:
    """The apparent motion A(t, t + 1) of one subject."""

    sax: Pairs
    lax: Pairs
    # For SAX and LAX, each point's nearest cues, where a loader has searched ahead.
    nearest: tuple[Indices, Indices] | None = None

    def to(self, device: torch.device) -> "Cues":
        def moved(sax: Tensor, lax: Tensor) -> tuple[Tensor, Tensor]:
            return sax.to(device, non_blocking=True), lax.to(device, non_blocking=True)

        return Cues(*moved(self.sax, self.lax), self.nearest and moved(*self.nearest))

    def searched_from(self, points: Float[Tensor, "point 3"], k: int) -> "Cues":
        views = map(_or_stand_in, (self.sax, self.lax))
        sax, lax = (nearest_in_any_order(points, pairs[0], k) for pairs in views)
        return Cues(self.sax, self.lax, (sax, lax))


def _or_stand_in(pairs: Pairs) -> Pairs:
    return pairs if pairs.shape[1] else pairs.new_zeros(2, 1, 3)


def used_motion(pairs: Pairs, sax: bool, settings: NetworkSettings) -> Tensor:
    """The cues' values; with separated views (A4), x and y from SAX and z from LAX."""
    values = pairs[1] if settings.cue_values == "absolute" else pairs[1] - pairs[0]
    if settings.mixed_views:
        return values
    return values * ((torch.arange(3, device=values.device) < 2) == sax)


def step_size(cues: Cues, settings: NetworkSettings) -> Tensor:
    """The mean length of the cues. Inputs are divided by it and outputs multiplied."""
    if settings.cue_values == "absolute":
        return cues.sax.new_full((), TYPICAL_STEP)
    moves = torch.cat(
        [used_motion(cues.sax, True, settings), used_motion(cues.lax, False, settings)]
    )
    return moves.norm(dim=1).sum() / max(len(moves), 1) + 1e-6


def turn(vectors: Tensor, headings: Tensor, sign: int) -> Tensor:
    """Radial and tangential components from x and y (sign -1), or back (+1)."""
    x, y, z = vectors.unbind(-1)
    cos, sin = headings[..., 0], sign * headings[..., 1]
    return torch.stack([cos * x - sin * y, sin * x + cos * y, z], dim=-1)


def value_width(settings: NetworkSettings) -> int:
    """A cue's x, y and z, and with wall features its radial and tangential parts."""
    return 5 if settings.wall_features else 3


class ViewAttention(nn.Module):
    def __init__(self, query_width: int, sax: bool, settings: NetworkSettings) -> None:
        super().__init__()
        self.sax, self.settings = sax, settings
        inputs = (query_width, 3, value_width(settings))
        self.attention = VectorAttention(
            inputs, settings.widths[0], settings.shared_channels, settings.position_width
        )
        if settings.initialisation == "directional":
            start_directional(self.attention)
        if settings.has_gate:  # the groups start as interpolations of different reach
            sharpness = torch.logspace(0, 1, self.attention.groups, SHARPEST)
            self.attention.gamma_out.weight.data *= sharpness[:, None]

    def forward(
        self,
        points: Float[Tensor, "subject point 3"],
        queries: Tensor,
        headings: Tensor | None,
        cues: list[Cues],
        sizes: Tensor,
    ) -> tuple[Tensor, Tensor | None]:
        """The hints, and for a gate the averaged cues."""
        views = [one.sax if self.sax else one.lax for one in cues]
        # A view with no cue gets a stand-in, whose output is zeroed below.
        seen = [pairs.shape[1] > 0 for pairs in views]
        views = [_or_stand_in(pairs) for pairs in views]
        keys = torch.cat([pairs[0] for pairs in views])
        values = torch.cat([self._values(p, size) for p, size in zip(views, sizes, strict=True)])
        index, real = self._search(points, views, cues)
        near = Neighbourhood.between(points.flatten(0, 1), keys, index, OFFSET_GAIN, headings, real)
        if self.settings.has_gate:
            hints, averages = self.attention.with_averages(queries, keys, values, near)
        else:
            hints, averages = self.attention(queries, keys, values, near), None
        if not all(seen):
            by_subject = zip(hints.chunk(len(cues)), seen, strict=True)
            hints = torch.cat([own * any_ for own, any_ in by_subject])
        return hints, averages

    def _values(self, pairs: Pairs, size: Tensor) -> Tensor:
        values = used_motion(pairs, self.sax, self.settings)
        if self.settings.cue_values == "displacement":
            values = values / size
        if not self.settings.wall_features:
            return values
        headings = functional.normalize(pairs[0, :, :2], dim=1, eps=0.1)
        return torch.cat([values, turn(values, headings, -1)[:, :2]], dim=1)

    def _search(
        self, points: Tensor, views: list[Pairs], cues: list[Cues]
    ) -> tuple[Tensor, Tensor | None]:
        found, first = [], 0
        for cloud, pairs, one in zip(points, views, cues, strict=True):
            if one.nearest:
                index = one.nearest[0 if self.sax else 1]
            else:
                index = nearest_in_any_order(cloud, pairs[0], self.settings.cue_neighbours)
            found.append(index + first if first else index)
            first += pairs.shape[1]
        if len(found) == 1:
            return found[0], None
        k = max(index.shape[1] for index in found)
        if all(index.shape[1] == k for index in found):
            return torch.cat(found), None
        padded = torch.cat([functional.pad(i, (0, k - i.shape[1]), value=-1) for i in found])
        return padded.clamp(min=0), padded >= 0
