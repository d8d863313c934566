"""What a fit hands on to the analysis, whether it was made to a table or to images."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vndm.core.arrays import Points, Vector
from vndm.core.findings import Finding
from vndm.fit.model.motion import Motion
from vndm.geometry.planes import is_short_axis
from vndm.reporting.result import ImageSeries
from vndm.study.checks.artefacts import Spoilage
from vndm.study.wall import StudyWall


@dataclass(frozen=True)
class PlaneFit:
    name: str
    normal: Vector
    tags: Points  # where its tags were laid down
    residual_mm: float | None
    tag_share: float = 1.0  # what each counts as, where they are denser than a grid's crossings
    faded_from_frame: int | None = None
    slice_name: str | None = None  # two series of line tags share a slice

    @property
    def is_sax(self) -> bool:
        return bool(is_short_axis(self.normal))


@dataclass(frozen=True)
class SurfacesMoved:
    """How far outside the first wall's the images show each surface, on average; and the rms."""

    inner_mm: float
    outer_mm: float
    rms_mm: float
    held: bool  # strain was read on the first wall all the same


@dataclass(frozen=True)
class Fitted:
    """In the heart frame and its units, but for `tags` and `image_series`."""

    wall: StudyWall
    motion: Motion
    planes: list[PlaneFit]  # in the order of the motion's shifts
    offset_mm: Vector  # common to all planes; a scan's shifts include it, a table's do not
    residual_mm: float | None
    held_out_mm: float | None
    findings: list[Finding]
    first_frame: int = 0
    times_ms: np.ndarray | None = None
    faded_from_frame: int | None = None
    tags: pd.DataFrame | None = None
    image_series: list[ImageSeries] = field(default_factory=list)
    method: str = "tag_fit"
    moved: SurfacesMoved | None = None  # a table shows no borders
    spoilage: Spoilage | None = None

    @property
    def wall_is_fitted(self) -> bool:
        """Whether strain is read on the wall that the images show, and not on the mask's."""
        return self.moved is not None and not self.moved.held


def mean_mm(distances: np.ndarray) -> float | None:
    seen = distances[np.isfinite(distances)]
    return float(seen.mean()) if seen.size else None
