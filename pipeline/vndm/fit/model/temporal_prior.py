"""P, the prior's precision in time: a few courses shared by the whole wall, learned from it."""

import numpy as np
from scipy import linalg

from vndm.fit.model.timeline import Timeline

WELL_OBSERVED = 1.0  # the gain from which a coordinate has a say
ROUGHNESS_WEIGHT = 3.0
LEAST_VARIANCE = 1e-5  # of the main one's variance
TRIAL_VARIANCES = np.geomspace(1e-6, 300, 103)


class TemporalPrior:
    """`modes` diagonalise both P and the coupling C; `main` is the course a(t), peaking at 1."""

    def __init__(self, timeline: Timeline, time_smoothness: float) -> None:
        differences = timeline.second_differences()
        self.roughness = ROUGHNESS_WEIGHT * time_smoothness * differences.T @ differences
        self.precision = np.eye(len(timeline.knots))
        share = timeline.knots / timeline.knots[-1]
        self.principal = np.sin(0.9 * np.pi * share**0.7) ** 2
        self.principal /= self.principal.max()

    def diagonalise(self, coupling: np.ndarray) -> None:
        self.coupling = coupling
        self.eigenvalues, self.modes = linalg.eigh(self.precision, coupling)

    def update_principal(self, controls: np.ndarray) -> None:
        flat = controls.reshape(-1, controls.shape[2])
        principal = np.linalg.eigh(flat.T @ flat)[1][:, -1]
        self.principal = principal / principal[np.abs(principal).argmax()]

    def learn(
        self,
        coefficients: np.ndarray,
        gradient: np.ndarray,
        eigenvalues: np.ndarray,
        smoothness: float,
    ) -> None:
        """Refit to a solution (coordinate, knot) and the data's remaining pull on it."""
        weighted = coefficients @ self.coupling
        modes = linalg.eigh(weighted.T @ weighted, self.coupling)[1]
        information = (eigenvalues[:, None] * weighted + gradient) @ modes
        # Barely observed coordinates are observed differently in each frame, and would mislead.
        observed = eigenvalues >= min(WELL_OBSERVED, np.sort(eigenvalues)[-12])
        chi_squared = information[observed] ** 2 / eigenvalues[observed, None]
        marginal_variances = 1 + TRIAL_VARIANCES[:, None] * eigenvalues[observed]
        costs = (
            np.log(marginal_variances).sum(axis=1)[:, None] + (1 / marginal_variances) @ chi_squared
        )
        variances = TRIAL_VARIANCES[costs.argmin(axis=0)]
        largest, duals = variances.max(), self.coupling @ modes
        precision = (duals / np.maximum(variances, LEAST_VARIANCE * largest)) @ duals.T
        self.precision = smoothness * precision + self.roughness / largest
        self.diagonalise(self.coupling)
