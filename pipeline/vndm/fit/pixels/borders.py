"""Where each series shows the wall's borders, with the motion undone.

Across a border the pixels change in level, and in how much of the muscle's moving tags they carry:
blood has lost them, the liver's stand still, and fat's fade sooner. Each sector's profile in depth
is muscle up to a blurred step, and one or two other tissues beyond it. Their levels are integrated
out, which leaves the likelihood of the step's place. Depths are those at tagging.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, ndtr

from vndm.alignment.posterior import TRIALS_MM, Borders
from vndm.core.arrays import dot, unit
from vndm.fit.pixels.appearance import PixelModel
from vndm.fit.pixels.cells import CellGeometry, Cells
from vndm.fit.pixels.lattice import Lattice
from vndm.fit.pixels.views import ViewStack

SECTORS = 14
BIN_MM, REACH_MM = 0.75, 6.0
BINS = np.arange(-REACH_MM, REACH_MM + 0.1, BIN_MM)
STEPS_MM = np.linspace(-4.8, 4.8, 25)
BLUR_MM = 0.7
# Blood has lost its tags by the first; then come systole and diastole, which differ in contrast.
PHASES_MS = np.array([70.0, 200.0, 480.0])
# The thickness of a layer of fat or trabeculae before the next tissue, and its prior probability.
LAYERS_MM, LAYER_ODDS = np.array([1.5, 3.0, 99.0]), np.log([0.2, 0.2, 0.6])
# Level and tag contrast relative to the image's muscle: for muscle, the layer, and what is beyond.
TISSUE_MEANS = np.array([[1.0, 1.0], [1.1, 0.4], [1.0, 0.0]])
TISSUE_SDS = np.array([[0.15, 0.25], [0.5, 0.4], [0.6, 0.25]])
# The muscle's gain varies with the coil. A smaller change may as well be a misplaced border's.
GAIN_REACH_MM, USUAL_LOG_GAIN = 7.0, 0.2
LEVEL_SD = 0.04  # of one bin, however many pixels it has
SCATTERS_MM = (0.3, 0.5, 0.8, 1.2)  # candidate sds of the steps about the smooth surface
# Papillary muscles, and fat that looks like muscle, put a border too far from the wall.
OVERSHOOT_SHARE, OVERSHOOT_MM, STRAY_SHARE = 0.15, 2.5, 0.03

Sums = Float[np.ndarray, "sector phase bin 3 3"]  # of the products of 1, the tags and the pixels


def measure_borders(
    cells: Cells, geometry: CellGeometry, pixels: PixelModel, stack: ViewStack
) -> Borders:
    """The likelihood of how far each sector's borders lie into the wall of this geometry."""
    sector, groups = (
        cells.series * SECTORS + _sectors(cells, geometry, stack),
        len(stack.views) * SECTORS,
    )
    phase = np.searchsorted(PHASES_MS * stack.views[stack.leader].pace, stack.times) - 1
    usable = geometry.located & (geometry.depths[:, 2] > 2) & (phase[cells.instant] >= 0)
    terms = _relative_to_muscle(cells, pixels, stack)
    at_rest = geometry.across()
    stretch = np.linalg.norm(at_rest, axis=1).clip(0.5, 3)
    corners = stack.corners[cells.series].swapaxes(1, 2)
    depths = np.moveaxis(geometry.depths[:, :2, None] + geometry.inward[:, :2] @ corners, 0, 2)
    key, series, parts = sector * 3 + phase[cells.instant], np.arange(groups) // SECTORS, []
    for surface, (depth, other) in enumerate((depths / stretch, depths[::-1] / stretch)):
        near = usable & (np.abs(depth.mean(axis=0)) < 2)
        seen = np.bincount(sector[near], minlength=groups) > 2
        chosen = usable & (np.abs(depth) < REACH_MM) & (other > np.minimum(depth, 2) - 0.5)
        sums = _sums(key, depth, chosen, terms, groups)[seen]
        place, inward = (
            _means(sector[near], vectors[near], groups)[seen]
            for vectors in (geometry.origin, unit(at_rest) * (1 - 2 * surface))
        )
        slant = np.abs(dot(inward, stack.normals[series[seen]])) * stack.thickness[series[seen]]
        stretches = _means(key[near], stretch[near, None] - 1, 3 * groups).reshape(-1, 3)[seen] + 1
        blur = np.hypot(BLUR_MM, 0.29 * slant)[:, None] / stretches
        steps = _step_likelihood(sums, blur)
        parts.append((series[seen], np.full(seen.sum(), surface), place, inward, steps))
    series, surfaces, place, inward, steps = map(np.concatenate, zip(*parts, strict=True))
    likelihoods = np.stack([_with_anatomy(steps, scatter) for scatter in SCATTERS_MM])
    return Borders(series, surfaces, place, inward, likelihoods, np.zeros(len(series)))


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


