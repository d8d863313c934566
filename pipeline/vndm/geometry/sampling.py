"""Farthest point sampling."""

from bisect import bisect_left, bisect_right

import numpy as np

from vndm.core.arrays import Points

ROUNDING = 1.001  # widens the slab past any error of single precision


def farthest_points(points: Points, count: int) -> np.ndarray:
    """Indices of `count` well-spread points, or of all of them if there are no more.

    It starts at the first point, and of equally far points takes the last.
    """
    if len(points) <= count:
        return np.arange(len(points))
    cloud = np.asarray(points, dtype=np.float32)
    # A pick can only be nearest to points within its own distance from the earlier picks. Sorted
    # along the longest axis, those lie in one slice, which thins as the picks grow dense.
    longest = np.ptp(cloud, axis=0).argmax()
    order = cloud[:, longest].argsort()
    columns, along = np.ascontiguousarray(cloud[order].T), cloud[order, longest].tolist()
    squared = np.full(len(cloud), np.inf, dtype=np.float32)
    picks, pick = [], int(order.argmin())
    for _ in range(count):
        picks.append(pick)
        reach = ROUNDING * float(squared[pick]) ** 0.5
        low, high = (
            bisect_left(along, along[pick] - reach),
            bisect_right(along, along[pick] + reach),
        )
        offsets, slab = columns[:, low:high] - columns[:, pick, None], squared[low:high]
        offsets *= offsets
        np.minimum(slab, np.add.reduce(offsets), out=slab)
        pick = int(squared.argmax())
        (ties,) = (squared[pick:] == squared[pick]).nonzero()
        if len(ties) > 1:
            pick += int(ties[order[pick + ties].argmax()])
    return order[picks]
