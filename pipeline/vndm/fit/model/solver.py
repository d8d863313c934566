"""Gauss-Newton over the whole beat at once, with conjugate gradients for each step.

docs/method.md states the model in the symbols used here. The data may be tags or pixels.
"""

from copy import copy

import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, cg

from vndm.fit.model.axes import Coefficients, Controls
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
    """The current estimate d = mean + W coefficients, with its priors and the volume term.

    `controls` is d, and W is the `whitened` basis.
    """

    def __init__(
        self,
        reference: Reference,
        timeline: Timeline,
        settings: TagFitSettings,
        has_long_axis: bool = True,
        assumes_shortening: bool = False,
    ) -> None:
        self.reference, self.timeline, self.settings = reference, timeline, settings
        self.space = SpatialPrior(reference, has_long_axis, assumes_shortening)
        self.time = TemporalPrior(timeline, settings.time_smoothness)
        self.volume = VolumeTerm(reference, settings.volume_sd, len(timeline.knots))
        self.mean = np.zeros((reference.basis.size, 3, len(timeline.knots)))
        self.controls = self.mean.copy()
        self.coefficients = np.zeros((0, len(timeline.knots)))

    def copy(self) -> "Solver":
        """A solver that can step without changing this one. No step writes into their arrays."""
        other = copy(self)
        other.space, other.time, other.volume = copy(self.space), copy(self.time), copy(self.volume)
        return other

    def on_wall(self, reference: Reference, depths: Float[np.ndarray, "surface 2"]) -> "Solver":
        """This estimate on a wall that lies between these depths w of the present one.

        `depths` are at the surface controls. The next step must `whiten`.
        """
        other = self.copy()
        other.reference, other.space = reference, self.space.on_wall(reference)
        other.volume = self.volume.on_wall(reference)
        new, through_wall = np.linspace(0, 1, 7), reference.basis.through_wall
        old = through_wall((depths @ [1 - new, new]).ravel())[:, 0]
        carry = np.linalg.pinv(through_wall(new)[:, 0]) @ old.reshape(len(depths), len(new), -1)
        by_term = self.controls.reshape(*carry.shape[:2], -1)
        other.controls = (carry @ by_term).reshape(self.controls.shape)
        return other

    def step(
        self, equations: NormalEquations, whiten: bool = False, learn_space: bool = False
    ) -> Controls:
        """Take one Gauss-Newton step, and return the change of the controls.

        `whiten` recomputes W, as the first step must. `learn_space` updates K before that.
        """
        self.volume.linearise(self.controls, self.time.principal)
        before = self.controls
        if whiten or learn_space:
            self._whiten(equations, learn_space)
        self.coefficients = self.coefficients + self._solve(
            equations, self._field() - before, CG_STEPS
        )
        self.controls = self._field()
        step = self.controls - before
        self.time.update_principal(self.controls)
        return step

    def fix_volume_change(self, bias_sd: float) -> None:
        """Estimate gamma from the volume at peak contraction. The next step must `whiten`."""
        peak = int(self.time.principal.argmax())
        self.volume.linearise(self.controls, self.time.principal)
        measured, derivatives = self.volume.mean_change(peak)
        loadings = self._to_whitened(derivatives[..., None])[:, 0]
        variance = loadings**2 @ self.variances() @ self.time.modes[peak] ** 2
        self.volume.fix_change(measured, variance + bias_sd**2)

    def trial_step(self, equations: NormalEquations) -> Controls:
        """The Gauss-Newton step for other equations, solved more accurately, and not taken."""
        self.volume.linearise(self.controls, self.time.principal)
        return self._expand(self._solve(equations, 0 * self.mean, 3 * CG_STEPS))

    def learn_time(self, equations: NormalEquations, step: Controls) -> None:
        """Update P, after `step` was taken on these equations."""
        gradient = self._to_whitened(self._gradient(equations, step))
        self.time.learn(
            self.coefficients, gradient, self.whitened.eigenvalues, self.settings.smoothness
        )

    def _expand(self, coefficients: Coefficients) -> Controls:
        """W coefficients"""
        return (self.whitened.to_controls @ coefficients.astype(np.float32)).reshape(
            self.mean.shape
        )

    def _field(self) -> Controls:
        """mean + W coefficients"""
        return self.mean + self._expand(self.coefficients)

    def _to_whitened(self, gradient: np.ndarray) -> Float[np.ndarray, "coordinate column"]:
        """W' gradient"""
        flat = gradient.reshape(-1, gradient.shape[-1]).astype(np.float32)
        return (self.whitened.to_controls.T @ flat).astype(float)

    def _gradient(self, equations: NormalEquations, step: Controls) -> Controls:
        """J'r of the data and volume terms, after a step from where they were linearised."""
        volume_residual = self.volume.residual - self.volume.apply(step)
        return equations.apply_transposed(
            equations.residual_after(step)
        ) + self.volume.apply_transposed(volume_residual)

    def _whiten(self, equations: NormalEquations, learn_space: bool) -> None:
        """Recompute W and the coefficients, taking J'J as H (x) C, which is exact along a(t)."""
        principal = self.time.principal
        self.time.diagonalise(equations.coupling())
        weight = principal @ self.time.coupling @ principal
        hessian = equations.hessian(principal) + self.volume.hessian(principal)
        deviation = (self.controls - self.mean).reshape(-1, len(principal))
        if learn_space:
            gradient = (
                self._gradient(equations, 0 * self.mean).reshape(-1, len(principal)) @ principal
            )
            amplitude = deviation @ (self.time.coupling @ principal) / weight
            self.space.expect_thickening(self.controls[..., principal.argmax()])
            reduced_chi_squared = max(1.0, float(np.mean(equations.residual_after() ** 2)))
            information = (hessian @ amplitude + gradient) / reduced_chi_squared
            self.space.learn(hessian / reduced_chi_squared, information, LEARNING_ROUNDS)
        self.whitened, self.hessian = WhitenedBasis.of(self.space, hessian / weight), hessian
        # The new basis keeps the observed part of the field; the step restores the rest.
        projected = self._to_whitened(hessian @ deviation / weight)
        self.coefficients = projected / (
            self.whitened.eigenvalues[:, None] + self.time.eigenvalues.min() / 10
        )

    def _solve(self, equations: NormalEquations, taken: Controls, steps: int) -> Coefficients:
        """The change of the coefficients, from at most `steps` of conjugate gradients.

        The controls have already moved by `taken` since they were linearised.
        """
        time, shape = self.time, self.coefficients.shape

        def hessian_product(flat: np.ndarray) -> np.ndarray:
            """(W'J'JW + I (x) P) x"""
            controls = self._expand(flat.reshape(shape))
            product = equations.apply_transposed(
                equations.without_nuisance(equations.apply(controls))
            )
            product += self.volume.apply_transposed(self.volume.apply(controls))
            return (self._to_whitened(product) + flat.reshape(shape) @ time.precision).ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            """The inverse of diag(lambda) (x) C + I (x) P, times x."""
            return (flat.reshape(shape) @ time.modes * self.variances() @ time.modes.T).ravel()

        gradient = (
            self._to_whitened(self._gradient(equations, taken)) - self.coefficients @ time.precision
        )
        operator, preconditioner = (
            LinearOperator((gradient.size,) * 2, function, dtype=float)
            for function in (hessian_product, precondition)
        )
        change = cg(operator, gradient.ravel(), rtol=1e-6, maxiter=steps, M=preconditioner)[0]
        return change.reshape(shape)

    def hidden_scar(self) -> Float[np.ndarray, "dof rank"]:
        """A root of the covariance that the peak motion gains if scars are allowed anywhere.

        With S the scars' root and D the posterior variances along a(t), the fit leaves
        E = S - W D W'HS of a scar, whose coefficients the data leave the precision I + S'HE.
        """
        principal, basis = self.time.principal, self.whitened
        scars = self.space.scar_root().astype(np.float32)
        seen = self.hessian.astype(np.float32) @ scars
        precision = basis.eigenvalues * (principal @ self.time.coupling @ principal)
        precision += principal @ self.time.precision @ principal
        fitted = (basis.to_controls.T @ seen) / precision[:, None].astype(np.float32)
        unfitted = scars - basis.to_controls @ fitted
        values, vectors = np.linalg.eigh(seen.T @ unfitted)
        return unfitted @ (vectors / np.sqrt(1 + values.clip(min=0)))

    def variances(self) -> Float[np.ndarray, "coordinate mode"]:
        """The posterior variances 1 / (lambda + mu), in the bases that make it diagonal."""
        return 1 / (self.whitened.eigenvalues[:, None] + self.time.eigenvalues)
