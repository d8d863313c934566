"""The network that predicts a two-layer vNDM (Eq. 1-4) from sparse contours."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from vndm.geometry.primitive import primitive, rotate
from vndm.networks.backbone import Encoder, mlp
from vndm.networks.flow import ConditionalFlow
from vndm.networks.neighbours import Level

KNOTS = 8
CODE_WIDTH = 64


class ShapeFreedom(IntEnum):
    """The marginal spaces, in the order in which training opens them."""

    TRANSLATION = 0
    SCALE = 1
    ROTATION = 2
    A3 = 3
    OFFSETS = 4
    A1_A2 = 5
    FLOW = 6


@dataclass(frozen=True)
class Shape:
    walls: Float[Tensor, "layer u v 3"]
    local: Float[Tensor, "layer u v 3"]
    poses: Float[Tensor, "layer 5"]  # centre and tilt
    functions: Float[Tensor, "layer 5 knot"]  # a1, a2, a3, e_x, e_y


class ShapeNetwork(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.depth = len(widths)
        self.embed = nn.Linear(4, widths[0])
        self.encoder = Encoder(widths, shared=8, hidden=8)
        self.to_codes = mlp(2 * widths[-1], 2 * CODE_WIDTH, 2 * CODE_WIDTH)
        self.head = mlp(CODE_WIDTH, CODE_WIDTH, 6 + 5 * KNOTS, start_at_zero=True)
        self.flows = nn.ModuleList(ConditionalFlow(CODE_WIDTH, 32, "rk4") for _ in range(2))

    def forward(
        self,
        contours: Float[Tensor, "layer point 3"],
        hierarchy: list[Level],
        grid: tuple[int, int],
        freedom: ShapeFreedom = ShapeFreedom.FLOW,
    ) -> Shape:
        side = contours.new_tensor([-1.0, 1.0]).view(2, 1, 1)
        labelled = torch.cat([contours, side.expand(2, contours.shape[1], 1)], dim=2).flatten(0, 1)
        features = self.encoder(self.embed(labelled), labelled[:, :3], hierarchy)[-1][0]
        codes = self.to_codes(torch.cat([features.mean(dim=0), features.amax(dim=0)])).view(2, -1)
        per_function = [ShapeFreedom.A1_A2] * 2 + [ShapeFreedom.A3] + [ShapeFreedom.OFFSETS] * 2
        opens = [ShapeFreedom.TRANSLATION] * 3 + [ShapeFreedom.ROTATION] * 2 + [ShapeFreedom.SCALE]
        opens += [space for space in per_function for _ in range(KNOTS)]
        values = self.head(codes) * codes.new_tensor([freedom >= space for space in opens])
        centre, tilt, scale, functions = values.split([3, 2, 1, 5 * KNOTS], dim=1)
        functions = functions.view(2, 5, KNOTS)
        along_u = functional.interpolate(functions, grid[0], mode="linear", align_corners=True).mT
        # The start is a typical ventricle; the sigmoid keeps the aspect ratios within (0, 1).
        aspects = torch.sigmoid(along_u[..., :3] + along_u.new_tensor([-0.3, -0.3, 1.5]))
        axes = (1.5 + 0.15 * side) * scale.exp()[:, None] * aspects
        surfaces = flowed = primitive(axes, along_u[..., 3:], grid[1])
        if freedom >= ShapeFreedom.FLOW:
            for block in self.flows:
                flowed = block(flowed, codes[:, None, None])
        # No spin about z: distances cannot tell it, and it would be a false twist.
        quaternion = functional.pad(functional.pad(tilt, (1, 0), value=1.0), (0, 1))
        placed = rotate(flowed, functional.normalize(quaternion, dim=1)[:, None, None])
        return Shape(placed + centre[:, None, None], flowed - surfaces, values[:, :5], functions)
