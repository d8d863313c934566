"""The fit to tracked tags: the order of its steps, and the weight of each position."""

import numpy as np
from jaxtyping import Float

from vndm.alignment.shifts import FINE_MASK_SD_MM, no_shifts, table_shifts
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
from vndm.tags.observations import Observations

START_NOISE_MM = 0.6
NOISE_STEP = 3.0  # if the noise sd fell by more per step, misfit would be learned as detail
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
    """The motion fitted to tracked tags. A `guess` is both the start and the prior mean."""
    return fit_tracks(ed, observations, settings, guess).motion()


def leading_plane(observations: Observations) -> int:
    """The index of the plane with the most frames, whose times are the output's."""
    assert observations.times_ms is not None
    times = observations.times_ms
    return int(np.lexsort((-np.nanmin(times, axis=0), np.isfinite(times).sum(axis=0)))[-1])


def _timing(observations: Observations) -> tuple[Float[np.ndarray, " frame"], Timeline, Clocks]:
    """The output's times, the timeline, and a clock per plane."""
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
    """As `fit_motion`, but returns the whole fit, which also gives residuals."""
    if not observations.on_mesh_lines:  # those race along the wall near the apex, with no fault
        observations = without_jumps(observations)
    chosen = np.sort(farthest_points(observations.first_seen(), settings.max_tags))
    observations = observations.only(chosen)
    reference = Reference.of(ed, settings)
    times, timeline, clocks = _timing(observations)
    shifts = no_shifts(len(observations.normals))
    if settings.estimate_shifts and not observations.on_mesh_lines:
        shifts = table_shifts(ed, observations, surface_sd_mm)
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
    """The unknowns of a fit to tracked tags, and the estimated sd of the tracking `noise`."""

    def __init__(
        self, lines: MaterialLines, solver: Solver, times: Float[np.ndarray, " frame"]
    ) -> None:
        self.lines, self.solver, self.times = lines, solver, times
        self.observations, self.noise = lines.observations, START_NOISE_MM

    def _linearise(self) -> LinearisedResiduals:
        """The unweighted residuals at the current estimate."""
        return self.lines.linearise(self.solver.controls, self.solver.timeline)

    def step(self, number: int, last: bool) -> None:
        """Take Gauss-Newton step `number`, and update the noise and priors that are due."""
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

    def _weights(
        self, linearised: LinearisedResiduals, robust: bool = True
    ) -> Float[np.ndarray, " datum"]:
        """1 / sd per position, reduced for outliers other than a tag's first position."""
        lengths = np.linalg.norm(linearised.residual, axis=1) * (robust & ~self.lines.is_first)
        scale = OUTLIER_SDS * max(self.noise, OUTLIER_FLOOR_MM)
        return 1 / (self.noise * (1 + (lengths / scale) ** 2))

    def motion(self) -> Motion:
        """The posterior of the displacement field at the output frames."""
        lines, on_mesh_lines = self.lines, self.observations.on_mesh_lines
        times = lines.clocks.warped()[lines.instant]
        ends = np.array([times[lines.plane == plane].max() for plane in np.unique(lines.plane)])
        return Motion.of(
            self.solver, self.times, lines.clocks, ends, lines.shift, self.noise, on_mesh_lines
        )

    def _distances(self, change: Float[np.ndarray, "datum 2"]) -> Float[np.ndarray, "frame tag"]:
        """`residuals_mm`, after adding `change` to the linearised residuals."""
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

    def residuals_mm(self) -> Float[np.ndarray, "frame tag"]:
        """Each later position's distance from the deformed line through its tag's first, or NaN."""
        return self._distances(np.zeros((len(self.lines.tag), 2)))

    def held_out_mm(self) -> Float[np.ndarray, "frame held_out"]:
        """`residuals_mm` of every fifth tag, after solving for the field without those tags."""
        # Ranked by position, so that the choice does not depend on the tags' names.
        rank = np.argsort(np.argsort(np.linalg.norm(self.lines.first, axis=1)))
        held_out, linearised = rank % HELD_OUT_EVERY == 1, self._linearise()
        equations = NormalEquations(
            linearised.weighted(self._weights(linearised) * ~held_out[self.lines.tag])
        )
        displacements = equations.displacements(self.solver.trial_step(equations))
        change = np.einsum("nai,ni->na", linearised.directions, displacements)
        return self._distances(-change)[:, held_out]
