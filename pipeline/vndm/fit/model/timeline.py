"""The temporal spline T, and the clock that maps each series' times onto it."""

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import CubicSpline

from vndm.fit.model.axes import TimeWeights

SYSTOLE_MS = 350.0
START_POWER = 1.7  # until the first knot, the motion grows with this power of time
CLOCK_TERMS = 3
# The index of the amplitude gain among a series' unknowns. Gains are held to a mean of zero, or
# the prior would shrink the field and the gains would grow to make up for it.
GAIN = 3
# Prior sds between breath-holds: of the amplitude gain, the pace, and the extra pace in diastole.
CLOCK_SDS = np.array([0.012, 0.015, 0.03])
LARGEST_SDS = np.array([0.25, 0.12, 0.12])  # as in atrial fibrillation
CLOCK_FREEDOM = 2.0  # the weight of those sds, in series


class Timeline:
    """A natural cubic spline in time, which is zero at the moment of tagging, t = 0."""

    def __init__(self, knots: Float[np.ndarray, " knot"]) -> None:
        self.knots = knots
        at, values = np.append(0, knots), np.eye(len(knots) + 1)[:, 1:]
        self._spline = CubicSpline(at, values, bc_type="natural")

    @classmethod
    def covering(
        cls, times: Float[np.ndarray, " frame"], latest: float, skip_first: bool = False
    ) -> "Timeline":
        """A timeline with knots at `times`, with gaps filled, and continued to `latest`."""
        step = float(np.median(np.diff(times)))
        kept = times[1:] if skip_first or times[0] < 0.25 * step else times
        edges = np.append(times[0], kept) if kept[0] > times[0] else kept
        filled = [
            np.linspace(start, end, max(1, round((end - start) / step)) + 1)[1:-1]
            for start, end in zip(edges[:-1], edges[1:], strict=True)
        ]
        further = np.arange(kept[-1] + step, latest + 0.7 * step, step)
        return cls(np.sort(np.concatenate([kept, *filled, further])))

    def weights(self, times: Float[np.ndarray, " instant"], derivative: int = 0) -> TimeWeights:
        """T_j(t), or its first derivative. The field is constant beyond the last knot."""
        values = self._spline(np.clip(times, 0, self.knots[-1]), derivative)
        early, share = times < self.knots[0], np.clip(times / self.knots[0], 0, 1)
        rate = START_POWER / self.knots[0] if derivative else 1
        values[early] = 0
        values[early, 0] = rate * share[early] ** (START_POWER - derivative)
        return values * (times <= self.knots[-1])[:, None] if derivative else values

    def second_differences(self) -> Float[np.ndarray, "difference knot"]:
        """The second-difference operator in time, scaled as if the beat had 20 even steps."""
        at = np.append(0, self.knots) / self.knots[-1] * 20
        gaps = np.diff(at)[:, None]
        slopes = np.diff(np.eye(len(at)), axis=0) / gaps
        return (np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2))[:, 1:]


class Clocks:
    """Per series, `values` (g, p, q): it shows (1 + g) u(X, t + p t + q max(t - SYSTOLE_MS, 0)).

    g is the amplitude gain, and p and q are the paces against the `leader` series.
    """

    def __init__(
        self,
        times: Float[np.ndarray, " instant"],
        series: Int[np.ndarray, " instant"],
        leader: int,
        pace: Float[np.ndarray, " series"],
        free: bool,
    ) -> None:
        """`pace` is each series' heart rate over the leader's, minus 1, where headers tell it."""
        self.times, self.series = times, series
        self.mean = pace[:, None] * [0, 0.6, 0.6]
        self.header_sds = np.abs(pace)[:, None] * [0, 0.4, 0.6]
        self.free = np.full(self.mean.shape, float(free))
        self.free[leader, 1:] = 0  # its clock defines time
        # Some scanners space a series' frames by its own beat, so that they keep their phases.
        steps = [np.diff(times[series == one]) for one in range(len(pace))]
        step = np.array([np.median(one) if len(one) else np.nan for one in steps])
        step, beat = step / step[leader], 1 / (1 + pace)
        self.frame_stretch = np.where(np.abs(step - beat) < np.abs(step - 1), beat, 1.0)
        self.sds, self.values = CLOCK_SDS.copy(), self.mean.copy()

    def variances(self) -> Float[np.ndarray, "series 3"]:
        """The prior variances of (g, p, q); nearly zero for those that are held fixed."""
        return self.free * (self.sds**2 + self.header_sds**2) + 1e-12

    def learn(self) -> None:
        """Re-estimate the prior sds from the scatter of `values` between series."""
        squares = (self.free * (self.values - self.mean) ** 2).sum(axis=0)
        self.sds = np.sqrt(
            (squares + CLOCK_FREEDOM * CLOCK_SDS**2) / (self.free.sum(axis=0) + CLOCK_FREEDOM)
        )
        self.sds = np.minimum(self.sds, LARGEST_SDS)

    def pace_derivatives(self) -> Float[np.ndarray, "instant 2"]:
        """The derivatives of each instant's warped time by p and q."""
        return np.stack([self.times, np.maximum(self.times - SYSTOLE_MS, 0)], axis=1)

    def warped(self) -> Float[np.ndarray, " instant"]:
        """Each instant's time on the leader's clock."""
        return self.times + (self.pace_derivatives() * self.values[self.series, 1:]).sum(axis=1)

    def mean_beat(self, timeline: Timeline, times: Float[np.ndarray, " frame"]) -> TimeWeights:
        """(1 + g) T_j in the leader's frames at these times, on the mean of the series' clocks."""
        (gain, pace, late_pace), own = self.values.T, times[:, None] * self.frame_stretch
        warped = own * (1 + pace) + late_pace * np.maximum(own - SYSTOLE_MS, 0)
        return (1 + gain.mean()) * timeline.weights(warped.mean(axis=1))

    def weights(self, timeline: Timeline, derivative: int = 0) -> TimeWeights:
        """(1 + g) T_j, or its first derivative, at the warped times."""
        return timeline.weights(self.warped(), derivative) * (1 + self.values[self.series, :1])

    def jacobian(
        self,
        instant: Int[np.ndarray, " datum"],
        displacement: Float[np.ndarray, "datum 3"],
        velocity: Float[np.ndarray, "datum 3"],
    ) -> Float[np.ndarray, "datum 3 clock"]:
        """The derivatives of each datum's displacement by (g, p, q)."""
        by_pace = velocity[:, :, None] * self.pace_derivatives()[instant, None]
        return np.concatenate([displacement[:, :, None], by_pace], axis=2)
