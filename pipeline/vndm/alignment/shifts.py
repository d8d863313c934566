"""A first estimate of each plane's breath-hold shift: its first tags must lie in the wall.

An apparent shift is split between the plane's shift and the mask's error, by their variances.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, ndtr, softmax

from vndm.core.arrays import Points, Wall, dot, unit
from vndm.geometry.locate import locate
from vndm.geometry.mesh import evaluate_wall
from vndm.geometry.planes import perpendiculars
from vndm.tags.observations import Observations

FINE_MASK_SD_MM = 0.4
TAG_SD_MM = 0.3
ENDS_WORSE = 2.0  # the apex of a mask is this many sds less certain than its sides
OUTLIER_SHARE = 0.01
SHIFT_SDS_MM = np.array([0.1, 0.4, 0.8, 1.5, 3.0])
SHIFT_SD_ODDS = np.log([8, 1, 1, 1, 0.5])
OUTLIER_SD_INDEX, OUTLIER_PLANE_SHARE = 3, 0.02  # an outlying plane's sd, and its probability
THROUGH_PLANE = 0.7  # of the sd within the plane
TRIALS_MM = np.arange(-7.2, 7.21, 0.3)
MOST_TAGS = 60  # per plane


def no_shifts(planes: int) -> tuple[Points, Float[np.ndarray, "plane 3 3"]]:
    """The means and covariances of a prior that holds every shift at zero."""
    return np.zeros((planes, 3)), np.tile(1e-6 * np.eye(3), (planes, 1, 1))


def footprint_shifts(
    ed: Wall, observations: Observations, surface_sd_mm: float
) -> tuple[Points, Float[np.ndarray, "plane 3 3"]]:
    """The posterior mean and covariance of each plane's shift, from a grid of in-plane trials."""
    trials = np.stack(np.meshgrid(TRIALS_MM, TRIALS_MM), axis=-1).reshape(-1, 2)
    axes = perpendiculars(observations.normals)
    likelihood, mask_variance = _log_likelihood(ed, observations, axes, trials, surface_sd_mm)
    # The shifts' prior sd is chosen by the marginal likelihood of all planes together.
    totals = SHIFT_SDS_MM[:, None] ** 2 + mask_variance
    priors = -(trials**2).sum(axis=1) / (2 * totals[..., None])
    joints = likelihood + priors - logsumexp(priors, axis=2, keepdims=True)
    log_marginal = logsumexp(joints, axis=2)
    # One breath-hold may be far worse than the rest.
    alone = log_marginal[OUTLIER_SD_INDEX] + np.log(OUTLIER_PLANE_SHARE)
    typical = (np.logaddexp(log_marginal, alone).sum(axis=1) + SHIFT_SD_ODDS).argmax()
    best = (
        np.where(alone > log_marginal[typical], max(typical, OUTLIER_SD_INDEX), typical),
        np.arange(len(axes)),
    )
    posterior = softmax(joints[best], axis=1)
    means = posterior @ trials
    scatter = np.einsum("pt,ti,tj->pij", posterior, trials, trials)
    scatter -= means[:, :, None] * means[:, None]
    variance = SHIFT_SDS_MM[best[0], None, None] ** 2
    share = variance / totals[best][:, None, None]
    within = share**2 * scatter + variance * (1 - share) * np.eye(2)
    through = THROUGH_PLANE**2 * variance * np.einsum("pi,pj->pij", *[observations.normals] * 2)
    covariance = axes.swapaxes(1, 2) @ within @ axes + through + 1e-4 * np.eye(3)
    return np.einsum("pa,pai->pi", share[:, 0] * means, axes), covariance


def _log_likelihood(
    ed: Wall,
    observations: Observations,
    axes: Float[np.ndarray, "plane 2 3"],
    trials: Float[np.ndarray, "trial 2"],
    sd_mm: float,
) -> tuple[Float[np.ndarray, "plane trial"], Float[np.ndarray, " plane"]]:
    """The log likelihood of each trial shift, and the variance that the mask's error adds to it."""
    first = observations.only(observations.valid[0])
    material = locate(ed, first.points[0])[0]
    mask_sd = sd_mm * (1 + ENDS_WORSE * np.exp(-((material[:, 0] / 0.35) ** 2)))
    edge_sd = np.hypot(TAG_SD_MM, mask_sd)
    borders = []
    for depth, sign in ((0.0, 1), (1.0, -1)):
        on_surface = np.column_stack([material[:, :2], np.full(len(material), depth)])
        place, jacobians = evaluate_wall(ed, on_surface)
        inward = sign * unit(np.cross(jacobians[..., 1], jacobians[..., 0])) / edge_sd[:, None]
        borders.append((dot(first.points[0] - place, inward), inward))
    likelihood, variance = np.zeros((len(axes), len(trials))), np.full(len(axes), sd_mm**2)
    for plane in np.unique(first.plane):
        own = np.flatnonzero(first.plane == plane)
        own = own[np.argsort(material[own, 1])][:: len(own) // MOST_TAGS + 1]
        within = np.ones((len(own), len(trials)))
        for distance, inward in borders:
            within *= ndtr(distance[own, None] - inward[own] @ axes[plane].T @ trials.T)
        likelihood[plane] = np.log(within + OUTLIER_SHARE).sum(axis=0)
        variance[plane] = (0.7 * mask_sd[own].mean()) ** 2
    return likelihood, variance
