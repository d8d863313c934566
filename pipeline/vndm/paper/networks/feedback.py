"""Beyond the paper: the apparent motion that a first answer leaves unexplained, as new cues."""

import numpy as np

from vndm.core.arrays import Wall, dot
from vndm.geometry.locate import locate
from vndm.geometry.mesh import wall_at
from vndm.tags.observations import Observations

# A line that grazes its plane crosses it at no reliable place.
LEAST_COSINE = 0.3
# Newton's method has not found a crossing if it would still move this far.
SETTLED_MM = 0.5
NEWTON_STEPS = 2
LONGEST_NEWTON_STEP = 0.2


class Feedback:
    """Uses what the first pass had: the wall at t, and the cues from t to t + 1."""

    def __init__(self, wall: Wall, observations: Observations, step: int) -> None:
        active = observations.active[step]
        before, self.seen = observations.points[step : step + 2, active]
        self.sax, self.on_mesh_lines = observations.is_sax[active], observations.on_mesh_lines
        self.normals = observations.normals[observations.plane[active]]
        self.material = locate(wall, before)[0]
        self.residual = before - wall_at(wall, self.material)

    def cues(self, moved: Wall) -> tuple[np.ndarray, np.ndarray]:
        """For SAX and LAX, pairs (2, cue, 3): where `moved` puts a tag, and where it was seen."""
        material, axis = self.material.copy(), np.where(self.sax, 0, 1)
        for _ in range(NEWTON_STEPS if self.on_mesh_lines else 1):
            carried, line = wall_at(moved, material) + self.residual, self.normals
            if self.on_mesh_lines:
                along_u, along_v = wall_at(moved, material, 0), wall_at(moved, material, 1)
                line = np.where(self.sax[:, None], along_u, along_v)
            slope = dot(self.normals, line)
            slide = dot(self.normals, self.seen - carried) * slope / (slope**2 + 1e-6)
            material[np.arange(len(axis)), axis] += slide.clip(
                -LONGEST_NEWTON_STEP, LONGEST_NEWTON_STEP
            )
        length = np.linalg.norm(line, axis=1)
        sound = np.abs(slope) > LEAST_COSINE * length
        if self.on_mesh_lines:
            sound &= np.abs(slide) * length < SETTLED_MM
        pairs = np.stack([carried + slide[:, None] * line, self.seen])
        return pairs[:, sound & self.sax], pairs[:, sound & ~self.sax]
