"""The fit to a scan's images: which steps are taken, and in what order."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from tqdm import tqdm

from vndm.core.arrays import Points, Vector, Wall
from vndm.fit.model.motion import Motion
from vndm.fit.model.reference import Reference
from vndm.fit.model.residuals import NormalEquations
from vndm.fit.model.solver import Solver
from vndm.fit.pixels.appearance import Appearance, LocalLikelihood
from vndm.fit.pixels.bends import measure_bends
from vndm.fit.pixels.borders import REACH_MM, measure_borders, shift_posterior
from vndm.fit.pixels.start import reduced_model, track_frames
from vndm.fit.pixels.term import ImageTerm
from vndm.fit.pixels.views import View, ViewStack
from vndm.fit.settings import TagFitSettings
from vndm.geometry.mesh import interpolation_matrix, material_grid
from vndm.geometry.splines import WallBasis


class FitStep(NamedTuple):
    """What one Gauss-Newton step does besides moving the unknowns."""

    from_phases: bool = False  # use the local phases, and not yet single pixels
    place: bool = False  # first estimate the shifts from the borders
    whiten: bool = False
    learn_space: bool = False
    fix_volume_change: bool = False


STEPS = (
    FitStep(from_phases=True, whiten=True),
    FitStep(whiten=True),
    FitStep(place=True, learn_space=True),
    FitStep(),
    FitStep(),
    FitStep(place=True, learn_space=True, fix_volume_change=True),
    FitStep(),
    FitStep(),
)
MOST_STARTS, RESTART_MM = 3, 2.5  # the start is repeated if the shifts then move this far
BAND_MM, NEAR_WALL_MM = 2.0, 3.0
BORDER_FRAMES = 2  # every so many frames are enough to place the borders
EDGE_GRID = (2, 16, 20)
EDGE_LIMITS_MM = (-1.0, 2.5)
# Neighbouring pixels have correlated errors, so the log likelihood is scaled by this.
PHASE_TEMPER, PIXEL_TEMPER = 0.15, 0.5
MODEL_ERROR_MM = 0.35
BORDER_SD_MM = 0.6  # uncertainty in which pixels are wall; it adds to the mask's error
VOLUME_BIAS_SD = 0.03  # from the pixels at the borders, which no number of images improves on
HELD_OUT_EVERY, HELD_OUT_BLOCK_MM = 5, 12.0


def fit_images(
    ed: Wall, views: list[View], settings: TagFitSettings, surface_sd_mm: float, offset_mm: Vector
) -> "ImageFit":
    """The motion fitted to tagged images. `offset_mm` is their rough offset from the mask."""
    reference = Reference(ed, WallBasis(settings.rings, settings.around, settings.depth_terms))
    shifts = np.tile(offset_mm, (len(views), 1))
    term = ImageTerm(ViewStack(views), reference, shifts, measure_bends(views, ed, shifts))
    solver = Solver(reference, term.timeline, settings, not all(view.is_sax for view in views))
    fit = ImageFit(term, solver, surface_sd_mm)
    with tqdm(desc="fitting the images", total=len(STEPS) + 3, disable=None, leave=False) as bar:
        fit.start()
        bar.update(3)
        for number, step in enumerate(STEPS):
            fit.step(step, last=number == len(STEPS) - 1)
            bar.update()
    return fit


class ImageFit:
    """The unknowns, and what the images look like under their present values."""

    def __init__(self, term: ImageTerm, solver: Solver, surface_sd_mm: float) -> None:
        self.term, self.solver, self.surface_sd_mm = term, solver, surface_sd_mm
        self.stack, self.reference = term.stack, solver.reference
        self.times = self.stack.views[self.stack.leader].frame_times_ms
        self.wall_sd_mm = float(np.hypot(surface_sd_mm, BORDER_SD_MM))
        self.mask_errors = np.zeros((np.prod(EDGE_GRID), 2))

    @cached_property
    def _wall(self) -> KDTree:
        return KDTree(self.reference.ed.reshape(-1, 3))

    @property
    def offset_mm(self) -> Vector:
        """The median of the series' shifts."""
        return np.median(self.term.shift, axis=0)

    def start(self) -> None:
        term, model = self.term, reduced_model(self.solver)
        for _ in range(MOST_STARTS):
            self.solver.controls, before = track_frames(term, model), term.shift
            self._place()
            if np.median(self._within_planes(term.shift - before)) < RESTART_MM:
                break
            term.bends = measure_bends(self.stack.views, self.reference.ed, term.shift)
        self.solver.time.update_principal(self.solver.controls)
        self._choose_cells()

    def _within_planes(self, shifts: Points) -> np.ndarray:
        return np.linalg.norm(np.cross(shifts, self.stack.normals), axis=1)

    def _place(self) -> None:
        term, controls = self.term, self.solver.controls
        cells, geometry = term.locate(term.cells(controls, REACH_MM - 1, BORDER_FRAMES), controls)
        borders = measure_borders(cells, geometry, term.pixels(cells, geometry), self.stack)
        if len(borders.series):
            posterior = shift_posterior(borders, term.shift, self.surface_sd_mm)
            term.breath_holds.reset_shifts(posterior.mean, posterior.covariance)
            places = self.reference.evaluate(material_grid(EDGE_GRID))[0]
            self.mask_errors = posterior.mask_errors(places).clip(*EDGE_LIMITS_MM)

    def _choose_cells(self) -> None:
        self.cells = self.term.cells(self.solver.controls, BAND_MM)
        self.appearance = Appearance(self.cells, self.stack)

    def look(self) -> None:
        """Bring `geometry` and `pixels` up to the present motion."""
        self.cells, self.geometry = self.term.locate(self.cells, self.solver.controls)
        on_wall = self.cells.material.clip(0, [1, 2 * np.pi, 1])
        edges = interpolation_matrix(EDGE_GRID, on_wall) @ self.mask_errors
        self.pixels = self.term.pixels(self.cells, self.geometry, edges)

    def _tempered(self, likelihood: LocalLikelihood, temper: float) -> LocalLikelihood:
        """The likelihood times w, where 1 / (w p) = 1 / (temper p) + model variance."""
        precision = np.trace(likelihood.hessian, axis1=1, axis2=2) / 2
        model_variance = (MODEL_ERROR_MM * self.wave_sizes()) ** 2
        weight = (temper / (1 + temper * precision * model_variance)).astype(np.float32)
        hessian, gradient = (
            likelihood.hessian * weight[:, None, None],
            likelihood.gradient * weight[:, None],
        )
        return replace(likelihood, hessian=hessian, gradient=gradient)

    def step(self, plan: FitStep, last: bool) -> None:
        if plan.place:
            self._place()
            self._choose_cells()
        self.look()
        term, solver = self.term, self.solver
        if plan.from_phases:
            self.likelihood = self.appearance.phase_likelihood(self.pixels)
        else:
            self.likelihood = self.appearance.pixel_likelihood(self.pixels, term.profile)
        likelihood = self._tempered(
            self.likelihood, PHASE_TEMPER if plan.from_phases else PIXEL_TEMPER
        )
        self.linearised, self.used = term.linearise(
            self.cells, self.geometry, self.pixels, likelihood
        )
        equations = NormalEquations(self.linearised)
        if plan.fix_volume_change:
            solver.fix_volume_change(VOLUME_BIAS_SD)
        step = solver.step(equations, plan.whiten, plan.learn_space)
        term.update(equations, step)
        if not last:
            solver.learn_time(equations, step)
        if not (plan.from_phases or last):
            term.clocks.learn()

    def near_wall(self, places: Points) -> Bool[np.ndarray, " point"]:
        """Whether each position is within `NEAR_WALL_MM` of the wall at tagging."""
        return np.isfinite(self._wall.query(places, distance_upper_bound=NEAR_WALL_MM)[0])

    def held_out_change_mm(self) -> Float[np.ndarray, "cell direction"]:
        """The change of predicted tag position in a fifth of the wall, refitted without it.

        It is NaN in the other cells.
        """
        block = np.floor(self.geometry.origin[self.used] / HELD_OUT_BLOCK_MM).astype(int)
        held_out = (block @ [1, 2, 3] + self.cells.series[self.used]) % HELD_OUT_EVERY == 0
        equations = NormalEquations(self.linearised.weighted(1.0 - held_out))
        displacements = equations.displacements(self.solver.trial_step(equations))[held_out]
        cells = np.flatnonzero(self.used)[held_out]
        waves = self.pixels.waves[cells] / self.wave_sizes()[cells, None, None]
        change = np.full((len(self.used), 2), np.nan)
        change[cells] = -np.einsum("ndi,ni->nd", waves, displacements)
        return change

    def wave_sizes(self) -> Float[np.ndarray, " cell"]:
        """|k| of each cell's series, in radians per mm."""
        return np.linalg.norm(self.stack.waves[:, 0], axis=1)[self.cells.series]

    def motion(self) -> Motion:
        """The posterior of the displacement field at the output frames."""
        last = np.flatnonzero(np.diff(self.stack.series, append=-1))
        ends = self.term.clocks.warped()[last]
        return Motion.of(self.solver, self.times, ends, self.term.shift, 0.0)
