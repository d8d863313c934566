"""A cross-check for a slip of the fit by one tag, from information that it did not use.

A fit that is one tag off has as small a residual as the right one. So each plane is compared with
optical flow, which assumes no pattern and no model, and with the return to the start of the beat.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from vndm.core.threads import in_threads
from vndm.fit.pixels.fit import ImageFit
from vndm.fit.pixels.tracks import TagLocator, wall_seeds
from vndm.fit.pixels.views import View
from vndm.scans.flow import flow_at, optical_flow

# In tag spacings.
SLOW, AMBIGUOUS, SLIPPED = 0.3, 0.5, 0.6
FEWEST_POINTS = 40  # the least denominator of a share, for planes that graze the wall
RELAXED = 0.75  # of the beat; by then a ventricle has made most of its way back


@dataclass(frozen=True)
class CrossCheck:
    """Per image of one series, the shares of its wall that fail the cross-check."""

    view: View
    slipped: Float[np.ndarray, " image"]  # on another tag than the cross-check finds
    too_fast: Float[np.ndarray, " image"]  # moved over half a tag spacing since the image before


def cross_checks(fit: ImageFit, usable: Bool[np.ndarray, " instant"]) -> list[CrossCheck]:
    """The cross-check of each series. `usable` says which images have clear tags."""

    def check(series: int) -> CrossCheck:
        """That of one series."""
        positions = TagLocator(fit, series).positions(wall_seeds(fit, series))
        return cross_check(fit.stack.views[series], positions, usable[fit.stack.series == series])

    return list(in_threads(check, range(len(fit.stack.views))))


def cross_check(
    view: View, positions: Float[np.ndarray, "image point 2"], usable: Bool[np.ndarray, " image"]
) -> CrossCheck:
    """The cross-check of the fit's `positions`, in pixels. `usable` images have clear tags."""
    spacing = view.tag_spacing_mm / view.spacing_mm.mean()
    # Line tags show nothing of the motion along them.
    across = view.waves @ view.heart_from_pixel[:3, :2] / (2 * np.pi)

    def in_spacings(vectors: np.ndarray) -> np.ndarray:
        """Each vector's largest component across the tags, in tag spacings."""
        return np.abs(vectors @ across.T).max(axis=-1)

    steps = np.diff(positions, axis=0)
    in_wall, sizes = np.isfinite(steps[..., 0]), in_spacings(steps)
    checked = (usable[1:] & usable[:-1])[:, None] & (sizes < SLOW)
    by_flow = flow_at(optical_flow(view.pixels, spacing), positions[:-1])
    disagreement = np.where(checked[..., None], by_flow - steps, 0).cumsum(axis=0)
    slipped = in_wall & (in_spacings(disagreement) > SLIPPED)
    if view.is_sax and view.times_ms[-1] > RELAXED * view.duration_ms:
        away = np.nan_to_num(in_spacings(positions - positions[0]))
        slipped[-1] |= (away[-1] > SLIPPED) & (away[-1] > 2 / 3 * away.max(axis=0))
    count = max(in_wall.sum(axis=1).max(), FEWEST_POINTS)
    shares = (np.append(0, one.sum(axis=1) / count) for one in (slipped, sizes > AMBIGUOUS))
    return CrossCheck(view, *shares)
