"""A first motion, found frame by frame, so that no tag is taken for its neighbour.

One tag cannot be told from the next, but a whole ventricle can: contraction, twist and shortening
move each part of each plane by a different share of the spacing, and only the true amounts match
them all. So each frame searches those amounts widely before a stiff 3D field takes over.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.stats import norm, qmc

from vndm.fit.model.global_motions import gross_motions
from vndm.fit.model.solver import Solver
from vndm.fit.model.volume import VolumeTerm
from vndm.fit.pixels.appearance import Appearance
from vndm.fit.pixels.cells import CellGeometry, Cells
from vndm.fit.pixels.term import ImageTerm

MODES = 110
BAND_MM = 2.0
USUAL_BEAT_MS = 850.0
# The sd of a frame's surprise over that of a whole contraction, per share of the beat that passes:
# in any mode, and in each gross motion.
MODE_RATE, GROSS_RATE = 3.0, 4.0
MOMENTUM, PERSISTENCE = 0.6, 0.5
TRIALS, CLIMBED, REFINED = 512, 12, 3
ALIKE = 0.7  # radians, between two trials' phases
TEMPER = 0.15  # neighbouring cells share their phase, so each counts for less than it claims
MOST_ROUNDS, SETTLED = 4, 0.6  # radians
LEAST_CELLS, MOST_CELLS = 20, 700
VOLUME_SD = 0.028


@dataclass(frozen=True)
class ReducedModel:
    """The prior's leading modes, and the gross motions in terms of them."""

    modes: np.ndarray  # (control x xyz, mode)
    gross: np.ndarray  # (mode, motion)
    trials: np.ndarray  # (motion, trial), with two more motions for what this heart has shown
    volume: VolumeTerm


def stiff_field(solver: Solver) -> ReducedModel:
    root = solver.space.root(np.eye(solver.controls[..., 0].size)).astype(np.float32)
    last = root.shape[1] - 1
    modes = root @ linalg.eigh(root.T @ root, subset_by_index=(last - MODES + 1, last))[1]
    gross = np.linalg.solve(
        modes.T @ modes + 10 * np.eye(MODES), modes.T @ gross_motions(solver.reference)
    )
    trials = norm.ppf(qmc.Sobol(gross.shape[1] + 2, seed=0).random(TRIALS)).T
    trials[:, 0] = 0
    return ReducedModel(modes, gross, trials, VolumeTerm(solver.reference, VOLUME_SD, 1))


def track_frames(term: ImageTerm, field: ReducedModel) -> np.ndarray:
    """The controls (control, xyz, knot)."""
    knots, nearest = term.timeline.knots, term.nearest_knots()
    beat_ms = min(USUAL_BEAT_MS, term.stack.views[term.stack.leader].duration_ms)
    states = [np.zeros(MODES)] * 2
    for knot, share in enumerate(np.diff(knots, prepend=knots[0] / 4) / beat_ms):
        step = states[-1] - states[-2]
        strongest = max(states, key=lambda state: float(np.linalg.norm(field.modes @ state)))
        expected = states[-1] + MOMENTUM * step
        # Where no plane sees the wall for a while, it must not drift from its usual path.
        usual = strongest * (expected @ strongest) / (strongest @ strongest + 1e-9)
        expected = usual + PERSISTENCE * (expected - usual)
        gross = np.column_stack([field.gross, strongest]) * GROSS_RATE * share
        gross = np.column_stack([gross, step / 2])
        covariance = (MODE_RATE * share) ** 2 * np.eye(MODES) + gross @ gross.T
        # An image with no knot of its own is too early to say anything of this one.
        instants = np.flatnonzero((nearest == knot) & (term.stack.times > 0.7 * knots[0]))
        guess = _Prediction(expected, linalg.inv(covariance), gross)
        states.append(_track_frame(term, field, instants, guess) if len(instants) else expected)
    return (field.modes @ np.array(states[2:]).T).reshape(-1, 3, len(knots)).astype(float)


@dataclass(frozen=True)
class _Prediction:
    state: np.ndarray
    precision: np.ndarray
    gross: np.ndarray  # (mode, motion), each at its sd


