"""The nuisance unknowns that differ between breath-holds: each series' shift and clock."""

import numpy as np
from jaxtyping import Float

from vndm.core.arrays import Points
from vndm.fit.model.timeline import CLOCK_TERMS, Clocks

# The longest steps in which the equations stay nearly linear.
SHIFT_STEP_MM, CLOCK_STEP = 1.0, 0.05
TERMS = 3 + CLOCK_TERMS


class BreathHolds:
    """Each series' shift s and clock, with their Gaussian priors.

    A series' unknowns z are ordered: its shift, its clock, then the data term's `own`.
    """

    def __init__(
        self, clocks: Clocks, shift_mean: Points, shift_covariance: Float[np.ndarray, "series 3 3"]
    ) -> None:
        self.clocks = clocks
        self.reset_shifts(shift_mean, shift_covariance)

    def reset_shifts(self, mean: Points, covariance: Float[np.ndarray, "series 3 3"]) -> None:
        """Set the shifts' prior, and set the shifts to its mean."""
        self.shift = self.shift_mean = mean
        self.shift_precision = np.linalg.inv(covariance)

    def prior(
        self,
        own: Float[np.ndarray, "series own"] | None = None,
        own_variances: Float[np.ndarray, "series own"] | None = None,
    ) -> tuple[Float[np.ndarray, "series z z"], Float[np.ndarray, "series z"]]:
        """The prior precision of z, and z minus its prior mean, which is zero for `own`."""
        none = np.zeros((len(self.shift), 0))
        variances = np.hstack(
            [self.clocks.variances(), none if own_variances is None else own_variances]
        )
        precision = np.zeros((len(self.shift), *[3 + variances.shape[1]] * 2))
        precision[:, :3, :3] = self.shift_precision
        precision[:, 3:, 3:] = np.eye(variances.shape[1]) / variances[:, None]
        deviations = [self.shift - self.shift_mean, self.clocks.values - self.clocks.mean]
        return precision, np.hstack([*deviations, none if own is None else own])

    def update(self, steps: Float[np.ndarray, "series z"]) -> Float[np.ndarray, "series own"]:
        """Add the clipped steps to shifts and clocks; return the steps of the other unknowns."""
        self.shift = self.shift + steps[:, :3].clip(-SHIFT_STEP_MM, SHIFT_STEP_MM)
        self.clocks.values = self.clocks.values + steps[:, 3:TERMS].clip(-CLOCK_STEP, CLOCK_STEP)
        return steps[:, TERMS:]
