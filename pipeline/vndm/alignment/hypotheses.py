"""Whether the mask would fit a study better if it were stretched, extended, tilted or mirrored.

The null hypothesis is a correct mask, which differs a little from the study in every term of the
pose. Each alternative widens the prior of one term, or reorients the mask. It is reported if its
log likelihood ratio against the null is large.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from vndm.alignment.gauge import WallGauge
from vndm.alignment.placement import Placement
from vndm.alignment.pose import RIGID, TERMS, Pose, PosePrior, terms
from vndm.alignment.registration import CLEAR_LOG_RATIO, Samples, blurred_cost, refine, registered
from vndm.core.arrays import Points, Vector
from vndm.core.findings import Finding

# How far a correct mask may be from a study: half a slice at each end, and another breath-hold.
NULL_PRIOR = PosePrior(
    RIGID.sd_mm + terms(tilt=1.7, length=2.5, width=1, oval=1, bend=1.5, apex=2, base=3), terms()
)
FAULT_SD_FACTOR = 6.0  # a fault's term may be so many times larger
# The signs in which a term is a fault. Trabeculae fill a normal apex, and the wall thins towards
# the base, so both may look shorter; and a normal wall has begun to contract.
FAULTS = {"length": 0, "width": 0, "tilt": 0, "apex": 1, "base": 1, "contraction": -1}
WARNING_LOG_RATIO, SERIOUS_LOG_RATIO = CLEAR_LOG_RATIO, 9.0

OrientationScore = Callable[[Points], float]


def mask_faults(
    placement: Placement,
    samples: Samples,
    null: Pose,
    prior: PosePrior = NULL_PRIOR,
    rv_score: OrientationScore = lambda _: 0.0,
) -> list[Finding]:
    """The finding of the best alternative hypothesis, if it is clearly better than the null.

    `null` is the best pose under `prior`. `rv_score` is the log likelihood that the RV's position
    adds for registered samples.
    """
    gauge = placement.gauge
    # A missing apex is out of a local search's reach, so longer ones are tried as starts.
    longer = (replace(null, common=null.common + terms(apex=mm)) for mm in range(0, 40, 8))
    start = min(longer, key=lambda pose: blurred_cost(gauge, samples, pose))
    # With a free thickness too, any mask could be enlarged until its blurred borders were sharp.
    shapes = [term for term in TERMS[3:] if term != "thickness"]
    freest = refine(gauge, samples, start, prior.widened(FAULT_SD_FACTOR, *shapes))
    misfit = null.cost - freest.cost
    # A reoriented mask is registered wrongly, so also start from a zero offset.
    offsets = [null.offset_mm] + [np.zeros(3)] * (misfit > SERIOUS_LOG_RATIO)
    alternatives = [
        alternative
        for offset in offsets
        for alternative in _reoriented(placement, samples, null, offset, prior, rv_score)
    ]
    for term, sign in FAULTS.items() if misfit > WARNING_LOG_RATIO else ():
        if np.linalg.norm(freest[term]) > prior.sd_mm[term == TERMS][0]:
            first = start if term == "apex" else null
            found = refine(gauge, samples, first, prior.widened(FAULT_SD_FACTOR, term))
            if sign * found[term][0] >= 0:
                alternatives.append(
                    (null.cost - found.cost, _fault_finding(term, found, gauge, placement.scale))
                )
    log_ratio, best = max(
        alternatives, key=lambda alternative: alternative[0], default=(0.0, _OTHER_SHAPE)
    )
    # Freeing all terms always improves the fit a little, so its log ratio is discounted.
    if log_ratio < min(SERIOUS_LOG_RATIO, misfit - SERIOUS_LOG_RATIO):
        log_ratio, best = misfit - SERIOUS_LOG_RATIO, _OTHER_SHAPE
    if log_ratio < SERIOUS_LOG_RATIO:
        best = replace(best, level="warning")
    return [best] if log_ratio > WARNING_LOG_RATIO else []


def _reoriented(
    placement: Placement,
    samples: Samples,
    null: Pose,
    offset_mm: Vector,
    prior: PosePrior,
    rv_score: OrientationScore,
) -> list[tuple[float, Finding]]:
    """The log likelihood ratio and finding of the best mirror image and of the best turn.

    Each is left out unless it is already better than the mask before registration.
    """
    gauge, start = placement.gauge, Pose.at_rest(len(samples.normals), offset_mm)

    def turned(matrix: Float[np.ndarray, "3 3"]) -> Samples:
        """The samples, transformed about the offset."""
        points = (samples.points - offset_mm) @ matrix.T + offset_mm
        return replace(samples, points=points, normals=samples.normals @ matrix.T)

    def coarse_cost(candidate: Samples) -> float:
        """The cost against the blurred wall, without registration."""
        return blurred_cost(gauge, candidate, start) - rv_score(candidate.points - offset_mm)

    matrices = _orientations(placement)
    log_ratios = coarse_cost(samples) - np.array(
        [coarse_cost(turned(matrix)) for matrix in matrices]
    )
    null_cost, alternatives = null.cost - rv_score(registered(gauge, samples, null)), []
    for mirror, finding in ((True, _MIRRORED), (False, _TURNED)):
        own = np.where((np.linalg.det(matrices) < 0) == mirror, log_ratios, -np.inf)
        if own.max() > 0:
            candidate = turned(matrices[own.argmax()])
            found = refine(gauge, candidate, start, prior, from_afar=True)
            log_ratio = null_cost - found.cost + rv_score(registered(gauge, candidate, found))
            # Correct for taking the best of many orientations.
            alternatives.append((log_ratio - np.log(len(matrices)), finding))
    return alternatives


def _orientations(placement: Placement) -> Float[np.ndarray, "orientation 3 3"]:
    """Matrices of turns about the long axis, mirrors through it, and flips of the voxel axes."""
    degrees = np.arange(0, 360, 30)
    turns = Rotation.from_rotvec(np.outer(degrees, [0, 0, 1]), degrees=True).as_matrix()
    axes = polar((placement.heart_from_world @ placement.world_from_voxel)[:3, :3])[0]
    flips = [axes * signs @ axes.T for signs in product((1, -1), repeat=3)]
    return np.array([*turns[2:-1], *(turns * [-1, 1, 1]), *flips[1:]])


_ORIENTATION_FIX = (
    "Strain and the segments' names are then wrong. Save the mask with the orientation of the "
    "images that it was drawn on."
)
_MIRRORED = Finding(
    "mask_mirrored",
    "serious",
    "The mask's mirror image fits the tags better than the mask, so its rows, columns or slices "
    f"are probably flipped or swapped. {_ORIENTATION_FIX}",
)
_TURNED = Finding(
    "mask_turned",
    "serious",
    "The mask fits the tags better when it is turned, as when its array is rotated or flipped "
    f"under the same header. {_ORIENTATION_FIX}",
)
_OTHER_SHAPE = Finding(
    "mask_other_shape",
    "serious",
    "The mask does not fit the tagged wall's shape, and no single fault explains why. Check that "
    "it is this heart's, from this visit and at ED, with its true spacing and orientation.",
)


def _fault_finding(term: str, pose: Pose, gauge: WallGauge, scale: float) -> Finding:
    """The finding for a fault in this term, with its size in real mm."""
    longer = pose.longer_mm(gauge)
    length = f"{scale * abs(longer):.2g} mm {'shorter' if longer > 0 else 'longer'}"
    found = f"The mask is about {length} than the tagged wall, and fits it best when"
    match term:
        case "length":
            message = (
                f"{found} stretched by {longer / gauge.length_mm:+.0%} along the long axis. Check "
                "its slice spacing, which must include the gap, and that it reaches from base to "
                "apex."
            )
            return Finding("mask_stretched", "serious", message)
        case "width":
            wider = np.expm1(pose["width"].item() / gauge.radius_mm)
            message = (
                f"The mask fits the tagged wall best when stretched by {wider:+.0%} across the "
                "long axis. Check its pixel spacing, and that it is this heart's at ED."
            )
            return Finding("mask_stretched", "serious", message)
        case "apex":
            message = (
                "The mask is shorter than the tagged wall, and fits it best when extended at the "
                "apex. Add the apical slices; check their spacing."
            )
            return Finding("mask_lacks_apex", "serious", message)
        case "base":
            message = (
                f"{found} extended at its open end. Add the missing slices: the basal ones or, if "
                "the mask hardly tapers, those of the apex."
            )
            return Finding("mask_lacks_base", "serious", message)
        case "tilt":
            message = (
                f"The tags are tilted by about {np.degrees(pose.tilt(gauge).magnitude()):.0f} "
                "degrees against the mask, which distorts twist and regional strain. Check the "
                "orientation in the mask's header, and that the patient did not move between the "
                "scans."
            )
            return Finding("tags_tilted", "serious", message)
    message = (
        f"The mask's cavity is about {-2 * scale * pose['contraction'].item():.2g} mm narrower "
        "than the first images', so it seems to be of the wrong phase: end-systole (ES) or near "
        "it, not end-diastole. Strain and EF would be wrong. Give the ED mask."
    )
    return Finding("mask_wrong_phase", "serious", message)
