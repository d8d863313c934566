"""Where things lie: the posterior of each series' shift s and of the wall's two surfaces.

A border seen by a series lies  delta = inward . s - e(X) side  further into the wall than the
mask's, for the surface's outward offset e, and a side of +1 outside and -1 inside. Each observation
gives a likelihood of its delta, of any shape. Expectation propagation (Minka 2001) replaces each
by the Gaussian that acts like it among the others. docs/method.md states the prior.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg
from scipy.special import logsumexp, softmax

from vndm.alignment.surfaces import Offsets, SurfaceModes
from vndm.core.arrays import Points

TRIALS_MM = np.linspace(-8, 8, 81)
# Candidates, of which the marginal likelihood picks one each: the sd of a series' own shift in mm,
# with its prior odds, and the sd of the mid-wall's smooth error over the mask's stated one.
SHIFT_SDS, ERROR_FACTORS = {0.1: 8, 0.4: 1, 0.8: 1, 1.5: 1, 3.0: 0.5}, (0.5, 1.0, 2.0)
SHIFT_TAIL = 4.0  # Student's t: most breath-holds agree, and a few do not
ROUNDS, DAMPING = 12, 0.6
NODES = np.linspace(-4, 4, 65)  # of the quadrature, in sds


@dataclass(frozen=True)
class Borders:
    """Observations of the wall's borders, each by one series at one place."""

    series: Int[np.ndarray, " border"]
    surface: Int[np.ndarray, " border"]  # 0 inner, 1 outer
    place: Points  # at tagging
    inward: Points
    # Of delta = `origin_mm` + `TRIALS_MM`, under each of a few models of the borders' scatter.
    log_likelihood: Float[np.ndarray, "model border trial"]
    origin_mm: Float[np.ndarray, " border"]


@dataclass(frozen=True)
class WallPrior:
    """Prior sds in mm. A mask's thickness errs less than its place, which another breath moves."""

    smooth: float  # of the mid-wall's place, from part to part
    size: float = 1.5  # of the mid-wall's place, all round
    thickness: float = 0.6  # all round; 0 holds the mask's thickness everywhere
    margin: float = 0.35  # of what passes for wall beyond each surface, all round
    common_shifts: tuple[float, ...] = (0.1, 1.5, 4.0)  # candidates, for a shift of all series


@dataclass(frozen=True)
class Layout:
    """The posterior of the shifts, and of the surfaces' offsets from the mask."""

    shifts: Points
    shift_covariance: Float[np.ndarray, "series 3 3"]
    offsets: Offsets
    sd_mm: float  # of the mid-wall's place: the rms over the wall


def estimate_layout(borders: Borders, modes: SurfaceModes, series: int, prior: WallPrior) -> Layout:
    """The posterior given these borders, for so many series."""
    rows, count = _design(borders, modes, series), modes.values.shape[2]
    sites, tails, own_sd = np.zeros((2, len(rows))), np.ones(series), max(SHIFT_SDS)
    variances = _variances(tails, count, prior, own_sd, max(prior.common_shifts), ERROR_FACTORS[-1])
    for number in range(ROUNDS + 1):
        hessian, gradient = (rows.T * sites[0]) @ rows, rows.T @ sites[1]
        if number % 3 == 0 and number:
            variances, own_sd = _likeliest(hessian, gradient, tails, count, prior)
        covariance = linalg.inv(hessian + np.diag(1 / variances))
        mean = covariance @ gradient
        squares = (mean**2 + covariance.diagonal())[: 3 * series].reshape(-1, 3).sum(axis=1)
        tails = np.maximum((SHIFT_TAIL + squares / own_sd**2) / (SHIFT_TAIL + 3), 1)
        marginals = rows @ mean, ((rows @ covariance) * rows).sum(axis=1)
        sites += DAMPING * (_matched_sites(borders, *marginals, sites) - sites)
    return _layout(mean, covariance, modes, series)


def _design(borders: Borders, modes: SurfaceModes, series: int) -> Float[np.ndarray, "border z"]:
    """delta by the unknowns: own shifts, the common one, mid-wall, thickness and two margins."""
    own = (np.eye(series)[borders.series, :, None] * borders.inward[:, None]).reshape(
        -1, 3 * series
    )
    values = modes.values[modes.nearest(borders.place, borders.surface)]
    side = 2.0 * borders.surface[:, None] - 1
    return np.hstack(
        [own, borders.inward, -side * values, -values / 2, -np.eye(2)[borders.surface]]
    )


