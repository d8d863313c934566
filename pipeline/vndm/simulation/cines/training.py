"""Train the segmentation network on drawn stacks, each seen once. Run again to resume.

python -m vndm.simulation.cines.training pipeline/vndm/segmentation/weights.npz
"""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import typer
from torch import Tensor
from tqdm import trange

from vndm.core.files import digest, write_bytes
from vndm.core.process import tune_memory
from vndm.segmentation import contrast
from vndm.segmentation import network as architecture
from vndm.simulation.cines.stacks import drawn_stack

STEPS = 8000
STACKS, SLICES, PIXELS = 4, 4, 96
KERNEL_RATE, OTHER_RATE, MOMENTUM, DECAY = 0.02, 0.004, 0.9, 0.02
WARM_UP_STEPS, STEPS_PER_CHECKPOINT = 30, 100


def batch(seed: int, step: int) -> tuple[Tensor, Tensor]:
    random = np.random.default_rng([seed, step])
    images, shares = zip(*(drawn_stack(random, SLICES, PIXELS) for _ in range(STACKS)), strict=True)
    normalised = np.stack([contrast.normalised(stack) for stack in images])
    return torch.from_numpy(normalised), torch.from_numpy(np.stack(shares))


def loss_of(logits: Tensor, shares: Tensor) -> Tensor:
    """Cross-entropy and soft Dice, in which the RV counts half."""
    logs = logits.log_softmax(dim=2)
    found, pixels = logs.exp(), (0, 1, 3, 4)
    misfit = (found - shares).square().sum(pixels) / ((found**2 + shares**2).sum(pixels) + 100)
    return -2 * (shares * logs).sum(dim=2).mean() + misfit @ torch.tensor([0, 0.4, 0.4, 0.2])


def orthogonalised(update: Tensor) -> Tensor:
    """Muon's Newton-Schulz iteration, which brings every singular value near 1."""
    matrix = update.flatten(1) / (update.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix.view(update.shape)


def train(out: Path, steps: int = STEPS, seed: int = 0) -> None:
    """Write the weights to OUT, an .npz file."""
    optimise(1, lambda step: batch(seed, step), out, steps, seed)


def optimise(
    channels: int,
    batch_at: Callable[[int], tuple[Tensor, Tensor]],
    out: Path,
    steps: int,
    seed: int,
) -> None:
    """Train a network on each step's images and labels, and write its weights to `out`."""
    torch.manual_seed(seed)
    network = architecture.Network(channels)
    kernels = [p for p in network.parameters() if p.ndim == 4][1:-1]
    others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
    adam = torch.optim.Adam(others, betas=(MOMENTUM, 0.99))
    momenta, first = [torch.zeros_like(kernel) for kernel in kernels], 0

    code = sorted(Path(__file__).parent.glob("*.py"))
    code += [Path(architecture.__file__), Path(contrast.__file__)]
    checkpoint = out.with_name(f".{out.stem}-{digest(*code, f'{steps} {seed}')}.pt")
    if checkpoint.exists():
        first, weights, moments, momenta = torch.load(checkpoint, weights_only=True)
        network.load_state_dict(weights)
        adam.load_state_dict(moments)

    progress = trange(first, steps, initial=first, total=steps, mininterval=5)
    for step in progress:
        images, shares = batch_at(step)
        loss = loss_of(network(images), shares)
        network.zero_grad()
        loss.backward()
        pace = min((step + 1) / WARM_UP_STEPS, 1, (1 - step / steps) / 0.8)
        adam.param_groups[0]["lr"] = OTHER_RATE * pace
        adam.step()
        with torch.no_grad():
            for kernel, momentum in zip(kernels, momenta, strict=True):
                assert kernel.grad is not None
                momentum.mul_(MOMENTUM).add_(kernel.grad)
                update = orthogonalised(kernel.grad + MOMENTUM * momentum)
                kernel.sub_(KERNEL_RATE * pace * (update + DECAY * kernel))
        progress.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
        if (step + 1) % STEPS_PER_CHECKPOINT == 0:
            buffer = io.BytesIO()
            torch.save((step + 1, network.state_dict(), adam.state_dict(), momenta), buffer)
            write_bytes(checkpoint, buffer.getvalue())
    architecture.save_weights(network, out)
    checkpoint.unlink(missing_ok=True)


if __name__ == "__main__":
    tune_memory()
    torch.set_num_threads(1)  # the same seed then gives the same weights
    typer.run(train)
