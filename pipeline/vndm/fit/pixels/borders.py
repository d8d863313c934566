"""The wall's borders in each series, and the breath-hold shifts that they imply.

Tag contrast steps at both borders, since blood loses its tags and the tissue outside is static.
Each sector's step is located, and its offset from the mask is split between the series' shift and
the segmentation error, which all series share.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from vndm.core.arrays import Points
from vndm.fit.pixels.appearance import PixelModel
from vndm.fit.pixels.cells import CellGeometry, Cells
from vndm.fit.pixels.views import ViewStack

SECTORS = 14
BIN_MM, REACH_MM = 1.0, 6.0
BINS = np.arange(-REACH_MM, REACH_MM + 0.1, BIN_MM)
TRIALS_MM = np.arange(-4.6, 4.61, 0.1)
BLUR_MM = 0.9
BLOOD_TAGS_GONE_MS = 70.0
# Per border (inner, outer). Papillary muscles and fat move with the wall, and pass for it.
SECTOR_SD_MM = np.array([0.35, 0.7])
ANATOMY_SD_MM = np.array([0.2, 1.0])
MASK_LENGTH_MM = 25.0
SHIFT_SDS_MM = (0.15, 0.4, 0.8, 1.5, 3.0)
COMMON_SDS_MM = (0.1, 4.0)
OUTLIER_SDS = 2.5


@dataclass(frozen=True)
class Borders:
    """The measured borders, one per series, sector and surface."""

    series: Int[np.ndarray, " border"]
    border: Int[np.ndarray, " border"]  # 0 inner, 1 outer
    place: Points  # at rest
    inward: Points
    offset: Float[np.ndarray, " border"]  # mm further into the wall than the mask's
    variance: Float[np.ndarray, " border"]


def measure_borders(
    cells: Cells, geometry: CellGeometry, pixels: PixelModel, stack: ViewStack
) -> Borders:
    """The border offsets of all sectors in which the step in tag contrast can be located."""
    sector, groups = _sectors(cells, geometry, stack), len(stack.views) * SECTORS
    usable = geometry.located & (geometry.depths[:, 2] > 2)
    usable &= stack.times[cells.instant] > BLOOD_TAGS_GONE_MS * stack.views[stack.leader].pace
    present = stack.has_direction[cells.series].T[:, None]
    tags = (np.cos(pixels.angles) * present).sum(axis=0)
    contrast = _image_contrasts(cells, pixels, tags, stack)
    corners = stack.corners[cells.series].swapaxes(1, 2)
    depths = np.moveaxis(geometry.depths[:, :2, None] + geometry.inward[:, :2] @ corners, 0, 2)
    group, parts = cells.series * SECTORS + sector, []
    for border, (depth, other) in enumerate((depths, depths[::-1])):
        chosen = usable & (np.abs(depth) < REACH_MM) & (other > np.minimum(depth, 2) - 0.5)
        cell = np.nonzero(chosen)[1]
        key = (cells.instant[cell] * SECTORS + sector[cell]) * len(BINS)
        key += np.round((depth[chosen] + REACH_MM) / BIN_MM).astype(int)
        sums = _contrast_profiles(key, tags[chosen], pixels.values[chosen], contrast, stack)
        weight = (usable & (np.abs(depth.mean(axis=0)) < 2)) * contrast[cells.instant] ** 2
        count = np.bincount(group, weight, groups) + 1e-9
        place, inward = (
            np.stack([np.bincount(group, weight * x, groups) for x in vectors.T], 1)
            / count[:, None]
            for vectors in (geometry.origin, geometry.inward[:, border])
        )
        series = np.arange(groups) // SECTORS
        slant = np.abs((inward * stack.normals[series]).sum(axis=1)) * stack.thickness[series]
        offset, variance = _fit_steps(*sums, np.hypot(BLUR_MM, 0.3 * slant))
        good = (variance < 4) & (count > 1e-6)
        columns = (series, np.full(groups, border), place, inward, offset, variance)
        parts.append([column[good] for column in columns])
    return Borders(*map(np.concatenate, zip(*parts, strict=True)))


def _sectors(cells: Cells, geometry: CellGeometry, stack: ViewStack) -> Int[np.ndarray, " cell"]:
    """Each cell's sector, by the in-plane angle of its position at rest about the centroid."""
    sector = np.zeros(len(cells.series), int)
    for number, view in enumerate(stack.views):
        own = cells.series == number
        if own.any():
            at = view.pixels_at(geometry.origin[own]) * view.spacing_mm
            at -= at.mean(axis=0)
            at = at @ np.linalg.inv(np.linalg.cholesky(np.cov(at.T, ddof=0) + np.eye(2))).T
            sector[own] = (np.arctan2(*at.T) / (2 * np.pi) % 1 * SECTORS).astype(int) % SECTORS
    return sector


