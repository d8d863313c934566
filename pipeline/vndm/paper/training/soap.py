"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of the gradients' covariances.

For a weight matrix with gradient G, let L and R be running sums of G G' and G' G, and Q_L and Q_R
their eigenvectors. The step is Q_L A(Q_L' G Q_R) Q_R', where A is Adam's step.
"""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

MOMENTUM, VARIANCE_DECAY = 0.95, 0.99
STEPS_PER_BASIS = 10  # and every step until then
# The bases cost the cube of a matrix's width, so wider matrices take Adam's own step.
WIDEST = 64
# Just after a basis has turned, a component's variance can be far too small for its momentum.
LARGEST_STEP = 2.0

Matrices = Float[Tensor, "matrix row column"]


@dataclass
class Moments:
    """The state for all matrices of one shape, which are stepped together."""

    momentum: Matrices
    variance: Matrices  # in the eigenbasis
    left: Float[Tensor, "matrix row row"]
    right: Float[Tensor, "matrix column column"]
    left_basis: Float[Tensor, "matrix row row"]
    right_basis: Float[Tensor, "matrix column column"]

    @classmethod
    def before(cls, weights: Matrices) -> "Moments":
        count, *sides = weights.shape
        left, right = (torch.eye(n, device=weights.device).repeat(count, 1, 1) for n in sides)
        return cls(0 * weights, 0 * weights, 0 * left, 0 * right, left, right)

    def direction(self, gradients: Matrices, renew_bases: bool) -> Matrices:
        """Take in the gradients, and return the step, without Adam's correction for the start."""
        self.momentum.lerp_(gradients, 1 - MOMENTUM)
        self.left.baddbmm_(gradients, gradients.mT, beta=VARIANCE_DECAY)
        self.right.baddbmm_(gradients.mT, gradients, beta=VARIANCE_DECAY)
        if renew_bases:
            self.left_basis, rows = power_step(self.left, self.left_basis)
            self.right_basis, columns = power_step(self.right, self.right_basis)
            by_row = self.variance.take_along_dim(rows[:, :, None], dim=1)
            self.variance = by_row.take_along_dim(columns[:, None], dim=2)
        left, right = self.left_basis, self.right_basis
        self.variance.lerp_((left.mT @ gradients @ right).square_(), 1 - VARIANCE_DECAY)
        step = (left.mT @ self.momentum @ right).div_(self.variance.sqrt().add_(1e-10))
        return left @ step.clamp_(-LARGEST_STEP, LARGEST_STEP) @ right.mT


def power_step(covariances: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal columns nearer to the eigenvectors, largest first, and each one's old index."""
    traces = covariances.diagonal(dim1=1, dim2=2).sum(dim=1)[:, None, None]
    # The small share of the old basis keeps directions that no gradient has had.
    images = covariances @ bases / (traces + 1e-20) + 1e-7 * bases
    order = (bases * images).sum(dim=1).argsort(dim=1, descending=True, stable=True)
    ordered = images.take_along_dim(order[:, None], dim=2)
    return torch.linalg.qr(ordered.double()).Q.float(), order


class Soap:
    def __init__(self, network: nn.Module) -> None:
        weights = list(network.parameters())
        for_adam = [{"params": [w for w in weights if w.ndim != 2], "gain": 1.0}]
        self.groups: list[list[Tensor]] = []
        for shape in dict.fromkeys(w.shape for w in weights if w.ndim == 2):
            group: list[Tensor] = [w for w in weights if w.shape == shape]
            if max(shape) <= WIDEST:
                self.groups.append(group)
            else:  # Adam's step has nearly rank one, so its effect grows with the inputs
                for_adam.append({"params": group, "gain": 2 * shape[1] ** -0.5})
        self.adam = torch.optim.Adam(for_adam, betas=(0.9, VARIANCE_DECAY), fused=True)
        self.moments = [Moments.before(torch.stack(group).detach()) for group in self.groups]
        self.steps = 0

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        for settings in self.adam.param_groups:
            settings["lr"] = learning_rate * settings["gain"]
        self.adam.step()
        self.steps += 1
        renew = self.steps < STEPS_PER_BASIS or self.steps % STEPS_PER_BASIS == 0
        rate = learning_rate * (1 - VARIANCE_DECAY**self.steps) ** 0.5 / (1 - MOMENTUM**self.steps)
        for group, moments in zip(self.groups, self.moments, strict=True):
            # A head that is closed or ablated has no gradient.
            gradients = torch.stack([0 * w if w.grad is None else w.grad for w in group])
            for weight, change in zip(group, moments.direction(gradients, renew), strict=True):
                weight.sub_(change, alpha=rate)

    def state_dict(self) -> dict[str, Any]:
        moments = [vars(one) for one in self.moments]
        return {"adam": self.adam.state_dict(), "moments": moments, "steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.adam.load_state_dict(state["adam"])
        self.moments = [
            Moments(**{name: value.to(group[0].device) for name, value in stored.items()})
            for group, stored in zip(self.groups, state["moments"], strict=True)
        ]
        self.steps = state["steps"]
