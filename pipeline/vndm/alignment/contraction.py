"""How each plane's tags contract and turn over the beat."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float

from vndm.geometry.planes import perpendiculars
from vndm.tags.observations import Observations

FEWEST_TAGS = 5
LONGEST_STEP = 2  # frames; a plane that the wall leaves for longer has no curve
OUTLIER_MM, OUTLIER_TIMES = 2.5, 4.0  # a step this far from its plane's is a mistrack


@dataclass(frozen=True)
class ContractionCurves:
    """Each plane's in-plane affine motion since the first frame; NaN where it has too few tags."""

    contraction: Float[np.ndarray, "frame plane"]  # as a share of the first frame's size
    turn: Float[np.ndarray, "frame plane"]  # radians, about the plane's normal
    shear: Complex[np.ndarray, "frame plane"]  # the stretch of one direction against the other
    weight: Float[np.ndarray, " plane"]  # the sum of its tags' squared distances from their centre

    def pooled(self, planes: Bool[np.ndarray, " plane"]) -> Float[np.ndarray, " frame"]:
        """The weighted mean contraction of these planes, up to the frame where most have ended."""
        steps = np.diff(self.contraction[:, planes], axis=0)
        weights = self.weight[planes] * ~np.isnan(steps)
        total = weights.sum(axis=1)
        lasting = np.logical_and.accumulate(total > 0.5 * self.weight[planes].sum())
        mean = (np.nan_to_num(steps) * weights).sum(axis=1)[lasting] / total[lasting]
        return np.append(0, np.cumsum(mean))


def in_plane(tags: Observations) -> Complex[np.ndarray, "frame tag"]:
    """The positions as complex numbers, right-handed about each plane's normal."""
    axes = perpendiculars(tags.normals)[tags.plane]
    return np.einsum("tni,ni->tn", tags.points, axes[:, 0] + 1j * axes[:, 1])


def measure_curves(tags: Observations) -> ContractionCurves:
    """Each plane's contraction, turn and shear, summed over fits to its frame-to-frame steps."""
    places, planes = in_plane(tags), len(tags.normals)
    similar, sheared = np.full((2, tags.frames, planes), np.nan, complex)
    weight, shown = np.zeros(planes), np.flatnonzero(tags.valid.any(axis=1))
    for plane in range(planes):
        own = (tags.plane == plane) & tags.valid[0]
        frames = np.flatnonzero(tags.valid[:, own].sum(axis=1) >= FEWEST_TAGS)
        if len(frames) < 2 or np.diff(np.searchsorted(shown, frames)).max() > LONGEST_STEP:
            continue
        start, valid = places[0, own], tags.valid[frames][:, own]
        steps, paired = np.diff(places[frames][:, own], axis=0), valid[1:] & valid[:-1]
        span = np.arange(frames[-1] + 1)
        for curves, change in zip((similar, sheared), _changes(start, steps, paired), strict=True):
            curves[span, plane] = np.interp(span, frames, np.append(0, np.cumsum(change)))
        weight[plane] = (np.abs(start - start.mean()) ** 2).sum()
    return ContractionCurves(
        -similar.real, np.where(np.isnan(similar), np.nan, similar.imag), sheared, weight
    )


def _changes(
    start: Complex[np.ndarray, " tag"],
    steps: Complex[np.ndarray, "step tag"],
    paired: Bool[np.ndarray, "step tag"],
) -> tuple[Complex[np.ndarray, " step"], Complex[np.ndarray, " step"]]:
    """Per step, a and b of the least-squares motion a z + b conj(z) + c, without outliers."""
    used = paired
    for _ in range(2):
        count = np.maximum(used.sum(axis=1, keepdims=True), 1)
        centred = start - (start * used).sum(axis=1, keepdims=True) / count
        moves = steps - (steps * used).sum(axis=1, keepdims=True) / count
        size = (np.abs(centred) ** 2 * used).sum(axis=1) + 1e-6
        similarity = (centred.conj() * moves * used).sum(axis=1) / size
        residual = moves - similarity[:, None] * centred
        sheared = (centred * residual * used).sum(axis=1) / size
        typical = np.median(np.abs(residual[paired])) if paired.any() else 0.0
        used = paired & (np.abs(residual) < max(OUTLIER_MM, OUTLIER_TIMES * typical))
    return similarity, sheared


def peak_frame(contraction: Float[np.ndarray, " frame"]) -> int:
    """The frame of the largest absolute contraction."""
    return int(np.abs(contraction).argmax())
