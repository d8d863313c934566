"""The 17 AHA segments (Cerqueira et al. 2002), in the heart frame."""

import numpy as np

from vndm.core.arrays import Wall

SEGMENTS = np.arange(1, 18)
BASAL, MID, APICAL = range(1, 7), range(7, 13), range(13, 17)
_SIX = ("anterior", "anteroseptal", "inferoseptal", "inferior", "inferolateral", "anterolateral")
NAMES = (
    *(f"{level} {side}" for level in ("basal", "mid") for side in _SIX),
    *(f"apical {side}" for side in ("anterior", "septal", "inferior", "lateral")),
    "apex",
)


def segment_of(ed: Wall, points: np.ndarray) -> np.ndarray:
    """Thirds of the cavity's length, parallel to the base; the cap lies beyond the cavity's tip."""
    centres = ed.mean(axis=(0, 2))
    rim = ed[:, -1].reshape(-1, 3)
    tilt = np.linalg.lstsq(np.column_stack([rim[:, :2], np.ones(len(rim))]), rim[:, 2])[0]

    def height(at: np.ndarray) -> np.ndarray:
        return at[..., 2] - at[..., :2] @ tilt[:2] - tilt[2]

    level = 1 - height(points) / height(ed[0, 0, 0])
    x, y = (
        points[..., a] - np.interp(height(points), height(centres), centres[:, a]) for a in (0, 1)
    )
    # From anterior (+x) towards the septum (-y), in turns.
    turn = np.arctan2(-y, x) / (2 * np.pi)
    sixth, quarter = (np.round(turn * parts).astype(int) % parts for parts in (6, 4))
    return np.select(
        [level > 2 / 3, level > 1 / 3, level > 0], [1 + sixth, 7 + sixth, 13 + quarter], 17
    )
