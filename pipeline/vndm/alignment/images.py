"""The registration of a mask to a tagged scan's early images, before any motion is fitted."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy import ndimage

from vndm.alignment.gauge import BASE, INNER, OUTER, WallGauge
from vndm.alignment.hypotheses import NULL_PRIOR, mask_faults
from vndm.alignment.offset import clear_offset
from vndm.alignment.pixels import PlaneImages, sample_images
from vndm.alignment.placement import LARGEST_OFFSET_MM, Placement
from vndm.alignment.pose import Pose, PosePrior, terms
from vndm.alignment.registration import (
    Samples,
    blurred_cost,
    distances_at,
    refine,
    wall_probability,
)
from vndm.core.arrays import Points, Vector, transform
from vndm.core.findings import Finding
from vndm.masks.anatomy.ventricle import Ventricle

# The early images show a wall that has begun to contract, with its apex full of trabeculae. How
# thick it looks depends on the tags' spacing and on artefacts.
IMAGE_PRIOR = PosePrior(
    NULL_PRIOR.sd_mm + terms(contraction=1.2, thickness=1.0), terms(width=-0.6, apex=-2.5)
)
GOOD_AGREEMENT, LEAST_AGREEMENT = 0.8, 0.35
LEAST_LOG_RATIO = 2.0  # a series; a mask that only grazes the images can agree with them by chance
SEARCH_STEP_MM = 10.0
AROUND_MASK_MM = 28.0  # where an alternative mask's wall, or the RV, may lie
RV_LOG_LIKELIHOOD = 30.0  # for an RV that lies wholly on blood
FAR_SHIFT_MM = 5.0
EARLY_DESCENT_MM = 5.0  # so much of an offset along the axis may be the beat's own
FAULTY_SD_MM = 2.0  # of the surfaces of a mask that fits poorly

OFF_IMAGES = Finding(
    "mask_off_images",
    "serious",
    "The images show no tagged wall around untagged blood where the mask has them. Check that the "
    "mask is this visit's ED frame, with its true position and orientation.",
)


@dataclass(frozen=True)
class MaskAlignment:
    """The result of registering a mask to images, in the heart frame and its units."""

    offset_mm: Vector  # of the images from the mask; zero unless it is clear
    agreement: float  # the share of the wall that looks tagged, less that of the cavity
    added_sd_mm: float  # what the misfit adds, in quadrature, to the error of the mask's surfaces
    findings: list[Finding]
    # Each series' own shift, by its number, where that is beyond the reach of the fit's borders.
    far_shifts: dict[int, Vector] = field(default_factory=dict)

    @classmethod
    def exact(cls) -> "MaskAlignment":
        """That of a wall which was found in these very images."""
        return cls(np.zeros(3), 1.0, 0.0, [])


def align_mask(
    placement: Placement, ventricle: Ventricle, images: list[PlaneImages]
) -> MaskAlignment:
    """The images' offset from the mask, and the mask's faults.

    `images` are all the tagged series, also those that seem not to cut the wall.
    """
    gauge = placement.gauge
    samples, blood = sample_images(images)
    pose = _registered(gauge, samples)
    agreement = _agreement(gauge, samples, pose)
    if agreement < LEAST_AGREEMENT or -pose.cost < LEAST_LOG_RATIO * len(images):
        return MaskAlignment(np.zeros(3), agreement, FAULTY_SD_MM, [OFF_IMAGES])
    near = distances_at(gauge, samples, pose).mm[OUTER:].min(axis=0) > -AROUND_MASK_MM
    samples, blood = samples.only(near), blood[near]
    voxel_from_heart = np.linalg.inv(placement.heart_from_world @ ventricle.world_from_voxel)

    def rv_score(points: Points) -> float:
        """The log likelihood added for the share of the mask's RV that lies on blood."""
        at = transform(voxel_from_heart, points).T
        in_rv = ndimage.map_coordinates(ventricle.rv, at, order=0) * samples.weights
        # A sliver of RV says little.
        return RV_LOG_LIKELIHOOD * float(in_rv @ blood / (in_rv.sum() + 10))

    faults = mask_faults(placement, samples, pose, IMAGE_PRIOR, rv_score)
    offset = clear_offset(gauge, samples, pose, IMAGE_PRIOR)
    offset[2] *= abs(offset[2]) > EARLY_DESCENT_MM
    far = {n: one for n, one in enumerate(pose.shifts) if np.linalg.norm(one) > FAR_SHIFT_MM}
    return MaskAlignment(offset, agreement, FAULTY_SD_MM * bool(faults), faults, far)


def _registered(gauge: WallGauge, samples: Samples) -> Pose:
    """The best pose from a zero offset, or if that agrees poorly, from a grid search."""

    def found(start: Pose) -> Pose:
        """The local optimum from this start."""
        return refine(gauge, samples, start, IMAGE_PRIOR, from_afar=True)

    pose = found(Pose.at_rest(len(samples.normals)))
    if _agreement(gauge, samples, pose) > GOOD_AGREEMENT:
        return pose
    offsets = SEARCH_STEP_MM * np.array(list(product(range(-3, 4), repeat=3)))
    offsets = offsets[np.linalg.norm(offsets, axis=1) < LARGEST_OFFSET_MM]
    starts = [Pose.at_rest(len(samples.normals), offset) for offset in offsets]
    # Rounded to a lattice, all offsets query the same few cached positions.
    few = samples.only(slice(None, None, 5))
    few = replace(few, points=np.round(few.points * 2 / SEARCH_STEP_MM) * SEARCH_STEP_MM / 2)
    best = min(starts, key=lambda start: blurred_cost(gauge, few, start))
    return min(pose, found(best), key=lambda one: one.cost)


def _agreement(gauge: WallGauge, samples: Samples, pose: Pose) -> float:
    """The share of the registered wall that looks tagged, minus that of the cavity."""
    distances, tagged = distances_at(gauge, samples, pose), samples.wall_odds > samples.cavity_odds
    in_pool = (distances.mm[INNER] < -3 * distances.sd_mm[INNER]) & (distances.mm[BASE] > 0)
    wall, pool = (
        (share * samples.weights) @ tagged / (share @ samples.weights + 1)
        for share in (wall_probability(distances), in_pool)
    )
    return float(wall - pool)
