"""P, the prior precision in time, learned as the variances of temporal basis functions."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from vndm.fit.model.axes import Coefficients, Controls
from vndm.fit.model.timeline import Timeline

WELL_OBSERVED = 1.0  # the least eigenvalue of H for a coordinate to be used in learning
ROUGHNESS_WEIGHT = 3.0
LEAST_VARIANCE = 1e-5  # as a share of the largest
TRIAL_VARIANCES = np.geomspace(1e-6, 300, 103)


class TemporalPrior:
    """The precision P, and the principal temporal basis function a(t), whose peak is 1.

    The `modes` V and `eigenvalues` mu satisfy V'CV = I and V'PV = diag(mu).
    """

    def __init__(self, timeline: Timeline, time_smoothness: float) -> None:
        differences = timeline.second_differences()
        self.roughness = ROUGHNESS_WEIGHT * time_smoothness * differences.T @ differences
        self.precision = np.eye(len(timeline.knots))
        share = timeline.knots / timeline.knots[-1]
        self.principal = np.sin(0.9 * np.pi * share**0.7) ** 2
        self.principal /= self.principal.max()

    def diagonalise(self, coupling: Float[np.ndarray, "knot knot"]) -> None:
        """Store C, and solve P V = C V diag(mu) for the `modes` and `eigenvalues`."""
        self.coupling = coupling
        self.eigenvalues, self.modes = linalg.eigh(self.precision, coupling)

    def update_principal(self, controls: Controls) -> None:
        """Set a(t) to the first principal component in time of the controls."""
        flat = controls.reshape(-1, controls.shape[2])
        principal = np.linalg.eigh(flat.T @ flat)[1][:, -1]
        self.principal = principal / principal[np.abs(principal).argmax()]

    def learn(
        self,
        coefficients: Coefficients,
        gradient: Coefficients,
        eigenvalues: Float[np.ndarray, " coordinate"],
        smoothness: float,
    ) -> None:
        """Set P from the variance of each basis function that maximises the marginal likelihood.

        The basis functions are the principal components of `coefficients`. `gradient` is that of
        the log likelihood there, and `eigenvalues` are those of H.
        """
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
