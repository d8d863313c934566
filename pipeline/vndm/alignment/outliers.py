"""Tags that are not in the wall: in blood, in still tissue, or in another organ.

Motion alone never rejects a tag well inside the wall, so a scar keeps its tags. Position alone
rejects only a tag far outside, so a mask that is a little wrong loses none.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from vndm.alignment.gauge import BASE, INNER, OUTER, SignedDistances
from vndm.alignment.tracks import amplitudes_mm, misfits, neighbours, noise_mm
from vndm.core.findings import Finding
from vndm.tags.observations import Observations

NEIGHBOURS = 5
FAR_MM, FAR_SDS = 2.0, 3.0
LATE_FAR_MM = 20.0  # a tag that enters its plane later starts where the wall is by then
CLEAR_SDS = 2.0
STILL_SHARE, STILL_MM = 0.35, 0.3  # of the neighbours' motion; rms
UNLIKE_SHARE, UNLIKE_TIMES = 0.55, 2.0  # of a tag's own motion; of the usual misfit
LIKE_SHARE = 0.45
MANY = 0.02  # outliers of one kind, per tag in the wall, show that the tracker had no mask
MANY_TAGS = 6
EDGE_SDS = 1.5
FEWEST_LIKELY, LIKELY_SHARE = 12, 0.06


def moving_together(tags: Observations) -> Bool[np.ndarray, " tag"]:
    """Which tags move as their neighbours do; all of the first frame's if too few do."""
    everyone = np.ones(len(tags.plane), bool)
    amplitude = amplitudes_mm(tags)
    share = misfits(tags, neighbours(tags, everyone, 2 * NEIGHBOURS))[1]
    likely = (share < LIKE_SHARE) & (amplitude > STILL_MM) & tags.valid[0]
    enough = likely.sum() >= max(FEWEST_LIKELY, LIKELY_SHARE * tags.valid[0].sum())
    return likely if enough else tags.valid[0]


def find_outliers(
    tags: Observations, distances: SignedDistances
) -> dict[str, Bool[np.ndarray, " tag"]]:
    """Which tags are still, wandering or far. `distances` are of the registered first positions."""
    late, sds = ~tags.valid[0], -distances.mm / distances.sd_mm
    far = np.where(
        late,
        distances.mm.min(axis=0) < -LATE_FAR_MM,
        (-distances.mm > FAR_MM + FAR_SDS * distances.sd_mm).any(axis=0),
    )
    trusted = ~late & (sds.max(axis=0) < 0)
    if trusted.sum() <= NEIGHBOURS:
        return {"far": far}
    sds[INNER, late] = np.minimum(sds[INNER, late], 0)
    beyond = np.maximum(sds[OUTER], sds[BASE])
    still = np.zeros_like(late)
    # Where the mask is too large, still tags have still neighbours, so it takes two passes.
    for _ in range(2):
        near = neighbours(tags, trusted & ~still, NEIGHBOURS)
        still |= _still(tags, beyond, near, trusted)
    unlike = _wandering(tags, np.where(still, -np.inf, sds.max(axis=0)), near, trusted & ~still)
    still |= unlike & (beyond > 0) & (amplitudes_mm(tags) < STILL_MM + noise_mm(tags) / 2)
    return {"still": still, "wandering": unlike & ~still, "far": far & ~still & ~unlike}


def _many(outliers: Bool[np.ndarray, " tag"], trusted: Bool[np.ndarray, " tag"]) -> bool:
    """Whether there are enough outliers to suggest that the tracker had no mask."""
    return bool(outliers.sum() >= max(MANY_TAGS, MANY * trusted.sum()))


def _still(
    tags: Observations,
    outside: Float[np.ndarray, " tag"],
    near: Int[np.ndarray, "tag neighbour"],
    trusted: Bool[np.ndarray, " tag"],
) -> Bool[np.ndarray, " tag"]:
    """Which tags move far less than their neighbours, and lie `outside` the wall (in sds)."""
    amplitude = amplitudes_mm(tags)
    around = np.where(near >= 0, amplitude[near], np.median(amplitude[trusted]))
    # The second least, so that one still neighbour does not pass for a scar.
    beside = np.sort(around, axis=1)[:, 1]
    floor = 0.6 * noise_mm(tags)
    lasting = tags.valid.sum(axis=0) > tags.frames / 3
    lagging = lasting & (amplitude < STILL_SHARE * beside) & (beside > STILL_MM + floor)
    clear = lagging & (outside > CLEAR_SDS)
    if not _many(clear, trusted):
        return clear
    quiet = lasting & (amplitude < np.maximum(STILL_MM + floor, STILL_SHARE * beside))
    motionless = lagging & (amplitude < 0.1 + floor)
    return (
        (quiet & (outside > 1)) | (lagging & (outside > 0)) | (motionless & (outside > -EDGE_SDS))
    )


def _wandering(
    tags: Observations,
    outside: Float[np.ndarray, " tag"],
    near: Int[np.ndarray, "tag neighbour"],
    trusted: Bool[np.ndarray, " tag"],
) -> Bool[np.ndarray, " tag"]:
    """Which tags move unlike all their neighbours, and lie `outside` the wall (in sds)."""
    misfit, share = misfits(tags, near)
    known = misfit[trusted & ~np.isnan(misfit)]
    if not known.size:
        return np.zeros_like(trusted)
    unlike = (share > UNLIKE_SHARE) & (misfit > UNLIKE_TIMES * np.median(known))
    clear = unlike & (outside > CLEAR_SDS)
    if not _many(clear, trusted):
        return clear
    ambiguous = ~(share < LIKE_SHARE) & ~(misfit < 1.3 * np.median(known))
    return (
        (unlike & (outside > -EDGE_SDS)) | (ambiguous & (outside > 1)) | (outside > 2 * CLEAR_SDS)
    )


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
