"""The fit to tracked tags: which steps are taken, and how much each sighting counts."""

import numpy as np

from vndm.alignment.shifts import FINE_MASK_SD_MM, footprint_shifts, no_shifts
from vndm.core.arrays import Trajectory, Wall
from vndm.fit.model.motion import Motion
from vndm.fit.model.reference import Reference
from vndm.fit.model.residuals import LinearisedResiduals, NormalEquations
from vndm.fit.model.solver import Solver
from vndm.fit.model.timeline import Clocks, Timeline
from vndm.fit.settings import TagFitSettings
from vndm.fit.tracks.jumps import without_jumps
from vndm.fit.tracks.lines import MaterialLines
from vndm.geometry.sampling import farthest_points
from vndm.geometry.splines import WallBasis
from vndm.tags.observations import Observations

START_NOISE_MM = 0.6
NOISE_STEP = 3.0  # trusted any faster, what the fit has yet to explain would pass for detail
NOISE_FLOOR_MM = 0.08  # what the splines cannot follow even in exact data
OUTLIER_SDS, OUTLIER_FLOOR_MM = 4.0, 0.25
LEARN_SPACE_AT = (2, 4)
MEDIAN_2D_NORMAL = 1.177
RESIDUAL_SHRINKAGE = 1.05  # residuals are smaller than the noise by about this factor
HELD_OUT_EVERY = 5
VOLUME_BIAS_SD = 0.008  # what no number of tags improves on


def fit_motion(
    ed: Wall, observations: Observations, settings: TagFitSettings, guess: Trajectory | None = None
) -> Motion:
    """With a `guess`, the fit starts there and the prior is on the departure from it."""
    return fit_tracks(ed, observations, settings, guess).motion()


def leading_plane(observations: Observations) -> int:
    """The plane with the most frames, whose times are the output's."""
    assert observations.times_ms is not None
    times = observations.times_ms
    return int(np.lexsort((-np.nanmin(times, axis=0), np.isfinite(times).sum(axis=0)))[-1])


def _timing(observations: Observations) -> tuple[np.ndarray, Timeline, Clocks]:
    """The output's times, the knots, and a clock per plane."""
    planes, frames = len(observations.normals), observations.frames
    if observations.times_ms is None:
        times = np.arange(float(frames))
        clocks = Clocks(times, np.zeros(frames, int), 0, np.zeros(planes), free=False)
        return times, Timeline(times[1:]), clocks
    leader, every = leading_plane(observations), observations.times_ms
    times = every[np.isfinite(every[:, leader]), leader]
    series = np.tile(np.arange(planes), frames)
    clocks = Clocks(np.nan_to_num(every).ravel(), series, leader, np.zeros(planes), free=True)
    # Tracks start where they are first seen, so the motion until then follows from the rest.
    return times, Timeline.covering(times, np.nanmax(every), skip_first=True), clocks


def fit_tracks(
    ed: Wall,
    observations: Observations,
    settings: TagFitSettings,
    guess: Trajectory | None = None,
    surface_sd_mm: float = FINE_MASK_SD_MM,
) -> "TrackFit":
    if not observations.on_mesh_lines:  # those race along the wall near the apex, with no fault
        observations = without_jumps(observations)
    chosen = np.sort(farthest_points(observations.first_seen(), settings.max_tags))
    observations = observations.only(chosen)
    reference = Reference(ed, WallBasis(settings.rings, settings.around, settings.depth_terms))
    times, timeline, clocks = _timing(observations)
    shifts = no_shifts(len(observations.normals))
    if settings.estimate_shifts and not observations.on_mesh_lines:
        shifts = footprint_shifts(ed, observations, surface_sd_mm)
    solver = Solver(reference, timeline, settings, not observations.is_sax.all())
    if guess is not None:
        moves = np.stack([reference.controls_of(w - ed) for w in guess[: len(times)]], -1)
        solver.mean = moves @ np.linalg.pinv(timeline.weights(times)).T
        solver.controls = solver.mean.copy()
    fit = TrackFit(MaterialLines(reference, observations, clocks, shifts), solver, times)
    for number in range(settings.steps):
        fit.step(number, last=number == settings.steps - 1)
    return fit


