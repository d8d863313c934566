"""Tag tracks measured in the images: the fit's prediction, corrected by the nearby pixels."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from vndm.core.arrays import Points
from vndm.fit.pixels.fit import ImageFit
from vndm.geometry.locate import inside, locate

SEED_MM = 3.0
CORRECTION_SD_MM = 1.0
ROUNDS = 3
REACH_PIXELS = 2.2
OUTSIDE_MM = 0.8  # how far outside the wall a tag is still tracked
LEAST_PIXELS = 30
FADED_CONTRAST = 0.45  # of the noise


@dataclass(frozen=True)
class Corrections:
    """The measured tag phase minus the fit's, divided by |k|, and its sd."""

    mm: Float[np.ndarray, "cell direction"]
    sd_mm: Float[np.ndarray, "cell direction"]


def measure_corrections(fit: ImageFit) -> Corrections:
    """The smooth change of tag phase that best fits each image on its own, with no 3D model."""
    appearance, estimates = fit.state.appearance, fit.state.estimates
    local, wave = appearance.around, fit.state.wave_sizes()[:, None]
    change = np.zeros((len(wave), 2), np.float32)
    prior = np.eye(2) / (CORRECTION_SD_MM * wave.mean()) ** 2
    for _ in range(ROUNDS):
        pixels = replace(fit.pixels, angles=fit.pixels.angles + change.T[:, None])
        likelihood, estimates = appearance.pixel_likelihood(pixels, estimates)
        gradient = likelihood.gradient + np.einsum("nab,nb->na", likelihood.hessian, change)
        covariance = np.linalg.inv(local.accumulate(likelihood.hessian) + prior)
        change = local.interpolate(
            np.einsum("nab,nb->na", covariance, local.accumulate(gradient))
        ).astype("f4")
    return Corrections(
        change / wave, np.sqrt(local.interpolate(covariance[:, [0, 1], [0, 1]])) / wave
    )


def faded_images(fit: ImageFit) -> Float[np.ndarray, " instant"]:
    """Per image: 1 if its tags are too faint to use, -1 if not, 0 if it shows too little wall."""
    cells, weight = fit.cells, (fit.pixels.muscle**2).sum(axis=0)
    directions = fit.stack.has_direction[cells.series].sum(axis=1)
    likelihood = fit.linearisation.likelihood
    ratio = likelihood.contrast.sum(axis=1) / directions / likelihood.noise
    total, count = (
        np.bincount(cells.instant, x, len(fit.stack.times)) for x in (weight * ratio, weight)
    )
    return np.sign(FADED_CONTRAST * count - total) * (count >= LEAST_PIXELS)


def wall_seeds(fit: ImageFit, series: int) -> Points:
    """A grid of points in the wall, in a series' plane at tagging."""
    view = fit.stack.views[series]
    ticks = (
        np.arange(0, size - 1, SEED_MM / step)
        for size, step in zip(view.pixels.shape[1:], view.spacing_mm, strict=True)
    )
    places = view.places(np.stack(np.meshgrid(*ticks), -1).reshape(-1, 2)) - fit.term.shift[series]
    places = places[fit.near_wall(places)]
    material, residual = locate(fit.reference.ed, places)
    return places[inside(material) & (residual < 0.1)]


class TagLocator:
    """Finds where material lines along the plane's normal cross each image of one series."""

    def __init__(self, fit: ImageFit, series: int) -> None:
        self.fit, self.series, self.view = fit, series, fit.stack.views[series]
        self.to_pixels = np.linalg.inv(self.view.heart_from_pixel)[:2, :3]
        self.to_heart = self.view.heart_from_pixel[:3, :2]
        geometry, own = fit.geometry, np.flatnonzero(fit.cells.series == series)
        own = own[geometry.located[own] & (geometry.depths[own].min(axis=1) > -2 * OUTSIDE_MM)]
        instants, of_cells = np.flatnonzero(fit.stack.series == series), fit.cells.instant[own]
        self.cells = [own[of_cells == one] for one in instants]
        self.trees = [KDTree(geometry.origin[own] @ self.to_pixels.T) for own in self.cells]

    def nearest(self, seeds: Points) -> Int[np.ndarray, "frame point"]:
        """The index of the cell that shows each seed's line, or -1."""
        at, reach = seeds @ self.to_pixels.T, 2 * REACH_PIXELS
        found = (tree.query(at, distance_upper_bound=reach)[1] for tree in self.trees)
        return np.stack(
            [np.append(own, -1)[one] for own, one in zip(self.cells, found, strict=True)]
        )

    def positions(
        self, seeds: Points, moved_mm: Float[np.ndarray, "frame point 3"] | None = None
    ) -> Float[np.ndarray, "frame point 2"]:
        """The row and column of each seed's line, or NaN where it is not in the wall.

        `moved_mm` corrects the position at tagging of the muscle near each seed.
        """
        cell, geometry = self.nearest(seeds), self.fit.geometry
        jacobian = self.to_pixels @ geometry.inverse_gradient[cell] @ self.to_heart + 1e-6 * np.eye(
            2
        )
        residual = (seeds - geometry.origin[cell]) @ self.to_pixels.T
        plain = step = np.linalg.solve(jacobian, residual[..., None])[..., 0]
        if moved_mm is not None:
            step = np.linalg.solve(jacobian, (residual - moved_mm @ self.to_pixels.T)[..., None])[
                ..., 0
            ]
        depths = geometry.depths[cell] + np.einsum(
            "fsbi,fsi->fsb", geometry.inward[cell], plain @ self.to_heart.T
        )
        in_wall = (cell >= 0) & (np.linalg.norm(plain, axis=-1) < REACH_PIXELS)
        in_wall &= depths.min(axis=-1) > -OUTSIDE_MM
        return np.where(in_wall[..., None], self.fit.cells.at[cell] + step, np.nan)


@dataclass(frozen=True)
class PlaneTracks:
    """One plane's tracks, at the times and in the scanner positions of its longest series."""

    series: int
    seeds: Points
    points: Float[np.ndarray, "frame tag 3"]  # NaN where not in the wall


def plane_tracks(fit: ImageFit, corrections: Corrections, plane: str) -> PlaneTracks:
    """The corrected tracks of a plane. Two series of line tags each correct their own direction."""
    members = [number for number, view in enumerate(fit.stack.views) if view.plane == plane]
    members.sort(key=lambda number: -len(fit.stack.views[number].times_ms))
    seeds, locators = wall_seeds(fit, members[0]), [TagLocator(fit, number) for number in members]
    first, warped = locators[0], fit.term.clocks.warped()
    times = warped[fit.stack.series == first.series]
    moved, gram = np.zeros((len(times), len(seeds), 3)), np.zeros((3, 3))
    for locator in locators:
        waves = locator.view.waves / np.linalg.norm(locator.view.waves[0])
        cell = locator.nearest(seeds)
        own = (corrections.mm[cell, : len(waves)] * (cell >= 0)[..., None]) @ waves
        frames = np.abs(times[:, None] - warped[fit.stack.series == locator.series]).argmin(axis=1)
        moved, gram = moved + own[frames], gram + waves.T @ waves
    at = first.positions(seeds, moved @ np.linalg.pinv(gram, rcond=0.05))
    kept = np.isfinite(at[..., 0]).sum(axis=0) > 1
    return PlaneTracks(first.series, seeds[kept], first.view.places(at[:, kept]))
