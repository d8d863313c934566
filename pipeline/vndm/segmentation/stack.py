"""The end-diastolic images of a short-axis cine."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from jaxtyping import Float

MOST_PHASES = 16


def sampled_frames(frames: int, fewest: int, chosen: int | None) -> list[int]:
    """The chosen frame, or else even phases of a slice's `frames`; no slice has under `fewest`."""
    phases = min(fewest, MOST_PHASES)
    return [chosen] if chosen is not None else [at * frames // phases for at in range(phases)]


@dataclass(frozen=True)
class CineStack:
    """The images lie on the mask's grid, though some of its slices may have none."""

    name: str  # never from a header's free text
    images: Float[np.ndarray, "slice row column"]
    places: Float[np.ndarray, " slice"]  # increasing from 0, in the grid's slices
    spacing_mm: Float[np.ndarray, " 3"]  # of the grid's slices, rows and columns
    header: nib.Nifti1Header  # of the grid
    slice_axis: int = 2  # in the header's order
    # Later phases of the cycle, evenly spaced, while it is open which one is end-diastole.
    later: Float[np.ndarray, "phase slice row column"] | tuple[()] = ()

    @property
    def grid_slices(self) -> int:
        return round(self.places[-1]) + 1
