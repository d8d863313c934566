"""Gross mistracks, found before the fit so that it cannot learn them as a mode of motion."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from vndm.tags.observations import Observations, consecutive

JUMP_MM = 4.5
NEIGHBOURS = 6


def without_jumps(observations: Observations) -> Observations:
    """The tracks, with a tag invalid from when it jumps from its neighbours until it returns."""
    points, valid = observations.points, observations.valid.copy()
    planes_apart = 1e3 * observations.plane[:, None]
    displaced = np.zeros_like(points[0])
    for step, paired in enumerate(consecutive(observations.valid)):
        if paired.sum() > NEIGHBOURS:
            places = np.hstack([points[step], planes_apart])[paired]
            moves = (points[step + 1] - points[step])[paired]
            near = KDTree(places).query(places, NEIGHBOURS + 1)[1]
            excess = moves - np.median(moves[near], axis=1)
            size = np.linalg.norm(excess, axis=1, keepdims=True)
            displaced[paired] += excess * (size > max(JUMP_MM, 5 * np.median(size)))
        valid[step + 1] &= np.linalg.norm(displaced, axis=1) < JUMP_MM
    return replace(observations, valid=valid, active=consecutive(valid))
