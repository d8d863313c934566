"""The data term of images: a pixel's tag phase is theta = k . (X + s) + phi + bend(X)."""

from copy import copy

import numpy as np
from jaxtyping import Bool, Float, Int

from vndm.core.arrays import Points
from vndm.core.errors import VndmError
from vndm.core.threads import in_threads
from vndm.fit.model.axes import Controls
from vndm.fit.model.breath_holds import BreathHolds
from vndm.fit.model.reference import Reference
from vndm.fit.model.residuals import LinearisedResiduals, NormalEquations, Nuisance
from vndm.fit.model.timeline import GAIN, Clocks, Timeline
from vndm.fit.pixels.appearance import LocalLikelihood, PixelModel, pixels_of
from vndm.fit.pixels.bends import Bends
from vndm.fit.pixels.cells import CellGeometry, Cells, MaterialLocator, joined
from vndm.fit.pixels.views import ViewStack

EARLY_SHARE = 0.6
BEND_STEP = 1.0  # radians
FASTEST = 0.3  # by this share a series' heart rate may differ from the leader's
NEWTON_STEPS = 2
# With so many images, half the cells come close enough for all but the last steps.
THINNED_FROM_IMAGES = 200
LEAST_PRECISION = 1e-3  # of the median; cells with less are dropped


