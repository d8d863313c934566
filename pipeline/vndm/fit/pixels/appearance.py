"""The model of pixel intensity, and the likelihood that it gives the tag phase theta.

A pixel mixes muscle, with a level and a tag contrast per direction; blood; and tissue outside,
which may carry static tags. The shares come from the wall's borders, and the levels and contrasts
from a local least-squares fit. See docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from vndm.fit.pixels.cells import CellGeometry, Cells, LocalSums
from vndm.fit.pixels.lattice import Lattice
from vndm.fit.pixels.still_tags import StillTags, share_in_blood, untagged
from vndm.fit.pixels.views import ViewStack

LEVEL_NODE_MM, NOISE_NODE_MM, PHASE_NODE_MM = 9.0, 3.5, 5.0
SLAB = (np.arange(4, dtype=np.float32) + 0.5) / 4 - 0.5
CROSS_Z = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]], np.float32)  # CROSS_Z c = c x z
EDGE_WIDTH_MM = 2.2  # of a border's ramp, from blur and the uncertainty of its position
LEVEL_RIDGE = 1.5  # the weight, in pixels, that shrinks a local level towards its image's
GAIN_RIDGE = 0.3  # likewise, for the gain of those levels
PURITY = (0.6, 0.97)  # the share of muscle from which a pixel begins to count, and counts whole
PURE_FROM_MM, THINNEST_SHARE = 5.0, 0.3  # in a thinner wall, those shares fall with its thickness
OUTLIER_SDS = 3.0
# A pixel's mean over the beat, in noise sds, from which it begins to count, and counts whole.
SIGNAL_SDS, SIGNAL_REACH_MM = (1.4, 2.2), 2.0  # noise alone has a mean of 1.25
NOT_ABSORBED = 0.7  # the share of a change of the angles that the fitted levels do not take up
LEVELS = ("muscle", "first_tags", "second_tags", "blood", "outside", "still_tags")


@dataclass(frozen=True)
class TagProfile:
    """Per series, the `ratios` of the second harmonic and the cross term to the fundamental."""

    has_direction: Float[np.ndarray, "series direction"]  # 1 or 0
    ratios: Float[np.ndarray, "series 2"]

    @classmethod
    def of(cls, stack: ViewStack) -> "TagProfile":
        """The profile of pure cosines, from which the fit starts."""
        ratios = np.zeros((len(stack.views), 2), np.float32)
        return cls(stack.has_direction.astype(np.float32), ratios)

    def shapes(
        self, series: Int[np.ndarray, " cell"], cos: Float[np.ndarray, "direction pixel cell"]
    ) -> Float[np.ndarray, "direction pixel cell"]:
        """Each direction's part of the tag pattern at unit contrast, from cos theta."""
        second, cross = self.ratios[series].T
        whole = cos + second * (2 * cos * cos - 1) + cross / 2 * cos[0] * cos[1]
        return whole * self.has_direction[series].T[:, None]


@dataclass(frozen=True)
class PixelModel:
    """Each pixel's measured value, with the tag phases and tissue shares that the fit predicts."""

    values: Float[np.ndarray, "pixel cell"]
    angles: Float[np.ndarray, "direction pixel cell"]  # theta of the muscle
    still_angles: Float[np.ndarray, "direction pixel cell"]  # theta of static tissue
    waves: Float[np.ndarray, "cell direction 3"]  # the deformed wave vectors, k F^-1
    muscle: Float[np.ndarray, "pixel cell"]
    blood: Float[np.ndarray, "pixel cell"]
    purity: Float[np.ndarray, "pixel cell"]  # its weight, from 0 to 1, by its share of muscle


