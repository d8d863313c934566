"""What differs between breath-holds: where the heart lies, and how its beat runs."""

import numpy as np

from vndm.core.arrays import Points
from vndm.fit.model.timeline import CLOCK_TERMS, Clocks

# The longest steps in which the equations stay nearly linear.
SHIFT_STEP_MM, CLOCK_STEP = 1.0, 0.05
TERMS = 3 + CLOCK_TERMS


class BreathHolds:
    """Each series' unknowns are its shift, then its clock, then any of the data term's own."""

    def __init__(self, clocks: Clocks, shift_mean: Points, shift_covariance: np.ndarray) -> None:
        self.clocks = clocks
        self.reset_shifts(shift_mean, shift_covariance)

    def reset_shifts(self, mean: Points, covariance: np.ndarray) -> None:
        """Set the shifts' prior, and start again from its mean."""
        self.shift = self.shift_mean = mean
        self.shift_precision = np.linalg.inv(covariance)

    def prior(
        self, own: np.ndarray | None = None, own_variances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The precision and the departure of a `Nuisance`."""
        none = np.zeros((len(self.shift), 0))
        variances = np.hstack(
            [self.clocks.variances(), none if own_variances is None else own_variances]
        )
        precision = np.zeros((len(self.shift), *[3 + variances.shape[1]] * 2))
        precision[:, :3, :3] = self.shift_precision
        precision[:, 3:, 3:] = np.eye(variances.shape[1]) / variances[:, None]
        deviations = [self.shift - self.shift_mean, self.clocks.values - self.clocks.mean]
        return precision, np.hstack([*deviations, none if own is None else own])

    def update(self, steps: np.ndarray) -> np.ndarray:
        """Take the steps (series, unknown), and return those of the data term's own unknowns."""
        self.shift = self.shift + steps[:, :3].clip(-SHIFT_STEP_MM, SHIFT_STEP_MM)
        self.clocks.values = self.clocks.values + steps[:, 3:TERMS].clip(-CLOCK_STEP, CLOCK_STEP)
        return steps[:, TERMS:]
