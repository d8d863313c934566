"""How far to trust a recovery, with no ground truth."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vndm.analysis.segments import SEGMENTS, segment_of
from vndm.core.arrays import Affine
from vndm.recovery.tag_fit.solver import Motion, line_distances
from vndm.tags.observations import Observations

HELD_OUT_EVERY = 5
FEW_TAGS = 5


def _mean_mm(distances: np.ndarray) -> float | None:
    seen = distances[np.isfinite(distances)]
    return float(seen.mean()) if seen.size else None


def assess(
    motion: Motion,
    observations: Observations,
    fit: Callable[[Observations], Motion],
    plane_names: list[str],
    world_from_heart: Affine,
) -> dict[str, Any]:
    residuals = line_distances(motion, observations)[1:]
    # Ranked by position, so that the choice does not depend on the tags' names.
    rank = np.argsort(np.argsort(np.linalg.norm(observations.first_seen(), axis=1)))
    held_out = rank % HELD_OUT_EVERY == 1
    unseen = line_distances(fit(observations.only(~held_out)), observations.only(held_out))[1:]
    segment = segment_of(motion.reference.ed, observations.first_seen())
    counts = np.bincount(segment, minlength=18)[SEGMENTS]
    planes = [
        {
            "plane": name,
            "view": "SAX" if observations.plane_is_sax[plane] else "LAX",
            "tags": int((observations.plane == plane).sum()),
            "residual_mm": _mean_mm(residuals[:, observations.plane == plane]),
            "shift_mm": (world_from_heart[:3, :3] @ motion.shifts_mm[plane]).round(2).tolist(),
        }
        for plane, name in enumerate(plane_names)
    ]
    return {
        "residual_mm": _mean_mm(residuals),
        "held_out_error_mm": _mean_mm(unseen),
        "noise_mm": motion.noise_mm,
        "planes": planes,
        "tags_per_segment": counts.tolist(),
        "segments_with_few_tags": SEGMENTS[counts < FEW_TAGS].tolist(),
    }
