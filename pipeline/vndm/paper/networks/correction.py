"""The learned round that corrects a displacement field from what it leaves unexplained."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.paper.networks.controls import AROUND, CONTROLS, RINGS, TERMS
from vndm.paper.networks.residuals import FITS, control_offsets

GROUPS = 8
KERNEL_WIDTHS = (0.8, 0.8, 1.0, 1.0, 1.5, 1.5, 3.0, 8.0)  # in controls, one per group
# Kernels are of order 1, ten times the other weights, so they learn that much faster.
KERNEL_GAIN = 10.0
BLOCKS = 2

Codes = Float[Tensor, "subject control channel"]


def bounded(codes: Codes) -> Codes:
    """Linear while small, which a layer norm is not."""
    return codes * (1 + codes.square().mean(dim=-1, keepdim=True)).rsqrt()


class Mixing(nn.Module):
    """Signed sums over all controls, the same all round a ring, then a gated layer."""

    envelope: Tensor
    entry: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        rings, around = control_offsets()
        widths = np.array(KERNEL_WIDTHS)[:, None, None]
        envelope = np.exp(-(rings**2 + around**2) / (2 * widths**2))
        envelope *= (envelope > 1e-4) * KERNEL_GAIN / envelope.sum(axis=2, keepdims=True)
        ring = np.arange(CONTROLS) // AROUND
        entry = (ring[:, None] * RINGS + ring) * AROUND + around % AROUND
        self.register_buffer("envelope", torch.from_numpy(envelope).float(), persistent=False)
        self.register_buffer("entry", torch.from_numpy(entry.ravel()), persistent=False)
        start = np.ones((GROUPS, RINGS * RINGS * AROUND))
        start[0, entry], start[1, entry] = 2 * rings, 2 * around  # two begin as derivatives
        self.table = nn.Parameter(torch.from_numpy(start / KERNEL_GAIN).float())
        self.before, self.inner = (
            nn.Linear(width, width, bias=False),
            nn.Linear(2 * width, 2 * width),
        )
        self.after = nn.Linear(width, width, bias=False)

    def kernels(self) -> Float[Tensor, "group control control"]:
        entries = self.table.gather(1, self.entry.expand(GROUPS, -1))
        return entries.view_as(self.envelope) * self.envelope

    def forward(self, codes: Codes, kernels: Tensor) -> Codes:
        own = bounded(codes)
        grouped = self.before(own).unflatten(2, (GROUPS, -1)).permute(2, 1, 0, 3)
        mixed = (kernels @ grouped.flatten(2)).view_as(grouped).permute(2, 1, 0, 3).flatten(2)
        gate, value = self.inner(torch.cat([own, mixed], dim=2)).chunk(2, dim=2)
        return codes + self.after(functional.silu(gate + 1) * value)


class Correction(nn.Module):
    """All rounds share these weights. It starts by changing nothing."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.read = nn.Linear(inputs, width, bias=False)
        self.blocks = nn.ModuleList(Mixing(width) for _ in range(BLOCKS))
        self.head = nn.Linear(width, (FITS + 1) * TERMS * 3)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def matrices(self) -> list[Tensor]:
        """The weights of the hidden layers."""
        layers = [self.read, *self.blocks.modules()]
        return [layer.weight for layer in layers if isinstance(layer, nn.Linear)]

    def kernels(self) -> list[Tensor]:
        return [block.kernels() for block in self.blocks if isinstance(block, Mixing)]

    def forward(
        self, codes: Codes, inputs: Tensor, fits: Tensor, kernels: list[Tensor]
    ) -> tuple[Codes, Float[Tensor, "subject control term own"]]:
        codes = codes + self.read(inputs)
        for block, own in zip(self.blocks, kernels, strict=True):
            codes = block(codes, own)
        codes = bounded(codes)
        answer = self.head(codes).float().unflatten(2, (FITS + 1, TERMS, 3))
        return codes, answer[:, :, 0] + (answer[:, :, 1:] * fits).sum(dim=2)
