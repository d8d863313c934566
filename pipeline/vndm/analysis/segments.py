"""The 17 AHA segments (Cerqueira et al. 2002), in the heart frame."""

import numpy as np

from vndm.analysis.strain import cell_means, cell_thickness, cell_volumes
from vndm.core.arrays import Vector, Wall

SEGMENTS = np.arange(1, 18)
BASAL, MID, APICAL = range(1, 7), range(7, 13), range(13, 17)
LEVELS = {"basal": BASAL, "mid": MID, "apical": APICAL}
REGIONS = {"global": range(1, 17), **LEVELS}
IN_REGION = np.array([np.isin(SEGMENTS, own) for own in REGIONS.values()])  # (region, segment)
INSERTION_TURN = 1 / 12  # the border of the anterior and anteroseptal segments
_SIX = ("anterior", "anteroseptal", "inferoseptal", "inferior", "inferolateral", "anterolateral")
NAMES = (
    *(f"{level} {side}" for level in ("basal", "mid") for side in _SIX),
    *(f"apical {side}" for side in ("anterior", "septal", "inferior", "lateral")),
    "apex",
)


def _height(ed: Wall, points: np.ndarray) -> np.ndarray:
    """Above the plane of the base, along z."""
    rim = ed[:, -1].reshape(-1, 3)
    tilt = np.linalg.lstsq(np.column_stack([rim[:, :2], np.ones(len(rim))]), rim[:, 2])[0]
    return points[..., 2] - points[..., :2] @ tilt[:2] - tilt[2]


def turn_of(ed: Wall, points: np.ndarray) -> np.ndarray:
    """The angle about the wall's centre line from anterior (+x) to the septum (-y), in turns."""
    centres = ed.mean(axis=(0, 2))
    heights, own = _height(ed, centres), _height(ed, points)
    x, y = (points[..., a] - np.interp(own, heights, centres[:, a]) for a in (0, 1))
    return np.arctan2(-y, x) / (2 * np.pi)


def segment_of(ed: Wall, points: np.ndarray, rv_insertion: Vector | None = None) -> np.ndarray:
    """Thirds of the cavity's length, parallel to the base; the cap lies beyond the cavity's tip.

    `rv_insertion` puts the border of the anterior and anteroseptal segments at that point.
    """
    level, turn = 1 - _height(ed, points) / _height(ed, ed[0, 0, 0]), turn_of(ed, points)
    if rv_insertion is not None:
        turn = turn - turn_of(ed, np.asarray(rv_insertion, float)) + INSERTION_TURN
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


def segment_thickness(reference: Wall, weights: np.ndarray) -> np.ndarray:
    """Each segment's mean thickness, weighted by the wall's area."""
    areas = np.tensordot(weights, 1 / cell_thickness(reference).sum(axis=0), 2).sum(axis=1)
    return weights.sum(axis=(1, 2, 3)) / areas
