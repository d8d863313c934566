"""Where the heart lies against its mask, before anything is tracked.

Soon after tagging the wall still carries its tags, and the blood inside it has lost them.
"""

import numpy as np
from scipy import ndimage

from vndm.core.arrays import Points, Vector, Wall
from vndm.images.views import View

EARLY_MS = (60.0, 150.0)
CAVITY_BAND_MM = (3.5, 6.5)
EARLY_INWARD_MM = 0.8
STEPS_MM = (6.0, 3.0, 1.5, 0.75)
REACH_MM = 12.0
SLAB_MM = 3.0
CLEAR_OFFSET_MM = 2.5


class Search:
    def __init__(self, ed: Wall, views: list[View]) -> None:
        self.views, self.strengths = views, [_tag_strength(view) for view in views]
        inner, outer = ed[[0, -1], 8::2]
        outward = (outer - inner) / np.linalg.norm(outer - inner, axis=-1, keepdims=True)
        middle = (inner + outer) / 2 - EARLY_INWARD_MM * outward
        self.pairs = np.stack([middle, *(inner - mm * outward for mm in CAVITY_BAND_MM)])
        self.pairs = self.pairs.reshape(len(self.pairs), -1, 3)

    def scores(self, offsets: Points) -> np.ndarray:
        """How much more tag the wall has than the cavity beside it, from -1 to 1, per offset."""
        sums = np.zeros((2, len(offsets)))
        for view, strength in zip(self.views, self.strengths, strict=True):
            heights = (self.pairs[0] - view.heart_from_pixel[:3, 3]) @ view.normal
            trial, point = np.nonzero(np.abs(heights + (offsets @ view.normal)[:, None]) < SLAB_MM)
            at = np.moveaxis(view.pixels_at(self.pairs[:, point] + offsets[trial]), -1, 0)
            wall, *cavity = ndimage.map_coordinates(strength, at, order=0, mode="nearest")
            sums += [np.bincount(trial, x, len(offsets)) for x in (wall, np.mean(cavity, axis=0))]
        return (sums[0] - sums[1]) / (sums.sum(axis=0) + 1e-9)

    def best(self) -> tuple[Vector, float]:
        """The scan's common offset from the mask, which is zero unless large; and its score."""
        best, moves = np.zeros(3), np.indices((3, 3, 3)).reshape(3, -1).T - 1.0
        normals = np.array([view.normal for view in self.views])
        # Parallel planes say too little about an offset along their normal.
        seen = np.linalg.eigh(normals.T @ normals / len(normals))
        moves = np.unique(moves @ (seen[1] * (seen[0] < 0.97)) @ seen[1].T, axis=0)
        for step in (STEPS_MM[0], *STEPS_MM):
            trials = best + step * moves
            distance = np.linalg.norm(trials, axis=1)
            best = trials[(self.scores(trials) - 0.03 * (distance / REACH_MM) ** 2).argmax()]
        best = best * (np.linalg.norm(best) > CLEAR_OFFSET_MM)
        return best, float(self.scores(best[None])[0])


def _tag_strength(view: View) -> np.ndarray:
    frames = np.flatnonzero((view.times_ms > EARLY_MS[0]) & (view.times_ms < EARLY_MS[1]))
    frames = frames if frames.size else np.array([min(1, len(view.times_ms) - 1)])
    width = (0, *(2 / view.spacing_mm))
    images = view.pixels[frames]
    detail = images - ndimage.gaussian_filter(images, width)
    places = view.places(np.moveaxis(np.indices(images.shape[1:]), 0, -1))
    waves = [detail * np.exp(-1j * places @ wave) for wave in view.waves]
    strength = sum(np.abs(ndimage.gaussian_filter(wave, width)).mean(axis=0) for wave in waves)
    return np.minimum(strength, np.percentile(strength, 85))
