"""The result of recovering one study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vndm.analysis.measures import CardiacMeasures
from vndm.analysis.slices import SliceStrain
from vndm.core.arrays import Affine, Trajectory, Wall
from vndm.reporting import tables

if TYPE_CHECKING:
    from vndm.segmentation.mask import CineMask


@dataclass(frozen=True)
class ImageSeries:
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


@dataclass(frozen=True, repr=False)
class StudyResult:
    """All that a result's files are written from, in the mask's world frame."""

    trajectory: Trajectory
    points: pd.DataFrame | None
    summary: dict[str, Any]
    function: CardiacMeasures
    heart_from_world: Affine
    reference: Wall | None = None
    times_ms: np.ndarray | None = None
    tags: pd.DataFrame | None = None
    image_series: list[ImageSeries] = field(default_factory=list)
    cine_mask: "CineMask | None" = None  # where the study came with no mask
    has_rv: bool = True
    slice_strains: dict[str, SliceStrain] = field(default_factory=dict)
    given_on_cine: "CineMask | None" = None  # the user's mask, on the grid of the scan's cine
    title: str = ""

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
        return tables.strain_table(self.function, self.frames, self.times_ms)

    @property
    def segments(self) -> pd.DataFrame:
        return tables.segment_table(self.function)

    @property
    def curves(self) -> pd.DataFrame:
        function = self.function
        whole = {"twist_deg": function.twist_deg, "cavity_ml": function.cavity_ml}
        return tables.curve_table(self._regions, whole, function.errors, self.frames, self.times_ms)

    @property
    def levels(self) -> pd.DataFrame:
        function = self.function
        return tables.level_table(self._regions, function.errors, function.es, self.times_ms)

    @property
    def slices(self) -> pd.DataFrame:
        return tables.slice_table(self.slice_strains, self.frames, self.times_ms)

    @property
    def _regions(self) -> dict[str, np.ndarray]:
        return self.function.region_curves | {tables.ROTATION: self.function.region_rotation_deg}