def _image_contrasts(
    cells: Cells, pixels: PixelModel, tags: Float[np.ndarray, "pixel cell"], stack: ViewStack
) -> Float[np.ndarray, " instant"]:
    """Each image's tag contrast in muscle: the regression slope of its pixels on `tags`."""
    one, x, y, xx, xy = (
        np.bincount(cells.instant, (pixels.muscle**2 * term).sum(axis=0), len(stack.times))
        for term in (1, tags, pixels.values, tags * tags, tags * pixels.values)
    )
    return ((xy - x * y / (one + 1e-6)) / (xx - x * x / (one + 1e-6) + 1)).clip(min=0)


def _contrast_profiles(
    key: Int[np.ndarray, " pixel"],
    tags: Float[np.ndarray, " pixel"],
    values: Float[np.ndarray, " pixel"],
    contrast: Float[np.ndarray, " instant"],
    stack: ViewStack,
) -> tuple[Float[np.ndarray, "sector bin"], Float[np.ndarray, "sector bin"]]:
    """p c and p, for the relative tag contrast c in each depth bin and its precision p.

    `key` is each pixel's flat index into (instant, sector, bin). Sectors are those of all series.
    """
    shape = (len(stack.times), SECTORS, len(BINS))
    one, x, y, xx, xy, yy = (
        np.bincount(key, term, np.prod(shape)).reshape(shape)
        for term in (None, tags, values, tags * tags, tags * values, values * values)
    )
    count = np.maximum(one, 1)
    xx, xy, yy = xx - x * x / count, xy - x * y / count, yy - y * y / count
    scale = contrast[:, None, None]
    middle = BINS > 1
    squares = (yy - 2 * scale * xy + scale**2 * xx)[..., middle].sum(axis=(1, 2))
    noise = (squares + 1e-3) / ((count - 1)[..., middle].sum(axis=(1, 2)) + 1e-2)
    starts = np.flatnonzero(np.diff(stack.series, prepend=-1))
    gradient, precision = (
        np.add.reduceat(term / noise[:, None, None], starts).reshape(-1, len(BINS))
        for term in (scale * xy, scale**2 * xx)
    )
    return gradient, precision


def _fit_steps(
    gradient: Float[np.ndarray, "sector bin"],
    precision: Float[np.ndarray, "sector bin"],
    blur: Float[np.ndarray, " sector"],
) -> tuple[Float[np.ndarray, " sector"], Float[np.ndarray, " sector"]]:
    """The posterior mean and variance of the position of a blurred step in each profile."""
    steps = ndtr((BINS - TRIALS_MM[:, None]) / blur[:, None, None])
    # A sector's contrast is about its image's: that counts as one more bin, deep in the wall.
    prior_precision = 10.0
    correlation = np.einsum("gtb,gb->gt", steps, gradient) + prior_precision
    size = np.einsum("gtb,gb->gt", steps**2, precision) + prior_precision
    explained = correlation.clip(min=0) ** 2 / size
    misfit = (
        (gradient**2 / (precision + 1e-9)).sum(axis=1) + prior_precision - explained.max(axis=1)
    )
    excess = np.maximum(misfit / np.maximum((precision > 0).sum(axis=1) - 2, 1), 1)
    posterior = np.exp((explained - explained.max(axis=1, keepdims=True)) / (2 * excess[:, None]))
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean = posterior @ TRIALS_MM
    return mean, posterior @ TRIALS_MM**2 - mean**2


