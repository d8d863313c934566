"""The soft prior on volume: log det F = gamma a(t), with gamma learned from the study."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.special import softmax

from vndm.fit.model.axes import Controls, Hessian, TimeFunction
from vndm.fit.model.reference import Reference, along_directions
from vndm.geometry.locate import cofactors

MEASUREMENTS = 1500  # the weight of the whole wall, in points per frame of a 20-frame beat
ROBUST_SCALE = 0.05  # the residual of log det F at which a point's squared weight halves
LINEAR_BELOW = 0.5  # the det F below which its logarithm is continued linearly
INITIAL_SD_FACTOR = 8.0  # times the sd, until gamma has been measured
# Most walls nearly keep their volume, and some lose much blood: (share, mean, sd) of gamma.
GAMMA_MIXTURE = np.array([[0.6, -0.005, 0.012], [0.4, -0.07, 0.05]])


class VolumeTerm:
    """The weighted residuals gamma a(t) - log det F at quadrature points. `change` is gamma."""

    def __init__(self, reference: Reference, sd: float, knots: int) -> None:
        self.reference, self.sd, self.knots = reference, sd, knots
        basis = reference.basis.at(reference.quadrature)
        self.by_axis = [basis.matrix(axis) for axis in range(3)]
        self.derivatives = sparse.vstack(self.by_axis).tocsr().astype(np.float32)
        at_ed = np.abs(cofactors(basis.evaluate(reference.controls)[1])[1])
        self.at_ed = np.maximum(at_ed, 0.05 * at_ed.mean())
        # Each point counts by its volume.
        share = MEASUREMENTS * min(1, 20 / knots) * self.at_ed / self.at_ed.sum()
        self.weight = np.sqrt(share) / (INITIAL_SD_FACTOR * sd)
        self.change, self.change_sd = 0.0, 0.0

    def on_wall(self, reference: Reference) -> "VolumeTerm":
        """This term, as tight as it is now, on a wall whose surfaces have moved a little."""
        other = VolumeTerm(reference, self.sd, self.knots)
        other.weight *= np.linalg.norm(self.weight) / np.linalg.norm(other.weight)
        other.change, other.change_sd = self.change, self.change_sd
        return other

    def fix_change(self, measured: float, variance: float) -> None:
        """Set gamma to its posterior mean under `GAMMA_MIXTURE`, and tighten the term.

        Fitted jointly with the field, gamma would be biased low: less thickening is easier to keep
        uniform.
        """
        share, mean, sd = GAMMA_MIXTURE.T
        total = sd**2 + variance
        logs = np.log(share) - ((measured - mean) ** 2 / total + np.log(total)) / 2
        responsibilities, means = softmax(logs), mean + sd**2 / total * (measured - mean)
        self.change = float(responsibilities @ means)
        self.change_sd = float(
            np.sqrt(responsibilities @ (sd**2 * variance / total + (means - self.change) ** 2))
        )
        self.weight = self.weight * INITIAL_SD_FACTOR

    def mean_change(self, knot: int) -> tuple[float, Float[np.ndarray, "control 3"]]:
        """The log of the whole wall's volume ratio at a knot, and its gradient."""
        share = self.at_ed / self.at_ed.sum()
        by_point = np.zeros_like(self.residual)
        by_point[:, knot] = share / self._weights[:, 0]
        ratio = max(float(share @ self._ratio[:, knot]), LINEAR_BELOW)
        return float(np.log(ratio)), self.apply_transposed(by_point)[..., knot]

    def linearise(self, displacement: Controls, time_function: TimeFunction) -> None:
        """Store the residuals and their Jacobian J at these controls, for a(t) as given."""
        jacobians = self._jacobians(displacement + self.reference.controls[..., None])
        cofactor, determinant = cofactors(jacobians.transpose(1, 3, 2, 0))
        # (u, v, w) is left-handed, so volumes are minus the determinants.
        ratio = -determinant / self.at_ed[:, None]
        # In logarithms: det F itself would be made more even by making it smaller.
        bounded = np.maximum(ratio, LINEAR_BELOW)
        log_ratio = np.log(bounded) + (ratio - bounded) / LINEAR_BELOW
        # Down-weight points where the tags demand a change of volume: the mask is wrong there.
        worst = np.abs(log_ratio - self.change * time_function).max(axis=1, keepdims=True)
        weight = self.weight[:, None] / np.sqrt(1 + (worst / ROBUST_SCALE) ** 2)
        scale = -weight / (self.at_ed[:, None] * bounded)
        rows = (cofactor * scale[..., None, None]).transpose(3, 0, 2, 1)
        self.rows = np.ascontiguousarray(rows, np.float32)
        self._weights, self._ratio = weight, ratio
        self.residual = weight * (self.change * time_function - log_ratio)

    def _jacobians(self, controls: Controls) -> Float[np.ndarray, "uvw point 3 knot"]:
        """The field's derivatives by the material coordinates, at the quadrature points."""
        flat = self.derivatives @ controls.reshape(len(controls), -1).astype(np.float32)
        return flat.reshape(3, -1, *controls.shape[1:])

    def apply(self, controls: Controls) -> Float[np.ndarray, "point knot"]:
        """J d"""
        return np.einsum("aqit,aqit->qt", self.rows, self._jacobians(controls))

    def apply_transposed(self, residual: Float[np.ndarray, "point knot"]) -> Controls:
        """J'r"""
        by_axis = self.rows * residual[:, None].astype(np.float32)
        return (self.derivatives.T @ by_axis.reshape(self.derivatives.shape[0], -1)).reshape(
            -1, *self.rows.shape[2:]
        )

    def typical_rows(self, time_function: TimeFunction) -> sparse.csr_array:
        """J (point, dof) averaged over time, for a field that varies as `time_function`."""
        pairs = zip(
            self.by_axis, self.rows @ time_function**2 / np.linalg.norm(time_function), strict=True
        )
        first, second, third = (along_directions(*pair) for pair in pairs)
        return first + second + third

    def hessian(self, time_function: TimeFunction) -> Hessian:
        """This term's part of H, for a field that varies in time as `time_function`."""
        rows = self.typical_rows(time_function).toarray()
        return rows.T @ rows
