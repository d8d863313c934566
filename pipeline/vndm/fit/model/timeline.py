"""Time: the field is stored at knots, and each series reads it by a clock of its own."""

import numpy as np
from scipy.interpolate import CubicSpline

SYSTOLE_MS = 350.0
START_POWER = 1.7  # until the first knot, the motion grows with this power of time
CLOCK_TERMS = 3
# A series' unknowns are its shift, then its clock. Gains average zero, or the prior would shrink
# the field and leave the motion to them.
GAIN = 3
# Between breath-holds: the beat's strength, its pace, and its further pace in diastole.
CLOCK_SDS = np.array([0.012, 0.015, 0.03])
LARGEST_SDS = np.array([0.03, 0.05, 0.1])
CLOCK_FREEDOM = 2.0  # how many series those count as


class Timeline:
    """Knots lie after time 0, the moment of tagging, at which nothing has moved."""

    def __init__(self, knots: np.ndarray) -> None:
        self.knots = knots
        at, values = np.append(0, knots), np.eye(len(knots) + 1)[:, 1:]
        self._spline = CubicSpline(at, values, bc_type="natural")

    @classmethod
    def covering(cls, times: np.ndarray, latest: float, skip_first: bool = False) -> "Timeline":
        """Knots at `times`, with gaps filled, and continued to `latest`."""
        step = float(np.median(np.diff(times)))
        kept = times[1:] if skip_first or times[0] < 0.25 * step else times
        edges = np.append(times[0], kept) if kept[0] > times[0] else kept
        filled = [
            np.linspace(start, end, max(1, round((end - start) / step)) + 1)[1:-1]
            for start, end in zip(edges[:-1], edges[1:], strict=True)
        ]
        further = np.arange(kept[-1] + step, latest + 0.7 * step, step)
        return cls(np.sort(np.concatenate([kept, *filled, further])))

    def weights(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """(time, knot). The field stands still beyond the last knot."""
        values = self._spline(np.clip(times, 0, self.knots[-1]), derivative)
        early, share = times < self.knots[0], np.clip(times / self.knots[0], 0, 1)
        rate = START_POWER / self.knots[0] if derivative else 1
        values[early] = 0
        values[early, 0] = rate * share[early] ** (START_POWER - derivative)
        return values * (times <= self.knots[-1])[:, None] if derivative else values

    def second_differences(self) -> np.ndarray:
        """Rows of second differences, scaled as if the beat had 20 even steps."""
        at = np.append(0, self.knots) / self.knots[-1] * 20
        gaps = np.diff(at)[:, None]
        slopes = np.diff(np.eye(len(at)), axis=0) / gaps
        return (np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2))[:, 1:]


class Clocks:
    """Per series: the gain of its motion, and how much faster its beat runs than the leader's.

    An instant is one image, or one frame of one plane's tags.
    """

    def __init__(
        self, times: np.ndarray, series: np.ndarray, leader: int, pace: np.ndarray, free: bool
    ) -> None:
        """`pace` is each series' heart rate over the leader's, minus 1, where headers tell it."""
        self.times, self.series = times, series
        self.mean = pace[:, None] * [0, 0.6, 0.6]
        self.header_sds = np.abs(pace)[:, None] * [0, 0.4, 0.6]
        self.free = np.full(self.mean.shape, float(free))
        self.free[leader, 1:] = 0  # its clock defines time
        self.sds, self.values = CLOCK_SDS.copy(), self.mean.copy()

    def variances(self) -> np.ndarray:
        return self.free * (self.sds**2 + self.header_sds**2) + 1e-12

    def learn(self) -> None:
        """Breath-holds that are alike are held closer together, and unlike ones less."""
        squares = (self.free * (self.values - self.mean) ** 2).sum(axis=0)
        self.sds = np.sqrt(
            (squares + CLOCK_FREEDOM * CLOCK_SDS**2) / (self.free.sum(axis=0) + CLOCK_FREEDOM)
        )
        self.sds = np.minimum(self.sds, LARGEST_SDS)

    def pace_derivatives(self) -> np.ndarray:
        """How each instant's time changes with the two paces."""
        return np.stack([self.times, np.maximum(self.times - SYSTOLE_MS, 0)], axis=1)

    def warped(self) -> np.ndarray:
        return self.times + (self.pace_derivatives() * self.values[self.series, 1:]).sum(axis=1)

    def weights(self, timeline: Timeline, derivative: int = 0) -> np.ndarray:
        return timeline.weights(self.warped(), derivative) * (1 + self.values[self.series, :1])

    def jacobian(
        self, instant: np.ndarray, displacement: np.ndarray, velocity: np.ndarray
    ) -> np.ndarray:
        """Derivatives (sighting, xyz, clock term) of the sightings' displacements."""
        by_pace = velocity[:, :, None] * self.pace_derivatives()[instant, None]
        return np.concatenate([displacement[:, :, None], by_pace], axis=2)
