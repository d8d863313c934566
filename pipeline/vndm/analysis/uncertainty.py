"""Standard deviations of the results, from the fit's posterior and the mask's error.

Each measure is made linear in the controls, on a coarse mesh; see docs/method.md.
"""

import numpy as np
from scipy.spatial.distance import cdist

from vndm.analysis.certainty import StandardErrors
from vndm.analysis.segments import IN_REGION, segment_of, segment_thickness, segment_weights
from vndm.analysis.strain import cell_edges, cell_means, directions_in_cells
from vndm.core.arrays import Points, Vector, dot, unit
from vndm.fit.model.motion import Motion
from vndm.geometry.mesh import material_grid, triangles

COARSE = (3, 19, 24)
UNSPOILT = np.zeros((2, 17))
# Per measure (ecc, ell, err, rotation): what the posterior leaves out, as a share of the value.
UNMODELLED = np.array([0.008, 0.032, 0.01, 0.02])
# Per mm of the mask's error, likewise: it tilts the directions and moves the segments' borders.
PER_MASK_MM = np.array([0.015, 0.07, 0.03, 0.08])
VOXEL_NOISE_MM = 0.25  # the part of a mask's error that averages out over a segment
SLIDING_UNSEEN = 0.75  # tags see too little of how the layers' sliding varies
LESION_SHRINKAGE = 0.2  # of a segment's difference from the others, which any prior shrinks
# Shares of the wall's typical value: with no signal, and under still tags. The error of these
# stops growing at a ratio of `PLAIN_STILL_TAGS`, from where they are subtracted well.
VOID_SD, STILL_TAGS_SD, PLAIN_STILL_TAGS = 0.6, 0.09, 0.25
VOID_EDGE_SD, AT_VOID = 0.11, 0.15  # likewise, from this share with no signal
BEAT_OF_SEGMENT, BEAT_OF_LEVEL = 0.7, 0.5  # of the sd between beats; few series see either
GHOSTS_SD = 0.6  # of a usual strain, per unit of the still tags' median over the segments
# Tables that are noisier than usual are smoothed more: the shares that this costs, per mm.
USUAL_NOISE_MM, PER_NOISE_MM = 0.35, np.array([0.08, 0.08, 0.25, 0])
# Segments differ by this much by nature. `hidden_scar` is that of a scar with this sd in Ecc.
USUAL_CONTRAST, SCAR_SD, NEIGHBOURS = 0.04, 0.045, 4
EDGE_VARIANCE = 0.012  # of Ecc, per unit of a lesion's contrast: the splines blur its edge
THINNED_SD = 0.8  # of the typical strain, per share of its thickness that a lesion has lost
LESION_PATH = 0.6  # the share of such a scar's hidden displacement that paths are off by
USUAL_HIDDEN, USUAL_STRAIN = 0.006, 0.18  # the posterior covers a hidden scar of this size already
ONE_VIEW = 0.08  # motion through the planes is then assumed
BARELY_SEEN = 0.12  # of the peak
SHARED_BY_SEGMENTS = 0.5  # the share of those errors that a mean over the wall keeps
LEVEL_OVER_WHOLE = 2  # in variance: a level has fewer segments for them to average out over
POORLY_CONSTRAINED = 0.5  # the share of the prior's variance that is left
USELESS_ECC_SD = 0.025
UNMODELLED_PATH, PATH_PER_MASK_MM = 0.004, 0.008
MEAN_OVER_RMS = 0.9  # of the length of a normal vector