def _means(
    group: Int[np.ndarray, " cell"], values: Float[np.ndarray, "cell k"], groups: int
) -> Float[np.ndarray, "group k"]:
    """The mean over each group's cells; zero for a group with none."""
    sums = np.stack([np.bincount(group, column, groups) for column in values.T], axis=1)
    return sums / np.maximum(np.bincount(group, minlength=groups), 1)[:, None]


def _relative_to_muscle(
    cells: Cells, pixels: PixelModel, stack: ViewStack
) -> Float[np.ndarray, "3 pixel cell"]:
    """The level and the tags of the muscle nearby, and the pixels, over their image's noise sd."""
    present = stack.has_direction[cells.series].T[:, None]
    cos = np.cos(pixels.angles) * present
    shapes = [cos.sum(axis=0), cos[0] * cos[1], ((2 * cos * cos - 1) * present).sum(axis=0)]
    terms, weight = np.stack([np.ones_like(cos[0]), *shapes, pixels.values]), pixels.muscle**4
    products = np.einsum("apn,bpn->nab", terms * weight, terms).reshape(len(cells.instant), -1)
    sums = _means(cells.instant, products, len(stack.times)).reshape(-1, 5, 5)
    sums = sums / (sums[:, :1, :1] + 1e-6)
    fitted = np.linalg.solve(sums[:, :4, :4] + 1e-3 * np.eye(4), sums[:, :4, 4:])[..., 0]
    noise = np.sqrt(np.maximum(sums[:, 4, 4] - dot(fitted, sums[:, :4, 4]), 0) + 1e-4)
    own = fitted.astype(np.float32)[cells.instant].T
    tags = np.einsum("kpn,kn->pn", terms[1:4], own[1:])
    found, expected = (weight * pixels.values).sum(axis=0), weight.sum(axis=0) * own[0]
    gain = Lattice(cells, stack).ratio(found, expected, GAIN_REACH_MM).clip(min=0.01)
    gain **= 1 - 1 / (1 + (np.log(gain) / USUAL_LOG_GAIN) ** 2)
    relative = np.stack([terms[0] * own[0] * gain, tags * gain, pixels.values])
    return relative / noise[cells.instant].astype("f4")


def _sums(
    key: Int[np.ndarray, " cell"],
    depth: Float[np.ndarray, "pixel cell"],
    chosen: Bool[np.ndarray, "pixel cell"],
    terms: Float[np.ndarray, "3 pixel cell"],
    sectors: int,
) -> Sums:
    """The sums in each bin, scaled so that its level is known to `LEVEL_SD` at best."""
    index = (key * len(BINS) + np.round((depth + REACH_MM) / BIN_MM).astype(int))[chosen]
    terms, sums = terms[:, chosen], np.zeros((sectors * 3 * len(BINS), 3, 3))
    for a, b in zip(*np.triu_indices(3), strict=True):
        sums[:, a, b] = sums[:, b, a] = np.bincount(index, terms[a] * terms[b], len(sums))
    return (sums / (1 + sums[:, :1, :1] * LEVEL_SD**2)).reshape(sectors, 3, len(BINS), 3, 3)


