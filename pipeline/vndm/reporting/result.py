"""The result of recovering one study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vndm.analysis.function import Function
from vndm.analysis.segments import NAMES, SEGMENTS
from vndm.analysis.strain import COMPONENTS
from vndm.core.arrays import Affine, Trajectory, Wall

if TYPE_CHECKING:
    from vndm.segmentation.mask import CineMask


@dataclass(frozen=True)
class Film:
    """One series, for the report's player.

    Each frame has a list of polylines, (point, 2) as (row, column), with the centre of the first
    pixel at (0, 0). A point that is NaN breaks its line.
    """

    name: str
    pixels: np.ndarray  # (frame, row, column), cropped about the heart
    spacing_mm: tuple[float, float]  # between rows, between columns
    times_ms: np.ndarray
    tag_lines: Sequence[Sequence[np.ndarray]]
    wall: Sequence[Sequence[np.ndarray]]
    given_wall: Sequence[Sequence[np.ndarray]] = ()  # the mask's, where the fit moved the wall


@dataclass(frozen=True)
class Recovery:
    """Public: `trajectory`, `reference`, `times_ms`, `points`, `tags`, `strain`, `segments` and
    `summary`, all in the mask's world frame.
    """

    trajectory: Trajectory
    points: pd.DataFrame | None
    summary: dict[str, Any]
    function: Function
    heart_from_world: Affine
    reference: Wall | None = None
    times_ms: np.ndarray | None = None
    tags: pd.DataFrame | None = None
    films: list[Film] = field(default_factory=list)
    cine_mask: "CineMask | None" = None  # where the study came with no mask
    has_rv: bool = True

    @property
    def frames(self) -> np.ndarray:
        return np.arange(len(self.trajectory)) + self.summary["ed_frame"]

    @property
    def reference_wall(self) -> Wall:
        return self.trajectory[0] if self.reference is None else self.reference

    @property
    def one_view_only(self) -> bool:
        """Motion through the planes of the walls is then assumed, not measured."""
        planes = self.summary["quality"]["planes"]
        return len({plane["view"] for plane in planes if plane["tags"] != 0}) < 2

    @property
    def strain(self) -> pd.DataFrame:
        function, curves = self.function, self.function.segment_curves
        times = np.full(len(self.frames), np.nan) if self.times_ms is None else self.times_ms
        first = {name: curves[name] for name in COMPONENTS}
        first["rotation_deg"] = function.segment_rotation_deg
        sds = {f"{name}_sd": function.spread.segments[..., at] for at, name in enumerate(first)}
        columns = first | {"time_ms": np.repeat(times, len(SEGMENTS))} | sds | curves
        index = pd.MultiIndex.from_product([self.frames, SEGMENTS], names=["frame", "segment"])
        return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index).reset_index()

    @property
    def segments(self) -> pd.DataFrame:
        prior = self.function.spread.mostly_prior
        first = {"segment": SEGMENTS, "name": NAMES, "mostly_prior": prior}
        return pd.DataFrame(first | self.function.segment_measures())