@dataclass(frozen=True)
class _PhaseObjective:
    """How well the tags match after a step x: sure . cos(miss - rates x) + pull . x - x'Cx / 2."""

    miss: np.ndarray
    sure: np.ndarray
    rates: np.ndarray
    pull: np.ndarray
    curvature: np.ndarray

    def along(self, directions: np.ndarray) -> "_PhaseObjective":
        """The directions need not be independent."""
        rates, curvature = self.rates @ directions, directions.T @ self.curvature @ directions
        curvature += 1e-3 * np.eye(len(curvature))
        return _PhaseObjective(self.miss, self.sure, rates, self.pull @ directions, curvature)

    def scores(self, steps: np.ndarray) -> np.ndarray:
        left = self.miss[:, None] - self.rates.astype(np.float32) @ steps.astype(np.float32)
        prior = self.pull @ steps - (steps * (self.curvature @ steps)).sum(axis=0) / 2
        return self.sure @ np.cos(left) + prior

    def climb(self, steps: np.ndarray) -> np.ndarray:
        """Each column to the top of its own hill. One bound on the curvature serves them all."""
        factor = linalg.cho_factor(0.8 * (self.rates.T * self.sure) @ self.rates + self.curvature)
        for _ in range(6):
            left = self.sure[:, None] * np.sin(self.miss[:, None] - self.rates @ steps)
            slope = self.rates.T @ left + self.pull[:, None] - self.curvature @ steps
            steps = steps + linalg.cho_solve(factor, slope)
        return steps

    def distance(self, step: np.ndarray) -> float:
        return float(np.sqrt(np.average((self.rates @ step) ** 2, weights=self.sure)))

    def best(self, steps: np.ndarray, count: int) -> np.ndarray:
        """The best columns that are not alike."""
        kept: list[np.ndarray] = []
        for step in steps.T[np.argsort(-self.scores(steps))[: 4 * count]]:
            if len(kept) < count and all(self.distance(step - other) > ALIKE for other in kept):
                kept.append(step)
        return np.array(kept).T


def _track_frame(
    term: ImageTerm, field: ReducedModel, instants: np.ndarray, guess: _Prediction
) -> np.ndarray:
    state, cells = guess.state, None
    for _ in range(MOST_ROUNDS):
        controls = (field.modes @ state).reshape(-1, 3, 1)
        cells = term.follower.seed(instants, controls[..., 0], term.shift, BAND_MM)
        if len(cells.instant) < LEAST_CELLS:  # the wall has left these planes
            break
        match = _match(term, field, cells, state, guess)
        if not match.sure.any():
            break
        rough = match.along(guess.gross)
        tops = rough.best(rough.climb(rough.best(field.trials, CLIMBED)), REFINED)
        step = match.best(match.climb(guess.gross @ tops), 1)[:, 0]
        state = state + step
        if match.distance(step) < SETTLED:
            break
    return state


def _match(
    term: ImageTerm, field: ReducedModel, cells: Cells, state: np.ndarray, guess: _Prediction
) -> _PhaseObjective:
    controls, one = (field.modes @ state).reshape(-1, 3, 1), np.ones(1)
    cells, geometry = _follow(term, _follow(term, cells, controls)[0], controls)
    pixels = term.pixels(cells, geometry)
    phases = Appearance(cells, term.stack).local_phases(pixels)
    seen = np.flatnonzero(phases.sure.any(axis=0))
    every = len(seen) // MOST_CELLS + 1
    seen = seen[::every]
    weights = term.follower.reference.basis.at(cells.material[seen]).single().matrix()
    moves = (weights @ field.modes.reshape(weights.shape[1], -1)).reshape(-1, 3, MODES)
    field.volume.linearise(controls, one)
    rows = field.volume.typical_rows(one) @ field.modes
    return _PhaseObjective(
        phases.miss.T[seen].ravel(),
        TEMPER * every * phases.sure.T[seen].ravel(),
        -(pixels.waves[seen] @ moves).reshape(-1, MODES),
        rows.T @ field.volume.residual[:, 0] - guess.precision @ (state - guess.state),
        rows.T @ rows + guess.precision,
    )


def _follow(term: ImageTerm, cells: Cells, controls: np.ndarray) -> tuple[Cells, CellGeometry]:
    """Images near a knot are taken to be at it."""
    timing = np.ones((len(term.stack.times), 1))
    return term.follower.follow(cells, controls, timing, 0 * timing, term.shift)
