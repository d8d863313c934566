"""The result of recovering one study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vndm.analysis.function import Function
from vndm.analysis.segments import SEGMENTS
from vndm.analysis.strain import COMPONENTS
from vndm.core.arrays import Affine, Trajectory


@dataclass(frozen=True)
class Recovery:
    """Public: `trajectory`, `points`, `strain` and `summary`, all in the mask's world frame."""

    trajectory: Trajectory
    points: pd.DataFrame | None
    summary: dict[str, Any]
    function: Function
    heart_from_world: Affine

    @property
    def frames(self) -> np.ndarray:
        return np.arange(len(self.trajectory)) + self.summary["ed_frame"]

    @property
    def strain(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.frames, SEGMENTS], names=["frame", "segment"])
        table = pd.DataFrame(self.function.segment_strain.reshape(-1, 3), index, list(COMPONENTS))
        return table.assign(rotation_deg=self.function.segment_rotation_deg.ravel()).reset_index()
