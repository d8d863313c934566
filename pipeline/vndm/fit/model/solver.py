"""Gauss-Newton over the whole beat at once, with conjugate gradients for each step.

docs/method.md states the model in the symbols used here. The data may be tags or pixels.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from vndm.fit.model.reference import Reference
from vndm.fit.model.residuals import NormalEquations
from vndm.fit.model.spatial_prior import SpatialPrior, WhitenedBasis
from vndm.fit.model.temporal_prior import TemporalPrior
from vndm.fit.model.timeline import Timeline
from vndm.fit.model.volume import VolumeTerm
from vndm.fit.settings import TagFitSettings

CG_STEPS = 8
LEARNING_ROUNDS = 3


class Solver:
    """`controls` (control, xyz, knot) is `mean` plus the field of `state` (coordinate, knot)."""

    def __init__(
        self,
        reference: Reference,
        timeline: Timeline,
        settings: TagFitSettings,
        sees_length: bool = True,
    ) -> None:
        self.reference, self.timeline, self.settings = reference, timeline, settings
        self.space = SpatialPrior(reference, sees_length)
        self.time = TemporalPrior(timeline, settings.time_smoothness)
        self.volume = VolumeTerm(reference, settings.volume_sd, len(timeline.knots))
        self.mean = np.zeros((reference.basis.size, 3, len(timeline.knots)))
        self.controls = self.mean.copy()
        self.state = np.zeros((0, len(timeline.knots)))

    def step(
        self, data: NormalEquations, whiten: bool = False, learn_space: bool = False
    ) -> np.ndarray:
        """Take one step and return it. The first must `whiten`."""
        self.volume.linearise(self.controls, self.time.main)
        before = self.controls
        if whiten or learn_space:
            self._whiten(data, learn_space)
        self.state = self.state + self._solve(data, self._field() - before, CG_STEPS)
        self.controls = self._field()
        step = self.controls - before
        self.time.follow(self.controls)
        return step

    def settle_volume(self, bias_sd: float) -> None:
        """Measure the wall's change of volume at the peak. The next step must `whiten`."""
        peak = int(self.time.main.argmax())
        self.volume.linearise(self.controls, self.time.main)
        measured, slopes = self.volume.mean_change(peak)
        loadings = self._whitened(slopes[..., None])[:, 0]
        variance = loadings**2 @ self.variances() @ self.time.modes[peak] ** 2
        self.volume.settle(measured, variance + bias_sd**2)

    def trial_step(self, data: NormalEquations) -> np.ndarray:
        """The step that other data would ask for, solved closely, and not taken."""
        self.volume.linearise(self.controls, self.time.main)
        return self._expand(self._solve(data, 0 * self.mean, 3 * CG_STEPS))

    def learn_time(self, data: NormalEquations, step: np.ndarray) -> None:
        pull = self._whitened(self._pull(data, step))
        self.time.learn(self.state, pull, self.whitened.gains, self.settings.smoothness)

    def _expand(self, state: np.ndarray) -> np.ndarray:
        return (self.whitened.to_controls @ state.astype(np.float32)).reshape(self.mean.shape)

    def _field(self) -> np.ndarray:
        return self.mean + self._expand(self.state)

    def _whitened(self, pull: np.ndarray) -> np.ndarray:
        flat = pull.reshape(-1, pull.shape[-1]).astype(np.float32)
        return (self.whitened.to_controls.T @ flat).astype(float)

    def _pull(self, data: NormalEquations, step: np.ndarray) -> np.ndarray:
        """J'r of the data and the volume term, after a step from where they were made linear."""
        left = self.volume.residual - self.volume.apply(step)
        return data.apply_transposed(data.remaining(step)) + self.volume.apply_transposed(left)

    def _whiten(self, data: NormalEquations, learn_space: bool) -> None:
        """Take the whole curvature to be H (x) C, which is exact for the main course."""
        main = self.time.main
        self.time.couple(data.coupling())
        weight = main @ self.time.coupling @ main
        curvature = data.curvature(main) + self.volume.curvature(main)
        departure = (self.controls - self.mean).reshape(-1, len(main))
        if learn_space:
            pull = self._pull(data, 0 * self.mean).reshape(-1, len(main)) @ main
            amplitude = departure @ (self.time.coupling @ main) / weight
            self.space.expect_thickening(self.controls[..., main.argmax()])
            misfit = max(1.0, float(np.mean(data.remaining() ** 2)))
            evidence = (curvature @ amplitude + pull) / misfit
            self.space.learn(curvature / misfit, evidence, LEARNING_ROUNDS)
        self.whitened = WhitenedBasis.of(self.space, curvature / weight)
        # The new coordinates keep what the data can see of the field; the step restores the rest.
        seen = self._whitened(curvature @ departure / weight)
        self.state = seen / (self.whitened.gains[:, None] + self.time.stiffness.min() / 10)

    def _solve(self, data: NormalEquations, taken: np.ndarray, steps: int) -> np.ndarray:
        time, shape = self.time, self.state.shape

        def curvature(flat: np.ndarray) -> np.ndarray:
            controls = self._expand(flat.reshape(shape))
            pull = data.apply_transposed(data.without_nuisance(data.apply(controls)))
            pull += self.volume.apply_transposed(self.volume.apply(controls))
            return (self._whitened(pull) + flat.reshape(shape) @ time.precision).ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            return (flat.reshape(shape) @ time.modes * self.variances() @ time.modes.T).ravel()

        gradient = self._whitened(self._pull(data, taken)) - self.state @ time.precision
        operator, preconditioner = (
            LinearOperator((gradient.size,) * 2, function, dtype=float)
            for function in (curvature, precondition)
        )
        change = cg(operator, gradient.ravel(), rtol=1e-6, maxiter=steps, M=preconditioner)[0]
        return change.reshape(shape)

    def variances(self) -> np.ndarray:
        """The posterior's, per (coordinate, temporal mode), in which it is diagonal."""
        return 1 / (self.whitened.gains[:, None] + self.time.stiffness)
