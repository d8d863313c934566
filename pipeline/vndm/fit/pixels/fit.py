"""The fit to a scan's images: the order of its steps, and its result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from tqdm import tqdm

from vndm.core.arrays import Points, Vector
from vndm.fit.model.motion import Motion
from vndm.fit.model.reference import Reference
from vndm.fit.model.residuals import NormalEquations
from vndm.fit.model.solver import Solver
from vndm.fit.pixels.appearance import PixelModel
from vndm.fit.pixels.bends import measure_bends
from vndm.fit.pixels.cells import CellGeometry, Cells
from vndm.fit.pixels.placing import WallEstimate
from vndm.fit.pixels.state import (
    FitState,
    FitStep,
    Linearisation,
    gauss_newton_step,
    initial_state,
    predict_pixels,
)
from vndm.fit.pixels.term import ImageTerm
from vndm.fit.pixels.views import View, ViewStack
from vndm.fit.settings import TagFitSettings

OPENING = (
    FitStep(from_phases=True, whiten=True),
    FitStep(whiten=True),
    FitStep(place=True, learn_space=True),
)
CLOSING = (FitStep(place=True, learn_space=True, fix_volume_change=True), FitStep())
# A thin wall that bulges is found a little at a time, as the prior loosens there. So after one long
# step, steps go on until they are short.
LONG_STEP_MM, SHORT_STEP_MM, MOST_SETTLING_STEPS = 1.7, 0.65, 9
FEW_LEVELS, FEW_RINGS = 4, 8  # so few short axes, with no long one, cannot tell more rings apart
NEAR_WALL_MM = 3.0
HELD_OUT_EVERY, HELD_OUT_BLOCK_MM = 5, 12.0


def fit_images(wall: WallEstimate, views: list[View], settings: TagFitSettings) -> "ImageFit":
    """The motion fitted to tagged images, from this first estimate of where things lie."""
    ed = wall.modes.ed
    has_long_axis = not all(view.is_sax for view in views)
    levels = len({view.plane for view in views})
    if not has_long_axis and levels <= FEW_LEVELS:
        settings = settings.model_copy(update={"rings": FEW_RINGS})
    reference = Reference.of(ed, settings)
    shifts = np.broadcast_to(wall.rough_shifts, (len(views), 3)).copy()
    term = ImageTerm(ViewStack(views), reference, shifts, measure_bends(views, ed, shifts))
    # One slice does not show the taper, so its motion along the axis must stand in for that.
    assumes_shortening = not has_long_axis and levels > 1
    solver = Solver(reference, term.timeline, settings, has_long_axis, assumes_shortening)
    total = len(OPENING) + len(CLOSING) + 4
    with tqdm(desc="fitting the images", total=total, disable=None, leave=False) as bar:
        state = initial_state(term, solver, wall)
        bar.update(3)
        for plan in OPENING:
            state = gauss_newton_step(state, plan)[0]
            bar.update()
        state = _settled(state)
        state = replace(state, term=state.term.with_all_cells())
        bar.update()
        for plan in CLOSING:
            state = gauss_newton_step(state, plan)[0]
            bar.update()
        state, linearisation = gauss_newton_step(state, FitStep(), last=True)
    return ImageFit(*predict_pixels(state), linearisation)


def _settled(state: FitState) -> FitState:
    """The state after two steps, or after more if some part of the wall is still being found."""
    moves = []
    for number in range(MOST_SETTLING_STEPS):
        before, state = state, gauss_newton_step(state, FitStep(learn_space=number % 3 == 2))[0]
        moves.append(_largest_move_mm(before, state))
        if number and (max(moves) < LONG_STEP_MM or moves[-1] < SHORT_STEP_MM):
            break
    return state


def _largest_move_mm(before: FitState, after: FitState) -> float:
    """The 99th percentile over the wall of the change in displacement at peak contraction."""
    reference, peak = after.solver.reference, after.solver.time.principal.argmax()
    step = (after.solver.controls - before.solver.controls)[..., peak]
    moves = reference.basis.at(reference.quadrature).matrix() @ step
    return float(np.quantile(np.linalg.norm(moves, axis=1), 0.99))


@dataclass(frozen=True)
class ImageFit:
    """The fit's final state, what it predicts of the images, and its last step's linearisation."""

    state: FitState
    geometry: CellGeometry
    pixels: PixelModel
    linearisation: Linearisation

    @property
    def term(self) -> ImageTerm:
        """The images, with their fitted shifts, clocks and bends."""
        return self.state.term

    @property
    def stack(self) -> ViewStack:
        """The series that were fitted."""
        return self.term.stack

    @property
    def cells(self) -> Cells:
        """The cells that `geometry` and `pixels` describe."""
        return self.state.cells

    @property
    def reference(self) -> Reference:
        """The wall at tagging."""
        return self.state.solver.reference

    @property
    def times(self) -> Float[np.ndarray, " frame"]:
        """The output frames' times in ms, which are the leading series'."""
        return self.stack.views[self.stack.leader].frame_times_ms

    @property
    def wall_sd_mm(self) -> float:
        """The rms error of the mid-wall that the motion is on, against the one that is seen."""
        wall = self.state.wall
        apart = (wall.seen - wall.used).mean(axis=0)
        return float(np.sqrt(wall.sd_mm**2 + np.mean(apart**2)))

    @property
    def offset_mm(self) -> Vector:
        """The median of the series' shifts."""
        return np.median(self.term.shift, axis=0)

    @cached_property
    def _wall(self) -> KDTree:
        """A search tree of the mesh's vertices at tagging."""
        return KDTree(self.reference.ed.reshape(-1, 3))

    def near_wall(self, places: Points) -> Bool[np.ndarray, " point"]:
        """Whether each position is within `NEAR_WALL_MM` of the wall at tagging."""
        return np.isfinite(self._wall.query(places, distance_upper_bound=NEAR_WALL_MM)[0])

    def held_out_change_mm(self) -> Float[np.ndarray, "cell direction"]:
        """The change of predicted tag position in a fifth of the wall, refitted without it.

        It is NaN in the other cells.
        """
        used, solver = self.linearisation.used, self.state.solver
        block = np.floor(self.geometry.origin[used] / HELD_OUT_BLOCK_MM).astype(int)
        held_out = (block @ [1, 2, 3] + self.cells.series[used]) % HELD_OUT_EVERY == 0
        equations = NormalEquations(self.linearisation.residuals.weighted(1.0 - held_out))
        displacements = equations.displacements(solver.trial_step(equations))[held_out]
        cells = np.flatnonzero(used)[held_out]
        waves = self.pixels.waves[cells] / self.state.wave_sizes()[cells, None, None]
        change = np.full((len(used), 2), np.nan)
        change[cells] = -np.einsum("ndi,ni->nd", waves, displacements)
        return change

    @cached_property
    def motion(self) -> Motion:
        """The posterior of the displacement field at the output frames."""
        last = np.flatnonzero(np.diff(self.stack.series, append=-1))
        ends = self.term.clocks.warped()[last]
        return Motion.of(
            self.state.solver, self.times, self.term.clocks, ends, self.term.shift, 0.0
        )
