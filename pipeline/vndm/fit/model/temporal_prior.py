"""P, the prior's precision in time: a few courses shared by the whole wall, learned from it."""

import numpy as np
from scipy import linalg

from vndm.fit.model.timeline import Timeline

WELL_OBSERVED = 1.0  # the gain from which a coordinate has a say
BENDING_WEIGHT = 3.0
FAINTEST_MODE = 1e-5  # of the main one's variance
TRIAL_VARIANCES = np.geomspace(1e-6, 300, 103)


class TemporalPrior:
    """`modes` diagonalise both P and the coupling C; `main` is the course a(t), peaking at 1."""

    def __init__(self, timeline: Timeline, time_smoothness: float) -> None:
        bend = timeline.bending()
        self.bending = BENDING_WEIGHT * time_smoothness * bend.T @ bend
        self.precision = np.eye(len(timeline.knots))
        share = timeline.knots / timeline.knots[-1]
        self.main = np.sin(0.9 * np.pi * share**0.7) ** 2
        self.main /= self.main.max()

    def couple(self, coupling: np.ndarray) -> None:
        self.coupling = coupling
        self.stiffness, self.modes = linalg.eigh(self.precision, coupling)

    def follow(self, controls: np.ndarray) -> None:
        flat = controls.reshape(-1, controls.shape[2])
        main = np.linalg.eigh(flat.T @ flat)[1][:, -1]
        self.main = main / main[np.abs(main).argmax()]

    def learn(
        self, state: np.ndarray, pull: np.ndarray, gains: np.ndarray, smoothness: float
    ) -> None:
        """Refit to a solution (coordinate, knot) and the data's remaining pull on it."""
        weighted = state @ self.coupling
        modes = linalg.eigh(weighted.T @ weighted, self.coupling)[1]
        evidence = (gains[:, None] * weighted + pull) @ modes
        # Barely observed coordinates are observed differently in each frame, and would mislead.
        seen = gains >= min(WELL_OBSERVED, np.sort(gains)[-12])
        scores = evidence[seen] ** 2 / gains[seen, None]
        totals = 1 + TRIAL_VARIANCES[:, None] * gains[seen]
        costs = np.log(totals).sum(axis=1)[:, None] + (1 / totals) @ scores
        variances = TRIAL_VARIANCES[costs.argmin(axis=0)]
        main, duals = variances.max(), self.coupling @ modes
        precision = (duals / np.maximum(variances, FAINTEST_MODE * main)) @ duals.T
        self.precision = smoothness * precision + self.bending / main
        self.couple(self.coupling)