@dataclass(frozen=True)
class ShiftPosterior:
    """The posterior of each series' shift, and of the mask's error as a Gaussian process."""

    mean: Points
    covariance: Float[np.ndarray, "series 3 3"]
    borders: Borders
    surface_sd_mm: float
    dual: Float[np.ndarray, " border"]  # the process's weights on the measured borders

    def mask_errors(self, places: Points) -> Float[np.ndarray, "point 2"]:
        """The posterior mean of how far the inner and outer borders lie into the mask's wall."""
        kernels = (
            _mask_kernel(places, np.full(len(places), border), self.borders, self.surface_sd_mm)
            for border in (0, 1)
        )
        return np.stack([kernel @ self.dual for kernel in kernels], axis=1)


def shift_posterior(borders: Borders, shifts: Points, surface_sd_mm: float) -> ShiftPosterior:
    """The posterior given borders measured under the current `shifts`, with outliers reweighted."""
    count = len(shifts)
    rows = (np.eye(count)[borders.series, :, None] * borders.inward[:, None]).reshape(-1, 3 * count)
    observed = borders.offset + rows @ shifts.ravel()
    noise = borders.variance + SECTOR_SD_MM[borders.border] ** 2
    mask = _mask_kernel(borders.place, borders.border, borders, surface_sd_mm)
    inflation = np.ones(len(observed))
    for _ in range(3):
        factor = linalg.cho_factor(mask + np.diag(noise * inflation))
        solved = linalg.cho_solve(factor, rows)
        mean, covariance = _empirical_bayes(rows.T @ solved, solved.T @ observed)
        dual = linalg.cho_solve(factor, observed - rows @ mean)
        inflation = 1 + (noise * inflation * dual) ** 2 / (OUTLIER_SDS**2 * noise) * 3
    own = covariance.reshape(count, 3, count, 3)[np.arange(count), :, np.arange(count)]
    return ShiftPosterior(mean.reshape(count, 3), own, borders, surface_sd_mm, dual)


def _mask_kernel(
    places: Points, border: Int[np.ndarray, " point"], borders: Borders, surface_sd_mm: float
) -> Float[np.ndarray, "point border"]:
    """The covariance of the mask's error between these positions and the measured borders."""
    near = np.exp(-cdist(places, borders.place, "sqeuclidean") / (2 * MASK_LENGTH_MM**2))
    variance = surface_sd_mm**2 + ANATOMY_SD_MM**2
    return (border[:, None] == borders.border) * variance[border, None] * (near + 0.7)


def _empirical_bayes(
    hessian: Float[np.ndarray, "shift shift"], gradient: Float[np.ndarray, " shift"]
) -> tuple[Float[np.ndarray, " shift"], Float[np.ndarray, "shift shift"]]:
    """The shifts' posterior mean and covariance, under the prior of highest marginal likelihood.

    The prior has one sd for each series' own shift, and one for a shift common to all.
    """
    size, candidates = len(gradient), []
    common = np.tile(np.eye(3), (size // 3, size // 3))
    for own_sd in SHIFT_SDS_MM:
        for common_sd in COMMON_SDS_MM:
            prior = own_sd**2 * np.eye(size) + common_sd**2 * common
            scaled = np.eye(size) + prior @ hessian
            covariance = np.linalg.solve(scaled, prior)
            log_marginal = gradient @ covariance @ gradient - np.linalg.slogdet(scaled)[1]
            candidates.append((log_marginal, covariance))
    covariance = max(candidates, key=lambda one: one[0])[1]
    return covariance @ gradient, covariance
