"""`initialisation: directional`: a cross-attention that starts as a finite-difference stencil.

True motion is apparent motion plus a slide along the wall, so the network needs the wall's slope
and the cues' change along it. From random weights it takes long to find them.
"""

from typing import NamedTuple

import torch

from vndm.paper.networks.attention import VectorAttention


class Falloff(NamedTuple):
    """How fast a group's logit falls with a cue's distance, height above and depth below."""

    distance: float
    above: float
    below: float


# The nearest cues, all of them, those above the point, and those below. Further groups repeat.
GROUPS = (Falloff(4, 0, 0), Falloff(1, 0, 0), Falloff(2, 0, 4), Falloff(2, 4, 0))
# The position encoding's hidden units, before their ReLU, from an offset's (x, y, z, length).
HIDDEN_UNITS = (
    (0, 0, 0, 1),
    (0, 0, 1, 0),
    (0, 0, -1, 0),
    (1, 0, 0, 0),
    (-1, 0, 0, 0),
    (0, 1, 0, 0),
    (0, -1, 0, 0),
)
# Of every eight channels, the first three carry the cue's motion and the rest its offset.
CHANNELS = 8
X, Y, ABOVE, BELOW, DISTANCE = range(3, CHANNELS)
MOTION_GAIN = 1.5
RANDOM_SHARE = 0.1  # of torch's own start, which is kept to break ties


@torch.no_grad()
def start_directional(layer: VectorAttention) -> None:
    units = len(HIDDEN_UNITS)
    layer.delta_in.weight[:units], layer.delta_in.bias[:units] = torch.tensor(HIDDEN_UNITS), 0
    for linear in (layer.phi, layer.psi, layer.alpha, layer.delta_out):
        linear.weight.mul_(RANDOM_SHARE)
        linear.bias.zero_()

    motion, offset = (
        linear.weight.unflatten(0, (-1, CHANNELS)) for linear in (layer.alpha, layer.delta_out)
    )
    motion[:, :3, :3] += MOTION_GAIN * torch.eye(3)
    offset[:, [DISTANCE, ABOVE, BELOW, X, Y], [0, 1, 2, 3, 5]] += 1
    offset[:, [X, Y], [4, 6]] -= 1
    layer.delta_out.bias[DISTANCE::CHANNELS] = -1  # about its mean

    # gamma's first hidden units read these channels, with a bias that keeps their ReLU open.
    layer.gamma_out.weight.normal_(0, 0.2)
    read = [(DISTANCE, 1.5), (ABOVE, 0.5), (BELOW, 0.5)][: layer.groups]
    for unit, (channel, bias) in enumerate(read):
        layer.gamma_in.weight[unit].zero_()[channel::CHANNELS] = 1 / len(offset)
        layer.gamma_in.bias[unit] = bias
        for group in range(layer.groups):
            layer.gamma_out.weight[group, unit] = -GROUPS[group % len(GROUPS)][unit]
