"""bend(X): the phase by which an uneven field moves the undeformed tags off straight lines.

Per series and tag direction, it is a smooth random field over the wall. It is first measured on the
first image, which has moved a little already; the fit then separates bend and motion.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from vndm.core.arrays import Points, Wall
from vndm.fit.pixels.views import View
from vndm.geometry.sampling import farthest_points
from vndm.scans.flow import blur_matrix

LENGTH_MM = 45.0  # the bends' correlation length
CENTRES, SMOOTH_MODES = 30, 14
MODES = SMOOTH_MODES + 2  # with a constant, and a slope through the plane
WELL_OBSERVED = 9  # a bend's variance is estimated from the first so many modes
LEAST_SD = 0.04  # radians
EARLY_MOTION = 0.25  # a bend of this size may as well be the first image's own motion
FIRST_SD = 2.0
WINDOW = 0.6  # Gaussian sd, in tag spacings
WALL_REACH_MM, AROUND_MM, AROUND_WEIGHT = 2.5, 7.0, 0.05
PHASE_SD = 0.4  # of one window
BETTER_BY = 1.04
WEAK_TAGS = 0.3  # of the full contrast; a gated series' first image has that, and has not moved


@dataclass(frozen=True)
class BendModes:
    """The leading modes of one series' bends, each scaled to its prior sd."""

    view: View
    at_pixels: Float[np.ndarray, "row column mode"]

    def at(self, places: Points) -> Float[np.ndarray, "point mode"]:
        """The modes' values at positions in the scanner. They hardly change within a pixel."""
        shape = self.at_pixels.shape[:2]
        nearest = np.ravel_multi_index(
            np.rint(self.view.pixels_at(places)).astype(int).T, shape, "clip"
        )
        values = np.take(self.at_pixels.reshape(-1, MODES), nearest, axis=0)
        height = (places - self.view.heart_from_pixel[:3, 3]) @ self.view.normal
        values[:, -1] = np.sqrt(2) * height / LENGTH_MM
        return values


def _in_plane(view: View, places: Points) -> Float[np.ndarray, "point 2"]:
    """The coordinates along the image's rows and columns, in mm."""
    return places @ (view.heart_from_pixel[:3, :2] / view.spacing_mm)


def _kernel(
    places: Float[np.ndarray, "point 2"], centres: Float[np.ndarray, "centre 2"]
) -> Float[np.ndarray, "point centre"]:
    """The correlation 1 / (1 + distance^2 / LENGTH_MM^2)."""
    return 1 / (1 + cdist(places, centres, "sqeuclidean") / LENGTH_MM**2)


class Bends:
    """All series' bends, as sums of their modes with `weights` in radians."""

    def __init__(
        self, modes: list[BendModes], weights: Float[np.ndarray, "series direction mode"]
    ) -> None:
        self.modes, self.weights = modes, weights

    def terms(
        self, series: Int[np.ndarray, " point"], places: Points
    ) -> Float[np.ndarray, "point mode"]:
        """At each position, the values of its series' modes. `series` must be sorted."""
        parts = np.split(places, np.searchsorted(series, np.arange(1, len(self.modes))))
        return np.concatenate([modes.at(own) for modes, own in zip(self.modes, parts, strict=True)])

    def angles(
        self, series: Int[np.ndarray, " point"], terms: Float[np.ndarray, "point mode"]
    ) -> Float[np.ndarray, "point direction"]:
        """bend(X) in radians, from the modes' values."""
        return np.einsum("ndk,nk->nd", self.weights.astype(np.float32)[series], terms)

    def variances(self) -> Float[np.ndarray, "series direction mode"]:
        """The weights' prior variances. They follow the weights, so straight tags stay straight."""
        size = (self.weights[..., 1:WELL_OBSERVED] ** 2).mean(axis=2, keepdims=True)
        return LEAST_SD**2 + (size + self.weights**2 / 2) * size / (size + EARLY_MOTION**2)


