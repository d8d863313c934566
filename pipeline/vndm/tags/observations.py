"""Tag tracks on fixed planes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from vndm.core.arrays import Points
from vndm.core.records import open_record


@dataclass(frozen=True)
class Observations:
    """What an acquisition tells. It holds no material coordinates, and so no correspondence."""

    points: Float[np.ndarray, "frame tag 3"]  # zero where not valid
    valid: Bool[np.ndarray, "frame tag"]
    active: Bool[np.ndarray, "step tag"]  # the pairs that serve as cues from a frame to the next
    plane: Int[np.ndarray, " tag"]
    normals: Float[np.ndarray, "plane 3"]
    plane_is_sax: Bool[np.ndarray, " plane"]
    # The material line of a tag: the mesh line through it, or the plane's normal at ED.
    on_mesh_lines: bool
    # Since the tags were laid down; NaN where a plane lacks the frame. Without times, frame 0 is
    # that moment, and frames are evenly spaced and alike on all planes.
    times_ms: Float[np.ndarray, "frame plane"] | None = None

    @property
    def frames(self) -> int:
        return len(self.points)

    @property
    def is_sax(self) -> Bool[np.ndarray, " tag"]:
        return self.plane_is_sax[self.plane]

    def cues(self, step: int, sax: bool) -> tuple[Points, Points]:
        """S(t) and S(t + 1) of one view."""
        chosen = self.active[step] & (self.is_sax == sax)
        return self.points[step, chosen], self.points[step + 1, chosen]

    def first_seen(self) -> Points:
        return self.points[self.valid.argmax(axis=0), np.arange(len(self.plane))]

    def only(self, tags: np.ndarray) -> "Observations":
        per_frame = {name: getattr(self, name)[:, tags] for name in ("points", "valid", "active")}
        return replace(self, plane=self.plane[tags], **per_frame)


def consecutive(valid: np.ndarray) -> np.ndarray:
    return valid[:-1] & valid[1:]


def observation_record(observations: Observations, material: np.ndarray) -> dict[str, Any]:
    known = {name: value for name, value in vars(observations).items() if value is not None}
    return known | {"material": material}


def read_observations(path: Path, frames: range | None = None) -> Observations:
    """Read all frames or only some. The recorded material coordinates are never read."""
    with open_record(path, "tags") as record:
        span = range(len(record["points"])) if frames is None else frames
        whole: dict[str, Any] = {n: record[n][()] for n in ("plane", "normals", "plane_is_sax")}
        return Observations(
            points=record["points"][span.start : span.stop].astype(float),
            valid=record["valid"][span.start : span.stop],
            active=record["active"][span.start : span.stop - 1],
            on_mesh_lines=bool(record.attrs["on_mesh_lines"]),
            **whole,
        )