class ImageTerm:
    """The images, with each series' nuisance unknowns: its shift, its clock and its bends."""

    def __init__(
        self, stack: ViewStack, reference: Reference, shifts: Points, bends: Bends
    ) -> None:
        self.stack, self.bends = stack, bends
        self.thinned = len(stack.times) >= THINNED_FROM_IMAGES  # only half the cells are used
        self.locator = MaterialLocator(stack, reference)
        pace = stack.faster_than_leader().clip(-FASTEST, FASTEST)
        self.clocks = Clocks(stack.times, stack.series, stack.leader, pace, free=True)
        self.breath_holds = BreathHolds(
            self.clocks, shifts, np.tile(1e-4 * np.eye(3), (len(shifts), 1, 1))
        )
        times = stack.views[stack.leader].times_ms
        # Tying an early first image to the second separates motion from a bend of the tags.
        early = times[0] < EARLY_SHARE * times[1]
        self.timeline = Timeline.covering(times, float(self.clocks.warped().max()), early)

    def copy(self) -> "ImageTerm":
        """A term that can be updated without changing this one. They share their arrays."""
        other = copy(self)
        other.clocks, other.breath_holds = copy(self.clocks), copy(self.breath_holds)
        other.breath_holds.clocks = other.clocks
        return other

    def with_all_cells(self) -> "ImageTerm":
        """This term, no longer `thinned`."""
        other = self.copy()
        other.thinned = False
        return other

    @property
    def shift(self) -> Points:
        """Each series' breath-hold shift s."""
        return self.breath_holds.shift

    def nearest_knots(self) -> Int[np.ndarray, " instant"]:
        """The index of the knot nearest in time to each image."""
        return np.abs(self.clocks.warped()[:, None] - self.timeline.knots).argmin(axis=1)

    def locate(self, cells: Cells, controls: Controls) -> tuple[Cells, CellGeometry]:
        """The cells after Newton's method on their material coordinates, and their geometry."""
        time_weights, rates = (self.clocks.weights(self.timeline, order) for order in (0, 1))
        return self.locator.locate(cells, controls, time_weights, rates, self.shift)

    def cells(self, controls: Controls, band_mm: float, every: int = 1) -> Cells:
        """The cells within `band_mm` of the deformed wall, in the images of `every` n-th knot."""
        knots = self.nearest_knots()

        def seeded(knot: int) -> Cells:
            """The cells near the wall in this knot's images."""
            instants, moved = np.flatnonzero(knots == knot), controls[..., knot]
            return self.locator.seed(instants, moved, self.shift, band_mm, self.thinned)

        parts = list(in_threads(seeded, np.unique(knots)[every - 1 :: every]))
        cells, time_weights = joined(parts), self.clocks.weights(self.timeline, 0)
        cells = cells.only(np.argsort(cells.instant, kind="stable"))
        for _ in range(NEWTON_STEPS):
            cells, depths = self.locator.approach(cells, controls, time_weights, self.shift)
            cells = cells.only(depths.min(axis=1) > -band_mm)
        return cells

    def bend_at(
        self, series: Int[np.ndarray, " point"], places: Points
    ) -> Float[np.ndarray, "point direction"]:
        """The bend, in radians, of the tags that were laid down at these scanner positions."""
        return self.bends.angles(series, self.bends.terms(series, places))

    def pixels(
        self, cells: Cells, geometry: CellGeometry, edges: Float[np.ndarray, "cell 2"] | None = None
    ) -> PixelModel:
        """The predicted tag phases and tissue shares. `edges` move the borders into the wall."""
        offsets = np.stack(
            [
                self.bend_at(cells.series, places)
                for places in (geometry.origin + self.shift[cells.series], cells.place)
            ]
        )
        offsets[0] += np.einsum("sdi,si->sd", self.stack.waves, self.shift)[cells.series]
        edges = np.zeros((len(cells.instant), 2)) if edges is None else edges
        return pixels_of(cells, geometry, self.stack, offsets, edges)

    def linearise(
        self, cells: Cells, geometry: CellGeometry, pixels: PixelModel, likelihood: LocalLikelihood
    ) -> tuple[LinearisedResiduals, Bool[np.ndarray, " cell"]]:
        """The linearised residuals, and the mask of the cells used."""
        size = np.trace(likelihood.hessian, axis1=1, axis2=2)
        if not (size > 0).any():
            raise VndmError(
                "No image shows tags where the wall should be. Check the scan with `vndm check`, "
                "and give a mask of this visit's ED frame."
            )
        used = size > LEAST_PRECISION * np.median(size[size > 0])
        root, residual = _square_root(likelihood.hessian[used], likelihood.gradient[used])
        series, waves = cells.series[used], pixels.waves[used]
        directions = -root @ waves
        by_clock = self.clocks.jacobian(
            cells.instant[used], geometry.displacement[used], geometry.velocity[used]
        )
        terms = self.bends.terms(series, geometry.origin[used] + self.shift[series])
        by_bend = (root[..., None] * terms[:, None, None]).reshape(len(root), 2, -1)
        jacobians = [root @ (self.stack.waves[series] - waves), directions @ by_clock, by_bend]
        count = len(self.shift)
        prior = self.breath_holds.prior(
            self.bends.weights.reshape(count, -1), self.bends.variances().reshape(count, -1)
        )
        linearised = LinearisedResiduals(
            geometry.basis.only(used),
            np.unique(cells.instant, return_inverse=True)[1][used],
            geometry.time_weights,
            directions,
            residual,
            Nuisance(
                series, np.concatenate(jacobians, 2, dtype=np.float32), *prior, zero_mean=GAIN
            ),
        )
        return linearised, used

    def update(self, equations: NormalEquations, step: Controls) -> None:
        """Move the shifts, clocks and bends to their best values after this step of the field."""
        steps = self.breath_holds.update(equations.nuisance_steps(step)[0])
        steps = steps.clip(-BEND_STEP, BEND_STEP).reshape(self.bends.weights.shape)
        self.bends = Bends(self.bends.modes, self.bends.weights + steps)


def _square_root(
    hessian: Float[np.ndarray, "cell 2 2"], gradient: Float[np.ndarray, "cell 2"]
) -> tuple[Float[np.ndarray, "cell 2 2"], Float[np.ndarray, "cell 2"]]:
    """Per cell, the upper triangle R and the residual r with R'R = hessian and R'r = gradient."""
    tiny = 1e-4 * np.trace(hessian, axis1=1, axis2=2)
    root = np.zeros_like(hessian)
    root[:, 0, 0] = np.sqrt(hessian[:, 0, 0] + tiny)
    root[:, 0, 1] = hessian[:, 0, 1] / root[:, 0, 0]
    root[:, 1, 1] = np.sqrt(hessian[:, 1, 1] + tiny - root[:, 0, 1] ** 2)
    first = gradient[:, 0] / root[:, 0, 0]
    return root, np.stack([first, (gradient[:, 1] - root[:, 0, 1] * first) / root[:, 1, 1]], axis=1)