def measure_bends(views: list[View], ed: Wall, shifts: Points) -> Bends:
    """The bends measured on each series' first image that has tags, in and around the wall."""
    wall = KDTree(ed[1:-1].reshape(-1, 3), leafsize=32, balanced_tree=False)
    modes, weights = [], np.zeros((len(views), 2, MODES))
    for view, shift, own in zip(views, shifts, weights, strict=True):
        places = view.places(np.moveaxis(np.indices(view.pixels.shape[1:]), 0, -1))
        distance = wall.query(places - shift, eps=0.1, distance_upper_bound=3 * AROUND_MM)[0]
        weight = np.exp(-((distance / WALL_REACH_MM) ** 2))
        weight += AROUND_WEIGHT * np.exp(-((distance / AROUND_MM) ** 2))
        nearest = np.argsort(distance, axis=None)[: max(CENTRES, (distance < AROUND_MM).sum())]
        modes.append(_modes(view, places.reshape(-1, 3), nearest))
        images, terms = view.pixels[: view.first_tagged + 1], modes[-1].at_pixels
        for direction, (wave, phase) in enumerate(zip(view.waves, view.phases, strict=True)):
            spacing = 2 * np.pi / np.linalg.norm(wave) / view.spacing_mm
            fits = [_unwrap(one, places @ wave + phase, terms, weight, spacing) for one in images]
            weights_of, contrasts = map(np.array, zip(*fits, strict=True))
            own[direction] = weights_of[np.argmax(contrasts >= WEAK_TAGS * contrasts[-1])]
    return Bends(modes, weights)


def _modes(view: View, places: Points, near: Int[np.ndarray, " pixel"]) -> BendModes:
    """The kernel's leading eigenfunctions over the pixels `near` the wall, by Nystrom's method."""
    in_plane = _in_plane(view, places)
    centres = in_plane[near][farthest_points(places[near], CENTRES)]
    values, vectors = np.linalg.eigh(_kernel(centres, centres))
    leading = slice(-1, -SMOOTH_MODES - 1, -1)
    smooth = _kernel(in_plane, centres) @ (vectors / np.sqrt(values.clip(min=1e-6)))[:, leading]
    modes = np.column_stack([np.ones(len(places)), smooth, np.zeros(len(places))])
    return BendModes(view, modes.astype(np.float32).reshape(*view.pixels.shape[1:], MODES))


def _unwrap(
    image: Float[np.ndarray, "row column"],
    straight: Float[np.ndarray, "row column"],
    terms: Float[np.ndarray, "row column mode"],
    weight: Float[np.ndarray, "row column"],
    spacing: Float[np.ndarray, "2"],
) -> tuple[Float[np.ndarray, " mode"], float]:
    """The modes' weights that best explain the image's tag phase minus the `straight` phase.

    The second value is the tag contrast that is in phase with them, summed under `weight`.
    """
    sigma, step = WINDOW * spacing, np.maximum(spacing / 2, 1).round().astype(int)
    level = ndimage.gaussian_filter(image, sigma)
    contrast = weight * (image - level) / (level + 0.2 * np.average(level, weights=weight + 1e-9))
    nodes, contrast = np.s_[:: step[0], :: step[1]], contrast.astype(np.float32)
    down, across = (
        blur_matrix(*axis)[::n] for *axis, n in zip(image.shape, sigma, step, strict=True)
    )

    def demodulated(estimate: np.ndarray) -> np.ndarray:
        """The tag contrast times exp(-i theta), under these weights."""
        angle = (straight + terms @ estimate.astype(np.float32)).astype(np.float32)
        return contrast * (np.cos(angle) - 1j * np.sin(angle))

    def refined(estimate: np.ndarray, from_slopes: bool) -> np.ndarray:
        """The weights after one Gauss-Newton step on the local phase, or on its differences."""
        local, rows = down @ demodulated(estimate) @ across.T, terms[nodes]
        local /= np.percentile(np.abs(local[weight[nodes] >= weight[nodes].max() / 2]), 75) + 1e-9
        if from_slopes:
            pairs = [(np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1])]
            phasors = np.concatenate([(local[a] * local[b].conj()).ravel() for a, b in pairs])
            rows = np.concatenate([(rows[a] - rows[b]).reshape(-1, MODES) for a, b in pairs])
            precision = 4 * np.abs(phasors)  # neighbouring windows share most of their noise
        else:
            phasors, rows = local.ravel(), rows.reshape(-1, MODES)
            precision = np.abs(phasors) ** 2
        weighted = rows.T * (
            np.minimum(precision, 4) * np.cos(np.angle(phasors) / 2) ** 4 / PHASE_SD**2
        )
        gradient = weighted @ np.angle(phasors) - estimate / FIRST_SD**2
        estimate = estimate + np.linalg.solve(
            weighted @ rows + np.eye(MODES) / FIRST_SD**2, gradient
        )
        estimate[0] = np.angle(np.exp(1j * estimate[0]) * demodulated(estimate).sum())
        return estimate

    # The phase's slopes do not wrap, but the wall's own edges mislead them where it runs along the
    # tags. So they must explain the image clearly better than a start from straight lines does.
    near, far = (
        reduce(refined, steps, np.zeros(MODES))
        for steps in ((False, False, False), (True, True, False, False))
    )
    of_near, of_far = (float(abs(demodulated(one).sum())) for one in (near, far))
    return (far, of_far) if of_far > BETTER_BY * of_near else (near, of_near)
