"""Tags that are not in the wall: in blood, in still tissue, or in another organ.

A mixture of three classes: the wall, still tissue and wandering tags. A tag's likelihood in each
comes from how far outside the wall it starts, how like its neighbours it moves, and whether it
rests. The classes' shares are estimated by expectation maximisation, so few tags are rejected where
a tracker kept to the wall. A scar keeps its tags, since its neighbours rest too.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from vndm.alignment.gauge import INNER, SignedDistances
from vndm.alignment.tracks import amplitudes_mm, misfits_mm, neighbours, noise_mm
from vndm.core.findings import Finding
from vndm.tags.observations import Observations

NEIGHBOURS, ROUNDS = 6, 4
POSITION_SLOPE, EDGE_SDS = 1.3, 0.7  # a logistic curve: a mask's errors have heavy tails
CHANCE_MISFIT = 0.5  # the share of a stray's motion that its most similar neighbour leaves
STILL_MM = 0.1  # rms, beyond the noise
TRACK_FREEDOM = 5.0  # the number of independent values in a track
FAR_SDS = 6.0  # a stray this far out that moves like the wall is named for its place
LATE_SD_MM = 3.0  # a tag that enters its plane later starts where the wall is by then
MISJUDGED, RAREST = 0.02, 0.002  # the least chance of either kind of stray; the least share
MANY, MANY_TAGS = 0.02, 6  # from this share and number, strays get a warning
FEWEST_LIKELY, LIKELY_SHARE = 12, 0.06


def _motion_log_ratios(
    tags: Observations, amplitudes: Float[np.ndarray, " tag"], in_wall: Bool[np.ndarray, " tag"]
) -> Float[np.ndarray, " tag"]:
    """log p(track | wall) / p(track | stray), from its misfit to its neighbours `in_wall`."""
    misfit = misfits_mm(tags, neighbours(tags, in_wall, NEIGHBOURS))
    if not (known := misfit[in_wall & np.isfinite(misfit)]).size:
        return np.zeros(len(misfit))
    usual = np.median(known) ** 2 + 1e-4
    by_chance = (CHANCE_MISFIT * amplitudes) ** 2 + usual
    return np.nan_to_num(TRACK_FREEDOM / 2 * np.log((by_chance + usual) / (misfit**2 + usual)))


def moving_together(tags: Observations) -> Bool[np.ndarray, " tag"]:
    """Which of the first frame's tags move as their neighbours do; all if too few do."""
    misfit = misfits_mm(tags, neighbours(tags, tags.valid[0], 2 * NEIGHBOURS))
    likely = tags.valid[0] & (misfit < CHANCE_MISFIT * amplitudes_mm(tags))
    return (
        likely if likely.sum() > max(FEWEST_LIKELY, LIKELY_SHARE * len(likely)) else tags.valid[0]
    )


def find_outliers(
    tags: Observations, distances: SignedDistances
) -> dict[str, Bool[np.ndarray, " tag"]]:
    """Which tags are still, wandering or far. `distances` are of the registered first positions."""
    late, amplitudes = ~tags.valid[0], amplitudes_mm(tags)
    outside = -distances.mm / np.hypot(distances.sd_mm, LATE_SD_MM * late)
    outside[INNER, late] /= 2
    by_position = POSITION_SLOPE * (outside.max(axis=0) - EDGE_SDS)
    # A short track does not show that its tag rests.
    rests = tags.valid.mean(axis=0) / (1 + (amplitudes / (noise_mm(tags) + STILL_MM)) ** 4)
    as_stray = by_position + np.log(np.stack([rests, 1 - rests]) + MISJUDGED)
    chances = softmax(np.vstack([0 * rests, as_stray]), axis=0)
    for _ in range(ROUNDS):
        by_motion = _motion_log_ratios(tags, amplitudes, chances[0] > 0.5)
        resting = np.average(rests, weights=chances[0] + 1e-9).clip(0.2, 0.8)
        as_wall = by_motion + np.log(resting * rests + (1 - resting) * (1 - rests))
        shares = chances.mean(axis=1, keepdims=True) + RAREST
        chances = softmax(np.vstack([as_wall, as_stray]) + np.log(shares), axis=0)
    kind, far = chances.argmax(axis=0), (by_motion > 1) & (outside.max(axis=0) > FAR_SDS)
    return {"still": kind == 1, "wandering": (kind == 2) & ~far, "far": (kind == 2) & far}


def outlier_findings(outliers: dict[str, Bool[np.ndarray, " tag"]]) -> list[Finding]:
    """A finding for each kind of outlier that was found."""
    kinds = {
        "still": ("tags_in_still_tissue", "lie outside the wall and do not move with it"),
        "wandering": ("tags_in_blood", "lie off the wall and wander, as in blood"),
        "far": ("tags_off_wall", "start far from the wall"),
    }
    return [
        Finding(
            kinds[kind][0],
            "warning" if found.sum() >= max(MANY_TAGS, MANY * len(found)) else "note",
            f"{found.sum()} tags {kinds[kind][1]}; they were left out.",
        )
        for kind, found in outliers.items()
        if found.any()
    ]
