"""The 17 AHA segments (Cerqueira et al. 2002), in the heart frame."""

import numpy as np

from vndm.analysis.strain import cell_means, cell_volumes
from vndm.core.arrays import Vector, Wall

SEGMENTS = np.arange(1, 18)
BASAL, MID, APICAL = range(1, 7), range(7, 13), range(13, 17)
_SIX = ("anterior", "anteroseptal", "inferoseptal", "inferior", "inferolateral", "anterolateral")
NAMES = (
    *(f"{level} {side}" for level in ("basal", "mid") for side in _SIX),
    *(f"apical {side}" for side in ("anterior", "septal", "inferior", "lateral")),
    "apex",
)


def segment_of(ed: Wall, points: np.ndarray, rv_insertion: Vector | None = None) -> np.ndarray:
    """Thirds of the cavity's length, parallel to the base; the cap lies beyond the cavity's tip.

    `rv_insertion` puts the border of the anterior and anteroseptal segments at that point.
    """
    centres = ed.mean(axis=(0, 2))
    rim = ed[:, -1].reshape(-1, 3)
    tilt = np.linalg.lstsq(np.column_stack([rim[:, :2], np.ones(len(rim))]), rim[:, 2])[0]

    def height(at: np.ndarray) -> np.ndarray:
        return at[..., 2] - at[..., :2] @ tilt[:2] - tilt[2]

    def turn_of(at: np.ndarray) -> np.ndarray:
        """From anterior (+x) towards the septum (-y), in turns."""
        x, y = (at[..., a] - np.interp(height(at), height(centres), centres[:, a]) for a in (0, 1))
        return np.arctan2(-y, x) / (2 * np.pi)

    level, turn = 1 - height(points) / height(ed[0, 0, 0]), turn_of(points)
    if rv_insertion is not None:
        turn = turn - turn_of(np.asarray(rv_insertion, float)) + 1 / 12
    sixth, quarter = (np.round(turn * parts).astype(int) % parts for parts in (6, 4))
    return np.select(
        [level > 2 / 3, level > 1 / 3, level > 0], [1 + sixth, 7 + sixth, 13 + quarter], 17
    )


def segment_weights(reference: Wall, rv_insertion: Vector | None = None) -> np.ndarray:
    """(segment, layer, u, v): each cell's volume in its own segment, and zero in the others."""
    segment = segment_of(reference, cell_means(reference), rv_insertion)
    inside = segment == SEGMENTS[:, None, None, None]
    # A cap thinner than the cells: its nearest ones stand in.
    inside[~inside.any(axis=(1, 2, 3)), -1, 0] = True
    return inside * cell_volumes(reference)
