"""A table's first tags must lie in the wall: that gives the planes' shifts and the mask's error."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from vndm.alignment.gauge import BASE, INNER, OUTER, WallGauge
from vndm.alignment.posterior import TRIALS_MM, Borders, WallPrior, estimate_layout
from vndm.alignment.surfaces import SurfaceModes
from vndm.alignment.tracks import even_subset
from vndm.core.arrays import Points, Wall, dot
from vndm.tags.observations import Observations

FINE_MASK_SD_MM = 0.4
MOST_TAGS, STRAY_SHARE = 600, 0.01
STRAY_MM = 3.0  # a tag that lies farther outside the wall says no more of the mask


def no_shifts(planes: int) -> tuple[Points, Float[np.ndarray, "plane 3 3"]]:
    """The means and covariances of a prior that holds every shift at zero."""
    return np.zeros((planes, 3)), np.tile(1e-6 * np.eye(3), (planes, 1, 1))


def table_shifts(
    ed: Wall, observations: Observations, surface_sd_mm: float
) -> tuple[Points, Float[np.ndarray, "plane 3 3"]]:
    """The posterior mean and covariance of each plane's shift.

    A tag says only that each border lies beyond it. Any wall that is thick enough would do, so the
    thickness is the mask's.
    """
    first = observations.only(even_subset(observations, observations.valid[0], MOST_TAGS))
    found = WallGauge(ed, surface_sd_mm).signed_distances(first.points[0])
    surface = np.repeat([INNER, OUTER], len(first.plane))
    curves = np.log(ndtr(-TRIALS_MM / found.sd_mm[:BASE].reshape(-1, 1)) + STRAY_SHARE)
    borders = Borders(
        np.tile(first.plane, 2),
        surface,
        np.tile(first.points[0], (2, 1)),
        found.inward[:BASE].reshape(-1, 3),
        curves[None],
        found.mm[:BASE].ravel(),
    )
    prior = WallPrior(
        surface_sd_mm, size=surface_sd_mm, thickness=0.0, margin=0.0, common_shifts=(0.0,)
    )
    layout = estimate_layout(borders, SurfaceModes.of(ed), len(first.normals), prior)
    # Tags fit best where a plane cuts the wall widest, so they cannot say how far it has risen.
    through = dot(layout.shifts, first.normals)[:, None] * first.normals
    return layout.shifts - through, layout.shift_covariance


def surface_error_mm(gauge: WallGauge, tags: Points, noise_mm: float) -> float:
    """The sd of the mask's surfaces, from how far the unshifted first tags lie outside them.

    For tags spread evenly through a wall of thickness T, E[2 T outside] = sd^2 + noise^2.
    """
    found = gauge.signed_distances(tags)
    outside, thickness = found.outside_mm.clip(0, STRAY_MM), found.mm[:BASE].sum(axis=0)
    within = found.mm[BASE] > STRAY_MM
    variance = 2 * (thickness * outside)[within].sum() / max(within.sum(), 1) - noise_mm**2
    return float(np.sqrt(max(variance, 0)))
