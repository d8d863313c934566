"""The state of the fit to images, and the steps that each take one state and return the next.

No step changes the state that it is given: it updates copies of the term and the solver.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vndm.alignment.surfaces import offsets_at
from vndm.fit.model.residuals import LinearisedResiduals, NormalEquations
from vndm.fit.model.solver import Solver
from vndm.fit.pixels.appearance import (
    Appearance,
    LocalLikelihood,
    PixelEstimates,
    PixelModel,
    TagProfile,
)
from vndm.fit.pixels.bends import measure_bends
from vndm.fit.pixels.cells import CellGeometry, Cells
from vndm.fit.pixels.placing import WallEstimate, place
from vndm.fit.pixels.start import reduced_model, track_frames
from vndm.fit.pixels.still_tags import StillTags
from vndm.fit.pixels.term import ImageTerm

MOST_STARTS, RESTART_MM = 3, 2.5  # the start is repeated if the shifts then move this far
BAND_MM = 2.0
# Neighbouring pixels have correlated errors, so the log likelihood is scaled by this.
PHASE_TEMPER, PIXEL_TEMPER = 0.15, 0.5
MODEL_ERROR_MM = 0.35
STILL_TAGS_ERROR = 2.0  # radians, per unit of their ratio; it is the same error in every frame
VOLUME_BIAS_SD = 0.02  # from the pixels at the borders, which no number of images improves on


class FitStep(NamedTuple):
    """What one Gauss-Newton step does besides moving the unknowns."""

    from_phases: bool = False  # use the local phases, and not yet single pixels
    place: bool = False  # first estimate the shifts and the surfaces from the borders
    whiten: bool = False
    learn_space: bool = False
    fix_volume_change: bool = False


@dataclass(frozen=True)
class FitState:
    """Everything that one step of the image fit hands to the next."""

    term: ImageTerm  # the images, and the nuisance unknowns z
    solver: Solver  # the controls d, and their priors
    wall: WallEstimate
    cells: Cells
    appearance: Appearance
    estimates: PixelEstimates

    def wave_sizes(self) -> Float[np.ndarray, " cell"]:
        """|k| of each cell's series, in radians per mm."""
        return np.linalg.norm(self.term.stack.waves[:, 0], axis=1)[self.cells.series]

    def still_tag_ratios(self) -> Float[np.ndarray, " cell"]:
        """The contrast of the still tags over each cell, as a share of the wall's own."""
        return self.appearance.lattice.at_cells(self.estimates.still_tags.ratio)


@dataclass(frozen=True)
class Linearisation:
    """The data term as one step linearised it."""

    likelihood: LocalLikelihood  # before tempering
    residuals: LinearisedResiduals
    used: Bool[np.ndarray, " cell"]  # the cells that have residuals


def initial_state(term: ImageTerm, solver: Solver, wall: WallEstimate) -> FitState:
    """The state after tracking frame by frame, and placing the series and the wall."""
    solver = solver.copy()
    for _ in range(MOST_STARTS):
        solver.controls, before = track_frames(term, reduced_model(solver)), term.shift
        term, solver, wall = place(term, solver, wall)
        in_plane_mm = np.linalg.norm(np.cross(term.shift - before, term.stack.normals), axis=1)
        if np.median(in_plane_mm) < RESTART_MM:
            break
        term.bends = measure_bends(term.stack.views, solver.reference.ed, term.shift)
    solver.time.update_principal(solver.controls)
    return _with_new_cells(term, solver, wall)


def _with_new_cells(
    term: ImageTerm, solver: Solver, wall: WallEstimate, earlier: PixelEstimates | None = None
) -> FitState:
    """A state with the cells that now lie near the wall, and a weight of 1 for each pixel."""
    cells = term.cells(solver.controls, BAND_MM)
    appearance = Appearance(cells, term.stack)
    if earlier:
        estimates = PixelEstimates(earlier.profile, earlier.still_tags)
    else:
        none = StillTags.none(appearance.lattice, len(term.stack.times))
        estimates = PixelEstimates(TagProfile.of(term.stack), none)
    return FitState(term, solver, wall, cells, appearance, estimates)


def predict_pixels(state: FitState) -> tuple[FitState, CellGeometry, PixelModel]:
    """The state with its cells located under its motion, their geometry, and their pixel model."""
    (cells, geometry), wall = state.term.locate(state.cells, state.solver.controls), state.wall
    edges = offsets_at(wall.seen, cells.material) * [1, -1] if wall.held else None
    return replace(state, cells=cells), geometry, state.term.pixels(cells, geometry, edges)


def tempered(
    likelihood: LocalLikelihood, model_variance: Float[np.ndarray, " cell"], temper: float
) -> LocalLikelihood:
    """The log likelihood times w, with 1 / (w p) = 1 / (temper p) + model_variance.

    p is each cell's precision: the mean of its Hessian's diagonal.
    """
    precision = np.trace(likelihood.hessian, axis1=1, axis2=2) / 2
    weight = (temper / (1 + temper * precision * model_variance)).astype(np.float32)
    return replace(
        likelihood,
        hessian=likelihood.hessian * weight[:, None, None],
        gradient=likelihood.gradient * weight[:, None],
    )


def _linearise(state: FitState, from_phases: bool) -> tuple[FitState, Linearisation]:
    """The state with its cells and estimates updated, and the data term linearised there."""
    state, geometry, pixels = predict_pixels(state)
    if from_phases:
        likelihood, temper = state.appearance.phase_likelihood(pixels), PHASE_TEMPER
    else:
        likelihood, estimates = state.appearance.pixel_likelihood(pixels, state.estimates)
        state, temper = replace(state, estimates=estimates), PIXEL_TEMPER
    interference = STILL_TAGS_ERROR * state.still_tag_ratios()
    model_variance = (MODEL_ERROR_MM * state.wave_sizes()) ** 2 + interference**2
    weighted = tempered(likelihood, model_variance, temper)
    residuals, used = state.term.linearise(state.cells, geometry, pixels, weighted)
    return state, Linearisation(likelihood, residuals, used)


def gauss_newton_step(
    state: FitState, plan: FitStep, last: bool = False
) -> tuple[FitState, Linearisation]:
    """The state after one step, and the linearisation that the step solved.

    The `last` step leaves the priors in time as they were, to match its posterior.
    """
    if plan.place:
        state = _with_new_cells(*place(state.term, state.solver, state.wall), state.estimates)
    state, linearisation = _linearise(state, plan.from_phases)
    equations = NormalEquations(linearisation.residuals)
    term, solver = state.term.copy(), state.solver.copy()
    if plan.fix_volume_change:
        solver.fix_volume_change(VOLUME_BIAS_SD)
    step = solver.step(equations, plan.whiten, plan.learn_space)
    term.update(equations, step)
    if not last:
        solver.learn_time(equations, step)
    if not (plan.from_phases or last):
        term.clocks.learn()
    return replace(state, term=term, solver=solver), linearisation