def pixels_of(
    cells: Cells,
    geometry: CellGeometry,
    stack: ViewStack,
    offsets: Float[np.ndarray, "2 cell direction"],
    edges: Float[np.ndarray, "cell 2"],
) -> PixelModel:
    """The predicted tag phases and tissue shares, integrated through the slice.

    `offsets` add to the phases of muscle and of static tissue. `edges` move the inner and outer
    borders into the wall, in mm.
    """
    # The cells come last in every array, which makes each product run over contiguous memory.
    corners, normal, thickness, waves, phases = (
        np.take(np.moveaxis(of_series, 0, -1).astype(np.float32), cells.series, axis=-1)
        for of_series in (stack.corners, stack.normals, stack.thickness, stack.waves, stack.phases)
    )
    inward, inverse = (np.moveaxis(x, 0, -1) for x in (geometry.inward, geometry.inverse_gradient))
    depths = geometry.depths.T.copy()
    depths[:2] -= edges.T
    depths = (depths[:, None] + np.einsum("bin,pin->bpn", inward, corners)) / EDGE_WIDTH_MM + 0.5
    through = (np.einsum("bin,in->bn", inward, normal) * (thickness / EDGE_WIDTH_MM))[:, None]
    muscle, blood, height = np.zeros((3, *depths.shape[1:]), np.float32)
    for level in SLAB:
        inner, outer, base = (depths + level * through).clip(0, 1)
        share = (inner + outer - 1).clip(min=0) * base
        muscle += share
        blood += 1 - inner
        height += level * share
    height *= thickness / (muscle + 0.05)
    muscle *= geometry.located / np.float32(len(SLAB))
    # No pixel of a thin wall is pure, so the best that it has must do.
    fullest = (geometry.depths[:, :2].sum(axis=1) / PURE_FROM_MM).clip(THINNEST_SHARE, 1)
    deformed = np.einsum("din,ijn->djn", waves, inverse)
    origin = geometry.origin.T + _slab_bias(geometry.around.T, inverse, normal, thickness)
    centre, still_centre = (
        np.einsum("din,in->dn", waves, np.ascontiguousarray(at, np.float32)) + phases + offset.T
        for at, offset in zip((origin, cells.place.T), offsets.astype(np.float32), strict=True)
    )
    # A thick slice shows the tags of that part of it which is muscle.
    angles = centre[:, None] + np.einsum("din,pin->dpn", deformed, corners)
    angles += np.einsum("din,in->dn", deformed, normal)[:, None] * height
    return PixelModel(
        np.ascontiguousarray(cells.values.T, np.float32),
        angles,
        still_centre[:, None] + np.einsum("din,pin->dpn", waves, corners),
        np.moveaxis(deformed, -1, 0),
        muscle,
        blood / len(SLAB),
        ((muscle / fullest - PURITY[0]) / (PURITY[1] - PURITY[0])).clip(0, 1),
    )


def _slab_bias(
    around: Float[np.ndarray, "3 cell"],
    inverse: Float[np.ndarray, "3 3 cell"],
    normal: Float[np.ndarray, "3 cell"],
    thickness: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, "3 cell"]:
    """The mean of X through the slice less X at its middle: thickness^2 / 24 times d2X/dn2.

    A long-axis slice cuts a chord of each ring. For a motion about the long axis z, with c along
    the ring and r its radius, d2X/dc2 = (F^-1 (c x z) - (F^-1 c) x z) / r.
    """
    squared = (around**2).sum(axis=0)
    along, radius = around / np.sqrt(squared + 1e-12), np.sqrt(squared + thickness**2 / 4)
    curvature = np.einsum("ijn,jn->in", inverse, CROSS_Z @ along)
    curvature -= CROSS_Z @ np.einsum("ijn,jn->in", inverse, along)
    return curvature * (thickness * (along * normal).sum(axis=0)) ** 2 / (24 * radius)


@dataclass(frozen=True)
class LocalLikelihood:
    """Per cell, for a change x of its two tag phases: log L = gradient . x - x' hessian x / 2."""

    hessian: Float[np.ndarray, "cell 2 2"]
    gradient: Float[np.ndarray, "cell 2"]
    contrast: Float[np.ndarray, "cell direction"]
    noise: Float[np.ndarray, " cell"]  # the sd of a pixel of its image


@dataclass(frozen=True)
class PixelEstimates:
    """What each evaluation of the pixels' likelihood refits, and the next one starts from."""

    profile: TagProfile
    still_tags: StillTags
    robust_weights: Float[np.ndarray, "pixel cell"] | float = 1.0
    signal: Float[np.ndarray, " cell"] | float = 1.0  # 0 in a void
    still_in_blood: float = 1.0  # `share_in_blood` of the still tags


@dataclass(frozen=True)
class LocalPhases:
    """The locally demodulated tag phase minus the model's, wrapped to (-pi, pi]."""

    residual: Float[np.ndarray, "direction cell"]
    precision: Float[np.ndarray, "direction cell"]
    contrast: Float[np.ndarray, "direction cell"]
    noise: Float[np.ndarray, " cell"]


