"""The yardsticks."""

import numpy as np
from scipy.spatial import KDTree

from vndm.core.arrays import Points, Trajectory, Wall
from vndm.paper.baselines.settings import InterpolationSettings, StillSettings
from vndm.tags.observations import Observations


def still(ed: Wall, observations: Observations, settings: StillSettings) -> Trajectory:
    return np.repeat(ed[None], observations.frames, axis=0)


def interpolation(
    ed: Wall, observations: Observations, settings: InterpolationSettings
) -> Trajectory:
    """Inverse-distance weighting of the nearest cues: x and y from SAX, z from LAX."""
    frames = [ed.reshape(-1, 3)]
    for step in range(observations.frames - 1):
        sax, lax = (
            _interpolated(frames[-1], *observations.cues(step, view), settings)
            for view in (True, False)
        )
        frames.append(frames[-1] + np.column_stack([sax[:, :2], lax[:, 2]]))
    return np.stack(frames).reshape(-1, *ed.shape)


def _interpolated(
    points: Points, start: Points, end: Points, settings: InterpolationSettings
) -> Points:
    if not len(start):
        return np.zeros_like(points)
    ranks = range(1, min(settings.neighbours, len(start)) + 1)
    distance, index = KDTree(start).query(points, list(ranks))
    weight = (distance + 1e-3) ** -settings.power
    return np.einsum("nk,nki->ni", weight / weight.sum(axis=1, keepdims=True), (end - start)[index])
