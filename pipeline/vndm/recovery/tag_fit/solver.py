"""Gauss-Newton over all frames at once, with conjugate gradients for each step."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from vndm.core.arrays import Points, Trajectory, Wall
from vndm.geometry.mesh import join_apex
from vndm.geometry.sampling import farthest_points
from vndm.geometry.splines import WallBasis
from vndm.recovery.settings import TagFitSettings
from vndm.recovery.tag_fit.jumps import without_jumps
from vndm.recovery.tag_fit.lines import Linearised, Lines
from vndm.recovery.tag_fit.prior import SpatialPrior, TemporalPrior, Whitened
from vndm.recovery.tag_fit.reference import Reference, along_directions
from vndm.recovery.tag_fit.shifts import footprint_shifts
from vndm.recovery.tag_fit.volume import VolumeTerm
from vndm.tags.observations import Observations

START_NOISE_MM = 1.0
NOISE_FLOOR_MM = 0.08  # what the splines cannot follow even in exact data
OUTLIER_SDS = 4.0
RELEARN_SPACE_AT = (2, 4)
CG_STEPS = 8


@dataclass(frozen=True)
class Motion:
    """A fitted displacement field, which moves any point of the ED wall."""

    reference: Reference
    displacement: np.ndarray  # (frame, control, xyz)
    shifts_mm: Points
    noise_mm: float
    on_mesh_lines: bool

    def _displacements(self, material: np.ndarray) -> np.ndarray:
        weights = self.reference.basis.at(material).matrix()
        return np.stack([weights @ controls for controls in self.displacement])

    def paths(self, points: Points) -> np.ndarray:
        return points + self._displacements(self.reference.locate(points))

    def trajectory(self) -> Trajectory:
        ed, material = self.reference.ed, self.reference.grid
        if not self.on_mesh_lines:
            start = np.maximum(material, [0.01, -np.inf, -np.inf])
            material = self.reference.locate(ed.reshape(-1, 3), start)
        return ed + join_apex(self._displacements(material).reshape(-1, *ed.shape))


def fit_motion(
    ed: Wall, observations: Observations, settings: TagFitSettings, guess: Trajectory | None = None
) -> Motion:
    """With a `guess`, the fit starts there and the prior is on the departure from it."""
    if not observations.on_mesh_lines:  # those race along the wall near the apex, with no fault
        observations = without_jumps(observations)
    spread = np.sort(farthest_points(observations.first_seen(), settings.max_tags))
    fit = _Fit(ed, observations.only(spread), settings, guess)
    for step in range(settings.steps):
        fit.step(step)
    return Motion(
        fit.reference,
        fit.frames(fit.controls),
        fit.lines.shifts_mm(),
        fit.noise,
        observations.on_mesh_lines,
    )


def line_distances(motion: Motion, observations: Observations) -> np.ndarray:
    """Distance (frame, tag) from each sighting to its deformed line through the first one."""
    lines = Lines(motion.reference, observations, np.zeros((len(observations.normals), 2)))
    lines.shift = np.einsum("pi,pai->pa", motion.shifts_mm, lines.plane_axes)
    for _ in range(5):
        linear = lines.linearise(motion.displacement)
        lines.slide += linear.slide.clip(-10, 10)
    distances = np.full(observations.valid.shape, np.nan)
    distances[lines.frame, lines.tag] = np.linalg.norm(linear.residual, axis=1)
    return distances


class _Fit:
    """`controls` is (control, xyz, step), for frames 1 and later; ED does not move."""

    def __init__(
        self,
        ed: Wall,
        observations: Observations,
        settings: TagFitSettings,
        guess: Trajectory | None,
    ) -> None:
        self.settings, steps = settings, observations.frames - 1
        self.reference = Reference(
            ed, WallBasis(settings.rings, settings.around, settings.depth_terms)
        )
        planes = len(observations.normals)
        self.shift_mean, covariance = (
            np.zeros((planes, 2)),
            np.tile(1e-6 * np.eye(2), (planes, 1, 1)),
        )
        if settings.estimate_shifts and not observations.on_mesh_lines:
            self.shift_mean, covariance = footprint_shifts(ed, observations)
        self.shift_precision = sparse.block_diag(list(np.linalg.inv(covariance)))
        self.lines = Lines(self.reference, observations, self.shift_mean)
        self.volume = VolumeTerm(self.reference, settings.volume_sd)
        self.space, self.time = (
            SpatialPrior(self.reference),
            TemporalPrior(steps, settings.time_smoothness),
        )
        self.mean = np.zeros((self.reference.basis.size, 3, steps))
        if guess is not None:
            self.mean = np.stack([self.reference.controls_of(wall - ed) for wall in guess[1:]], -1)
        self.controls, self.noise = self.mean.copy(), START_NOISE_MM

    @staticmethod
    def frames(controls: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros((1, *controls.shape[:2])), np.moveaxis(controls, 2, 0)])

    def step(self, number: int) -> None:
        linear = self.lines.linearise(self.frames(self.controls))
        if number == 0 or number in RELEARN_SPACE_AT:
            self._estimate_noise(linear, number)
        weight = self._robust_weights(linear, number)
        volume_residual = self.volume.linearise(self.controls)
        if number == 0 or number in RELEARN_SPACE_AT:
            self._whiten(linear, weight)
        pull = self._solve(linear, weight, volume_residual)
        if 0 < number < self.settings.steps - 1:
            strength, mode = self.time.learn(
                self.state, pull, self.whitened.gains, self.settings.smoothness
            )
            if number + 1 in RELEARN_SPACE_AT:
                self.space.learn(self.whitened, strength, mode)

    def _estimate_noise(self, linear: Linearised, number: int) -> None:
        if number:
            # The median length of a 2D standard normal vector is 1.177.
            lengths = np.linalg.norm(linear.residual[self.lines.frame > 0], axis=1)
            self.noise = max(NOISE_FLOOR_MM, 1.05 * float(np.median(lengths)) / 1.177)

    def _robust_weights(self, linear: Linearised, number: int) -> np.ndarray:
        """1 / sd per sighting, falling off for outliers. ED sightings anchor the lines."""
        lengths = np.linalg.norm(linear.residual, axis=1) * (self.lines.frame > 0)
        if number == 0:
            return np.full(len(lengths), 1 / self.noise)
        scale = OUTLIER_SDS * max(self.noise, 0.25)
        return 1 / (self.noise * (1 + (lengths / scale) ** 2))

    def _whiten(self, linear: Linearised, weight: np.ndarray) -> None:
        """Diagonalise an average frame, made of each tag's middle sighting."""
        lines = self.lines
        counts = np.bincount(lines.tag)
        middle = np.argsort(lines.tag, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]
        share = np.sqrt(np.bincount(lines.tag, weight**2) / lines.observations.frames)
        basis = self.reference.basis.at(lines.material[middle]).matrix()
        parts = [along_directions(basis, linear.across[middle, a] * share[:, None]) for a in (0, 1)]
        rows = sparse.vstack([*parts, self.volume.mean_rows()]).tocsr()
        self.whitened = Whitened.of(self.space, (rows.T @ rows).toarray())
        departure = (self.controls - self.mean).reshape(-1, self.mean.shape[2])
        self.state = self.whitened.dual.T @ self.space.to_free(departure)

    def _solve(
        self, linear: Linearised, weight: np.ndarray, volume_residual: np.ndarray
    ) -> np.ndarray:
        """Take one step; return the pull that the data still exerts on the state."""
        tags = _TagTerm(self.lines, linear, weight, self.shift_precision, self.shift_mean)
        whitened, time, shape = self.whitened, self.time, self.state.shape

        def expand(state: np.ndarray) -> np.ndarray:
            return (whitened.to_controls @ state.astype(np.float32)).reshape(self.mean.shape)

        def pull(tag_residual: np.ndarray, volume_residual: np.ndarray) -> np.ndarray:
            total = tags.apply_transposed(tag_residual) + self.volume.apply_transposed(
                volume_residual
            )
            return whitened.to_controls.T @ total.reshape(-1, shape[1]).astype(np.float32)

        def curvature(flat: np.ndarray) -> np.ndarray:
            controls = expand(flat.reshape(shape))
            moved = tags.without_nuisance(tags.apply(controls))
            return (
                pull(moved, self.volume.apply(controls)) + flat.reshape(shape) @ time.precision
            ).ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            by_mode = flat.reshape(shape) @ time.modes / (whitened.gains[:, None] + time.stiffness)
            return (by_mode @ time.modes.T).ravel()

        remaining = tags.remaining()
        gradient = pull(remaining, volume_residual) - self.state @ time.precision
        operator, preconditioner = (
            LinearOperator((gradient.size,) * 2, function, dtype=float)
            for function in (curvature, precondition)
        )
        change = cg(operator, gradient.ravel(), rtol=1e-6, maxiter=CG_STEPS, M=preconditioner)[
            0
        ].reshape(shape)
        self.state = self.state + change
        step = expand(change)
        self.controls = self.controls + step
        self.lines.update(linear, tags.moved(step), tags.nuisance_step(step))
        return pull(
            remaining - tags.without_nuisance(tags.apply(step)),
            volume_residual - self.volume.apply(step),
        )