class TrackFit:
    """The unknowns, and the tags' misses under their present values."""

    def __init__(self, lines: MaterialLines, solver: Solver, times: np.ndarray) -> None:
        self.lines, self.solver, self.times = lines, solver, times
        self.observations, self.noise = lines.observations, START_NOISE_MM

    def _linearise(self) -> LinearisedResiduals:
        return self.lines.linearise(self.solver.controls, self.solver.timeline)

    def step(self, number: int, last: bool) -> None:
        linearised = self._linearise()
        if number in LEARN_SPACE_AT:
            lengths = np.linalg.norm(linearised.residual[~self.lines.is_first], axis=1)
            measured = RESIDUAL_SHRINKAGE * float(np.median(lengths)) / MEDIAN_2D_NORMAL
            self.noise = max(NOISE_FLOOR_MM, self.noise / NOISE_STEP, measured)
            self.lines.clocks.learn()
        if number == min(LEARN_SPACE_AT[-1], self.solver.settings.steps - 2):
            self.solver.fix_volume_change(VOLUME_BIAS_SD)
        equations = NormalEquations(
            linearised.weighted(self._weights(linearised, robust=number > 0))
        )
        step = self.solver.step(equations, whiten=number == 0, learn_space=number in LEARN_SPACE_AT)
        self.lines.update(equations, step)
        if number and not last:
            self.solver.learn_time(equations, step)

    def _weights(self, linearised: LinearisedResiduals, robust: bool = True) -> np.ndarray:
        """1 / sd per sighting, falling off for outliers. First sightings anchor the lines."""
        lengths = np.linalg.norm(linearised.residual, axis=1) * (robust & ~self.lines.is_first)
        scale = OUTLIER_SDS * max(self.noise, OUTLIER_FLOOR_MM)
        return 1 / (self.noise * (1 + (lengths / scale) ** 2))

    def motion(self) -> Motion:
        lines, on_mesh_lines = self.lines, self.observations.on_mesh_lines
        times = lines.clocks.warped()[lines.instant]
        ends = np.array([times[lines.plane == plane].max() for plane in np.unique(lines.plane)])
        return Motion.of(self.solver, self.times, ends, lines.shift, self.noise, on_mesh_lines)

    def _distances(self, change: np.ndarray) -> np.ndarray:
        """(frame, tag): how far each later sighting lies from the line through the first one."""
        lines = self.lines
        linearised = self._linearise()
        assert linearised.of_tags
        first = np.zeros_like(lines.offset)
        first[lines.tag[lines.is_first]] = np.linalg.solve(
            linearised.of_tags.jacobian[lines.is_first] + 1e-6 * np.eye(2),
            (linearised.residual + change)[lines.is_first, :, None],
        )[..., 0]
        residuals = linearised.residual + change
        residuals -= np.einsum("nab,nb->na", linearised.of_tags.jacobian, first[lines.tag])
        distances = np.full(self.observations.valid.shape, np.nan)
        distances[lines.frame, lines.tag] = np.linalg.norm(residuals, axis=1)
        distances[lines.frame[lines.is_first], lines.tag[lines.is_first]] = np.nan
        return distances

    def residuals_mm(self) -> np.ndarray:
        return self._distances(np.zeros((len(self.lines.tag), 2)))

    def held_out_mm(self) -> np.ndarray:
        """The same for every fifth tag, once the field has been solved again without them."""
        # Ranked by position, so that the choice does not depend on the tags' names.
        rank = np.argsort(np.argsort(np.linalg.norm(self.lines.first, axis=1)))
        held_out, linearised = rank % HELD_OUT_EVERY == 1, self._linearise()
        equations = NormalEquations(
            linearised.weighted(self._weights(linearised) * ~held_out[self.lines.tag])
        )
        displacements = equations.displacements(self.solver.trial_step(equations))
        change = np.einsum("nai,ni->na", linearised.directions, displacements)
        return self._distances(-change)[:, held_out]