def _variances(
    tails: Float[np.ndarray, " series"],
    count: int,
    prior: WallPrior,
    own: float,
    common: float,
    factor: float,
) -> Float[np.ndarray, " z"]:
    """The unknowns' prior variances, for `count` modes. `tails` multiply the own shifts'."""
    # The mask has a breath-hold of its own too. Along the axis that looks much like another size,
    # so there it needs evidence.
    across = common and max(common, own)
    smooth = [factor * prior.smooth] * (count - 1)
    thickness = [prior.thickness, *np.multiply(smooth, prior.thickness > 0)]
    sds = [across, across, common, prior.size, *smooth, *thickness, *[prior.margin] * 2]
    return np.append(np.repeat(own**2 * tails, 3), np.square(sds)) + 1e-8


def _likeliest(
    hessian: Float[np.ndarray, "z z"],
    gradient: Float[np.ndarray, " z"],
    tails: Float[np.ndarray, " series"],
    count: int,
    prior: WallPrior,
) -> tuple[Float[np.ndarray, " z"], float]:
    """The prior variances of highest marginal likelihood, and their sd of a series' own shift."""
    candidates = []
    for own, common, factor in product(SHIFT_SDS, prior.common_shifts, ERROR_FACTORS):
        variances = _variances(tails, count, prior, own, common, factor)
        root = linalg.cholesky(hessian + np.diag(1 / variances), lower=True)
        whitened = linalg.solve_triangular(root, gradient, lower=True)
        log_determinant = np.log(variances * root.diagonal() ** 2).sum()
        log_posterior = (whitened @ whitened - log_determinant) / 2 + np.log(SHIFT_SDS[own])
        candidates.append((log_posterior, variances, own))
    return max(candidates, key=lambda one: one[0])[1:]


def _matched_sites(
    borders: Borders,
    mean: Float[np.ndarray, " border"],
    variance: Float[np.ndarray, " border"],
    sites: Float[np.ndarray, "2 border"],
) -> Float[np.ndarray, "2 border"]:
    """p and p mu of the Gaussians that give each delta the moments that its likelihood gives it.

    The likelihoods are those of the model that best predicts each border from all the others.
    """
    cavity_precision = np.maximum(1 / variance - sites[0], 1e-3)
    cavity_mean = (mean / variance - sites[1]) / cavity_precision
    nodes = cavity_mean[:, None] + NODES / np.sqrt(cavity_precision)[:, None]
    at = np.interp(nodes - borders.origin_mm[:, None], TRIALS_MM, np.arange(len(TRIALS_MM)))
    at += len(TRIALS_MM) * np.arange(len(at))[:, None]
    tilted = [
        np.interp(at, np.arange(model.size), model.ravel()) - NODES**2 / 2
        for model in borders.log_likelihood
    ]
    weights = softmax(max(tilted, key=lambda logs: logsumexp(logs, axis=1).sum()), axis=1)
    tilted_mean = (weights * nodes).sum(axis=1)
    tilted_variance = (weights * (nodes - tilted_mean[:, None]) ** 2).sum(axis=1) + 1e-6
    # An outlier would have a negative precision; it keeps only its effect on the mean.
    precision = np.maximum(1 / tilted_variance - cavity_precision, 0)
    weighted = tilted_mean * (precision + cavity_precision) - cavity_mean * cavity_precision
    return np.stack([precision, weighted])


def _layout(
    mean: Float[np.ndarray, " z"],
    covariance: Float[np.ndarray, "z z"],
    modes: SurfaceModes,
    series: int,
) -> Layout:
    """The posterior in terms of whole shifts and of the two surfaces."""
    first, count = 3 * series + 3, modes.values.shape[2]
    whole = np.hstack([np.eye(3 * series), np.tile(np.eye(3), (series, 1))]).reshape(series, 3, -1)
    middle, thickness = np.moveaxis(modes.values @ mean[first:-2].reshape(2, count).T, -1, 0)
    values = modes.values[len(middle) // 4 :].reshape(-1, count)
    own = covariance[first : first + count, first : first + count]
    return Layout(
        whole @ mean[:first],
        whole @ covariance[:first, :first] @ whole.swapaxes(1, 2),
        np.stack([middle - thickness / 2, middle + thickness / 2]),
        float(np.sqrt(((values @ own) * values).sum(axis=1).mean())),
    )
