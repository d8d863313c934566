"""The initial motion, found frame by frame, so that no tag is taken for its neighbour.

Tag phase is periodic, but contraction, twist and shortening change it by a different amount in each
part of each plane, and only the true amounts match everywhere. So each frame has a global search
over those gross motions, then a local one in a reduced model of the 3D field.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg
from scipy.special import ndtri

from vndm.fit.model.axes import Controls
from vndm.fit.model.global_motions import gross_motions
from vndm.fit.model.solver import Solver
from vndm.fit.model.volume import VolumeTerm
from vndm.fit.pixels.appearance import Appearance
from vndm.fit.pixels.cells import CellGeometry, Cells
from vndm.fit.pixels.term import ImageTerm

MODES = 110
BAND_MM = 2.0
USUAL_BEAT_MS = 850.0
# The sd of the process noise over that of a whole contraction, per share of the beat that passes:
# in any mode, and in each gross motion.
MODE_RATE, GROSS_RATE = 3.0, 4.0
FIRST_RATE = 2.0  # the mean of the first step: a beat begins with contraction
MOMENTUM, PERSISTENCE = 0.6, 0.5
TRIALS, MAXIMISED, REFINED = 512, 12, 3
PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
DISTINCT = 0.7  # rms radians between the phases of two distinct maxima
TEMPER = 0.15  # scales the log likelihood, since neighbouring cells share their phase
MOST_ROUNDS, CONVERGED = 4, 0.6  # radians
LEAST_CELLS, MOST_CELLS = 20, 700
VOLUME_SD = 0.028
# Along the axis. A base that descends by a tag looks just like an apex that rises by one.
APEX_SD_MM = 2.5


@dataclass(frozen=True)
class ReducedModel:
    """The leading eigenvectors of K, and the gross motions in that basis."""

    modes: Float[np.ndarray, "dof mode"]
    gross: Float[np.ndarray, "mode motion"]
    trials: Float[np.ndarray, "direction trial"]  # along gross motions, peak motion and last step
    volume: VolumeTerm
    apex_rise: Float[np.ndarray, " mode"]  # the epicardial apex's displacement along the axis


def reduced_model(solver: Solver) -> ReducedModel:
    """The reduced model of this solver's prior, with standard normal, evenly spread trials."""
    root = solver.space.root(np.eye(solver.controls[..., 0].size)).astype(np.float32)
    last = root.shape[1] - 1
    modes = root @ linalg.eigh(root.T @ root, subset_by_index=(last - MODES + 1, last))[1]
    gross = np.linalg.solve(
        modes.T @ modes + 10 * np.eye(MODES), modes.T @ gross_motions(solver.reference)
    )
    # Richtmyer's sequence: scipy's Sobol would take longer to import than to search.
    steps = np.sqrt(PRIMES[: gross.shape[1] + 2])
    trials = ndtri((0.5 + np.outer(steps, np.arange(TRIALS))) % 1)
    at_apex = solver.reference.basis.at(np.array([[0.0, 0.0, 1.0]])).matrix()
    volume, apex_rise = VolumeTerm(solver.reference, VOLUME_SD, 1), (at_apex @ modes[2::3])[0]
    return ReducedModel(modes, gross, trials, volume, apex_rise)


