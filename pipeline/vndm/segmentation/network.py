"""A small U-Net over the slices of a stack, whose coarse levels also see neighbouring slices."""

import io
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.core.files import write_bytes

WEIGHTS = Path(__file__).with_name("weights.npz")
CLASSES = 4  # background, cavity, wall, RV
WIDTHS = (24, 48, 64, 96)  # at 1/2 to 1/16 of the image's size


def convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


class Neighbours(nn.Module):
    """Adds what the two adjacent slices show, in a way that ignores the order of the slices."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = convolution(2 * width, width, 1)

    def forward(self, features: Tensor, slices: int) -> Tensor:
        stacks = features.permute(0, 2, 3, 1).unflatten(0, (-1, slices))
        padded = functional.pad(stacks, (0, 0, 0, 0, 0, 0, 1, 1))
        before, after = padded[:, :-2], padded[:, 2:]
        both = torch.cat([before + after, (before - after).abs()], dim=-1)
        return features + self.mix(both.flatten(0, 1).permute(0, 3, 1, 2))


class Network(nn.Module):
    def __init__(self, channels: int = 1) -> None:
        super().__init__()
        first, steps = WIDTHS[0], list(pairwise(WIDTHS))
        self.stem = nn.Sequential(convolution(channels, first, 4, 2), convolution(first, first))
        self.downs = nn.ModuleList(convolution(fine, coarse, 3, 2) for fine, coarse in steps)
        self.neighbours = nn.ModuleList(Neighbours(width) for width in WIDTHS[2:])
        self.encoders = nn.ModuleList(convolution(width, width) for width in WIDTHS[1:])
        self.ups = nn.ModuleList(convolution(coarse, fine, 1) for fine, coarse in steps)
        self.decoders = nn.ModuleList(convolution(width, width) for width in WIDTHS[:-1])
        # Four pixels for each of the finest level's, which is far cheaper than one more level.
        self.head = nn.Sequential(
            convolution(first, first), nn.Conv2d(first, 4 * CLASSES, 1), nn.PixelShuffle(2)
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(
        self, stacks: Float[Tensor, "stack slice *channel row column"]
    ) -> Float[Tensor, "stack slice class row column"]:
        """Logits. Rows and columns must be multiples of 16."""
        slices = stacks.shape[1]
        features = self.stem(stacks.reshape(len(stacks) * slices, -1, *stacks.shape[-2:]))
        skips = []
        for level, (down, encoder) in enumerate(zip(self.downs, self.encoders, strict=True)):
            skips.append(features)
            features = down(features)
            if level > 0:
                features = self.neighbours[level - 1](features, slices)
            features = features + encoder(features)
        for up, decoder in zip(self.ups[::-1], self.decoders[::-1], strict=True):
            features = decoder(skips.pop() + functional.interpolate(up(features), scale_factor=2.0))
        return self.head(features).unflatten(0, (-1, slices))


def save_weights(network: Network, path: Path) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **{name: value.numpy() for name, value in network.state_dict().items()})
    write_bytes(path, buffer.getvalue())


def load_network(path: Path = WEIGHTS) -> Network:
    with np.load(path, allow_pickle=False) as stored:
        network = Network(channels=stored["stem.0.0.weight"].shape[1])
        network.load_state_dict({name: torch.from_numpy(stored[name]) for name in stored})
    return network.eval().requires_grad_(False)
