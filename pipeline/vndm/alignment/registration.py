"""The registration of a study's samples to the mask: a common pose, and a shift per plane.

A sample costs -log(1 + P_wall (wall_odds - 1) + P_cavity (cavity_odds - 1)), where each P is the
probability that it lies there, given the mask's error. docs/method.md has the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize
from scipy.special import ndtr

from vndm.alignment.gauge import BASE, INNER, OUTER, SignedDistances, WallGauge
from vndm.alignment.pose import RIGID, Pose, PosePrior, terms
from vndm.core.arrays import Points, dot
from vndm.geometry.planes import perpendiculars

TAG_ODDS = 50.0  # about one tracked tag in so many is not in the wall
TAGS_THAT_COUNT = 30  # per plane; closer ones share the mask's errors
BLURS_MM = (5.0, 3.0, 1.5, 0.0)  # coarse to fine: blur widens the capture range
CLEAR_LOG_RATIO = 4.0  # of two models' likelihoods: nearly 3 sds
SHIFT_SD_MM, SHIFT_TAIL = 1.2, 4.0  # Student's t: most breath-holds agree, and a few do not
TRABECULAE_MM = (6.0, 2.0)  # at the apex and from mid-ventricle up; they keep their tags


@dataclass(frozen=True)
class Samples:
    """Tags or pixels, with their likelihood ratios for wall and for cavity against elsewhere."""

    points: Points
    plane: Int[np.ndarray, " sample"]
    normals: Float[np.ndarray, "plane 3"]
    weights: Float[np.ndarray, " sample"]
    wall_odds: Float[np.ndarray, " sample"]
    cavity_odds: Float[np.ndarray, " sample"]
    slab_mm: Float[np.ndarray, " sample"]  # the sd of its height over its plane

    @classmethod
    def of_tags(
        cls,
        points: Points,
        plane: Int[np.ndarray, " sample"],
        normals: Float[np.ndarray, "plane 3"],
    ) -> "Samples":
        """Tag positions as samples, weighted so that a plane counts `TAGS_THAT_COUNT` at most."""
        weights, ones = TAGS_THAT_COUNT / np.bincount(plane)[plane], np.ones(len(plane))
        return cls(points, plane, normals, weights.clip(max=1), TAG_ODDS * ones, ones, 0 * ones)

    def only(self, chosen: np.ndarray | slice) -> "Samples":
        """The samples that a mask or a slice selects."""
        own = {name: value[chosen] for name, value in vars(self).items() if name != "normals"}
        return replace(self, **own)


def registered(gauge: WallGauge, samples: Samples, pose: Pose) -> Points:
    """The samples' positions in the mask, under this pose."""
    return pose.onto_mask(samples.points - pose.shifts[samples.plane], gauge)


def distances_at(
    gauge: WallGauge, samples: Samples, pose: Pose, blur_mm: float = 0.0
) -> SignedDistances:
    """The registered samples' signed distances, with slice thickness and blur added to the sds."""
    found = gauge.signed_distances(registered(gauge, samples, pose))
    slanted = samples.slab_mm * dot(found.inward, samples.normals[samples.plane])
    sd = np.sqrt(found.sd_mm**2 + slanted**2 + blur_mm**2)
    return SignedDistances(found.mm + pose.added_distances(), found.inward, sd)


def wall_probability(distances: SignedDistances) -> Float[np.ndarray, " point"]:
    """P_wall: the product over the borders of Phi(distance / sd)."""
    return ndtr(distances.mm / distances.sd_mm).prod(axis=0)


def _four_distances(
    gauge: WallGauge, samples: Samples, pose: Pose, blur_mm: float
) -> SignedDistances:
    """The signed distances from the wall's three borders, and from the blood pool."""
    distances = distances_at(gauge, samples, pose, blur_mm)
    layer = np.interp(samples.points[:, 2] - pose.offset_mm[2], [gauge.apex_z, 0], TRABECULAE_MM)
    return SignedDistances(
        np.vstack([distances.mm, distances.mm[INNER] + layer]),
        np.vstack([distances.inward, distances.inward[[INNER]]]),
        np.vstack([distances.sd_mm, np.hypot(distances.sd_mm[INNER], layer / 2)]),
    )


def _sample_costs(
    samples: Samples, scores: Float[np.ndarray, "4 sample"]
) -> tuple[Float[np.ndarray, " sample"], Float[np.ndarray, "4 sample"]]:
    """Each sample's cost, and its gradient by `scores`: the four distances over their sds."""
    scores = scores.clip(-8, 8)
    inner, outer, base, beside_pool = ndtr(scores)
    wall, cavity = samples.wall_odds - 1, samples.cavity_odds - 1
    below_base = inner * outer * wall + (1 - beside_pool) * cavity
    odds = 1 + base * below_base
    gradients = np.stack([base * outer * wall, base * inner * wall, below_base, -base * cavity])
    density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return -samples.weights * np.log(odds), -samples.weights / odds * density * gradients