class _Linearised:
    def __init__(self, motion: Motion, rv_insertion: Vector | None) -> None:
        self.motion = motion
        basis = motion.reference.basis.at(material_grid(COARSE)).matrix()
        self.shapes = basis.toarray().astype(np.float32).reshape(*COARSE, -1)
        self.ed = self.shapes @ motion.reference.controls
        self.walls = self.ed + np.moveaxis(
            np.tensordot(self.shapes, motion.displacement, (3, 1)), 3, 0
        )
        weights = segment_weights(self.ed, rv_insertion)
        self.volumes = weights.sum(axis=(1, 2, 3))
        self.weights = weights / self.volumes[:, None, None, None]
        self.in_cells = directions_in_cells(self.ed)
        self.stretched = cell_edges(self.walls) @ self.in_cells

    def _by_segment(self, slopes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Segment means of slopes (cells, control) times vectors (frame, cells, xyz)."""
        rows = []
        for weight in self.weights:
            own = weight > 0
            rows.append((slopes[own].T * weight[own]) @ vectors[:, own])
        return np.stack(rows, axis=1).reshape(len(vectors), len(rows), -1)

    def rows(self) -> np.ndarray:
        """Derivatives (frame, segment, measure, control x xyz)."""
        slopes = cell_edges(self.shapes) @ self.in_cells.astype(np.float32)
        strains = [self._by_segment(slopes[..., a], self.stretched[..., a]) for a in range(3)]
        spokes = _from_ring_centre(cell_means(self.walls)) * [1, 1, 0]
        turning = np.degrees(np.cross(spokes, [0, 0, 1]) / dot(spokes, spokes)[..., None])
        rotation = self._by_segment(_from_ring_centre(cell_means(self.shapes)), turning)
        return np.stack([*strains, rotation], axis=2)

    def sheared_err(self) -> np.ndarray:
        """(frame, segment): the part of Err that is sliding of the layers, and not thickening."""
        around, along, across = np.moveaxis(self.stretched, -1, 0)
        sliding = dot(across, across) - dot(across, unit(np.cross(around, along))) ** 2
        return np.tensordot(sliding / 2, self.weights, ((1, 2, 3), (1, 2, 3)))

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """The measures (frame, segment, measure), and their change per mm through the wall."""
        strain = ((self.stretched**2).sum(axis=-2) - 1) / 2
        now, before = (_from_ring_centre(cell_means(w)) @ [1, 1j, 0] for w in (self.walls, self.ed))
        values = np.concatenate([strain, -np.angle(now / before, deg=True)[..., None]], axis=-1)
        apart = np.linalg.norm(np.diff(cell_means(self.ed), axis=0), axis=-1)[..., None]
        slope = np.broadcast_to(np.diff(values, axis=1) / apart, values.shape)
        return tuple(
            np.einsum("sluv,fluvm->fsm", self.weights, x, optimize=True) for x in (values, slope)
        )

    def cavity_rows(self) -> np.ndarray:
        faces, shapes = triangles(*COARSE[1:]), self.shapes[0] - self.shapes[0, -1].mean(axis=0)
        inner = self.walls[:, 0] - self.walls[:, 0, -1].mean(axis=1)[:, None, None]
        corners = inner.reshape(len(inner), -1, 3)[:, faces]
        opposite = np.cross(np.roll(corners, -1, axis=2), np.roll(corners, -2, axis=2))
        by_corner = shapes.reshape(-1, shapes.shape[2])[faces.ravel()]
        return (by_corner.T @ opposite.reshape(len(inner), -1, 3)).reshape(len(inner), -1) / 6000

    def contrast_nearby(self, values: np.ndarray) -> np.ndarray:
        """How far each segment, or a neighbour, lies from the median beyond what is usual.

        The tags place a lesion's edge only roughly, so its neighbours share its uncertainty.
        """
        centres = np.tensordot(self.weights, cell_means(self.ed), 3)
        near = np.argsort(cdist(centres, centres[:16]), axis=1)[:, : NEIGHBOURS + 1]
        contrast = np.abs(values - np.median(values[:, :16], axis=1, keepdims=True))
        return (contrast[:, near].max(axis=2) - USUAL_CONTRAST).clip(min=0)

    def thinning(self) -> np.ndarray:
        """The share by which each segment is thinner than the median of its level; 0 for 17."""
        mm = segment_thickness(self.ed, self.weights)
        usual = [np.median(mm[level]) for level in IN_REGION[1:]] @ IN_REGION[1:]
        return np.asarray((1 - mm / np.where(usual > 0, usual, mm)).clip(min=0))

    def pooling(self, seen: np.ndarray) -> np.ndarray:
        """(region, segment, measure): the weights of the means over each region."""
        weights = (IN_REGION * self.volumes)[..., None] * seen
        return weights / (weights.sum(axis=1, keepdims=True) + 1e-12)


def _from_ring_centre(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-2, keepdims=True)


def _loadings(motion: Motion, rows: np.ndarray) -> np.ndarray:
    flat = rows.reshape(-1, rows.shape[-1]).astype(np.float32)
    return (flat @ motion.root).reshape(*rows.shape[:-1], -1)


def _variance(motion: Motion, loadings: np.ndarray) -> np.ndarray:
    return np.einsum("f...k,fk->f...", loadings**2, motion.variances.astype(np.float32))


def standard_errors_of(
    motion: Motion,
    surface_sd_mm: float,
    seen: np.ndarray,
    rv_insertion: Vector | None = None,
    spoilt: np.ndarray = UNSPOILT,
) -> StandardErrors:
    """`seen` (segment, measure) says what the means over the wall include.

    `spoilt` (2, segment) is the share with no signal, and the ratio of still tags to the wall's.
    """
    linear = _Linearised(motion, rv_insertion)
    rows = linear.rows()
    loadings, pooling = _loadings(motion, rows), linear.pooling(seen)
    values, per_mm = linear.values()
    typical = np.sqrt((values[:, :16] ** 2).mean(axis=1, keepdims=True))
    size = np.maximum(np.abs(values), typical)
    beyond = size**2 * (UNMODELLED**2 + (PER_MASK_MM * surface_sd_mm) ** 2)
    beyond += (PER_NOISE_MM * max(motion.noise_mm - USUAL_NOISE_MM, 0) * size) ** 2
    beyond += (per_mm * max(surface_sd_mm - VOXEL_NOISE_MM, 0)) ** 2
    void, still = spoilt[..., None]
    es = int(np.abs(values[:, :16, 0]).sum(axis=1).argmax())
    # Still tags move the wall's by as much in a weak heart as in a strong one.
    as_if_usual = typical * max(1.0, USUAL_STRAIN / (float(typical[es, 0, 0]) + 0.005))
    beyond += (VOID_SD * void**2 * typical) ** 2
    beyond += (STILL_TAGS_SD * (still / PLAIN_STILL_TAGS).clip(max=1) ** 2 * as_if_usual) ** 2
    fitted = _variance(motion, loadings)
    regions = np.einsum("gsm,fsmk->gfmk", pooling, loadings, optimize=True)
    shared = SHARED_BY_SEGMENTS**2 * np.einsum("gsm,fsm->gfm", pooling, beyond)
    shared[1:] *= LEVEL_OVER_WHOLE
    twist = _variance(motion, regions[3] - regions[1])[:, 3] + shared[[1, 3], :, 3].sum(axis=0)
    # The posterior takes every frame to be seen in the same places, and every tag to be right.
    peak_mm = np.linalg.norm(linear.walls - linear.ed, axis=-1).mean(axis=(1, 2, 3)).max()
    unseen_share = np.hypot(BARELY_SEEN * motion.barely_seen, motion.disputed_mm / (peak_mm + 1e-6))
    guessed = unseen_share[:, None, None] * size.max(axis=0)
    beyond += guessed**2
    shared += np.einsum("gsm,fsm->gfm", pooling, guessed) ** 2
    if not seen.all():
        beyond += (ONE_VIEW * size) ** 2
        shared += (ONE_VIEW * np.einsum("gsm,fsm->gfm", pooling, size) / 2) ** 2
    swelling = ((1 + 2 * values[..., 2]) * motion.volume_sds[:, None]) ** 2
    swelling += (SLIDING_UNSEEN * linear.sheared_err()) ** 2
    beyond[..., 2] += swelling
    shared[..., 2] += pooling[..., 2] @ swelling.T
    twist += (guessed[:, :16, 3].mean(axis=1) * (np.asarray(motion.disputed_mm) > 0)) ** 2
    cavity = _variance(motion, _loadings(motion, linear.cavity_rows()))
    cavity += _surface_ml(linear, np.hypot(surface_sd_mm, motion.disputed_mm)) ** 2
    marked = _poorly_constrained(motion, es, loadings[es, :, 0], (fitted + beyond)[es, :, 0])
    # These widen the intervals of segments that the tags do constrain.
    scars = (LESION_SHRINKAGE * (values - np.median(values[:, :16], axis=1, keepdims=True))) ** 2
    hidden = np.linalg.norm(rows[es, :, :2] @ motion.hidden_scar, axis=-1)
    scars[..., :2] += ((hidden - USUAL_HIDDEN).clip(min=0) * typical[..., :2] / USUAL_STRAIN) ** 2
    contrast = linear.contrast_nearby(values[..., :2])
    scars[..., :2] += (hidden * contrast / SCAR_SD) ** 2
    scars[..., 0] += EDGE_VARIANCE * contrast[..., 0]
    # Where a lesion has thinned the wall, its few pixels show only part of how far it bulges.
    thinned = (2 * contrast[..., :1] / USUAL_CONTRAST).clip(max=1) * linear.thinning()[:, None]
    scars[..., :2] += (THINNED_SD * thinned * typical[..., :2]) ** 2
    # A void's dark edge stands still, and can pass for a tag line.
    scars += (VOID_EDGE_SD * (void / AT_VOID).clip(max=1) * typical) ** 2
    scars += (GHOSTS_SD * np.median(still[:16]) * as_if_usual) ** 2
    beyond += scars
    shared += np.einsum("gsm,fsm->gfm", pooling**2, scars)
    (of_beats, of_mean_beat), means = motion.beat_sds, np.einsum("gsm,fsm->gfm", pooling, values)
    beyond += (BEAT_OF_SEGMENT * of_beats * size) ** 2
    shared[0] += (of_mean_beat * means[0]) ** 2
    shared[1:] += (max(of_mean_beat, BEAT_OF_LEVEL * of_beats) * means[1:]) ** 2
    twist += (of_mean_beat * (means[3] - means[1])[:, 3]) ** 2
    by_region = np.sqrt(_variance(motion, regions.swapaxes(0, 1)) + shared.swapaxes(0, 1))
    return StandardErrors(
        np.sqrt(fitted + beyond),
        by_region[:, 0, :3],
        np.sqrt(twist),
        np.sqrt(cavity),
        marked,
        by_region[:, 1:],
    )


def _surface_ml(linear: _Linearised, surface_sd_mm: np.ndarray) -> np.ndarray:
    """Muscle keeps its volume, so what the endocardium misplaces is the same in every frame."""
    along_u, along_v = np.moveaxis(cell_edges(linear.ed)[0], -1, 0)[:2]
    area = np.linalg.norm(np.cross(along_u, along_v), axis=-1).sum()
    return SHARED_BY_SEGMENTS * surface_sd_mm * area / 1000


def _poorly_constrained(
    motion: Motion, frame: int, ecc: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Whether the tags say little on how a segment's Ecc differs from the others'."""
    own = (ecc - ecc[:16].mean(axis=0)) ** 2
    left = own @ motion.variances[frame] / (own.sum(axis=1) * motion.prior_variances[frame] + 1e-12)
    return (left > POORLY_CONSTRAINED) | (variances > USELESS_ECC_SD**2)


def point_sds(
    motion: Motion, points: Points, to_world: np.ndarray, surface_sd_mm: float
) -> np.ndarray:
    """(frame, point, axis), along the axes that are the rows of `to_world`, and in its units."""
    material = motion.reference.locate(points)
    weights = motion.reference.basis.at(material).matrix().astype(np.float32)
    root = to_world.astype(np.float32) @ motion.root.reshape(weights.shape[1], 3, -1)
    parts = []
    for start in range(0, len(points), 1000):
        loadings = weights[start : start + 1000] @ root.reshape(len(root), -1)
        parts.append(loadings.reshape(-1, 3, root.shape[2]) ** 2 @ motion.variances.T)
    moved = np.linalg.norm(motion.displacements(material) @ to_world.T, axis=2, keepdims=True)
    beyond = moved**2 * (UNMODELLED_PATH**2 + (PATH_PER_MASK_MM * surface_sd_mm) ** 2)
    disputed = np.reshape(motion.disputed_mm, (-1, 1, 1)) * np.linalg.norm(to_world[0])
    beyond += disputed**2 / 3
    # Between the planes, a lesion's extent is a guess.
    linear, segments = _Linearised(motion, None), segment_of(motion.reference.ed, points)
    contrast = linear.contrast_nearby(linear.values()[0][..., :1])[:, segments - 1] / SCAR_SD
    hidden = np.linalg.norm(weights @ motion.hidden_scar.reshape(weights.shape[1], -1), axis=1)
    beyond += (LESION_PATH * contrast * hidden[:, None] * np.linalg.norm(to_world[0])) ** 2 / 3
    return np.sqrt(np.moveaxis(np.concatenate(parts), 2, 0) + beyond)


def expected_errors_mm(motion: Motion, surface_sd_mm: float) -> np.ndarray:
    """Per frame, the mean length of a point's error that the posterior expects."""
    points = motion.reference.ed[1::2, 10::5, ::4].reshape(-1, 3)
    sds = point_sds(motion, points, np.eye(3), surface_sd_mm)
    return MEAN_OVER_RMS * np.linalg.norm(sds, axis=2).mean(axis=1)
