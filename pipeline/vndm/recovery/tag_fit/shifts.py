"""A first estimate of each plane's breath-hold shift: at ED, its tags must lie in the wall."""

import numpy as np
from scipy.special import logsumexp, ndtr

from vndm.core.arrays import Wall, dot, unit
from vndm.geometry.locate import locate
from vndm.geometry.mesh import evaluate_wall
from vndm.geometry.planes import perpendiculars
from vndm.tags.observations import Observations

EDGE_SD_MM = 0.5  # of a tag's position against the fitted surface
STRAY_SHARE = 0.01
SHIFT_SDS_MM = (0.1, 0.4, 0.8, 1.5, 3.0)


def footprint_shifts(ed: Wall, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means (plane, 2) and covariances, along `perpendiculars` of each normal."""
    ticks = np.arange(-7, 7.01, 0.2)
    trials = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    at_ed = observations.only(observations.valid[0])
    material = locate(ed, at_ed.points[0])[0]
    borders = []
    for depth, sign in ((0.0, 1), (1.0, -1)):
        on_surface = np.column_stack([material[:, :2], np.full(len(material), depth)])
        place, slopes = evaluate_wall(ed, on_surface)
        inward = sign * unit(np.cross(slopes[..., 1], slopes[..., 0]))
        borders.append((dot(at_ed.points[0] - place, inward), inward))
    likelihood = np.zeros((len(observations.normals), len(trials)))
    for plane, axes in enumerate(perpendiculars(observations.normals)):
        own = np.flatnonzero(at_ed.plane == plane)
        own = own[:: len(own) // 100 + 1]
        within = np.ones((len(own), len(trials)))
        for margin, inward in borders:
            within *= ndtr((margin[own, None] - inward[own] @ axes.T @ trials.T) / EDGE_SD_MM)
        likelihood[plane] = np.log(within + STRAY_SHARE).sum(axis=0)
    # All planes together tell how well this subject held their breath.
    priors = [-(trials**2).sum(axis=1) / (2 * sd**2) for sd in SHIFT_SDS_MM]
    joints = [likelihood + prior - logsumexp(prior) for prior in priors]
    joint = max(joints, key=lambda one: logsumexp(one, axis=1).sum())
    posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    means = posterior @ trials
    second = np.einsum("pt,ti,tj->pij", posterior, trials, trials)
    return means, second - means[:, :, None] * means[:, None] + 1e-3 * np.eye(2)
