"""The shape primitive of Eq. 1-3, in torch so that networks can be trained through it."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from vndm.geometry.ellipsoid import U_APEX, U_BASE


def ellipsoid(axes: Float[Tensor, "*batch u 3"], around: int) -> Float[Tensor, "*batch u v 3"]:
    """Eq. 2, where `axes` holds a0 * (a1, a2, a3) per ring. Rings start at mid-septum (-y)."""
    u = torch.linspace(U_APEX, U_BASE, axes.shape[-2], dtype=axes.dtype, device=axes.device)
    v = torch.arange(around, dtype=axes.dtype, device=axes.device) * 2 * math.pi / around
    u, v = torch.meshgrid(u, v - math.pi / 2, indexing="ij")
    radius = u.cos().clamp(min=0)
    return axes[..., None, :] * torch.stack([radius * v.cos(), radius * v.sin(), u.sin()], dim=-1)


def twist(points: Float[Tensor, "*batch 3"], tau: Tensor) -> Float[Tensor, "*batch 3"]:
    """The rotation of Eq. 3, by `tau` radians about +z."""
    x, y, z = points.unbind(-1)
    cos, sin = tau.cos(), tau.sin()
    return torch.stack([x * cos - y * sin, x * sin + y * cos, z], dim=-1)


def primitive(
    axes: Float[Tensor, "*batch u 3"], offsets: Float[Tensor, "*batch u 2"], around: int
) -> Float[Tensor, "*batch u v 3"]:
    """Eq. 3 with no twist, as the paper fits it: the ellipsoid moved by the axis offsets."""
    return ellipsoid(axes, around) + torch.nn.functional.pad(offsets, (0, 1))[..., None, :]


def rotate(points: Float[Tensor, "*batch 3"], quaternion: Tensor) -> Float[Tensor, "*batch 3"]:
    """R of Eq. 1, from a unit quaternion (w, x, y, z)."""
    real, axis = quaternion[..., :1], quaternion[..., 1:].expand_as(points)
    return points + 2 * torch.linalg.cross(axis, torch.linalg.cross(axis, points) + real * points)