def track_frames(term: ImageTerm, model: ReducedModel) -> Controls:
    """The initial controls: each knot is predicted from earlier ones, then fitted to its images."""
    knots, nearest = term.timeline.knots, term.nearest_knots()
    beat_ms = min(USUAL_BEAT_MS, term.stack.views[term.stack.leader].duration_ms)
    states = [np.zeros(MODES)] * 2
    for knot, share in enumerate(np.diff(knots, prepend=knots[0] / 4) / beat_ms):
        step = states[-1] - states[-2]
        peak = max(states, key=lambda state: float(np.linalg.norm(model.modes @ state)))
        expected = states[-1] + MOMENTUM * step
        # Shrink towards a multiple of the peak motion, so that unobserved parts do not drift.
        along_peak = peak * (expected @ peak) / (peak @ peak + 1e-9)
        expected = along_peak + PERSISTENCE * (expected - along_peak)
        gross = np.column_stack([model.gross, peak]) * GROSS_RATE * share
        gross = np.column_stack([gross, step / 2])
        covariance = (MODE_RATE * share) ** 2 * np.eye(MODES) + gross @ gross.T
        # An image with no knot of its own is too early to say anything of this one.
        instants = np.flatnonzero((nearest == knot) & (term.stack.times > 0.7 * knots[0]))
        prediction = _Prediction(expected, linalg.inv(covariance), gross)
        onset = FIRST_RATE * share * model.gross[:, 0] * (knot == 0)
        usual = replace(prediction, state=expected + onset).near_zero(model.apex_rise / APEX_SD_MM)
        states.append(
            _track_frame(term, model, instants, prediction, usual) if len(instants) else expected
        )
    return (model.modes @ np.array(states[2:]).T).reshape(-1, 3, len(knots)).astype(float)


@dataclass(frozen=True)
class _Prediction:
    """The Gaussian prior on one frame's state, from the earlier frames."""

    state: Float[np.ndarray, " mode"]
    precision: Float[np.ndarray, "mode mode"]
    gross: Float[np.ndarray, "mode direction"]  # the search directions, each scaled to its sd

    def near_zero(self, row: Float[np.ndarray, " mode"]) -> "_Prediction":
        """This prior times a standard normal density of row . state."""
        precision = self.precision + np.outer(row, row)
        state = linalg.solve(precision, self.precision @ self.state, assume_a="pos")
        return _Prediction(state, precision, self.gross)


@dataclass(frozen=True)
class _PhaseObjective:
    """The log posterior of a step x: von Mises in the tag phases, and Gaussian in the priors.

    f(x) = precision . cos(residual - jacobian x) + gradient . x - x' hessian x / 2
    """

    residual: Float[np.ndarray, " phase"]
    precision: Float[np.ndarray, " phase"]
    jacobian: Float[np.ndarray, "phase x"]
    gradient: Float[np.ndarray, " x"]
    hessian: Float[np.ndarray, "x x"]

    def with_prior(self, prior: _Prediction, state: Float[np.ndarray, " x"]) -> "_PhaseObjective":
        """The objective plus the log density of `prior`, for steps from this state."""
        gradient = self.gradient - prior.precision @ (state - prior.state)
        return replace(self, gradient=gradient, hessian=self.hessian + prior.precision)

    def in_subspace(self, directions: Float[np.ndarray, "x y"]) -> "_PhaseObjective":
        """The objective in y, where x = directions y. The directions need not be independent."""
        jacobian, hessian = self.jacobian @ directions, directions.T @ self.hessian @ directions
        hessian += 1e-3 * np.eye(len(hessian))
        return _PhaseObjective(
            self.residual, self.precision, jacobian, self.gradient @ directions, hessian
        )

    def values(self, steps: Float[np.ndarray, "x trial"]) -> Float[np.ndarray, " trial"]:
        """f at each step."""
        residual = self.residual[:, None].astype("f4") - self.jacobian.astype("f4") @ steps.astype(
            "f4"
        )
        prior = self.gradient @ steps - (steps * (self.hessian @ steps)).sum(axis=0) / 2
        return self.precision.astype("f4") @ np.cos(residual) + prior

    def maximise_locally(self, steps: Float[np.ndarray, "x trial"]) -> Float[np.ndarray, "x trial"]:
        """The local maximum of f from each start, by Newton steps with one fixed Hessian."""
        factor = linalg.cho_factor(
            0.8 * (self.jacobian.T * self.precision) @ self.jacobian + self.hessian
        )
        for _ in range(6):
            weighted_sines = self.precision[:, None] * np.sin(
                self.residual[:, None] - self.jacobian @ steps
            )
            gradient = (
                self.jacobian.T @ weighted_sines + self.gradient[:, None] - self.hessian @ steps
            )
            steps = steps + linalg.cho_solve(factor, gradient)
        return steps

    def rms_phase_change(self, step: Float[np.ndarray, " x"]) -> float:
        """The precision-weighted rms of the phase change that a step makes, in radians."""
        return float(np.sqrt(np.average((self.jacobian @ step) ** 2, weights=self.precision)))

    def best_distinct(
        self, steps: Float[np.ndarray, "x trial"], count: int
    ) -> Float[np.ndarray, "x best"]:
        """Up to `count` steps of highest f whose phases differ by over `DISTINCT`."""
        kept: list[np.ndarray] = []
        for step in steps.T[np.argsort(-self.values(steps))[: 4 * count]]:
            if len(kept) < count and all(
                self.rms_phase_change(step - other) > DISTINCT for other in kept
            ):
                kept.append(step)
        return np.array(kept).T


