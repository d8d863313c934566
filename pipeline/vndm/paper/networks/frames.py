"""What `from_ed` is given: an ED wall, and where its tags are in one later frame."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from vndm.core.arrays import Wall
from vndm.core.errors import SubjectError
from vndm.geometry.sampling import farthest_points
from vndm.paper.networks.controls import AROUND, RINGS, ControlWall, table_rows
from vndm.paper.networks.cues import Cues
from vndm.paper.networks.lines import TagLines
from vndm.paper.networks.normalisation import Normalisation
from vndm.paper.networks.settings import NetworkSettings
from vndm.tags.observations import Observations

# A line may leave the wall; the field is continued only this far through it.
DEPTH_RANGE = (-0.3, 1.3)


@dataclass(frozen=True)
class TaggedFrames:
    """Frames of any hearts. Padding and unseen tags have no weight."""

    walls: Float[Tensor, "subject 1 ring around 3"]  # the controls at ED, normalised
    scale_mm: Float[Tensor, "subject 3"]
    axes: Float[Tensor, "subject control own xyz"]
    to_material: Float[Tensor, "subject depth control uvw own"]
    features: Float[Tensor, "subject control feature"]
    lines: Float[
        Tensor, "subject tag vertex 4"
    ]  # from the observed tag to each vertex in mm, and w
    rows: Int[Tensor, "subject tag vertex 2"]
    start: Float[Tensor, "subject tag"]
    weight: Float[Tensor, "subject tag"]
    cues: list[Cues]

    def to(self, device: torch.device) -> "TaggedFrames":
        tensors = (getattr(self, field.name) for field in fields(self)[:-1])
        moved: list[Any] = [tensor.to(device, non_blocking=True) for tensor in tensors]
        moved.append([one.to(device) for one in self.cues])
        return TaggedFrames(*moved)


class TaggedHeart:
    """All that the frames of one heart share."""

    def __init__(self, ed: Wall, observations: Observations, settings: NetworkSettings) -> None:
        from_ed = np.flatnonzero(observations.valid[0])
        if not from_ed.size:
            raise SubjectError(
                "No tag is seen in the first frame, which a from_ed network measures from. "
                "Use another model, or none."
            )
        chosen = farthest_points(observations.points[0, from_ed], settings.max_cues)
        self.tags = observations.only(from_ed[chosen])
        self.normalisation = Normalisation.of(ed, settings.extent)
        self.wall, self.lines = ControlWall.of(ed), TagLines.of(ed, self.tags)
        self.rows = table_rows(self.lines.material)

    def frame(self, frame: int) -> tuple[list[np.ndarray], Cues]:
        tags, wall, lines, seen = self.tags, self.wall, self.lines, self.tags.valid[frame]
        pairs = tags.points[[0, frame]]
        cues = self.normalisation.views(pairs[:, seen & tags.is_sax], pairs[:, seen & ~tags.is_sax])
        depth = lines.material[..., 2:].clip(*DEPTH_RANGE)
        arrays = [
            self.normalisation.apply(wall.points_mm).reshape(1, RINGS, AROUND, 3),
            self.normalisation.scale_mm,
            wall.frames,
            wall.to_material,
            wall.features,
            np.concatenate([lines.places_mm - pairs[1, :, None], depth], axis=-1),
            self.rows,
            lines.start.astype(float),
            seen.astype(float),
        ]
        return [a.astype(np.float32) if a.dtype.kind == "f" else a for a in arrays], cues


def join_frames(chosen: list[tuple[TaggedHeart, int]]) -> TaggedFrames:
    arrays, cues = zip(*(heart.frame(frame) for heart, frame in chosen), strict=True)
    tensors: list[Any] = [
        pad_sequence([torch.from_numpy(array) for array in same], batch_first=True)
        for same in zip(*arrays, strict=True)
    ]
    tensors.append(list(cues))
    return TaggedFrames(*tensors)