class Appearance:
    """Fits the intensity model locally, on one set of cells."""

    def __init__(self, cells: Cells, stack: ViewStack) -> None:
        self.cells, self.stack = cells, stack
        self.levels, self.around = (
            LocalSums(cells, stack, mm) for mm in (LEVEL_NODE_MM, PHASE_NODE_MM)
        )

    @cached_property
    def near(self) -> LocalSums:
        """The smallest neighbourhoods, over which the noise is estimated."""
        return LocalSums(self.cells, self.stack, NOISE_NODE_MM)

    @cached_property
    def lattice(self) -> Lattice:
        """The cells' places, for sums over all frames."""
        return Lattice(self.cells, self.stack)

    def _by_image(self, values: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " instant"]:
        """The sum over each image's cells."""
        return np.bincount(self.cells.instant, values, len(self.stack.times))

    def _image_mean(
        self, values: Float[np.ndarray, "pixel cell"], weight: Float[np.ndarray, "pixel cell"]
    ) -> Float[np.ndarray, " cell"]:
        """For each cell, the weighted mean over its image."""
        sums = self._by_image((values * weight).sum(axis=0)), self._by_image(weight.sum(axis=0))
        return (sums[0] / (sums[1] + 1e-6)).astype(np.float32)[self.cells.instant]

    def _fit_levels(
        self,
        values: Float[np.ndarray, "pixel cell"],
        terms: Float[np.ndarray, "term pixel cell"],
        weight: Float[np.ndarray, "pixel cell"],
    ) -> Float[np.ndarray, "term cell"]:
        """The coefficients of a local ridge regression of the pixel values on `terms`."""
        count, extended = len(terms), np.concatenate([terms, values[None]])
        first, second = np.triu_indices(count, m=count + 1)
        weighted = terms * weight
        products = [
            np.einsum("pn,pn->n", weighted[a], extended[b])
            for a, b in zip(first, second, strict=True)
        ]
        sums = self.levels.accumulate(np.stack(products, axis=1))
        local = np.zeros((len(sums), count + 1, count + 1))
        local[:, first, second] = local[:, second, first] = sums
        starts = np.flatnonzero(np.diff(self.levels.instant, prepend=-1))
        whole, ridge = np.add.reduceat(local, starts), np.eye(count)
        of_image = np.linalg.solve(whole[:, :-1, :-1] + 0.1 * ridge, whole[:, :-1, -1:])
        of_image = np.repeat(of_image, np.diff(starts, append=len(sums)), axis=0)
        # A coil or a void scales all of a neighbourhood's levels alike.
        fits, sizes = (
            (of_image * x).sum(axis=(1, 2))
            for x in (local[:, :-1, -1:], local[:, :-1, :-1] @ of_image)
        )
        of_image *= ((fits + GAIN_RIDGE) / (sizes + GAIN_RIDGE))[:, None, None]
        fitted = np.linalg.solve(
            local[:, :-1, :-1] + LEVEL_RIDGE * ridge, local[:, :-1, -1:] + LEVEL_RIDGE * of_image
        )
        return self.levels.interpolate(fitted[..., 0].astype(np.float32)).T

    def detrended(self, pixels: PixelModel) -> Float[np.ndarray, "pixel cell"]:
        """The pixel values minus their local level, clipped, and weighted by purity."""
        terms = np.stack(
            [pixels.muscle, pixels.blood, (1 - pixels.muscle - pixels.blood).clip(min=0)]
        )
        levels = self._fit_levels(pixels.values, terms, pixels.muscle)
        residual = pixels.values - np.einsum("kpn,kn->pn", terms, levels)
        limit = 2.5 * np.sqrt(self._image_mean(residual**2, pixels.muscle))
        return residual.clip(-limit, limit) * pixels.purity

    def local_phases(self, pixels: PixelModel) -> LocalPhases:
        """The phase residuals, by demodulating the detrended pixels with the model's theta."""
        residual, purity = self.detrended(pixels), pixels.purity
        parts = np.stack([residual * np.cos(pixels.angles), -residual * np.sin(pixels.angles)]).sum(
            axis=2
        )
        count = purity.sum(axis=0)
        real, imaginary = self.around.sums(np.moveaxis(parts, 2, 0)).transpose(1, 2, 0)
        contrast = 2 * np.hypot(real, imaginary) / (self.around.sums(count) + 1)
        contrast *= self.stack.has_direction[self.cells.series].T
        # The pixels' whole variance stands in for the noise.
        noise = np.sqrt(self._image_mean(residual**2, purity) + 1e-6)
        precision = count * np.minimum(contrast / noise, 1.5) ** 2 / 2
        return LocalPhases(np.arctan2(imaginary, real), precision, contrast, noise)

    def phase_likelihood(self, pixels: PixelModel) -> LocalLikelihood:
        """The likelihood from the local phases, valid for errors of up to half a tag spacing."""
        phases = self.local_phases(pixels)
        weight = phases.precision * np.cos(phases.residual / 2.4) ** 2  # far phases count less
        hessian = weight.T[..., None] * np.eye(2, dtype=np.float32)
        return LocalLikelihood(
            hessian, (weight * phases.residual).T, phases.contrast.T, phases.noise
        )

    def pixel_likelihood(
        self, pixels: PixelModel, estimates: PixelEstimates
    ) -> tuple[LocalLikelihood, PixelEstimates]:
        """The likelihood from each pixel's residual, and the refitted estimates."""
        cells, series, purity = self.cells, self.cells.series, pixels.purity
        profile, still_tags = estimates.profile, estimates.still_tags
        present = profile.has_direction[series].T[:, None]
        cos, sin = np.cos(pixels.angles) * present, np.sin(pixels.angles) * present
        outside = (1 - pixels.muscle - pixels.blood).clip(min=0)
        carrier = np.stack([np.cos(pixels.still_angles), np.sin(pixels.still_angles)]) * present
        still = profile.shapes(series, carrier[0]).sum(axis=0)
        tags = pixels.muscle * profile.shapes(series, cos)
        terms = np.stack([pixels.muscle, *tags, pixels.blood, outside, outside * still])
        levels = self._fit_levels(
            pixels.values - still_tags.signal(cells, self.lattice, carrier),
            terms,
            np.sqrt(pixels.muscle) * estimates.robust_weights,
        )
        residual = pixels.values - np.einsum("kpn,kn->pn", terms, levels)
        contrast = levels[1:3].clip(min=0)
        mean_contrast = (contrast * present[:, 0]).sum(axis=0) / present[:, 0].sum(axis=0)
        coherence = (cos[:, 0] * carrier[0, :, 0] + sin[:, 0] * carrier[1, :, 0]).sum(axis=0)
        coherence /= present[:, 0].sum(axis=0)
        showing = pixels.blood + still_tags.muscle_weights(self.lattice, pixels.muscle, coherence)
        muscle = pixels.muscle.sum(axis=0)
        still_tags = StillTags.fitted(
            cells, self.lattice, self.stack, carrier, residual, showing, muscle, mean_contrast
        )
        overlay = still_tags.signal(cells, self.lattice, carrier)
        in_blood = share_in_blood(overlay, residual, pixels.blood * untagged(cells, self.stack))
        residual -= overlay
        noise = self._image_mean(np.abs(residual), purity * purity) * 1.2 + 1e-3
        sums = self.near.sums(np.stack([(residual**2 * purity).sum(axis=0), purity.sum(axis=0)], 1))
        variance = np.maximum((sums[:, 0] + noise**2) / (sums[:, 1] + 1), 0.8 * noise**2)
        robust_weights = noise**2 / variance / (1 + residual**2 / (OUTLIER_SDS**2 * variance))
        signal = self._signal(pixels, noise)
        weight = purity * robust_weights * (signal / noise) ** 2
        second, cross = profile.ratios[series].T
        steepness = (
            contrast[:, None] * (1 + 4 * second * cos) + cross * contrast.mean(0) * cos[::-1]
        )
        jacobian = -pixels.muscle * sin * steepness
        refitted = self._refitted_profile(profile, pixels.muscle, cos, contrast, residual, weight)
        hessian = NOT_ABSORBED * np.einsum("apn,bpn->nab", jacobian * weight, jacobian)
        gradient = np.einsum("apn,pn->na", jacobian, weight * residual)
        likelihood = LocalLikelihood(hessian, gradient, contrast.T, noise)
        return likelihood, PixelEstimates(refitted, still_tags, robust_weights, signal, in_blood)

    def _signal(
        self, pixels: PixelModel, noise: Float[np.ndarray, " cell"]
    ) -> Float[np.ndarray, " cell"]:
        """From 0 to 1. It is 0 where the muscle is as dim as noise, whose contrast is chance."""
        bright, expected = (pixels.muscle * pixels.values).sum(axis=0), pixels.muscle.sum(axis=0)
        sds = self.lattice.ratio(bright, expected * noise, SIGNAL_REACH_MM)
        return ((sds - SIGNAL_SDS[0]) / (SIGNAL_SDS[1] - SIGNAL_SDS[0])).clip(0, 1)

    def _refitted_profile(
        self,
        profile: TagProfile,
        muscle: Float[np.ndarray, "pixel cell"],
        cos: Float[np.ndarray, "direction pixel cell"],
        contrast: Float[np.ndarray, "direction cell"],
        residual: Float[np.ndarray, "pixel cell"],
        weight: Float[np.ndarray, "pixel cell"],
    ) -> TagProfile:
        """The profile after one least-squares step on its ratios."""
        ratios = profile.ratios.copy()
        second = (contrast[:, None] * (2 * cos * cos - 1)).sum(axis=0)
        for index, term in enumerate((second, contrast.mean(axis=0) * cos[0] * cos[1])):
            gradient, hessian = (
                np.bincount(self.cells.series, (weight * muscle * term * x).sum(0), len(ratios))
                for x in (residual, muscle * term)
            )
            ratios[:, index] += gradient / (hessian + 10)
        return replace(profile, ratios=ratios.clip([-0.6, 0], [0.3, 1.2]).astype(np.float32))