def _track_frame(
    term: ImageTerm,
    model: ReducedModel,
    instants: Int[np.ndarray, " image"],
    prediction: _Prediction,
    usual: _Prediction,
) -> Float[np.ndarray, " mode"]:
    """The most probable state of one frame, given its images and its prediction.

    `usual` also knows what most hearts do. It chooses among the maxima, but does not move them.
    """
    state = prediction.state
    for _ in range(MOST_ROUNDS):
        controls = (model.modes @ state).reshape(-1, 3, 1)
        cells = term.locator.seed(instants, controls[..., 0], term.shift, BAND_MM, term.thinned)
        if len(cells.instant) < LEAST_CELLS:  # the wall has left these planes
            break
        of_data = _phase_objective(term, model, cells, state)
        if not of_data.precision.any():
            break
        objective = of_data.with_prior(usual, state)
        coarse = objective.in_subspace(prediction.gross)
        maxima = coarse.best_distinct(
            coarse.maximise_locally(coarse.best_distinct(model.trials, MAXIMISED)), REFINED
        )
        best = objective.best_distinct(objective.maximise_locally(prediction.gross @ maxima), 1)
        step = of_data.with_prior(prediction, state).maximise_locally(best)[:, 0]
        state = state + step
        if objective.rms_phase_change(step) < CONVERGED:
            break
    return state


def _phase_objective(
    term: ImageTerm,
    model: ReducedModel,
    cells: Cells,
    state: Float[np.ndarray, " mode"],
) -> _PhaseObjective:
    """The objective about `state`, from the cells' phases and the volume term."""
    controls, one = (model.modes @ state).reshape(-1, 3, 1), np.ones(1)
    cells, geometry = _locate(term, cells, controls)
    pixels = term.pixels(cells, geometry)
    phases = Appearance(cells, term.stack).local_phases(pixels)
    used = np.flatnonzero(phases.precision.any(axis=0))
    every = len(used) // MOST_CELLS + 1
    used = used[::every]
    weights = term.locator.reference.basis.at(cells.material[used]).single().matrix()
    displacements = (weights @ model.modes.reshape(weights.shape[1], -1)).reshape(-1, 3, MODES)
    model.volume.linearise(controls, one)
    rows = model.volume.typical_rows(one) @ model.modes
    return _PhaseObjective(
        phases.residual.T[used].ravel(),
        TEMPER * every * phases.precision.T[used].ravel(),
        -(pixels.waves[used] @ displacements).reshape(-1, MODES),
        rows.T @ model.volume.residual[:, 0],
        rows.T @ rows,
    )


def _locate(
    term: ImageTerm, cells: Cells, controls: Float[np.ndarray, "control 3 1"]
) -> tuple[Cells, CellGeometry]:
    """The cells after two Newton steps, and their geometry, with all images put at one knot."""
    time_weights = np.ones((len(term.stack.times), 1))
    cells = term.locator.approach(cells, controls, time_weights, term.shift)[0]
    return term.locator.locate(cells, controls, time_weights, 0 * time_weights, term.shift)
