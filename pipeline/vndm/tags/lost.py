"""What trackers write for a tag that they have lost."""

import numpy as np

from vndm.core.findings import Finding

PLACEHOLDERS = (0, -1, *(sign * n for sign in (1, -1) for n in (99, 999, 1000, 9999, 99999)))
FROZEN_FRAMES = 3
RARELY_REPEATED = 0.02  # share of steps; above it, repeats come from rounding or a pause


def placeholders(written: np.ndarray) -> tuple[np.ndarray, list[Finding]]:
    """The rows whose x, y and z are all one value such as 0 or -999."""
    lost = (written == written[:, :1]).all(axis=1) & np.isin(written[:, 0], PLACEHOLDERS)
    if not lost.any():
        return lost, []
    value = written[lost, 0].max() + 0.0
    message = (
        f"{lost.sum()} rows hold a placeholder such as {value:g},{value:g},{value:g}, and were "
        "read as lost tags."
    )
    return lost, [Finding("lost_tags", "note", message)]


def without_frozen(points: np.ndarray) -> tuple[np.ndarray, list[Finding]]:
    """Hide a tag that moves and then repeats one position to its end, while others move on."""
    seen = ~np.isnan(points[..., 0])
    repeats = (points[1:] == points[:-1]).all(axis=-1)
    moves = seen[1:] & seen[:-1] & ~repeats
    moves_later = np.logical_or.accumulate(moves[::-1])[::-1]
    if (repeats & moves_later).sum() > RARELY_REPEATED * moves.sum():
        return points, []
    frozen = repeats & ~moves_later & moves.any(axis=0) & moves.any(axis=1, keepdims=True)
    frozen &= frozen.sum(axis=0) >= FROZEN_FRAMES
    if not frozen.any():
        return points, []
    kept = points.copy()
    kept[1:][frozen] = np.nan
    message = (
        f"{frozen.any(axis=0).sum()} tags repeat one position to the end of the beat, and were "
        "read as lost from there on."
    )
    return kept, [Finding("frozen_tags", "note", message)]