def _step_likelihood(
    sums: Sums, blur_mm: Float[np.ndarray, "sector phase"]
) -> Float[np.ndarray, "sector step"]:
    """The log likelihood of the muscle's ending at each of `STEPS_MM`."""
    edges = STEPS_MM[:, None] - np.append(0, LAYERS_MM)
    past = ndtr((BINS - edges[..., None]) / blur_mm[..., None, None, None]).astype(np.float32)
    muscle, within = np.broadcast_arrays(past[..., :1, :], past[..., 1:, :])
    # With no layer, the first tissue beyond the muscle is the only one.
    layer = (within - muscle) * (LAYERS_MM < REACH_MM)[:, None]
    shares = np.stack([muscle, layer, 1 - muscle - layer], axis=-2)
    shape, flat = shares.shape[:4], sums.astype(np.float32).reshape(*sums.shape[:3], 9)
    models = len(STEPS_MM) * len(LAYERS_MM)  # stated, since there may be no sector
    pairs = (shares[..., None, :] * shares[..., None, :, :]).reshape(
        *shape[:2], 9 * models, len(BINS)
    )
    hessian = (pairs @ flat[..., [0, 1, 3, 4]]).reshape(*shape, 3, 3, 2, 2).swapaxes(-2, -3)
    gradient = shares.reshape(*shape[:2], 3 * models, len(BINS)) @ flat[..., [2, 5]]
    hessian = hessian.reshape(*shape, 6, 6) + np.diag(TISSUE_SDS.ravel() ** -2)
    gradient = gradient.reshape(*shape, 6) + (TISSUE_MEANS / TISSUE_SDS**2).ravel()
    by_phase = _log_gaussian_integral(hessian, gradient)
    return logsumexp(by_phase.sum(axis=1) + LAYER_ODDS, axis=-1)


def _log_gaussian_integral(
    hessian: Float[np.ndarray, "*each k k"], gradient: Float[np.ndarray, "*each k"]
) -> Float[np.ndarray, " *each"]:
    """(g' H^-1 g - log det H) / 2, by elimination, which is faster than LAPACK for many tiny H."""
    hessian = np.ascontiguousarray(np.moveaxis(hessian, (-2, -1), (0, 1)))
    gradient, total = np.ascontiguousarray(np.moveaxis(gradient, -1, 0)), 0.0
    while len(gradient):
        pivot, column = hessian[0, 0], hessian[1:, 0] / hessian[0, 0]
        total = total + gradient[0] ** 2 / pivot - np.log(pivot)
        gradient = gradient[1:] - column * gradient[0]
        hessian = hessian[1:, 1:] - column[:, None] * hessian[0, 1:]
    return np.asarray(total) / 2


def _with_anatomy(
    steps: Float[np.ndarray, "sector step"], scatter_mm: float
) -> Float[np.ndarray, "sector trial"]:
    """The log likelihood of the wall's smooth border, from that of the step which is seen."""
    error = STEPS_MM[:, None] - TRIALS_MM
    close = np.exp(-((error / scatter_mm) ** 2) / 2) / (scatter_mm * np.sqrt(2 * np.pi))
    beyond = ndtr(-error / scatter_mm) * np.exp(-np.abs(error) / OVERSHOOT_MM) / OVERSHOOT_MM
    density = (1 - OVERSHOOT_SHARE) * close + OVERSHOOT_SHARE * beyond + STRAY_SHARE / REACH_MM
    # Each trial's steps sum to 1, so that a sector which shows no step favours none.
    likelihood = np.exp(steps - steps.max(axis=1, keepdims=True)) @ (density / density.sum(axis=0))
    return np.log(likelihood)
