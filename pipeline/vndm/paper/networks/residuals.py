"""What the tags still have to say against a displacement field, gathered at its controls."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.paper.networks.controls import AROUND, CONTROLS, TERMS, ControlField, Field, depth_terms
from vndm.paper.networks.frames import TaggedFrames

# Widths of the local fits, in controls: in the controls' own frames, then in the heart's.
OWN_WIDTHS, FIXED_WIDTH = (0.01, 1.0, 2.5), 2.5
FITS = len(OWN_WIDTHS) + 1
FIT_DAMPING = 0.3  # in tags
# A tag counts half if it residuals by this many times the mean, or by OUTLIER_MM if that is more.
OUTLIER_MEANS, OUTLIER_MM = 3.0, 1.5
LEAST_UNIT_MM = 0.05
RESIDUAL_FEATURES = FITS * TERMS * 3 + 9 * 4 + 2


def control_offsets() -> tuple[np.ndarray, np.ndarray]:
    """From each control to each other, in rings and in steps around."""
    ring, place = np.divmod(np.arange(CONTROLS), AROUND)
    return ring - ring[:, None], (place - place[:, None] + AROUND // 2) % AROUND - AROUND // 2


@dataclass(frozen=True)
class TagResiduals:
    fits: Float[Tensor, "subject control fit term own"]  # in units of `unit_mm`
    features: Float[Tensor, "subject control feature"]
    unit_mm: Float[Tensor, " subject"]
    slide: Float[Tensor, "subject tag"]  # where on its line each tag was seen, in vertices


def times(first: Tensor, second: Tensor) -> Tensor:
    """A product of many tiny matrices, for which `@` is slow."""
    product = first[..., :1] * second[..., :1, :]
    for k in range(1, first.shape[-1]):
        product = torch.addcmul(product, first[..., k : k + 1], second[..., k : k + 1, :])
    return product


def adjugate(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The cofactors of 3 x 3 matrices, and their determinants."""
    cofactors = torch.linalg.cross(matrices.roll(-1, -2), matrices.roll(1, -2))
    return cofactors, (cofactors[..., 0, :] * matrices[..., 0, :]).sum(dim=-1)


class ResidualFits(nn.Module):
    """Local fits to the tags' residuals across their deformed lines. Nothing here is learned."""

    kernels: Tensor

    def __init__(self, field: ControlField) -> None:
        super().__init__()
        self.field = field
        squared = np.square(control_offsets()).sum(axis=0)
        kernels = np.exp(-squared / (2 * np.square([*OWN_WIDTHS, FIXED_WIDTH]))[:, None, None])
        kernels[kernels < 1e-6] = 0  # subnormal numbers are slow
        self.register_buffer("kernels", torch.from_numpy(kernels).float(), persistent=False)

    def residuals(self, field: Field, frames: TaggedFrames, slide: Tensor) -> tuple[Tensor, ...]:
        """Each tag's residual, its line's direction, its new slide, its weights and terms."""
        low = slide.floor().clamp(0, frames.lines.shape[2] - 2)
        ends = (low.long()[..., None] + torch.arange(2, device=low.device))[..., None]
        vertices = frames.lines.gather(2, ends.expand(-1, -1, -1, 4))
        weights = self.field.weights(frames.rows.gather(2, ends.expand(-1, -1, -1, 2)))
        terms = depth_terms(vertices[..., 3])
        by_term = (weights.flatten(1, 2) @ field.flatten(2)).view(*terms.shape, 3)
        first, last = (vertices[..., :3] + times(terms[..., None, :], by_term)[..., 0, :]).unbind(2)
        length = (last - first).norm(dim=-1, keepdim=True).clamp(min=1e-3)
        direction = (last - first) / length
        along = -(first * direction).sum(dim=-1, keepdim=True)
        share = (along / length).clamp(-4, 5)
        nearer = share.clamp(0, 1)
        return (
            -first - along * direction,
            direction,
            low + share[..., 0],
            weights[:, :, 0].lerp(weights[:, :, 1], nearer),
            terms[:, :, 0].lerp(terms[:, :, 1], nearer),
        )

    def forward(self, field: Field, frames: TaggedFrames, slide: Tensor) -> TagResiduals:
        residual, direction, slide, weights, terms = self.residuals(field, frames, slide)
        lengths, seen = residual.norm(dim=-1), frames.weight
        mean = (lengths * seen).sum(dim=1) / seen.sum(dim=1).clamp(min=1)
        limit = (OUTLIER_MEANS * mean).clamp(min=OUTLIER_MM)
        trust, unit_mm = seen / (1 + (lengths / limit[:, None]) ** 4), mean + LEAST_UNIT_MM
        across = (
            torch.eye(3, device=residual.device) - direction[..., None] * direction[..., None, :]
        )
        gradients = terms[..., None] * (residual / unit_mm[:, None, None])[:, :, None]
        told = torch.cat([gradients, across, across * terms[..., 1, None, None]], dim=2)
        sums = weights.mT @ (told.flatten(2) * trust[..., None])
        fits, features = self._fit(sums, frames.axes)
        sizes = torch.stack([unit_mm.log(), (seen.sum(dim=1) / 400 + 0.1).log()], dim=1)
        features = torch.cat([features, sizes[:, None].expand(-1, CONTROLS, -1)], dim=2)
        return TagResiduals(fits, features, unit_mm, slide)

    def _fit(self, sums: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
        """Weighted least squares around each control, at several widths."""
        both = torch.stack([sums, self.kernels[-1] @ sums], dim=2).unflatten(3, (3, 3, 3))
        turned = times(both, axes.mT[:, :, None, None])
        turned[:, :, :, 1:] = times(axes[:, :, None, None], turned[:, :, :, 1:])
        own = turned[:, :, 0]
        wider = (self.kernels[1:-1] @ own.flatten(2)[:, None]).transpose(1, 2)
        local = torch.cat([turned[:, :, :1], wider.unflatten(3, (3, 3, 3)), turned[:, :, 1:]], 2)
        gradient, information, lopsided = local.unbind(3)
        damped = information + FIT_DAMPING * torch.eye(3, device=sums.device)
        cofactors, determinant = adjugate(damped)
        inverse = cofactors / determinant[..., None, None]
        fits = times(gradient, inverse)
        variance = (FIT_DAMPING * inverse[:, :, :2]).flatten(2)
        leaning = times(lopsided[:, :, :2], inverse[:, :, :2]).flatten(2)
        features = [3 * fits.flatten(2), 3 * functional.softsign(3 * variance), 2 * leaning]
        return fits, torch.cat(features, dim=2)