class _TagTerm:
    """The weighted tag residuals, with the lines' offsets and the planes' shifts eliminated."""

    def __init__(
        self,
        lines: Lines,
        linear: Linearised,
        weight: np.ndarray,
        shift_precision: sparse.sparray,
        shift_mean: np.ndarray,
    ) -> None:
        self.basis = linear.basis.matrix()
        self.frames = lines.observations.frames
        count = len(weight)
        blocks = (linear.across * weight[:, None, None], np.arange(count), np.arange(count + 1))
        self.project = sparse.bsr_array(blocks).tocsr()
        self.residual = (linear.residual * weight[:, None]).ravel()
        self.nuisance = lines.nuisance_matrix(linear)
        self.nuisance.data *= np.repeat(weight, 8)
        prior = sparse.block_diag([0.01 * sparse.eye_array(lines.offset.size), shift_precision])
        self.prior_pull = -(
            prior @ np.concatenate([lines.offset, lines.shift - shift_mean]).ravel()
        )
        self.eliminate = splu((self.nuisance.T @ self.nuisance + prior).tocsc()).solve

    def moved(self, controls: np.ndarray) -> Points:
        return self.basis @ _Fit.frames(controls).reshape(-1, 3)

    def apply(self, controls: np.ndarray) -> np.ndarray:
        return self.project @ self.moved(controls).ravel()

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        by_frame = self.basis.T @ (self.project.T @ residual).reshape(-1, 3)
        return np.moveaxis(by_frame.reshape(self.frames, -1, 3)[1:], 0, 2)

    def without_nuisance(self, residual: np.ndarray) -> np.ndarray:
        return residual - self.nuisance @ self.eliminate(self.nuisance.T @ residual)

    def remaining(self) -> np.ndarray:
        return self.without_nuisance(self.residual) - self.nuisance @ self.eliminate(
            self.prior_pull
        )

    def nuisance_step(self, controls: np.ndarray) -> np.ndarray:
        return self.eliminate(
            self.nuisance.T @ (self.residual - self.apply(controls)) + self.prior_pull
        )
