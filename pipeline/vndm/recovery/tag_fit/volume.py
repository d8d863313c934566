"""The soft prior on volume: log det F = gamma a(t), with gamma learned from the study."""

import numpy as np
from scipy import sparse

from vndm.geometry.locate import cofactors
from vndm.recovery.tag_fit.reference import Reference, along_directions

MEASUREMENTS = 300  # what the whole wall counts as, per frame of a 20-frame beat
LET_GO_AT = 0.05
LINEAR_BELOW = 0.5
# Muscle loses blood as it contracts.
CHANGE_MEAN, CHANGE_SD = -0.02, 0.05


class VolumeTerm:
    def __init__(self, reference: Reference, sd: float, knots: int) -> None:
        self.reference = reference
        basis = reference.basis.at(reference.quadrature)
        self.by_axis = [basis.matrix(axis) for axis in range(3)]
        self.slopes = sparse.vstack(self.by_axis).tocsr().astype(np.float32)
        at_ed = np.abs(cofactors(basis.evaluate(reference.controls)[1])[1])
        self.at_ed = np.maximum(at_ed, 0.05 * at_ed.mean())
        # Each point counts by its volume.
        share = MEASUREMENTS * min(1, 20 / knots) * self.at_ed / self.at_ed.sum()
        self.weight = np.sqrt(share) / sd
        self.change = CHANGE_MEAN

    def linearise(self, displacement: np.ndarray, mode: np.ndarray) -> None:
        """Fix the linearisation at controls (control, xyz, knot), whose main course is `mode`."""
        jacobians = self._slopes(displacement + self.reference.controls[..., None])
        cofactor, determinant = cofactors(jacobians.transpose(1, 3, 2, 0))
        # (u, v, w) is left-handed, so volumes are minus the determinants.
        ratio = -determinant / self.at_ed[:, None]
        # In logarithms: det F itself would be made more even by making it smaller.
        bounded = np.maximum(ratio, LINEAR_BELOW)
        excess = np.log(bounded) + (ratio - bounded) / LINEAR_BELOW
        # Where the tags insist on a change of volume, the mask is at fault: let go there.
        worst = np.abs(excess - self.change * mode).max(axis=1, keepdims=True)
        weight = self.weight[:, None] / np.sqrt(1 + (worst / LET_GO_AT) ** 2)
        scale = -weight / (self.at_ed[:, None] * bounded)
        rows = (cofactor * scale[..., None, None]).transpose(3, 0, 2, 1)
        self.rows = np.ascontiguousarray(rows, np.float32)
        self.by_change = weight * mode
        self.certainty = (self.by_change**2).sum() + CHANGE_SD**-2
        self.residual = weight * (CHANGE_MEAN * mode - excess)

    def _slopes(self, controls: np.ndarray) -> np.ndarray:
        flat = self.slopes @ controls.reshape(len(controls), -1).astype(np.float32)
        return flat.reshape(3, -1, *controls.shape[1:])

    def apply(self, controls: np.ndarray) -> np.ndarray:
        return np.einsum("aqit,aqit->qt", self.rows, self._slopes(controls))

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        spread = self.rows * residual[:, None].astype(np.float32)
        return (self.slopes.T @ spread.reshape(self.slopes.shape[0], -1)).reshape(
            -1, *self.rows.shape[2:]
        )

    def without_change(self, residual: np.ndarray) -> np.ndarray:
        return residual - self.by_change * np.vdot(self.by_change, residual) / self.certainty

    def update(self, step: np.ndarray) -> None:
        left = self.residual - self.apply(step)
        self.change = CHANGE_MEAN - float(np.vdot(self.by_change, left) / self.certainty)

    def typical_rows(self, mode: np.ndarray) -> sparse.csr_array:
        """The linearisation for a field whose course in time is `mode`."""
        pairs = zip(self.by_axis, self.rows @ mode**2 / np.linalg.norm(mode), strict=True)
        first, second, third = (along_directions(*pair) for pair in pairs)
        return first + second + third

    def curvature(self, mode: np.ndarray) -> np.ndarray:
        rows = self.typical_rows(mode)
        shared = rows.T @ np.linalg.norm(self.by_change, axis=1)
        return (rows.T @ rows).toarray() - np.outer(shared, shared / self.certainty)
