"""Farthest point sampling."""

import fpsample
import numpy as np

from vndm.core.arrays import Points


def farthest_points(points: Points, count: int) -> np.ndarray:
    """Indices of `count` well-spread points, or of all of them if there are no more."""
    if len(points) <= count:
        return np.arange(len(points))
    cloud = np.ascontiguousarray(points, dtype=np.float32)
    return fpsample.fps_sampling(cloud, count, start_idx=0).astype(np.int64)