def blurred_cost(gauge: WallGauge, samples: Samples, pose: Pose) -> float:
    """The samples' total cost against a blurred wall, for choosing among starts."""
    distances = _four_distances(gauge, samples, pose, BLURS_MM[2])
    return float(_sample_costs(samples, distances.mm / distances.sd_mm)[0].sum())


def register(gauge: WallGauge, samples: Samples) -> Pose:
    """The most probable pose of tags under `RIGID`: a common offset, and each plane's shift."""
    pose = refine(gauge, samples, Pose.at_rest(len(samples.normals)), RIGID, from_afar=True)
    if wall_probability(distances_at(gauge, samples, pose)).mean() > 0.75:
        return pose
    apart = samples.points.mean(axis=0) - gauge.ed[:, gauge.ed.shape[1] // 4 :].mean(axis=(0, 1, 2))
    centred = refine(
        gauge, samples, Pose.at_rest(len(samples.normals), apart), RIGID, from_afar=True
    )
    return min(pose, centred, key=lambda one: one.cost)


def refine(
    gauge: WallGauge, samples: Samples, pose: Pose, prior: PosePrior, from_afar: bool = False
) -> Pose:
    """The local maximum of the posterior from this pose, coarse to fine."""
    pose = replace(pose, common=pose.common * (prior.sd_mm > 0))
    for blur in BLURS_MM[0 if from_afar else 1 :]:
        pose = _minimise_linearised(gauge, samples, pose, prior, blur)
    return pose


def _minimise_linearised(
    gauge: WallGauge, samples: Samples, pose: Pose, prior: PosePrior, blur_mm: float
) -> Pose:
    """The pose of least cost within a trust region, with the distances linearised."""
    free, axes = np.flatnonzero(prior.sd_mm), perpendiculars(samples.normals)
    mean, sd = prior.mean_mm[free], prior.sd_mm[free]
    start = np.append(pose.common[free], np.einsum("pai,pi->pa", axes, pose.shifts))
    misfit = _linearised(gauge, samples, pose, free, blur_mm)

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior, and its gradient."""
        common, shifts = (values[: len(free)] - mean) / sd, values[len(free) :].reshape(-1, 2)
        scaled = SHIFT_TAIL + (shifts**2).sum(axis=1, keepdims=True) / SHIFT_SD_MM**2
        penalty = common @ common / 2 + (SHIFT_TAIL / 2 + 1) * np.log(scaled / SHIFT_TAIL).sum()
        by_shifts = (SHIFT_TAIL + 2) * shifts / scaled / SHIFT_SD_MM**2
        value, gradient = misfit(values - start)
        return penalty + value, gradient + np.append(common / sd, by_shifts)

    reach = 2 + 2 * blur_mm
    bounds = np.column_stack([start - reach, start + reach])
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-4)
    common = terms()
    common[free] = best.x[: len(free)]
    shifts = np.einsum("pa,pai->pi", best.x[len(free) :].reshape(-1, 2), axes)
    return Pose(common, shifts, float(best.fun))


def _linearised(
    gauge: WallGauge, samples: Samples, pose: Pose, free: Int[np.ndarray, " free"], blur_mm: float
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The samples' cost and its gradient as a function of a step, with locally flat borders."""
    distances = _four_distances(gauge, samples, pose, blur_mm)
    near = (distances.mm + 3 * distances.sd_mm)[[OUTER, BASE]].min(axis=0) > -2
    samples, mm, sd = samples.only(near), distances.mm[:, near], distances.sd_mm[:, near]
    inward, planes = distances.inward[:, near] / sd[..., None], len(samples.normals)
    here, small = registered(gauge, samples, pose), 1e-3
    by_common = np.zeros((len(free), *mm.shape))
    for row, unit in zip(by_common, np.eye(len(pose.common))[free], strict=True):
        moved = registered(gauge, samples, replace(pose, common=pose.common + small * unit)) - here
        row += (
            dot(inward, moved) / small
            + replace(pose, common=unit).added_distances()[[INNER, OUTER, BASE, INNER]] / sd
        )
    by_shift = -np.einsum("bni,nai->abn", inward, perpendiculars(samples.normals)[samples.plane])

    def misfit(step: np.ndarray) -> tuple[float, np.ndarray]:
        """The samples' cost after this step, and its gradient."""
        shifts = step[len(free) :].reshape(-1, 2).T[:, None, samples.plane]
        change = np.tensordot(step[: len(free)], by_common, 1) + (shifts * by_shift).sum(axis=0)
        costs, gradients = _sample_costs(samples, mm / sd + change)
        own = [np.bincount(samples.plane, x, planes) for x in (by_shift * gradients).sum(axis=1)]
        return costs.sum(), np.append(np.tensordot(by_common, gradients, 2), np.transpose(own))

    return misfit
